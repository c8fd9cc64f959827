"""Logs as systems export them: each must give the figures of the tidy log that it was made from."""

import datetime
import re
import shlex

import numpy as np
import openpyxl
import pandas as pd
import pytest
from helpers import warns

import polopt
from polopt.files.tables.durations import duration_seconds

STAMPS = ["Arrived", "Started", "Ended"]


@pytest.fixture
def saved(tmp_path):
    def save(log, name="calls.csv"):
        log.to_csv(tmp_path / name, index=False)
        return tmp_path / name

    return save


def seconds(log, first, last):
    return (log[last] - log[first]).dt.total_seconds()


def with_durations(calls):
    """Return the calls as a telephone system lists them, with a talk time of 0 for the lost."""
    log = calls[["Arrived", "Type"]].copy()
    log["Wait (s)"] = seconds(calls, "Arrived", "Started").fillna(120)
    log["Talk time (s)"] = seconds(calls, "Started", "Ended").fillna(0)
    return log


def asked(source, **options):
    """Return the one question, and the import that its option gives."""
    with pytest.raises(polopt.ModelError) as error:
        polopt.import_file(source, **options)
    words = shlex.split(re.search(r"^ +(--columns .*)$", str(error.value), re.MULTILINE)[1])
    for flag, value in zip(words[::2], words[1::2], strict=True):
        options[flag.removeprefix("--")] = int(value) if flag == "--servers" else value
    return str(error.value), polopt.import_file(source, **options)


# ---- A row is one customer ----


def test_repeated_rows_are_dropped_by_their_identifier_and_counted(calls, assert_is_calls):
    imported = polopt.import_file(pd.concat([calls, calls]))
    assert_is_calls(imported)
    assert imported.left_out == {"a repeat of another row": 300}


def test_of_two_rows_of_a_job_the_finished_one_is_kept(calls, assert_is_calls):
    earlier_export = calls[:40].assign(Ended=None)
    assert_is_calls(polopt.import_file(pd.concat([calls[:20], earlier_export, calls[20:]])))


def test_an_identifier_that_comes_again_with_a_new_arrival_is_a_new_customer(calls):
    calls["Call ID"] %= 200
    assert polopt.import_file(calls).total["customers"] == 300


@pytest.mark.parametrize("numbered", [False, True])
def test_rows_that_are_alike_with_no_sure_identifier_stay_with_a_warning(calls, numbered):
    doubled = pd.concat([calls, calls])
    doubled = doubled.assign(id=range(600)) if numbered else doubled.drop(columns="Call ID")
    imported = polopt.import_file(doubled)
    assert imported.total["customers"] == 600
    (warning,) = [text for text in imported.warnings if "same as another" in text]
    columns = re.search('--columns "(.*)"', warning)[1]
    assert polopt.import_file(doubled, columns=columns).total["customers"] == 300


def test_rows_that_share_an_identifier_and_differ_in_their_times_stay_with_a_warning(calls):
    second_legs = calls[:3].assign(Started=calls["Ended"], Ended=calls["Ended"].max())
    imported = polopt.import_file(pd.concat([calls, second_legs]))
    assert imported.total["customers"] == 303
    assert warns(imported, "In 3 rows, 'Call ID' and the arrival are those of another row")


def test_the_steps_of_a_job_are_dropped_before_rows_are_chosen(calls, saved, assert_is_calls):
    jobs = calls.rename(columns={"Call ID": "JobID"}).assign(State="FAILED")
    steps = jobs.dropna().assign(JobID=lambda step: step["JobID"].astype(str) + ".batch")
    log = saved(pd.concat([jobs, steps.assign(Type="", State="COMPLETED")]))
    imported = polopt.import_file(log)
    assert_is_calls(imported)
    assert imported.left_out == {"a step of a job that has its own row": len(steps)}
    with pytest.raises(polopt.ModelError, match="no row meets"):
        polopt.import_file(log, where="State=COMPLETED")


