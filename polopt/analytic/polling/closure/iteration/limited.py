"""A visit to a queue with no buffer limit, under a service limit or a hold time.

T is what the visit would serve with no limit: Y if gated, (Y + M) / (1 - r) if exhaustive, where
M is the noise in the arrivals during the visit. It serves N = min(T, K). T is taken as a
binomial, Poisson or negative binomial number of clusters, each what is left of a batch, with the
variance that the sweep gives and the mean that makes E[N] right. Z is the noise in the visit's
service times, so that the visit lasts b N + Z and leaves Y - (1 - r) N + M.
"""

from __future__ import annotations

import math

from polopt.analytic.polling.closure.iteration.records import Record
from polopt.arrays.times import Floats
from polopt.runtime.kernels import inner_kernel

_LEAST_DISPERSION = 0.6


@inner_kernel
def count_law(mean: float, variance: float) -> tuple[float, float, float]:
    """alpha, beta and ln p_0 of the counts with p_(j+1) = p_j (alpha + beta j) / (j + 1)."""
    dispersion = max(variance / mean, _LEAST_DISPERSION, 1 - mean)
    excess = dispersion - 1
    log_empty = -mean * (math.log1p(excess) / excess if abs(excess) > 1e-12 else 1.0)
    return mean / dispersion, excess / dispersion, log_empty


@inner_kernel
def set_clusters(node: Record) -> None:
    """Describe H, what is left of a batch when a visit finds it.

    A fixed batch g is found as g, g - k, g - 2 k, ... by successive visits. Only the last of
    these fits within a visit, so only that one is needed. A geometric batch stays geometric, and
    under a random limit a fixed one is taken as geometric too.
    """
    node.cluster_mean = node.batch
    node.cluster_step = 0
    node.cluster_share = 1.0
    node.cluster_spread = node.batch - 1
    if node.batch_dispersion > node.batch or node.capacity == math.inf:
        return
    limit = max(round(node.capacity), 1)
    visits = math.ceil(node.batch / limit)
    node.cluster_mean = node.batch - limit * (visits - 1) / 2
    node.cluster_spread = limit * limit * (visits * visits - 1) / 12 / node.cluster_mean
    if node.capacity == node.most or node.batch == 1:
        node.cluster_step = node.batch - limit * (visits - 1)
        node.cluster_share = 1 / visits
    else:
        node.cluster_mean = (node.cluster_mean + node.cluster_spread + 1) / 2
        node.cluster_spread = node.cluster_mean - 1


@inner_kernel
def _cluster_law(node: Record, mean: float, variance: float) -> tuple[float, float, float]:
    """The `count_law` of the number of clusters in T."""
    size = node.cluster_mean
    return count_law(mean / size, (variance - mean * node.cluster_spread) / size**2)


@inner_kernel
def _served_moments(
    node: Record, mean: float, variance: float, profiles: Floats
) -> tuple[float, float, float, float]:
    """E[N], E[N (N - 1)], Cov(N, T) and Cov(N, Z), as sums over j of P(T > j) P(K > j).

    P(T = j) comes from Panjer's recursion, in units of exp(`log_unit`) so that it cannot underflow.
    """
    alpha, beta, log_unit = _cluster_law(node, mean, variance)
    unit = math.exp(log_unit)
    tail = -math.expm1(log_unit)
    negligible = 1e-13 * tail
    ends = 1 / node.cluster_mean
    scaled = 1.0
    chance = unit
    mixed = 0.0
    weighted = 0.0
    clusters = 0
    served = pairs = deviation = with_total = with_noise = 0.0
    for j in range(node.most):
        allowed = 1.0
        if node.profile >= 0:
            allowed = profiles[0, node.profile + j]
            with_noise += tail * profiles[1, node.profile + j]
        deviation += (mean - j) * chance
        served += tail * allowed
        pairs += 2 * j * tail * allowed
        with_total += deviation * allowed
        if node.cluster_step == 0:
            mixed = ends * scaled + (1 - ends) * mixed
            weighted = mixed + (1 - ends) * weighted
            scaled = beta * mixed + (alpha - beta) * weighted / (j + 1)
        elif j + 1 == (clusters + 1) * node.cluster_step:
            scaled *= node.cluster_share * (alpha + beta * clusters) / (clusters + 1)
            clusters += 1
        else:
            chance = 0.0
            continue
        if scaled > 1e100:
            log_unit += math.log(scaled)
            unit = math.exp(log_unit)
            mixed = mixed / scaled
            weighted = weighted / scaled
            scaled = 1.0
        chance = scaled * unit
        tail -= chance
        if j > mean and abs(chance) < 1e-3 * negligible and abs(tail) < 1e4 * negligible:
            break
    return served, pairs, with_total, with_noise


