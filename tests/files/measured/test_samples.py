import gzip
import re

import numpy as np
import openpyxl
import pandas as pd
import pytest

import polopt
from polopt.api.arguments import remarks_on

TIMES = [12, 15, 11, 25]
DECIMALS = [12.5, 15.1, 11.25, 25]


def values(model, key="service"):
    time = getattr(model.queues[0], key)
    return np.repeat(time.values, time.weights.astype(int)).tolist()


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("0.5\n1.25\n3\n", [0.5, 1.25, 3]),
        ("Service (ms)\r\n\r\n0,5\r\n1,25\r\n3\r\n", [0.5, 1.25, 3]),
        ("0,5\n1,25\n3", [0.5, 1.25, 3]),
        ("12,50\n15,05\n", [12.5, 15.05]),
        ("Time, ms\n12,5\n1,25\n", [12.5, 1.25]),
        ("Log of Monday\nn;time\n1;0,5\n2;1,25\n3;3\n", [0.5, 1.25, 3]),
        ("# rig 2\n0.5\n1.25\n3\n".encode("utf-16"), [0.5, 1.25, 3]),
        (",ms\n0,12\n1,15\n2,11\n3,25\n", TIMES),
        (",0\n0,12\n1,15\n2,11\n3,25\n", TIMES),
        (",x\n9,12\n2,15\n40,11\n7,25\n", TIMES),
        (",Unnamed: 0,x\n0,3,12\n1,9,15\n2,4,11\n3,5,25\n", TIMES),
        ('"","x"\n"1",12\n"2",15\n"3",11\n"4",25\n', TIMES),
        ('"x"\n"1",12\n"2",15\n"3",11\n"4",25\n', TIMES),
        ('"x"\n"1" 12\n"2" 15\n"3" 11\n"4" 25\n', TIMES),
        ('"";"x"\n"1";12,5\n"2";15,1\n"3";11,25\n"4";25\n', DECIMALS),
        ("n ms\n1 120\n2 135\n3 110\n4 250\n", [120, 135, 110, 250]),
        ("# n reply (s)\n1 0.012\n2 0.015\n3 0.011\n4 0.025\n", TIMES),
        ("Reply time\n1 120\n980\n2 350\n", [1120, 980, 2350]),
        ('ms\n"1,200"\n980\n', [1200, 980]),
        ("12.5,15.1,11.25,25\n", DECIMALS),
        (",reply\n0,0 days 00:00:00.012000\n1,0 days 00:00:00.015000\n", [12, 15]),
        ("12 ms\n0.015 s\n11000 µs\n25ms\n", TIMES),
        ("Reply\ns\n0.012\n0.015\n", [12, 15]),
        ("when,reply_us\n2024-01-01 10:00:00,12000\n2024-01-01 10:00:07,9000\n", [12, 9]),
        ("t,x\n0.1,12\n0.9,15\n2.5,11\n2.6,25\n4,12\n", [*TIMES, 12]),
        ("start,end\n100,112\n130,145\n", [12, 15]),
        ("bytes,Service time\n20,12\n50,15\n30,11\n", [12, 15, 11]),
        ('Report\n""\nms\n12\n15\n11\n25\n', TIMES),
        ("```csv\nn,ms\n1,12\n2,15\n3,11\n4,25\n```\n", TIMES),
        ("ms\n12\n15\nms\n11\n25\n", TIMES),
        ("id,DurationMS\n1,12\n2,15\n3,11\n4,25\n", TIMES),
        ("Nr;Dauer (Sekunden)\n1;0,012\n2;0,015\n", [12, 15]),
        ("id,duration_micros\n1,12000\n2,9000\n", [12, 9]),
        (
            'Time,"request_seconds{job=""api""}"\n1709287200000,0.5\n1709287203000,0.2',
            [500, 200],
        ),
        (" id | ms \n----+----\n  1 | 12\n  2 | 15\n  3 | 11\n  4 | 25\n(4 rows)\n", TIMES),
        ("2024-03-01 10:00:00,12\n2024-03-01 10:00:07,9\n", [12, 9]),
        ("took\n1m30s\n2m5s\n45s\n", [90_000, 125_000, 45_000]),
        ("start,end\n11:58 PM,12:03 AM\n9:00 AM,9:01 AM\n", [300_000, 60_000]),
        ("took\n1 h 30 min\n2 min 5 s\n1h2m3.5s\n", [5_400_000, 125_000, 3_723_500]),
        ("took\n1,5 s\n12,5 ms\n0\n2 s\n", [1500, 12.5, 0, 2000]),
        ("+----+\n| ms |\n+----+\n| 12 |\n| 9  |\n+----+\n2 rows in set (0.00 sec)\n", [12, 9]),
        ("ID MS\n-- ----\n1 12\n2 15\n3 11\n4 25\n\n4 rows selected.\n", TIMES),
        ("start,time to finish\n0,12\n3,15\n4,11\n9,25\n", TIMES),
        ("Day 1\n12\n9\n", [12, 9]),
        ("unit,ms\nAHU1,12\nAHU2,15\nAHU1,11\nAHU2,25\n", TIMES),
        ("count,ms\n1,12\n2,15\n3,11\n4,25\n", TIMES),
        (
            "Start date,End date,Start time,End time\n2024-03-01,2024-03-03,23:00:00,01:00:00",
            [26 * 3_600_000],
        ),
        ("ms\n10.1\n10.3\n10.4\n", [10.1, 10.3, 10.4]),
        ("ns\n1200000000\n1200500000\n1199800000\n", [1200, 1200.5, 1199.8]),
        (gzip.compress(b"; a trace\n1 12\n2 15\n3 11\n4 25\n", mtime=0), TIMES),
    ],
)
def test_samples_as_people_and_programs_save_them(load, content, expected):
    model = load(content)
    assert values(model) == pytest.approx(sorted(expected))
    assert remarks_on(model) == ()


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("0\n12.5\n15.1\n11.25\n25.0\n", "Row 1 .* as a heading"),
        ("run,ms\na,12.5\nb,15.1\nc,11.25\nd,25\nMean,15.96\nMax,25\n", "Rows 6, 7 .* summary"),
        ("n,ms\n1,12.5\n2,15.1\n3,11.25\n4,25\nStd dev:,6\n", "Row 6 .* summary"),
        ("ms\n12.5\n15.1\n11.25\n25\nTotal\n63.85\n", "Rows 6, 7 .* summary"),
        ("ms\n12.5\n15.1\n11.25\n25\n\n63.85\n", "Row 7 .* the sum"),
        ("n,ms\n1,12.5\n2,15.1\n3,11.25\n4,25\n,15.96\n", "Row 6 .* the mean"),
        ("run,ms\na,12.5\nb,15.1\nc,11.25\nd,25\nMean value,16\n95th percentile,25", "Rows 6, 7"),
        ("Reply (ticks)\n12.5\n15.1\n11.25\n25\n", "read as it is: 'ticks' is no unit"),
        ("ms\n11.25\n12.5\n15.1\n25\n", "only rises"),
        ("time\n11.25\n12.5\n15.1\n25\n", "only rises.* interarrival = .*stamps = true"),
        ("variable,value\na,12.5\nb,15.1\na,11.25\nb,25\n", 'though .*only = "a"'),
        ("ms\n12.5\n#99\n15.1\n11.25\n25\n", "Row 3 .* commented out"),
        ('ms\nNA\n12.5\nnan\n15.1\n""\n11.25\n25\n', "Rows 2, 4, 6 .* no value"),
        ("Lauf;ms\na;12,5\nb;15,1\nc;11,25\nd;25\nMittelwert;15,96\n", "Row 6 .* summary"),
        ("who,ms\nAnna,12.5\nMax,15.1\nJoe,11.25\nLi,25\n", "Row 3 .* was taken in"),
        ("id\tms\n1\t12.5\n2\tNULL\n3\t15.1\n4\t11.25\n5\t25\n", "Row 3 .* no value"),
        ("12,5\n15,1\n11,25\n25,0\n", "If it is two columns, write .*column = 2"),
        ("name,value\na,12.5\nb,15.1\na,11.25\nb,25\n", "though column 'name' holds 'a', 'b'"),
        ("Rig,7\n\nrun,ms\na,12.5\nb,15.1\nc,11.25\nd,25\n", "Row 1 .* above the headings"),
    ],
)
def test_what_is_left_out_or_assumed_is_said(load, content, words):
    model = load(content)
    assert values(model) == sorted(DECIMALS)
    assert re.search(words, " ".join(remarks_on(model)))


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (
            "0,12\n1,15\n2,11\n",
            r"one column \(0.12, 1.15, 2.11\) or as two \(0, 1, 2 beside 12, 15",
        ),
        ("1 120\n2 135\n3 110\n", r"one column \(1120, 2135, 3110\) or as two"),
        ("ms\n1,200\n980\n", "could be 1.2 or 1200"),
        ("size,Reply Time\n20,0.5\n30,1.5\n", "several columns"),
        ("8.0e-01 1.0e-01\n1.1e+00 2.0e-01\n", r"several columns of numbers \('1', '2'\)"),
        ("ms,count\n1,50\n2,30\n5,10\n10,3\n20,1\n", "several columns"),
        (",reply\n0,fast\n1,slow\n", "only counts; row 2: .*'fast'"),
        ("time\n#DIV/0!\n2\n", "row 2"),
        ("1\n2\noops\n4\n", "row 3.*'oops'"),
        ("ms\n1\n-2\n", "row 3: a time cannot be negative"),
        ("n,ms\n1,0,5\n2,1,5\n", "row 2 has more cells"),
        ("timestamp,event\n1700000000.1,a\n1700000000.9,a\n", "looks like time stamps"),
        ("time\n10:00:01\n10:00:04\n10:00:09\n", "looks like time stamps"),
        ("12 # slow\n15\n", "row 1"),
        ("ms\n1\n1e999\n", "row 3: .* too large"),
        ("Reply (ms)\n2 s\n", "conflicts with its heading"),
        ("10 ms\n12\n", "row 2: '12' has no unit"),
        ("value,unit\n12,s\n9,s\n", "seems to be in s"),
        ("Handle time\n3:25\n1:10\n", 'unit = "m:ss"'),
        ("value,unit\n12,ms\n9,s\n", 'only = "ms"'),
        ("date,bytes\n2024-03-01,66\n2024-03-02,60\n", 'headed as a size.*column = "bytes"'),
        ("when\n2024-03-01\n2024-03-02\n", r"time stamps.*stamps = true \}$"),
        ("name,ms\n", "only one row of words"),
    ],
)
def test_what_cannot_be_read_for_sure_is_refused(load, content, words):
    with pytest.raises(polopt.ModelError, match=f"key 'service': .*times.csv: .*{words}"):
        load(content)