def test_several_files_are_one_log_even_if_they_overlap(calls, saved, polopt_command, tmp_path):
    calls = calls.drop(columns="Call ID")
    files = [saved(calls[:180], "a.csv"), saved(calls[150:][calls.columns[::-1]], "b.csv")]
    imported = polopt.import_file(files)
    assert imported.model.log == polopt.import_file(calls).model.log
    assert warns(imported, "Rows 2, 3, 4, 5, 6 and 25 more of b.csv were left out: a repeat")
    run = polopt_command("import", *files, "--where", "Type=urgent", "-o", "m.toml", "--json")
    assert run.json["total"]["customers"] == 100
    with pytest.raises(polopt.ModelError, match=r"c\.csv has no column 'Started'"):
        polopt.import_file([files[0], saved(calls[180:].drop(columns="Started"), "c.csv")])


def test_where_keeps_some_rows(calls, log_of):
    calls["Site"] = np.resize(["Leeds, north", "York", "Hull", "York"], 300)

    def count(where):
        return len(log_of(calls, where).arrival)

    assert count("site=leeds, North,HULL") == count(["Site=Hull", "Site=Leeds, north"]) == 150
    assert count({"Site": "York", "queue": ["urgent"]}) == 50
    with pytest.raises(polopt.ModelError, match="'Yrok'; did you mean 'York'"):
        count("Site=Yrok")
    with pytest.raises(polopt.ModelError, match="HEADING=VALUE"):
        count("York")


def test_labels_that_differ_by_case_or_spaces_are_one_class_but_not_in_a_saved_model(calls, write):
    calls["Type"] = np.resize(["Tech support", "Tech support", "tech  SUPPORT", "sales"], 300)
    assert polopt.import_file(calls).model.names == ("Tech support", "sales")
    write("arrival,queue,service\n0,a,1\n1,A,1", "log.csv")
    queues = 'queue = [{ name = "a" }, { name = "A" }]'
    assert polopt.load(write(f'kind = "priority"\nlog = "log.csv"\n{queues}')).log.names == (
        "A",
        "a",
    )


def test_other_formats_are_named_as_what_they_are(calls, write, saved):
    events = calls.melt("Call ID", STAMPS, "What", "Time").dropna().sort_values("Time")
    formats = {
        "a row for each event": saved(events),
        "an XES log": write('<?xml version="1.0"?>\n<log>\n<trace></trace></log>', "a.xes"),
        "a Parquet file": write(b"PAR1\x15\x04", "a.parquet"),
        "key=value": write("JobId=1 Name=a Submit=0 End=4\n" * 3, "a.log"),
    }
    for name, path in formats.items():
        with pytest.raises(polopt.ModelError, match=f"{name}.*pandas.*import-a-log.md"):
            polopt.import_file(path)


@pytest.mark.parametrize("text", ["; c\n7.23|NA", "a,b\n,\nNA,NA", "[{}]", '{"a": 1}', "id\n1.2"])
def test_a_file_with_next_to_nothing_is_refused(text, write):
    with pytest.raises(polopt.ModelError):
        polopt.import_file(write(text, "log.txt"))


# ---- One question at most ----


def test_all_doubts_are_one_question_with_samples_and_an_option(calls, assert_is_calls):
    log = with_durations(calls).assign(Tier=np.resize(list("ab"), 300))
    log["Handle time (s)"] = log["Talk time (s)"] * 1.2
    log["Status"] = np.where(calls["Started"].isna(), "Voicemail", "Transferred")
    question, imported = asked(log)
    assert_is_calls(imported)
    assert "'Talk time (s)', 'Handle time (s)' could each be the service" in question
    assert "'Type', 'Tier' could each be the queue" in question
    assert re.search(rf"arrival +'Arrived' +such as '{calls['Arrived'][0]}'", question)
    assert re.search(r"served for 'Transferred' .*; lost for 'Voicemail'", question)
    assert "lost for 'Voicemail'" in imported.found["outcomes"]
    answer = "service=Talk time (s),queue=Type,served=Voicemail"
    assert polopt.import_file(log, columns=answer).total["loss_measured"] == 0


def test_doubts_about_the_cells_are_in_the_same_question(calls, assert_is_calls):
    log = with_durations(calls).assign(Tier=np.resize(list("ab"), 300), Agent=calls["Agent"])
    log["Arrived"] = (log["Arrived"] + pd.Timedelta(days=5)).dt.strftime("%m/%d/%Y %H:%M:%S")
    for heading in ("Wait", "Talk time"):
        lengths = log.pop(f"{heading} (s)").astype(int)
        log[heading] = [f"{length // 60}:{length % 60:02}" for length in lengths]
    question, imported = asked(log)
    assert_is_calls(imported)
    assert '--unit "m:ss" --dates "month-first"' in question


