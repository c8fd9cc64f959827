"""Where no number of servers will do, the first sentence names what stands in the way."""

import math

import numpy as np
from helpers import classes

import polopt

SERVERS = {"vary": "servers"}


def first_sentence(model):
    advice = polopt.optimize(model, confirm=False)
    assert advice.to_dict()["staffing"]["servers"] is None
    assert advice.verdict.startswith("No number of servers meets the caps: ")
    return advice.verdict.split(". ")[0]


def percentages(words):
    return [float(word[:-1]) / 100 for word in words.split() if word.endswith("%")]


def test_a_cap_on_a_class_is_named_with_the_least_that_would_do():
    capped = {"rate": 0.7, "max_servers": 1, "deadline": 1, "max_late": 0.1}
    words = first_sentence(classes(capped, {"rate": 1}, servers=4, goal=SERVERS))
    assert "max_servers = 1" in words
    assert "with a cap of 2" in words
    # With servers in plenty, the class is an M/M/1 queue, and then an M/M/2.
    on_one, on_two = percentages(words)
    assert math.isclose(on_one, 0.7 * math.exp(-0.3), rel_tol=0.1)
    assert math.isclose(on_two, 2 * 0.35**2 / 1.35 * math.exp(-1.3), rel_tol=0.15)


def test_a_cap_that_does_not_bind_is_not_blamed():
    queue = {"rate": 0.5, "max_servers": 9, "max_completion": 0.5}
    words = first_sentence(classes(queue, servers=10, goal=SERVERS))
    assert "its service alone takes 1 on average" in words
    assert "max_servers" not in words


def test_a_proof_that_is_lacking_is_named():
    words = first_sentence(classes({"rate": 1, "deadline": 3, "max_late": 0}, goal=SERVERS))
    assert "never late needs a proof" in words


def test_a_delay_is_named_and_so_is_a_cap_that_would_bind_without_it():
    rng = np.random.default_rng(0)
    log = {"arrival": rng.exponential(2, 2_000).cumsum(), "service": rng.exponential(1, 2_000)}
    queue = {"delay": 3, "deadline": 1, "max_late": 0.1}
    words = first_sentence(polopt.PrioritySystem(log=log, queues=[queue], goal=SERVERS))
    assert "a delay of 3 on average" in words
    assert math.isclose(percentages(words)[0], math.exp(-1 / 3), rel_tol=0.05)
    queue["max_servers"] = 1
    words = first_sentence(polopt.PrioritySystem(log=log, queues=[queue], goal=SERVERS))
    assert "a delay of 3" in words
    assert "max_servers = 1" in words