@pytest.mark.parametrize(
    ("content", "values", "question"),
    [
        ("rtt_min\n1.2\n1.5\n1.1\n", [1.2, 1.5, 1.1], 'seems to be in min.*unit = "min"'),
        ("US site\n12\n9\n", [12, 9], "seems to be in us"),
        ("ms\n1.255\n120\n", [1.255, 120], '1.255 or 1255; write .*decimal = ","'),
        ('n,s\n1,"1,250"\n2,"1,125"\n', [1250e3, 1125e3], "1.25 or 1250"),
        ("day,size\n1 Mar 2024,6.5\n2 Mar 2024,4\n", [6.5, 4], "headed as a size"),
        ("from,to,time\n1,3,12.5\n2,4,15.1\n1,2,11.2\n", [2, 2, 1], "'to - from', 'time'"),
        ("start,end,wait_ms\n10,12,12.5\n20,23,9\n", [12.5, 9], "'end - start', 'wait_ms'"),
        ("service,latency_ms\n80,12.5\n443,15.1\n80,11.2\n", [80, 443, 80], "'latency_ms'"),
        ("Time,Length\n0.0,66\n3.0,73\n4.0,80\n9.0,66\n11.0,73\n", [66, 73, 80, 66, 73], "'Time'"),
    ],
)
def test_what_an_earlier_release_read_opens_as_then_and_the_question_is_a_warning(
    load, content, values, question
):
    model = load(content)
    assert model.queues[0].service.mean == pytest.approx(np.mean(values))
    assert re.search(f"as earlier releases read it.*{question}", " ".join(remarks_on(model)))


