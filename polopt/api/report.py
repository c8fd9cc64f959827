"""`report_html`: advice as one page for a browser."""

from __future__ import annotations

from polopt.advice.advice import Advice
from polopt.api.kinds import KINDS, advice_page, loaded
from polopt.report.page import report_text


def report_html(advice: Advice) -> str:
    """Return the text of report.html: one page with the advice, its tables and its figures.

    Parameters
    ----------
    advice
        What `optimize` returned.

    Examples
    --------
    >>> advice = polopt.optimize(polopt.load("models/plant-floor.toml"), 4, customers=20_000)
    >>> advice.verdict[:12] in polopt.report_html(advice)
    True
    """
    figures = loaded(KINDS[advice.model.KIND].figures)
    return report_text(advice, advice_page(advice), figures(advice))