@inner_kernel
def _fit(
    node: Record, step: Record, variance: float, profiles: Floats
) -> tuple[float, float, float]:
    """Find E[T] by secants on the log odds of E[N] / E[K], from where the last pass left it."""
    served = step.served
    low = math.log(served)
    high = math.inf
    x = max(math.log(step.unlimited), low)
    last_x = last_miss = math.nan
    for _ in range(100):
        mean, pairs, with_total, with_noise = _served_moments(node, math.exp(x), variance, profiles)
        slack = max(node.capacity - mean, 1e-300) / (node.capacity - served)
        miss = math.log(mean / (served * slack))
        if abs(miss) < 1e-9 or high - low < 1e-12:
            break
        low, high = (x, high) if miss < 0 else (low, x)
        slope = (miss - last_miss) / (x - last_x)
        last_x = x
        last_miss = miss
        x -= min(max(miss / (slope if slope > 0 else 1.5), -2.0), 2.0)
        if not low < x < high:
            x = (low + high) / 2 if high < math.inf else low + 1
    step.unlimited = math.exp(x)
    return pairs + served * (1 - served), with_total, with_noise


@inner_kernel
def respond_saturated(node: Record, step: Record, profiles: Floats) -> None:
    """Every visit is full, whatever the queue's length, which then needs no tracking."""
    variance = node.capacity * node.service_variance
    count_variance = 0.0
    if node.profile >= 0:
        count_variance = -(node.capacity**2)
        for j in range(node.most):
            count_variance += (2 * j + 1) * profiles[0, node.profile + j]
            variance += 2 * node.service * profiles[1, node.profile + j]
        variance += node.service**2 * count_variance
    step.pairs = count_variance + node.capacity * (node.capacity - 1)
    step.time_slope = step.left_slope = step.left_noise = step.shared_noise = 0.0
    step.time_noise = max(variance, 0.0)
    step.linearity = 1.0


@inner_kernel
def respond(node: Record, step: Record, found_variance: float, profiles: Floats) -> None:
    """Set the step's regression on Y, and add the visit and the absence after it to the area.

    The customers left behind by a visit's departures add up as in Baba's (20) and (30).
    """
    a = node.rate
    b = node.service
    n = step.served
    spare = 1 - a * b
    service_noise = n * node.service_variance
    arrival_noise = a * a * service_noise + a * node.dispersion * n * b
    variance = found_variance if node.gated else (found_variance + arrival_noise) / spare**2
    variance = max(variance, 1e-9 * n)

    if node.capacity == math.inf:
        step.unlimited = n
        served_variance = variance
        with_total = variance
        with_noise = 0.0
    else:
        served_variance, with_total, with_noise = _fit(node, step, variance, profiles)
        beta = _cluster_law(node, step.unlimited, variance)[1]
        # Where T varies less than any count of the family, keep the slope and shrink the rest.
        shrink = variance / (
            step.unlimited * (node.cluster_spread + node.cluster_mean / (1 - beta))
        )
        with_total *= shrink
        served_variance *= shrink
    slope = min(with_total / variance, 1.0)
    step.linearity = min(slope * with_total / max(served_variance, 1e-300), 1.0)
    residual = max(served_variance - slope * slope * variance, 0.0)

    # N = gain Y + R, where R is uncorrelated with every queue's length.
    gain = slope if node.gated else slope / spare
    follows = 0.0 if node.gated else gain
    r_variance = residual + follows * follows * arrival_noise
    r_with_z = with_noise + follows * a * service_noise
    r_with_m = a * with_noise + follows * arrival_noise
    step.time_slope = b * gain
    step.left_slope = 1 - spare * gain
    step.time_noise = max(b * b * r_variance + 2 * b * r_with_z + service_noise, 0.0)
    step.left_noise = max(spare * spare * r_variance - 2 * spare * r_with_m + arrival_noise, 0.0)
    step.shared_noise = b * r_with_m - spare * (b * r_variance + r_with_z) + a * service_noise

    unserved = step.unlimited - n
    passed_over = with_total - served_variance + n * unserved
    step.pairs = served_variance + n * (n - 1)
    half_pairs = step.pairs / 2
    if node.gated:
        step.found = step.unlimited
        behind = passed_over + (2 - spare) * half_pairs
    else:
        step.found = spare * step.unlimited
        behind = spare * (passed_over + half_pairs) - a * b * n
    node.area += b * (behind + a * with_noise) + n * a * (node.service_variance + b * b) / 2
    node.area += (step.found - spare * n + a * step.away / 2) * step.away
    scale = max(math.sqrt(variance), variance / step.unlimited)
    node.reach = max(node.reach, step.unlimited + 14 * scale)