@pytest.mark.parametrize(
    ("content", "options", "expected"),
    [
        ("size,Reply Time (ms)\n20,0.5\n30,1.5\n", 'column = "reply time"', [0.5, 1.5]),
        ("8.0e-01 1.0e-01\n1.1e+00 2.0e-01\n", "column = 2", [0.1, 0.2]),
        ("0,12\n1,15\n2,11\n", 'column = "2"', [11, 12, 15]),
        ("0.1\n0.9\n2.5\n2.6\n4\n", "stamps = false", [0.1, 0.9, 2.5, 2.6, 4]),
        ("0.5\n0.25\n", 'unit = "s"', [250, 500]),
        ("ms\n1.250\n980\n", 'decimal = ","', [980, 1250]),
        ("Handle time\n3:25\n75:10\n", 'unit = "m:ss"', [205_000, 4_510_000]),
        ("Handle time\n0:25\n1:10\n", 'unit = "h:mm"', [1_500_000, 4_200_000]),
        ("start,end,wait_ms\n10,12,12.5\n20,23,9\n", 'column = "end - start"', [2, 3]),
        ("metric,value\nduration,12.5\nbytes,900\n", 'only = "duration"', [12.5]),
        ("ms,count\n10,3\n20,1\n", 'weights = "count"', [10, 10, 10, 20]),
        ("ms,count\n10,3\n20,1\n", 'column = "ms", weights = "count"', [10, 10, 10, 20]),
    ],
)
def test_options_settle_what_the_file_leaves_open(load, content, options, expected):
    assert values(load(content, options=options)) == expected


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("metric,value\nread,12.5\nwrite,9\n", 'only = "read"'),
        ("limit,unit,service\n30,s,12.5\n20,min,9\n", 'only = "min"'),
    ],
)
def test_rows_of_several_kinds_still_open_where_they_may_be_one_sample(load, content, words):
    model = load(content)
    assert values(model) == [9, 12.5]
    assert words in " ".join(remarks_on(model))