def test_the_decimal_mark_and_the_zone_are_in_the_same_question(write):
    rows = [f"2024-10-27 02:{minute}:00;0;1,250" for minute in (10, 30, 50, 15, 35)]
    log = write("\n".join(["arrival;wait (s);service (s)", *rows]), "log.csv")
    log_read = asked(log)[1].model.log
    assert log_read.service.tolist() == [1.25] * 5
    assert np.diff(log_read.arrival).tolist() == [1200, 1200, 1500, 1200]


def test_minutes_and_seconds_do_not_apply_to_a_clock_beside_its_day():
    log = pd.DataFrame({"Date": "2024-03-14", "Arrived": ["09:15", "09:20"], "Talk time": "3:25"})
    arrival = polopt.import_file(log, unit="m:ss", servers=1).model.log.arrival
    assert np.diff(arrival) == 300
    imported = polopt.import_file(log.drop(columns="Date"), unit="m:ss", servers=1)
    assert warns(imported, "'Arrived' was read as minutes and seconds too")


def test_a_column_that_may_be_the_wait_is_not_asked_about_if_the_log_can_do_without(calls):
    log = with_durations(calls).rename(columns={"Wait (s)": "Ring time"})
    assert warns(polopt.import_file(log, servers=2), '--columns "wait=Ring time"')
    assert asked(log)[1].columns["wait"] == "Ring time"


def test_a_heading_may_run_on_into_time(calls, assert_is_calls):
    names = dict(zip(STAMPS, ["requesttime", "starttime", "endtime"], strict=True))
    assert_is_calls(polopt.import_file(calls.rename(columns=names)))


def test_a_response_time_that_grows_is_no_arrival():
    arrival = np.arange(30) * 10
    log = pd.DataFrame({"Date": arrival, "Started": 3 * arrival, "Finished": 3 * arrival + 30})
    log["Response time"] = log["Finished"] - arrival
    assert polopt.import_file(log).columns["arrival"] == "Date"


@pytest.mark.parametrize("counted", [["Arrived"], ["Started", "Ended"]])
def test_dates_beside_unix_times_need_a_zone(counted, calls, assert_is_calls):
    in_utc = calls[counted] - pd.Timedelta(hours=1)
    calls[counted] = (in_utc - pd.Timestamp(0)) / pd.Timedelta(1, "ms")
    with pytest.raises(polopt.ModelError, match=r"holds Unix times, and .* name no zone.*--zone"):
        polopt.import_file(calls)
    assert_is_calls(polopt.import_file(calls, zone="Europe/Berlin"))


def test_the_command_prints_the_question_in_lines(calls, saved, polopt_command):
    log = saved(calls[STAMPS].set_axis(["a", "b $x", "c"], axis="columns"))
    run = polopt_command("import", log, "-o", "m.toml")
    assert run.status == 2
    assert '    --columns "arrival=a,start=2,end=c"' in run.err.splitlines()


def test_stamps_with_unknown_headings_are_proposed_in_their_order(calls, assert_is_calls):
    names = {"Arrived": "TimeCreate", "Started": "TimeDispatch", "Ended": "TimeClear"}
    log = calls.rename(columns=names).iloc[:, ::-1]
    log["TimeArrive"] = calls["Started"] + pd.Timedelta(seconds=5)  # on the scene
    assert_is_calls(asked(log)[1])


def test_a_log_with_no_waits_is_asked_for_its_servers_in_the_same_question(calls):
    question, imported = asked(calls[["Started", "Ended"]].dropna())
    assert "all the time from the arrival to the end would count as service" in question
    assert imported.model.servers == 2
    assert imported.model.log.service.sum() == seconds(calls, "Started", "Ended").sum()


def test_an_arrival_does_not_follow_its_start(calls):
    log = with_durations(calls).rename(columns={"Arrived": "Call_Start_Time"})
    log["Unit_Arrival_Time"] = calls["Ended"]
    assert polopt.import_file(log).columns["arrival"] == "Call_Start_Time"
    shifts = with_durations(calls).assign(**{"Shift start": pd.Timestamp("2024-02-28 20:00")})
    assert polopt.import_file(shifts).columns["arrival"] == "Arrived"


