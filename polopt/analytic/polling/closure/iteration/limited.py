"""A visit to a queue with no buffer limit, under a service limit or a hold time.

Beside the notation of this package's docstring:

    M    the noise in the arrivals during the visit
    Z    the noise in the visit's service times
    H    a cluster: what a visit finds left of a batch

With no limit the visit would serve T = Y if gated, and T = (Y + M) / (1 - r) if exhaustive. It
serves N = min(T, K), lasts b N + Z, and leaves Y - (1 - r) N + M. T is taken as a binomial, Poisson
or negative binomial number of clusters, with the variance that the sweep gives and the mean that
makes E[N] right.

`profiles` holds each queue's `arrays.capacity.visit_profile`, side by side. With S_j the sum of j
services, its two rows are P(K > j) and E[S_j - j b; K > j].
"""

from __future__ import annotations

import math

from polopt.analytic.polling.closure.iteration.records import Record
from polopt.arrays.times import Floats
from polopt.runtime.kernels import inner_kernel

_LEAST_DISPERSION = 0.6  # of a count: its variance over its mean

# The rows of `profiles`.
_ALLOWED = 0
_SHORTFALL = 1

# The search for E[T], which works on its logarithm.
_MOST_SECANTS = 100
_USUAL_SLOPE = 1.5  # stands in until two points give a rising secant
_LONGEST_STEP = 2.0


@inner_kernel
def count_law(mean: float, variance: float) -> tuple[float, float, float]:
    """Return alpha, beta and ln p_0 of a count with about this mean and variance.

    Its probabilities follow p_(j+1) = p_j (alpha + beta j) / (j + 1). It is binomial, Poisson or
    negative binomial as beta is below, at or above zero.
    """
    # No count has a variance below mean (1 - mean).
    dispersion = max(variance / mean, _LEAST_DISPERSION, 1 - mean)
    excess = dispersion - 1
    log_empty = -mean
    if abs(excess) > 1e-12:
        log_empty *= math.log1p(excess) / excess
    return mean / dispersion, excess / dispersion, log_empty


@inner_kernel
def set_clusters(node: Record) -> None:
    """Set the node's description of H, what is left of a batch when a visit finds it.

    Under a limit k, successive visits find a fixed batch g as g, g - k, g - 2 k, ... Only the last
    of these fits within a visit, so only that one is needed. A geometric batch stays geometric,
    and under a random limit a fixed one is taken as geometric too.
    """
    node.cluster_mean = node.batch
    node.cluster_step = 0
    node.cluster_share = 1.0
    node.cluster_spread = node.batch - 1
    is_geometric = node.batch_dispersion > node.batch
    if is_geometric or node.capacity == math.inf:
        return
    # H is uniform on as many values, k apart, as the batch needs visits.
    limit = max(round(node.capacity), 1)
    visits = math.ceil(node.batch / limit)
    node.cluster_mean = node.batch - limit * (visits - 1) / 2
    node.cluster_spread = limit * limit * (visits * visits - 1) / 12 / node.cluster_mean
    limit_is_fixed = node.capacity == node.most
    if limit_is_fixed or node.batch == 1:
        node.cluster_step = node.batch - limit * (visits - 1)
        node.cluster_share = 1 / visits
    else:
        # The geometric law with the same E[H^2] / E[H].
        node.cluster_mean = (node.cluster_mean + node.cluster_spread + 1) / 2
        node.cluster_spread = node.cluster_mean - 1


@inner_kernel
def _cluster_law(node: Record, mean: float, variance: float) -> tuple[float, float, float]:
    """Return the `count_law` of the number of clusters in a T of this mean and variance."""
    size = node.cluster_mean
    return count_law(mean / size, (variance - mean * node.cluster_spread) / size**2)