@pytest.mark.parametrize(
    "content",
    [
        "timestamp,event\n1700000000.1,arrive\n1700000000.9,arrive\n1700000002.0,arrive\n",
        ",0\n0,2024-02-29 23:59:59.500\n1,2024-03-01 00:00:00.300\n2,2024-03-01 00:00:01.400\n",
        "ts,size\n1700000000100,60\n1700000000900,80\n1700000002000,70\n",
        "100000\n100800\n101900\n",
        "Arrival time (s)\n0\n0.8\n1.9\n",
        "timestamp\n10:00:01.9\n10:00:00.8\n10:00:00.0\n",
    ],
)
def test_stamps_give_the_times_between_arrivals(load, content):
    model = load(content, "interarrival")
    assert values(model, "interarrival") == pytest.approx([800, 1100], rel=1e-12)
    assert "their differences" in remarks_on(model)[0]


@pytest.mark.parametrize(
    ("key", "content", "mean", "words"),
    [
        ("service", "time\n1\n2.5\n3\n7\n9\n", 4.5, "only rises"),
        ("service", "date,length\n2024-03-01,12\n2024-03-02,9\n", 10.5, "may hold sizes"),
        ("service", "start,length\n0,12\n300,9\n400,12\n", 11, "may hold sizes"),
        ("service", "date,wait\n2024-03-01,12\n2024-03-02,9\n", 10.5, "may hold waits"),
        ("service", "ms\n1.250\n2\n1.010\n", 1.42, 'decimal = ","'),
        ("interarrival", "when,ms\n2024-03-01,12\n2024-03-02,9\n", 10.5, 'column = "when"'),
        ("interarrival", "ts\n45000.123457\n45003.246914\n45004.123457\n", 2, 'unit = "d"'),
        ("interarrival", "start to start\n12\n9\n30\n", 17, "^$"),
    ],
)
def test_a_reading_that_was_released_is_kept_and_its_doubt_told(load, key, content, mean, words):
    model = load(content, key)
    assert getattr(model.queues[0], key).mean == pytest.approx(mean)
    assert re.search(words, " ".join(remarks_on(model)))


def test_an_end_that_may_lack_its_pm_is_warned_of(load):
    model = load("start,end\n11:58:00,12:03:00\n12:58:00,1:03:00\n")
    assert re.search("Row 3 .* AM or PM", remarks_on(model)[0])


def test_a_last_row_that_may_be_a_total_is_warned_of(load):
    assert "Row 6 of times.csv is the sum" in remarks_on(load("ms\n12\n15\n11\n25\n63\n"))[0]


def test_sorted_samples_with_many_ties_are_read_with_a_warning(load):
    model = load("ms\n1\n1\n2\n2\n3\n5\n9\n")
    assert values(model) == [1, 1, 2, 2, 3, 5, 9]
    assert "only rises" in remarks_on(model)[0]


def test_stamps_of_several_kinds_of_event_are_not_arrivals(load):
    with pytest.raises(polopt.ModelError, match="keep only the rows that are arrivals"):
        load("timestamp,event\n1,arrive\n3,leave\n7,arrive\n", "interarrival")


