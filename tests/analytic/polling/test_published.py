import numpy as np
import pytest
from helpers import MODELS, assert_within_interval, ring, warns

import polopt
from polopt.analytic.polling import tran_gia
from studies.support.published import (
    BABA,
    BABA_LIMITS,
    BERTSIMAS_MOURTZINOU,
    BOXMA_MEISTER,
    BOXMA_MEISTER_COLUMNS,
    KUEHN,
    as_printed,
    baba_model,
    bertsimas_mourtzinou_model,
    boxma_meister_model,
)

BABA_MISPRINTS = {(4, 0.4, 1): 7.89, (4, 0.4, 2): 6.33}


@pytest.mark.parametrize(("table", "load"), BABA)
def test_babas_formula_cells(table, load):
    for limit, printed in zip(BABA_LIMITS, BABA[table, load][0], strict=True):
        result = polopt.evaluate(baba_model(table, load, limit), "baba")
        expected = BABA_MISPRINTS.get(
            (table, load, limit), printed - (0 if limit else 0.15 / (1 - load))
        )
        assert result.wait[0] == pytest.approx(expected, abs=0.01)
        assert result.quality == (
            "approximate" if table > 2 else "exact" if limit in (1, None) else "upper_bound"
        )


def test_babas_law_holds_in_simulation_for_all_four_disciplines():
    shared = {"rate": 0.08, "batch": 2, "switchover": 0.2, "switchover_scv": 1}
    model = ring(
        *(
            {**shared, "discipline": d, "limit": k}
            for d in ("exhaustive", "gated")
            for k in (None, 2)
        )
    )
    run = polopt.simulate(model, 10_000_000, control=False)
    law = polopt.conservation_law(model, run)
    assert law.quality == "simulated"
    # With a limit of 2, N (N - 1) is 2 in a full visit and 0 in any other.
    given = polopt.conservation_law(model, 2 * run.columns["at_limit"])
    assert (given.quality, given.total) == ("exact", pytest.approx(law.total, rel=1e-3))
    assert law.coefficients @ run.wait == pytest.approx(
        law.total, abs=2 * law.coefficients @ run.columns["wait_ci"]
    )
    assert polopt.conservation_law(model).total > 1.02 * law.total


@pytest.mark.parametrize(("table", "first", "last"), BOXMA_MEISTER)
def test_boxma_and_meisters_formula_cells(table, first, last):
    for (limit, load), printed in zip(
        BOXMA_MEISTER_COLUMNS, BOXMA_MEISTER[table, first, last][1], strict=True
    ):
        result = polopt.evaluate(
            boxma_meister_model(table, load, limit),
            "boxma-meister" if limit else "bux-truong-simple",
        )
        misprinted = (table, first, limit, load) == (1, 1, None, 0.5)  # 0.439 would break (14)
        assert result.wait[first - 1] == pytest.approx(0.449 if misprinted else printed, abs=1e-3)


@pytest.mark.parametrize("table", KUEHN)
def test_kuehns_cells(table):
    for load, printed in zip((0.3, 0.5, 0.8), KUEHN[table], strict=True):
        if (table, load) != (4, 0.8):  # listed as doubtful in docs/methods.md
            model = boxma_meister_model(table, load, 1)
            mean = np.average(
                polopt.evaluate(model, "kuehn").wait,
                weights=[q.rate * q.service for q in model.queues],
            )
            assert mean == pytest.approx(printed, abs=1e-3)


@pytest.mark.parametrize(("table", "printed"), [(1, [4.050, 1.924]), (4, [4.412, 1.382])])
def test_the_capped_cells_of_remark_5_2(table, printed):
    result = polopt.evaluate(boxma_meister_model(table, 0.8, 1), "boxma-meister-capped")
    assert result.wait[:2] == pytest.approx(printed, abs=1e-3)


def test_bux_truong_is_exact_for_two_queues():
    model = ring({"rate": 0.5, "service_scv": 3}, {"rate": 0.1, "service": 2})
    assert polopt.evaluate(model, "bux-truong").wait == pytest.approx(polopt.evaluate(model).wait)


@pytest.mark.parametrize("rates", [(0.4, 0.1), (0.1, 0.25)])
def test_arndt_sulanke_is_their_formula_and_conserves_work(rates):
    model = ring({"rate": rates[0], "limit": 1}, {"rate": rates[1], "service": 2, "limit": 1})
    load, ratio = rates[0] + 2 * rates[1], min(1, rates[1] / rates[0])
    first = (rates[0] + 4 * rates[1]) / (1 - load) * (1 - ratio * load) / (1 - ratio * 3 * rates[0])
    result = polopt.evaluate(model, "arndt-sulanke")
    assert result.wait[0] == pytest.approx(first)
    law = polopt.conservation_law(model)
    assert law.coefficients @ result.wait == pytest.approx(law.total)


