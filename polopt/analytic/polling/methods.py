"""The methods for rings. `evaluate` takes the first that applies, so the best come first."""

from __future__ import annotations

from polopt.analytic.method import Method
from polopt.analytic.polling import baba, bertsimas_mourtzinou, boxma_meister, exact, tran_gia
from polopt.analytic.polling.closure import method as closure
from polopt.arrays.ring import Ring

METHODS: tuple[Method[Ring], ...] = (
    exact.METHOD,
    closure.METHOD,
    baba.METHOD,
    *boxma_meister.METHODS,
    bertsimas_mourtzinou.METHOD,
    tran_gia.METHOD,
)
