import pytest
from wire import records_of, write_capture

import polopt
from polopt.simulation import runs


@pytest.fixture
def short_checks(monkeypatch):
    """Shorten the simulations that take no `customers`, such as the one that checks an import."""
    monkeypatch.setattr(runs, "DEFAULT_CUSTOMERS", 40_000)


@pytest.fixture
def imported_from(tmp_path):
    def imported(frames, **options):
        return polopt.import_capture(write_capture(tmp_path / "bus", records_of(frames)), **options)

    return imported
