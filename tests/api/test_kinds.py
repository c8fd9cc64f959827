"""The table of kinds: its rows lead somewhere, and a row is all that a new kind needs."""

import subprocess
import sys
from dataclasses import astuple, dataclass
from typing import ClassVar

import pytest
from helpers import MODELS

import polopt
from polopt.api.kinds import IMPORTERS, KINDS, WRITERS, Importer, Kind, loaded
from polopt.arrays.results import Shown
from polopt.cli.commands.init import init
from polopt.files.contents import Certainty
from polopt.protocols.stations import Station, TokenProtocol
from polopt.report import advice_tables, sweeps
from polopt.report.layout import Page
from polopt.report.page import Illustration
from polopt.system.description import Amount, Count, TimeValue, key

STARTER = """kind = "meters"
[defaults]
read_time = "0.002 s"
[[station]]
name = "gas"
reads_per_s = 200
[[station]]
name = "water"
reads_per_s = 50
"""


class Meter(Station):
    RATES: ClassVar = ("reads_per_s",)

    reads_per_s: Amount = key(0.0, "Its reads a second.")
    read_time: TimeValue = key(2.0, "The ms that a read takes.")
    per_turn: Count = key(1, "The most reads in one turn.")


class Meters(TokenProtocol):
    KIND: ClassVar = "meters"
    MEMBER: ClassVar = Meter
    DECISIONS: ClassVar = {"per_turn": "limits"}
    DEFAULT_DECISIONS: ClassVar = ("per_turn",)
    HEADINGS: ClassVar = {"reads_per_s": "readings"}
    SETTING_NAMES: ClassVar = {"per_turn": "Reads_Per_Turn"}
    COMPARED_DETAILS: ClassVar = ("longest_turn",)

    stations: tuple[Meter, ...] = key(..., "The meters.")

    def to_polling(self):
        queues = [
            meter.queue_keys(meter.reads_per_s)
            | {"service": meter.read_time, "switchover": 0.5, "limit": meter.per_turn}
            for meter in self.stations
        ]
        return self.polling_system([queue | {"max_limit": 8} for queue in queues])

    def with_design(self, ring):
        limits = zip(self.names, ring.queues["limit"].tolist(), strict=True)
        return self.replace_queues({name: {"per_turn": limit} for name, limit in limits})

    def annotate(self, result):
        result.details["longest_turn"] = max(meter.per_turn for meter in self.stations)
        return result


@dataclass(frozen=True, repr=False)
class ImportedMeters(Shown):
    model: Meters
    warnings: tuple = ()

    def to_dict(self):
        return {"meters": self.model.names}


def recognise(start):
    return Certainty.SIGNATURE if start.octets.startswith(b"METERS") else Certainty.NONE


def import_meters(path, *, baud=1.0):
    rows = [line.split() for line in path.read_text().splitlines()[1:]]
    stations = [{"name": name, "reads_per_s": baud * float(rate)} for name, rate in rows]
    return ImportedMeters(Meters(stations=stations))


def write_meters(subject, path):
    lines = [f"{meter.name} {meter.reads_per_s}" for meter in subject.stations]
    path.write_text("\n".join(["METERS", *lines]))
    return ["per_turn"]


def sweep_page(rows, keys, model):
    return sweeps.page(rows, keys, model, lambda points, _: sweeps.Summary("Meters swept.", {}))


@pytest.fixture
def meters(monkeypatch, tmp_path):
    """Add the toy kind to the table, and nowhere else. Returns a model of it."""
    (tmp_path / "starter.toml").write_text(STARTER)
    kind = Kind(
        Meters,
        tmp_path / "starter.toml",
        result_page=lambda result, model: Page(f"{len(model.names)} meters were read."),
        advice_page=lambda advice: advice_tables.page(advice, ["Tell the meter reader."]),
        sweep_page=sweep_page,
        figures=lambda advice: [Illustration("The dials", "", lambda advice, ax: ax.plot([1, 2]))],
    )
    importer = Importer(recognise, import_meters, lambda imported: Page("A list of meters."))
    monkeypatch.setitem(KINDS, "meters", kind)
    monkeypatch.setitem(IMPORTERS, "list of meters", importer)
    monkeypatch.setitem(WRITERS, ".meters", write_meters)
    init(tmp_path / "model.toml", "meters")
    return polopt.load(tmp_path / "model.toml")