def test_a_unit_is_not_converted_into_an_unknown_one(load):
    with pytest.raises(polopt.ModelError, match=r"row 2: '0 days 00:00:00.012'.*set time_unit"):
        load(",reply\n0,0 days 00:00:00.012\n1,0 days 00:00:00.015\n", unit="")
    model = load("Reply (ms)\n12\n9\n", unit="")
    assert values(model) == [9, 12]
    assert "was not converted" in remarks_on(model)[0]


def test_the_output_says_what_was_read(load, polopt_command):
    load(",ms\n0,12\n1,15\n2,11\n3,25\n")
    line = "Read times.csv, column 'ms': 4 values with mean 15.8 ms."
    assert line in polopt_command("evaluate", "model.toml").out
    (read,) = polopt_command("evaluate", "model.toml", "--json").json["read"]
    assert read.items() >= {"file": "times.csv", "column": "ms", "count": 4, "mean": 15.75}.items()


def test_durations_that_pandas_saved_as_days_are_asked_about(load, tmp_path):
    frame = pd.DataFrame({"reply": pd.to_timedelta(DECIMALS, unit="s")})
    frame.to_excel(tmp_path / "times.xlsx", index=False)
    with pytest.raises(polopt.ModelError, match='unit = "d"'):
        load(None, unit="s", name="times.xlsx")
    model = load(None, unit="s", name="times.xlsx", options='unit = "d"')
    assert values(model) == pytest.approx(sorted(DECIMALS))


def test_a_table_too_large_is_a_one_line_error(load, monkeypatch):
    with pytest.raises(
        polopt.ModelError, match=r"times.csv: a table holds at most 10,000,000 rows"
    ):
        load("1\n" * 10_100_000)

    def exhausted(*_, **__):
        raise MemoryError

    monkeypatch.setattr(np, "full", exhausted)
    with pytest.raises(polopt.ModelError, match=r"times.csv: there is not enough memory[^\n]*$"):
        load("ms\n12\n9\n")


def test_an_error_names_each_file_once(load, tmp_path):
    with pytest.raises(polopt.ModelError, match="cannot be read") as caught:
        load(None)
    assert [str(caught.value).count(name) for name in ("model.toml", "times.csv")] == [1, 1]


def random_times(seed):
    rng = np.random.default_rng(seed)
    times = 1 + rng.exponential(10.0 ** rng.integers(0, 4), rng.integers(30, 300))
    return rng, [times, times.round(2), times.round().astype(int)][seed % 3]


@pytest.mark.parametrize("seed", range(24))
def test_samples_from_pandas_read_back(load, tmp_path, seed):
    rng, times = random_times(seed)
    series = pd.Series(times, name=rng.choice(["reply", "Reply time (ms)", "x"]))
    series = series.sample(frac=1, random_state=seed) if rng.random() < 0.5 else series
    sep, decimal = [",.", ";,", "\t.", " ."][seed % 4]
    series.to_csv(tmp_path / "times.csv", index=rng.random() < 0.7, sep=sep, decimal=decimal)
    assert values(load(None)) == sorted(times)
    pd.Series(pd.to_timedelta(times, unit="ms")).to_csv(tmp_path / "times.csv")
    assert values(load(None)) == pytest.approx(sorted(times))


@pytest.mark.parametrize("seed", range(12))
def test_samples_from_numpy_read_back(load, tmp_path, seed):
    rng, times = random_times(seed)
    np.savetxt(tmp_path / "times.csv", times)
    assert values(load(None)) == sorted(times)
    columns = np.column_stack([rng.random(len(times)).cumsum(), times])
    delimiter = " ,\t;"[seed % 4]
    header = delimiter.join(["t", "reply"]) * (seed < 6)
    np.savetxt(tmp_path / "times.csv", columns, delimiter=delimiter, header=header)
    assert values(load(None)) == values(load(None, options="column = 2")) == sorted(times)


@pytest.mark.parametrize("seed", range(6))
def test_samples_from_a_workbook_read_back(load, tmp_path, seed):
    _, times = random_times(seed)
    book = openpyxl.Workbook()
    for row in (["Reply times, rig 2"], [], ["No", "Reply (ms)"], *enumerate(times.tolist(), 1)):
        book.active.append(row)
    book.active.append(["Average", times.mean()])
    book.save(tmp_path / "times.xlsx")
    assert values(load(None, name="times.xlsx")) == pytest.approx(sorted(times), rel=1e-14)
    pd.Series(times).to_excel(tmp_path / "times.xlsx")
    assert values(load(None, name="times.xlsx")) == pytest.approx(sorted(times), rel=1e-14)