@inner_kernel
def _served_moments(
    node: Record, mean: float, variance: float, profiles: Floats
) -> tuple[float, float, float, float]:
    """Return E[N], E[N (N - 1)], Cov(N, T) and Cov(N, Z), for a T of this mean and variance.

    Each is a sum over j, like E[N] = sum of P(T > j) P(K > j). P(T = j) comes from Panjer's
    recursion, in units of exp(`log_unit`) so that it cannot underflow.
    """
    alpha, beta, log_unit = _cluster_law(node, mean, variance)
    unit = math.exp(log_unit)
    chance = unit  # P(T = j)
    scaled_chance = 1.0  # the same, in units
    tail = -math.expm1(log_unit)  # P(T > j)
    tail_excess = 0.0  # E[T - E[T]; T > j]
    negligible = 1e-13 * tail
    # For geometric clusters, the recursion's two sums over h can be carried from step to step.
    end_chance = 1 / node.cluster_mean
    convolved = 0.0  # the sum of P(H = h) P(T = j + 1 - h)
    size_weighted = 0.0  # the same with each term times h
    clusters = 0

    served = 0.0
    pairs = 0.0
    with_total = 0.0
    with_noise = 0.0
    for j in range(node.most):
        allowed = 1.0  # P(K > j)
        if node.profile >= 0:
            allowed = profiles[_ALLOWED, node.profile + j]
            with_noise += tail * profiles[_SHORTFALL, node.profile + j]
        tail_excess += (mean - j) * chance
        served += tail * allowed
        pairs += 2 * j * tail * allowed
        with_total += tail_excess * allowed

        # Go on to P(T = j + 1).
        if node.cluster_step == 0:
            convolved = end_chance * scaled_chance + (1 - end_chance) * convolved
            size_weighted = convolved + (1 - end_chance) * size_weighted
            scaled_chance = beta * convolved + (alpha - beta) * size_weighted / (j + 1)
        elif j + 1 == (clusters + 1) * node.cluster_step:
            scaled_chance *= node.cluster_share * (alpha + beta * clusters) / (clusters + 1)
            clusters += 1
        else:  # no whole number of clusters makes j + 1
            chance = 0.0
            continue
        if scaled_chance > 1e100:  # change to a larger unit before it overflows
            log_unit += math.log(scaled_chance)
            unit = math.exp(log_unit)
            convolved /= scaled_chance
            size_weighted /= scaled_chance
            scaled_chance = 1.0
        chance = scaled_chance * unit
        tail -= chance
        if j > mean and abs(chance) < 1e-3 * negligible and abs(tail) < 1e4 * negligible:
            break
    return served, pairs, with_total, with_noise


@inner_kernel
def _fit_unlimited(
    node: Record, step: Record, variance: float, profiles: Floats
) -> tuple[float, float, float]:
    """Set E[T] so that the step's E[N] results, and return Var(N), Cov(N, T) and Cov(N, Z).

    It takes secant steps in x = ln E[T] on the log odds of E[N] / E[K], from where the last pass
    left it, and bisects where a step would leave the bracket.
    """
    target = step.served
    low = math.log(target)  # since T is at least N
    high = math.inf
    x = max(math.log(step.unlimited), low)
    last_x = math.nan
    last_miss = math.nan
    for _ in range(_MOST_SECANTS):
        mean = math.exp(x)
        served, pairs, with_total, with_noise = _served_moments(node, mean, variance, profiles)
        slack_ratio = max(node.capacity - served, 1e-300) / (node.capacity - target)
        miss = math.log(served / (target * slack_ratio))
        if abs(miss) < 1e-9 or high - low < 1e-12:
            break
        if miss < 0:
            low = x
        else:
            high = x
        slope = (miss - last_miss) / (x - last_x)
        if not slope > 0:  # it is NaN at the first step
            slope = _USUAL_SLOPE
        last_x = x
        last_miss = miss
        x -= min(max(miss / slope, -_LONGEST_STEP), _LONGEST_STEP)
        if not low < x < high:
            x = (low + high) / 2 if high < math.inf else low + 1
    step.unlimited = math.exp(x)
    return pairs + target * (1 - target), with_total, with_noise


@inner_kernel
def respond_saturated(node: Record, step: Record, profiles: Floats) -> None:
    """Set the regression of a visit that is always full, and so does not depend on Y at all."""
    time_variance = node.capacity * node.service_variance
    count_variance = 0.0
    if node.profile >= 0:
        # Under a hold time N = K is random: Var(b K + Z) = Var(Z) + 2 b Cov(K, Z) + b^2 Var(K).
        count_variance = -(node.capacity**2)
        for j in range(node.most):
            count_variance += (2 * j + 1) * profiles[_ALLOWED, node.profile + j]
            time_variance += 2 * node.service * profiles[_SHORTFALL, node.profile + j]
        time_variance += node.service**2 * count_variance
    step.pairs = count_variance + node.capacity * (node.capacity - 1)
    step.time_slope = 0.0
    step.left_slope = 0.0
    step.time_noise = max(time_variance, 0.0)
    step.left_noise = 0.0
    step.shared_noise = 0.0
    step.linearity = 1.0