def test_remark_4_2_follows_general_arrivals():
    model = ring(
        {"rate": 0.3, "limit": 1, "arrival_scv": 0.5}, {"rate": 0.2, "limit": 1, "arrival_scv": 0.5}
    )
    assert polopt.evaluate(model, "boxma-meister").wait == pytest.approx(
        polopt.simulate(model).wait, rel=0.08
    )


@pytest.mark.parametrize(
    "row",
    [
        row
        for row in BERTSIMAS_MOURTZINOU
        if row[0][6:] in ("12", "8-a", "8-b", "8-c", "8-d", "8-e")
    ],
    ids=str,
)
def test_renewal_polling_lies_near_the_papers_simulation(row):
    name, rates, scvs, _, simulated = row
    model = bertsimas_mourtzinou_model(name, rates, scvs)
    waits = polopt.evaluate(model, "bertsimas-mourtzinou").wait
    assert as_printed(model, waits, simulated) == pytest.approx(simulated, rel=0.06)


def test_renewal_polling_is_exact_for_poisson_arrivals():
    model = ring({"rate": 0.4, "service_scv": 0.5, "switchover": 2}, {"rate": 0.2, "switchover": 1})
    result, run = (
        polopt.evaluate(model, "bertsimas-mourtzinou"),
        polopt.simulate(model, control=False),
    )
    assert_within_interval(run, result.wait)
    assert result.columns["busy_second_moment"] == pytest.approx(
        [1.5 / 0.6**3, 2 / 0.8**3], rel=1e-4
    )
    # The last walk is constant, so a rotation varies as the time between departures from q2.
    assert result.columns["cycle_variance"][1] == pytest.approx(
        (run.cycle["cv"] * run.cycle["mean"]) ** 2, rel=0.03
    )


def test_theorem_9_for_erlang_arrivals():
    # With exponential service of rate 1, E[var N*(X)] is the transform of var N* at 1.
    transform = (1 / 2) ** 2
    counts = 0.5 * (1 + 2 * transform / (1 - transform) - 2 * 0.5)
    result = polopt.evaluate(
        ring({"rate": 0.5, "arrival_scv": 0.5, "switchover": 3}), "bertsimas-mourtzinou"
    )
    assert result.columns["busy_second_moment"][0] == pytest.approx(
        (1 + 0.5 + counts) / 0.5**3, rel=1e-3
    )


@pytest.mark.parametrize(("load", "wait", "loss"), [(0.6, 22.05, 0.0021), (0.8, 89.52, 0.1683)])
def test_tran_gia_on_the_papers_ring(load, wait, loss):
    model = polopt.load(MODELS / "tran-gia-raith/symmetric-8.toml").scaled(load / 0.6)
    result = polopt.evaluate(model, "tran-gia")
    assert (result.wait[0], result.loss[0]) == (
        pytest.approx(wait, abs=5e-3),
        pytest.approx(loss, abs=5e-5),
    )
    law = result.details["length_distribution"]["q-1"]
    assert (law.sum(), law[-1]) == pytest.approx((1, result.loss[0]))
    assert result.cycle["mean"] == pytest.approx(4 / (1 - load * (1 - result.loss[0])))


@pytest.mark.parametrize("load", [0.3, 0.66, 3])
def test_tran_gia_is_stable_for_large_buffers(load):
    result = polopt.evaluate(
        ring({"count": 8, "rate": load / 8, "limit": 1, "buffer": 700, "switchover": 0.5}),
        "tran-gia",
    )
    assert result.loss[0] == pytest.approx(max(1 - (2 / 3) / load, 0), abs=1e-9)
    assert 0 < result.wait[0] < 700 * 12
    assert not warns(result, "converge")


def test_tran_gia_says_when_it_does_not_converge(monkeypatch):
    monkeypatch.setattr(tran_gia, "MOST_ROUNDS", 2)
    assert warns(
        polopt.evaluate(polopt.load(MODELS / "tran-gia-raith/overload.toml"), "tran-gia"),
        "did not converge",
    )


@pytest.mark.parametrize(
    ("method", "queue", "words"),
    [
        ("baba", {"rate": 0.2}, "symmetric"),
        ("bux-truong", {"switchover": 1}, "zero switchover"),
        ("bux-truong", {"discipline": "gated"}, "exhaustive"),
        ("bux-truong-simple", {"arrival_scv": 2}, "renewal"),
        ("kuehn", {"limit": 2}, "limit = 1"),
        ("bertsimas-mourtzinou", {"batch": 2}, "batches"),
        ("tran-gia", {"hold_time": 2}, "hold times"),
    ],
)
def test_no_method_drops_a_feature(method, queue, words):
    with pytest.raises(polopt.ModelError, match=words):
        polopt.evaluate(ring({"rate": 0.1}, {"rate": 0.1, **queue}), method)
