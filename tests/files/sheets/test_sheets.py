import csv
import re

import numpy as np
import openpyxl
import pandas as pd
import pytest
from helpers import classes, ring, warns

import polopt
from polopt.api.arguments import remarks_on
from polopt.api.kinds import KINDS, model_classes
from polopt.files.sheets.headings import KeyColumn, columns_of, key_column

EXPECTED = ring(
    {"name": "007", "rate": 0.00025, "service": 1200.5, "limit": 2},
    {"name": "Büro", "rate": 0.1, "service": 1.5, "discipline": "gated"},
)


@pytest.mark.parametrize(
    "content",
    [
        "name,rate,service,limit,discipline\n007,0.00025,1200.5,2,\nBüro,0.1,1.5,,gated\n",
        "\ufeffName ; RATE;Service ;Limit;Discipline\r\n007;0,00025;1.200,5;2;\r\n\r\n;;;;\r\n"
        "Büro;0,1;1,5;;Gated\r\n",
        "sep=|\nname|rate|service|limit|discipline\n"
        "007|2.5E-04|1,200.50|2.0|-\nBüro|.1|1.5|none|gated",
        "Stations, 2nd floor\n\n,name,rate,service,limit,discipline,Notes\n"
        ',007,"0,00025","1 200,5",2,,"two\nlines"\n,Büro,10%,"1,5",,gated,\n',
        "name\trate\tservice\tlimit\tdiscipline\n007\t0.00025\t1200.5\t2\nBüro\t0.1\t1.5\t\tgated\n".encode(
            "utf-16"
        ),
        "name;rate;service;limit;discipline\n007;0,00025;1200,5;2;\nBüro;0,1;1,5;;gated\nTotal;0,10025;1202;2;\n".encode(
            "cp1252"
        ),
    ],
)
def test_a_sheet_as_people_save_it(write, content):
    assert polopt.load(write(content, "queues.csv")) == EXPECTED


def test_a_workbook_with_a_cover_sheet_and_a_title(tmp_path):
    book = openpyxl.Workbook()
    book.active["A1"] = "Made for the audit"
    sheet = book.create_sheet("queues")
    for row in (
        ["Stations"],
        [],
        ["Name", "Rate", "Service", "Limit", "Discipline"],
        ["007", 0.00025, 1200.5, 2.0],
        [],
        ["Büro", "0,1", 1.5, None, "gated"],
    ):
        sheet.append(row)
    book.save(tmp_path / "queues.xlsx")
    assert polopt.load(tmp_path / "queues.xlsx") == EXPECTED
    sheet["D4"] = "=1+1"
    book.save(tmp_path / "queues.xlsx")
    with pytest.raises(polopt.ModelError, match="D4 has a formula"):
        polopt.load(tmp_path / "queues.xlsx")


def test_none_overrides_a_default_and_a_blank_does_not(write):
    write("rate,limit\n0.1,none\n0.1,\n0.1,-\n", "queues.csv")
    model = polopt.load(write('queues = "queues.csv"\n[defaults]\nservice = 2\nlimit = 3'))
    assert [queue.limit for queue in model.queues] == [None, 3, 3]