def test_the_stamps_show_which_duration_is_the_service_and_its_unit(calls, assert_is_calls):
    calls["Total duration"] = seconds(calls, "Arrived", "Ended")
    calls["Run time"] = seconds(calls, "Started", "Ended")
    calls["run_attempt"] = 1
    assert_is_calls(polopt.import_file(calls))
    calls["Run time"] /= 60
    assert polopt.import_file(calls).model.time_unit == "min"
    assert "service" not in polopt.import_file(calls[[*STAMPS, "run_attempt"]]).columns


def test_a_stamp_that_is_spelled_again_with_no_year_has_no_role(calls, assert_is_calls):
    calls["Started (pretty)"] = calls["Started"].dt.strftime("%a, %d %b, %I:%M %p")
    assert_is_calls(polopt.import_file(calls))


def test_a_column_with_no_values_has_no_role(calls, assert_is_calls):
    log = calls.assign(Reason=np.resize(["None", ""], 300), Priority="NULL", Worker="None")
    assert_is_calls(polopt.import_file(log))


def test_a_day_and_a_time_in_rows_out_of_order_are_one_stamp(calls, assert_is_calls):
    log = with_durations(calls).assign(Answered=calls["Started"].notna())
    arrived = log.pop("Arrived")
    log = log.assign(Date=arrived.dt.normalize(), Time=arrived.dt.time)
    assert_is_calls(polopt.import_file(log.sample(frac=1, random_state=1)))


def test_clocks_with_no_colon_are_not_taken_for_numbers(calls):
    log = with_durations(calls).assign(Arrived=calls["Arrived"].dt.strftime("%H%M").astype(int))
    with pytest.raises(polopt.ModelError, match="times of day such as 1530"):
        polopt.import_file(log)


@pytest.mark.parametrize("word", ["Not answered", "NO_ANSWER", "unserved", "CANCELLED by 17"])
def test_an_outcome_says_that_a_service_of_0_is_none(word, calls, assert_is_calls):
    log = with_durations(calls).assign(Status=np.where(calls["Started"].isna(), word, "Answered"))
    assert_is_calls(polopt.import_file(log))


# ---- No work is dropped in silence ----


@pytest.mark.parametrize("none", ["0000-00-00 00:00:00", "1970-01-01 01:00:00", "Unknown"])
def test_a_stamp_may_stand_for_none(none, calls, assert_is_calls):
    calls["Started"] = calls["Started"].astype(str).where(calls["Started"].notna(), none)
    assert_is_calls(polopt.import_file(calls.drop(columns="Agent")))


def test_those_who_gave_up_at_an_unknown_time_are_still_lost(calls, assert_is_calls):
    is_lost = calls["Started"].isna()
    calls["Ended"] = calls["Ended"].mask(is_lost)
    question, imported = asked(calls)
    assert "lost=blank" in question
    assert_is_calls(imported)
    imported = polopt.import_file(calls.assign(Status=np.where(is_lost, "Abandoned", "Answered")))
    assert_is_calls(imported)
    assert warns(imported, "does not say how long")


@pytest.mark.parametrize("heading", ["Arrived", "Started", "Wait (s)", "Talk time (s)"])
def test_a_cell_that_cannot_be_read_is_taken_from_the_others(heading, calls, assert_is_calls):
    log = with_durations(calls).join(calls[["Started", "Ended"]]).astype(object)
    log.loc[calls.dropna().index[5::4], heading] = "####"
    imported = polopt.import_file(log)
    assert_is_calls(imported)
    assert warns(imported, f"{heading!r} is missing or cannot be read, and was taken from")


def test_rows_that_would_change_the_picture_stop_an_import_but_not_a_model(calls, saved, write):
    service = seconds(calls, "Started", "Ended")
    longest = service.nlargest(12).index
    log = calls.astype(object)
    log.loc[longest, "Arrived"] = "?"
    question, imported = asked(saved(log))
    percent = float(re.search(r"12 rows of the log, with ([\d.]+)% of the work", question)[1])
    assert percent == pytest.approx(100 * service[longest].sum() / service.sum(), abs=0.01)
    assert imported.total["customers"] == 288
    queues = 'queue = [{ name = "normal", patience = 1 }, { name = "urgent", patience = 1 }]'
    model = polopt.load(write(f'kind = "priority"\nlog = "calls.csv"\nservers = 2\n{queues}'))
    assert warns(polopt.evaluate(model), "left out 12 rows of the log")

    log = calls.astype(object)
    log.loc[calls.index[calls["Started"].isna()][:12], "Arrived"] = "?"
    share = 12 / calls["Started"].isna().sum()
    assert f"up to {100 * share:.3g}% of the losses" in asked(log)[0]