@inner_kernel
def _add_area(
    node: Record, step: Record, served_variance: float, with_total: float, with_noise: float
) -> None:
    """Set E[Y] and E[N (N - 1)], and add the visit and the absence after it to the node's area.

    The last three arguments are Var(N), Cov(N, T) and Cov(N, Z). The customers left behind by a
    visit's departures add up as in Baba's (20) and (30).
    """
    a = node.rate
    b = node.service
    served = step.served
    spare = 1 - a * b
    unserved = step.unlimited - served
    passed_over = with_total - served_variance + served * unserved  # E[N (T - N)]
    step.pairs = served_variance + served * (served - 1)
    half_pairs = step.pairs / 2
    if node.gated:
        step.found = step.unlimited
        behind = passed_over + (2 - spare) * half_pairs
    else:
        step.found = spare * step.unlimited
        behind = spare * (passed_over + half_pairs) - a * b * served
    # During each service wait those who were behind as it began, and those who come meanwhile.
    newcomers_area = served * a * (node.service_variance + b * b) / 2
    node.area += b * (behind + a * with_noise) + newcomers_area
    # The absence at its mean length. The sweep adds what comes of its variance.
    left = step.found - spare * served
    node.area += (left + a * step.away / 2) * step.away


@inner_kernel
def respond(node: Record, step: Record, found_variance: float, profiles: Floats) -> None:
    """Set the step's regression on a Y of this variance, and update the node's area and reach."""
    a = node.rate
    b = node.service
    served = step.served
    spare = 1 - a * b
    service_noise = served * node.service_variance  # Var(Z)
    arrival_noise = a * a * service_noise + a * node.dispersion * served * b  # Var(M)
    total_variance = found_variance  # Var(T)
    if not node.gated:
        total_variance = (found_variance + arrival_noise) / spare**2
    total_variance = max(total_variance, 1e-9 * served)

    # Find Var(N), Cov(N, T) and Cov(N, Z).
    if node.capacity == math.inf:
        step.unlimited = served
        served_variance = total_variance
        with_total = total_variance
        with_noise = 0.0
    else:
        moments = _fit_unlimited(node, step, total_variance, profiles)
        served_variance, with_total, with_noise = moments
        # Where T varies less than any count of the family, keep the slope and shrink the rest.
        _, beta, _ = _cluster_law(node, step.unlimited, total_variance)
        fitted_variance = step.unlimited * (node.cluster_spread + node.cluster_mean / (1 - beta))
        shrink = total_variance / fitted_variance
        with_total *= shrink
        served_variance *= shrink

    # Regress N on T.
    slope = min(with_total / total_variance, 1.0)
    step.linearity = min(slope * with_total / max(served_variance, 1e-300), 1.0)
    unexplained = max(served_variance - slope * slope * total_variance, 0.0)

    # So N = gain Y + R, where the rest R is uncorrelated with every queue's length. An exhaustive
    # visit also serves those who come during it, so its R includes gain M.
    if node.gated:
        gain = slope
        arrival_gain = 0.0
    else:
        gain = slope / spare
        arrival_gain = gain
    rest_variance = unexplained + arrival_gain * arrival_gain * arrival_noise
    rest_with_z = with_noise + arrival_gain * a * service_noise
    rest_with_m = a * with_noise + arrival_gain * arrival_noise

    # The noise in the visit's time is b R + Z, and that in the length left is M - (1 - r) R.
    time_noise = b * b * rest_variance + 2 * b * rest_with_z + service_noise
    left_noise = spare * spare * rest_variance - 2 * spare * rest_with_m + arrival_noise
    rest_with_time = b * rest_variance + rest_with_z
    step.time_slope = b * gain
    step.left_slope = 1 - spare * gain
    step.time_noise = max(time_noise, 0.0)
    step.left_noise = max(left_noise, 0.0)
    step.shared_noise = b * rest_with_m - spare * rest_with_time + a * service_noise

    _add_area(node, step, served_variance, with_total, with_noise)
    # An exponential tail falls to about one in a million over 14 times its scale.
    tail_scale = max(math.sqrt(total_variance), total_variance / step.unlimited)
    node.reach = max(node.reach, step.unlimited + 14 * tail_scale)