def test_a_toml_file_can_name_its_sheet(write):
    write("name,rate,location\na,0.1,roof\nb,0.2,cellar\n", "queues.csv")
    model = polopt.load(write('kind = "priority"\nqueues = "queues.csv"\n[defaults]\nservice = 2'))
    assert [(queue.name, queue.rate, queue.service) for queue in model.queues] == [
        ("a", 0.1, 2),
        ("b", 0.2, 2),
    ]
    assert warns(polopt.evaluate(model), "'location'")


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (
            "name;rate;service\na;1;1.234\n",
            "row 2: queue 'a': key 'service'.*could be 1.234 or 1234",
        ),
        ("name,rate,service\na,0,1,1,5\n", "row 2 has more cells"),
        ("name,rate,service,limt\na,1,1,1\n", "did you mean 'limit'"),
        ("name,rate (1/s),service (ms),switchover\na,1,1,1\n", "unit of time is not given"),
        ("name,rate,service (ms),time_unit\na,1,1,slots\n", "unit of time is 'slots'"),
        ("name,rate,service (ms)\na,1,2 s\n", "'2 s' conflicts with its heading"),
        ("name,rate (kbit/s),service,time_unit\na,1,1,s\n", "no unit that 'rate'"),
        ("name,rate,service,Buffer (kB)\na,1,1,4\n", "no unit that 'buffer'"),
        ("name,rate,service,cv\na,1,1,4\n", "say what it is the cv of"),
        ("name,rate,service,service rate\na,1,1,4\n", "two columns give 'service'"),
        ("name,rate,service rate\na,1,0\n", "must be above 0"),
        ("name,rat,servce,limt\na,1,1,1\n", "3 headings.*'rate'.*'service'.*'limit'"),
        ("name,rate,Handling\na,1,1\n", "'service' is required. Note: .*'Handling'"),
        ('name,rate,service,notes\na,1,1,"5 inch\nb,1,1,\nc,1,1,\n', "quote is left open"),
        ("name,rate,service,jitter,period\na,,1,x,9\nb,,1,1,9\n", "row 2: .*'jitter'"),
        ("name,rate,rate\na,1,1\n", "two columns"),
        ("name,rate,service\na,1,5 ms\n", "'5 ms': it is in ms, but .* set time_unit"),
        ("name,rate,service\na,1,1.2.3\n", "must be a number"),
        ("name,rate,service,time_unit\na,1,1,ms\nb,1,1,s\n", "rows differ"),
        ("1,2\n3,4\n", "no row names the columns"),
        ("\n\n", "empty"),
    ],
)
def test_what_cannot_be_read_for_sure_is_refused(write, content, words):
    with pytest.raises(polopt.ModelError, match=f"queues.csv: .*{words}"):
        polopt.load(write(content, "queues.csv"))


@pytest.mark.parametrize("suffix", [".csv", ".xlsx"])
def test_a_name_like_a_formula_stays_text_and_reads_back(tmp_path, suffix):
    names = ["=1+1", "+SUM(A1)", "-2", "@cmd", "'=quoted"]
    model = ring(
        *({"name": name, "rate": 0.1} for name in names),
        order=[*names, "-2"],
        goal={"max_rotation": 9},
    )
    path = tmp_path / f"advice{suffix}"
    assert polopt.save(model, path) == []
    assert polopt.load(path) == model
    if suffix == ".csv":
        assert [row[0] for row in csv.reader(path.read_text().splitlines())][1:] == [
            f"'{name}" for name in names
        ]
    else:
        assert {cell.data_type for cell in openpyxl.load_workbook(path).active["A"]} == {"s"}


def keys_of(model):
    return [queue.given() for queue in model.members]


PLC, HMI = {"name": "plc", "rate": 0.02, "service": 8}, {"name": "hmi", "rate": 0.03, "service": 4}
TWO = "name,rate,service\nplc,0.02,8\nhmi,0.03,4\n"