@pytest.mark.parametrize(
    "text",
    ["1-02:05:00", "P1DT2H5M", "PT1565M", "1 day, 2:05:00", "1.02:05:00", "1d 2h 5m", "26:05:00"],
)
def test_a_duration_may_hold_days(text):
    assert duration_seconds(text) == datetime.timedelta(days=1, hours=2, minutes=5).total_seconds()


def test_whole_minutes_are_read_beside_other_durations():
    log = pd.DataFrame({"arrival": [0, 1, 2], "duration": ["1m30s", "2m", "45s"]})
    assert polopt.import_file(log, servers=1).model.log.service.tolist() == [90, 120, 45]


def test_one_row_that_holds_most_of_the_work_is_pointed_out(calls, saved):
    calls.loc[0, "Ended"] += pd.Timedelta(days=365)
    assert warns(polopt.import_file(saved(calls)), "Row 2 of calls.csv alone holds 99.9%")


def test_a_workbook_may_hold_a_time_of_over_a_day(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["arrival", "duration"])
    for arrival, hours in enumerate((1, 26, 3)):
        book.active.append([arrival, hours / 24])
        book.active.cell(arrival + 2, 2).number_format = "h:mm:ss"
    book.save(tmp_path / "log.xlsx")
    log = polopt.import_file(tmp_path / "log.xlsx", servers=1).model.log
    assert log.service.tolist() == [3600, 93_600, 10_800]


@pytest.mark.parametrize(
    "form",
    [
        "%b %d %H:%M:%S",  # with no year, over 29 February
        "[%d/%b/%Y:%H:%M:%S +0200]",
        "%a %b %d %Y %H:%M:%S GMT+0200 (Central European Time)",
        "%Y-%m-%dT%H:%M:%S+01:00[Europe/Berlin]",
    ],
)
def test_spellings_of_stamps(form, calls, write, assert_is_calls):
    log = calls.assign(**{stamp: calls[stamp].dt.strftime(form) for stamp in STAMPS})
    assert_is_calls(polopt.import_file(write(log.to_csv(index=False), "log.csv")))


@pytest.mark.parametrize("form", ["%Y-%m-%d_%H-%M-%S", "%Y%m%d-%H%M%S"])
def test_stamps_that_cannot_be_read_are_named_as_the_cause(form, calls):
    log = calls.assign(**{stamp: calls[stamp].dt.strftime(form) for stamp in STAMPS})
    with pytest.raises(polopt.ModelError, match="'Arrived' holds times such as '2024"):
        polopt.import_file(log)


def test_a_title_does_not_make_spaces_the_separator(calls, write, assert_is_calls):
    log = with_durations(calls).assign(Agent=calls["Agent"])
    text = f"Call report\nPeriod: March\nAll teams\n\n{log.to_csv(index=False)}"
    assert_is_calls(polopt.import_file(write(text, "log.csv")))


@pytest.mark.parametrize("stamps", [("31/12/99", "01/01/00"), ("Dec 31", "Jan 1")])
def test_a_service_may_pass_into_the_next_year(stamps):
    before, after = f"{stamps[0]} 23:50", f"{stamps[1]} 00:10"
    log = pd.DataFrame({"arrived": [before] * 2, "started": before, "finished": after})
    assert polopt.import_file(log).model.log.service.tolist() == [1200, 1200]


@pytest.mark.parametrize("unit", ["s", "ms", "us", "ns"])
def test_unix_times_show_their_unit_whatever_that_of_the_durations(unit, calls, assert_is_calls):
    ticks = (calls[STAMPS] - pd.Timestamp(0)) / pd.Timedelta(1, unit)
    ticks = ticks.fillna(0).astype("int64")
    log = with_durations(calls).assign(Arrived=ticks["Arrived"], Agent=calls["Agent"])
    log.columns = ["timestamp", "type", "wait", "duration", "agent"]
    assert_is_calls(polopt.import_file(log, unit="s"))
    if unit != "ms":  # in which a model can count
        assert_is_calls(polopt.import_file(ticks))
