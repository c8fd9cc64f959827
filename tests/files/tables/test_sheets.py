import csv

import openpyxl
import pytest
from helpers import ring, warns

import polopt
from polopt.files.tables.measurements import read_busy_periods, read_samples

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
        ("name,rate (1/s),service (ms)\na,1,1\n", "units are not converted"),
        ("name,rate,rate\na,1,1\n", "two columns"),
        ("name,rate,service\na,1,5 ms\n", "must be a number, got '5 ms'"),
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


@pytest.mark.parametrize(
    "content",
    [
        "0.5\n1.25\n3\n",
        "Service (ms)\r\n\r\n0,5\r\n1,25\r\n3\r\n",
        "0,5\n1,25\n3",
        "Log of Monday\nn;time\n1;0,5\n2;1,25\n3;3\n",
        "# rig 2\n0.5\n1.25\n3\n".encode("utf-16"),
    ],
)
def test_samples_as_people_save_them(write, content):
    assert read_samples(write(content, "times.csv"), None, []).tolist() == [0.5, 1.25, 3]


def test_samples_in_one_of_several_columns_must_be_named(write):
    path = write("size,Reply Time\n20,0.5\n30,1.5\n", "times.csv")
    assert read_samples(path, "reply time", []).tolist() == [0.5, 1.5]
    with pytest.raises(polopt.ModelError, match="several columns"):
        read_samples(path, None, [])
    for spoilt in ("NaN", "#DIV/0!"):
        with pytest.raises(polopt.ModelError, match="row 2"):
            read_samples(write(f"time\n{spoilt}\n2\n", "times.csv"), None, [])
    with pytest.raises(polopt.ModelError, match=r"row 3.*'oops'"):
        read_samples(write("1\n2\noops\n4\n", "times.csv"), None, [])


@pytest.mark.parametrize(
    "content",
    [
        "length,queue\n0.5,1\n2.5,2\n",
        "Busy periods\n\nQueue;Start time;Duration\n1;10;0,5\n2;20;2,5\n",
    ],
)
def test_busy_period_logs(write, content):
    lengths, starters = read_busy_periods(write(content, "log.csv"), None, [])
    assert (lengths.tolist(), starters) == ([0.5, 2.5], ["1", "2"])