@pytest.mark.parametrize(
    "content",
    [
        ",rate,service\nplc,0.02,8.0\nhmi,0.03,4.0\n",
        ",name,rate,service\n7,plc,0.02,8.0\n3,hmi,0.03,4.0\n",
        "Unnamed: 0,name,rate,service,limit\n0,plc,0.02,8,\n1,hmi,0.03,4,NaN\n",
        '"","name","rate","service","limit"\n"1","plc",0.02,8,NA\n"2","hmi",0.03,4,NA\n',
        '"";"rate";"service"\n"plc";0,02;8\n"hmi";0,03;4\n',
        '"name" "rate" "service"\n"1" "plc" 0.02 8\n"2" "hmi" 0.03 4\n',
        '"rate" "service"\n"plc" 0.02 8\n"hmi" 0.03 4\n',
        "name  rate  service\nplc   0.02        8\nhmi   0.03        4\n",
        "# name,rate,service\nplc,0.02,8\n# the panel, upstairs\nhmi,0.03,4\n",
        "Queue Name, Arrival Rate, Service Time\nplc, 0.02, 8\nhmi, 0.03, 4\n",
        "name,rate (1/s),service \uff08ms\uff09\n,-,ms\nplc,20,8\nhmi,30,4\n",
        "name,rate,service\n,-,-\nplc,0.02,8\nhmi,0.03,4\n",
        "name,plc,hmi\nrate,0.02,0.03\nservice,8,4\n",
        "Queue name,Arrival rate,Mean service time\nplc,0.02,8\nhmi,0.03,4\n",
        "Name,Rate,Service rate\nplc,0.02,0.125\nhmi,0.03,0.25\n",
        "Device,Arrival rate [1/s],Service time (ms)\nplc,20,8\nhmi,30,4\n",
        "Device,Requests/s,Service time (ms)\nplc,20,8\nhmi,30,4\n",
        "name,rate,service\n,1/s,ms\nplc,20,8\nhmi,30,4\n",
        "name,Arrivals/min,service_us,time_unit\nplc,1200,8000,ms\nhmi,1800,4000,\n",
        "name,rate,service\nplc,20 Hz,8 ms\nhmi,30/s,0.004 s\n",
        "time unit: ms\nname,rate,service\nplc,0.02,0 days 00:00:00.008\nhmi,0.03,4\n",
        "time_unit,ms\nname,rate,Service rate (1/s)\nplc,0.02,125\nhmi,0.03,250\n",
    ],
)
def test_layouts_headings_and_units_that_need_no_warning(write, content):
    model = polopt.load(write(content, "queues.csv"))
    assert keys_of(model) == [PLC, HMI]
    assert remarks_on(model) == ()


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (TWO + ",0.05,12\n", "Row 4 of queues.csv was left out: a total"),
        (TWO + "Total,0.05,\nMean,0.025,6\nMax,0.03,8\n", "Rows 4, 5, 6 of"),
        (TWO + "#old,0.03,4\n", "Row 4 of queues.csv was left out: commented out"),
        (TWO + "\nDraft\n", "Row 5 of queues.csv was left out: a line of text"),
        ("Revision,3\n\n" + TWO, "Row 1 of queues.csv was left out: above"),
        ("# limit = 2\n" + TWO, "Row 1 of queues.csv was left out: above"),
        ("name,rate,service,\nplc,0.02,8,5\nhmi,0.03,4,2\n", "Column 4 .* was not read"),
        ("name,rate,service,service p99\nplc,0.02,8,9\nhmi,0.03,4,9\n", "'service p99'"),
        ("name,rate,service,Phase\nplc,0.02,8,L1\nhmi,0.03,4,L2\n", "'Phase' .* cannot be a key"),
        ("name,rate,service,Period\nplc,0.02,8,2024\nhmi,0.03,4,2024\n", "'Period' .* left out"),
        ("name,rate,Service (ms)\nplc,0.02,8\nhmi,0.03,4\n", "rates are per ms"),
    ],
)
def test_what_is_left_out_or_assumed_is_said(write, content, words):
    model = polopt.load(write(content, "queues.csv"))
    assert keys_of(model) == [PLC, HMI]
    assert re.search(words, " ".join(polopt.evaluate(model).warnings))


@pytest.mark.parametrize("row", ["max,0.01,1", "#3,0.01,1", ",0.01,1", "all,0.05,12"])
def test_a_doubtful_row_is_taken_in_with_a_warning(write, row):
    model = polopt.load(write(TWO + row, "queues.csv"))
    assert len(model.names) == 3
    assert "Row 4" in " ".join(remarks_on(model))


@pytest.mark.parametrize(
    "content",
    [
        "switchover,0.5\nlimit,2\nmax rotation,40\n\n" + TWO,
        "Switchover: 0.5\nlimit = 2\nmax_rotation,40,\n" + TWO,
        TWO + "\nswitchover,0.5\nlimit,2\nmax_rotation,40\n",
    ],
)
def test_settings_above_or_below_the_table_are_read(write, content):
    model = polopt.load(write(content, "queues.csv"))
    assert keys_of(model) == [queue | {"switchover": 0.5, "limit": 2} for queue in (PLC, HMI)]
    assert model.goal.max_rotation == 40


def test_the_output_says_which_columns_and_rows_became_keys(write, polopt_command):
    write("Count,2\n\nDevice,rate,service\na,0.02,8\nb,0.03,4\n", "a.csv")
    out = " ".join(polopt_command("evaluate", "a.csv").out.split())
    assert "2 rows, with the columns 'Device' as name, rate, service; row 1 as count = 2" in out