def test_every_row_leads_to_what_it_names():
    for name, kind in KINDS.items():
        assert name == loaded(kind.model).KIND
        assert name == polopt.load(kind.starter).KIND
    rows = [*map(astuple, KINDS.values()), *map(astuple, IMPORTERS.values()), WRITERS.values()]
    names = [entry for row in rows for entry in row if isinstance(entry, str)]
    assert all(callable(loaded(name)) for name in names)


@pytest.mark.parametrize("suffix", [".toml", ".csv", ".xlsx"])
def test_a_new_kind_is_loaded_and_saved(meters, tmp_path, suffix):
    assert meters.stations[0] == Meter(name="gas", reads_per_s=200, read_time=2)
    changed = meters.replace_queues({"gas": {"per_turn": 3}})
    assert polopt.save(changed, tmp_path / f"saved{suffix}") == []
    assert polopt.load(tmp_path / f"saved{suffix}") == changed


def test_a_new_kind_has_its_own_headings_units_and_samples(meters, tmp_path):
    (tmp_path / "times.csv").write_text("time (ms)\n1\n3\n2\n6\n")
    (tmp_path / "sheet.csv").write_text("Name,Readings,Read time\na,5,0.004 s\nb,7,times.csv\n")
    first, second = polopt.load(tmp_path / "sheet.csv").stations
    assert (first.reads_per_s, first.read_time, second.read_time.mean) == (5, 4, 3)


def test_a_new_kind_is_imported_and_exported(meters, polopt_command, tmp_path):
    assert polopt.save(meters, tmp_path / "site.meters") == ["per_turn"]
    assert polopt.import_file("site.meters", baud=2).model.stations[0].reads_per_s == 400
    assert "A list of meters." in polopt_command("import", "site.meters", "-o", "site.toml").out
    assert polopt.load("site.toml").stations == meters.stations
    with pytest.raises(polopt.ModelError, match="a list of meters, to which --servers does not"):
        polopt.import_file("site.meters", servers=2)


def test_a_new_kind_is_evaluated_optimised_and_shown(meters, polopt_command, tmp_path):
    result = polopt.evaluate(meters)
    assert result.wait == pytest.approx(polopt.evaluate(meters.to_polling()).wait)
    assert repr(result).strip() == polopt_command("evaluate", "model.toml").out.strip()
    assert "2 meters were read." in repr(result)
    swept = polopt_command("sweep", "model.toml", "--vary", "per_turn=1,2", "--details")
    assert "Meters swept." in swept.out

    advice = polopt.optimize(meters, trials=4, customers=20_000, out="study")
    longest_turn = advice.model.stations[0].per_turn
    assert advice.gain.after < advice.gain.before
    assert advice.to_dict()["longest_turn"] == longest_turn > 1
    assert advice.details["longest_turn_before"] == 1
    assert "Reads_Per_Turn" in advice.verdict
    assert "Tell the meter reader." in advice.summary(details=True)
    assert "The dials" in (tmp_path / "study/report.html").read_text(encoding="utf-8")
    assert polopt.load("study/best.toml") == advice.model


def test_evaluating_a_ring_loads_no_bus_and_no_optimiser():
    code = (
        "import sys, polopt; repr(polopt.evaluate(polopt.load(sys.argv[1]))); print(*sys.modules)"
    )
    words = [sys.executable, "-c", code, MODELS / "boxma-meister/table-1.toml"]
    modules = subprocess.check_output(words, text=True).split()
    heavy = ("polopt.buses", "polopt.search", "optuna", "matplotlib", "pandas", "dpkt")
    assert [name for name in modules if name.startswith(heavy)] == []
