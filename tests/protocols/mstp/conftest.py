import pytest

from polopt.simulation import runs


@pytest.fixture
def short_checks(monkeypatch):
    """Shorten the simulations that take no `customers`, such as the one that checks an import."""
    monkeypatch.setattr(runs, "DEFAULT_CUSTOMERS", 40_000)