@pytest.mark.parametrize(
    ("heading", "cell"), [("id", "0x1A3"), ("id", "1A3h"), ("ID (hex)", "1a3")]
)
def test_an_identifier_may_be_hexadecimal(write, heading, cell):
    bus = polopt.load(write(f"name,{heading},size,period,baud\na,{cell},8,10,250k", "a.csv"))
    assert bus.members[0].id == 419


def test_typed_headings_and_measures_of_spread_are_converted(write):
    headings = "Name,Rate,Service,Switchover time (ms),Buffer size,Service limit,Max. loss (%)"
    spreads = "Service CV,Arrival variance,Switchover std (ms)"
    model = polopt.load(write(f"{headings},{spreads}\nplc,0.02,8,1,5,2,3,0.5,5000,0.2", "a.csv"))
    typed = {"switchover": 1, "buffer": 5, "limit": 2, "max_loss": 0.03}
    scvs = {"service_scv": 0.25, "arrival_scv": 2, "switchover_scv": 0.04}
    assert (model.time_unit, keys_of(model)) == ("ms", [PLC | typed | scvs])


@pytest.mark.parametrize("baud", ["38400", "38.4k", '"38,400"', "38.400", "38.4 kbps"])
def test_a_trunk_as_an_installer_lists_it(write, baud):
    content = (
        "Device Name,MAC Address,Max Info Frames,Baud Rate,Requests/s,Reply delay (s)\n"
        f"JACE,0,20,{baud},2,0.02\nVAV,3,1,{baud},0.1,\n"
    )
    bus = polopt.load(write(content, "trunk.csv"))
    assert bus.baud == 38400
    assert keys_of(bus) == [
        {
            "name": "JACE",
            "address": 0,
            "max_info_frames": 20,
            "requests_per_s": 2,
            "reply_delay": 20,
        },
        {"name": "VAV", "address": 3, "requests_per_s": 0.1},
    ]


def test_a_model_file_gives_its_sheet_the_unit_and_says_what_it_overrides(write):
    write("name,rate (1/s),service (ms),max_rotation\nplc,20,8,5\n", "queues.csv")
    text = 'queues = "queues.csv"\n[optimize]\nmax_rotation = 2'
    model = polopt.load(write('time_unit = "s"\n' + text))
    assert keys_of(model) == [{"name": "plc", "rate": 20, "service": 0.008}]
    assert "max_rotation = 5, but the model file's 2" in remarks_on(model)[0]
    with pytest.raises(polopt.ModelError, match="set time_unit"):
        polopt.load(write(text))


def test_a_sheet_is_refused_at_the_first_row_past_the_limit(write):
    # The huge cell further down would be refused too, if reading went that far.
    rows = "0.1,1\n" * 20_000 + '0.1,"' + "x" * 200_000
    with pytest.raises(polopt.ModelError, match="row 5002: a model holds at most 5000 queues"):
        polopt.load(write("rate,service\n" + rows, "queues.csv"))
    with pytest.raises(polopt.ModelError, match=r"row 3: .* at most 5000"):
        polopt.load(write("rate,service,count\n0.1,1,4000\n0.1,1,4000\n", "queues.csv"))


NAMES = ["a;b", "c,d", "e|f", "g\th", 'i"j', "#1", "#x", "Total", "max", "NA", "none", "1,5", "007"]
NAMES += ["rate", "ms", "10 ms", "Büro 2", "=1", "-", "x y z"]


@pytest.mark.parametrize("seed", range(12))
def test_whatever_polopt_writes_it_reads_back(tmp_path, seed):
    rng = np.random.default_rng(seed)
    names = rng.choice(NAMES, rng.integers(1, 7), replace=False).tolist()
    queues = [
        {"name": name, "rate": rng.uniform(0, 0.1), "service": round(rng.uniform(1, 2), 3)}
        | {"limit": rng.choice([None, 1, 1000]), "pin": ["limit", "buffer"][: rng.integers(3)]}
        for name in names
    ]
    model = ring(*queues, order=[*rng.permutation(names), names[0]])
    for path in (tmp_path / "a.csv", tmp_path / "a.xlsx"):
        assert polopt.save(model, path) == []
        assert polopt.load(path) == model


@pytest.mark.parametrize("seed", range(12))
def test_a_sheet_from_pandas_reads_back(tmp_path, seed):
    rng = np.random.default_rng(seed)
    size = rng.integers(1, 9)
    frame = pd.DataFrame(
        {
            "name": [f"unit {number}" for number in range(size)],
            "rate": rng.uniform(0, 1, size) * 10.0 ** rng.integers(-6, 1),
            "service": rng.uniform(1, 3000, size).round(rng.integers(3)),
            "limit": rng.choice([np.nan, 1, 4], size),
        }
    ).sample(frac=1, random_state=seed)
    expected = ring(*(row.dropna().to_dict() for _, row in frame.iterrows()))
    frame = frame.set_index("name").rename_axis(None) if seed % 3 == 0 else frame
    index, (sep, decimal) = seed % 3 != 1, [",.", ";,", "\t.", ",,"][seed % 4]
    frame.to_csv(tmp_path / "a.csv", index=index, sep=sep, decimal=decimal)
    frame.to_excel(tmp_path / "a.xlsx", index=index, startrow=seed % 2, startcol=seed % 4)
    assert polopt.load(tmp_path / "a.csv") == expected
    for read, wanted in zip(polopt.load(tmp_path / "a.xlsx").queues, expected.queues, strict=True):
        assert read.rate == pytest.approx(wanted.rate, rel=1e-14)
        assert read.replace(rate=wanted.rate) == wanted


@pytest.mark.parametrize("suffix", [".csv", ".xlsx"])
def test_timers_windows_and_shared_lines_survive_a_sheet(tmp_path, suffix):
    timer = {"period": 20, "jitter": 1, "min_period": 10, "max_period": 40}
    late = {"deadline": 9, "deadline_for": "completion", "max_late": 0.1}
    models = [
        ring(
            {"name": "Writes", "rate": 0.1, "quantum": 2.5, "switchover": 0.1},
            {"name": "scan", "window": 2, "think": 3, "joins": "Writes"},
            {"name": "a", "phase": "random", **timer},
            {"name": "b", "phase": 2.5, **timer, **late},
            order=["b", "Writes", "a"],
            idle="stay",
        ),
        classes({"batch": 3, **timer}, {"rate": 0.2, "arrival_scv": 2}, servers=2),
    ]
    for model in models:
        assert polopt.save(model, tmp_path / f"a{suffix}") == []
        assert polopt.load(tmp_path / f"a{suffix}") == model


@pytest.mark.parametrize("kind", model_classes(), ids=KINDS)
def test_no_other_spelling_captures_a_key(kind):
    for key in columns_of(kind):
        for text in (key, key.replace("_", " ").title(), key.replace("_", "").upper()):
            assert key_column(text, kind) == KeyColumn(key, text)


@pytest.mark.parametrize("suffix", [".csv", ".xlsx"])
@pytest.mark.parametrize("slaves", [[9], [10, 200]])
def test_scans_and_slaves_survive_a_sheet(tmp_path, suffix, slaves):
    scan = {"points": 300, "points_per_request": 10, "outstanding": 2, "think": 5}
    timed = {"scan_period": 5000, "phase": 20, "max_scan_time": 4000}
    stations = [{"address": 0, **scan, **timed}, {"address": 3}]
    bus = polopt.MstpBus(baud=38400, stations=stations, slaves=slaves)
    assert polopt.save(bus, tmp_path / f"a{suffix}") == []
    assert polopt.load(tmp_path / f"a{suffix}") == bus


def test_a_column_that_cannot_be_one_key_of_the_whole_model_is_left_out(write):
    model = polopt.load(write("name,rate,service,Servers\na,.02,8,17\nb,.02,8,3\n", "a.csv"))
    assert model.KIND == "polling"
    assert "'Servers' in a.csv cannot be a key" in remarks_on(model)[0]


def test_a_spare_first_column_may_have_a_footnote_under_it(write):
    sheet = "Phase,name,rate,service\nL1,a,0.1,1\nL2,b,0.1,1\nsee the plan for more,,,\n"
    assert polopt.load(write(sheet, "queues.csv")).names == ("a", "b")
