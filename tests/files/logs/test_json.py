"""JSON and JSON Lines, in the shapes that programs give them."""

import gzip
import json

import pytest
from helpers import warns

import polopt
from polopt.files.tables import records as reader
from polopt.system import logs


def nested(calls):
    """Return the calls as an API gives them: with nested fields, steps, and some keys absent."""
    records = []
    for call in json.loads(calls.to_json(orient="records", date_format="iso")):
        times = {"created_at": call["Arrived"], "completed_at": call["Ended"]}
        record = {"id": 10**18 + call["Call ID"], "times": times, "queue": [call["Type"]]}
        if call["Started"]:
            times["started_at"] = call["Started"]
            record["runner"] = {"name": f" {call['Agent']}\ud800"}
            record["steps"] = [{"started_at": call["Ended"], "completed_at": call["Ended"]}]
        records.append(record)
    return records


def lines(records):
    return "".join(f"{json.dumps(record)}\n" for record in records)


def pages(records):
    return [{"total": 300, "jobs": records[first : first + 100]} for first in (0, 100, 200)]


SHAPES = {
    "a list": lambda records: json.dumps(records, indent=1),
    "in a fence": lambda records: f"```json\n// jobs\n{json.dumps(records)}\n```",
    "lines": lines,
    "packed lines": lambda records: gzip.compress(lines(records).encode()),
    "lines in UTF-16": lambda records: lines(records).encode("utf-16"),
    "wrapped": lambda records: json.dumps({"made": "2024-03-01", "data": {"jobs": records}}),
    "pages one after another": lambda records: "".join(map(json.dumps, pages(records))),
    "a list of pages": lambda records: json.dumps(pages(records)),
    "by name": lambda records: json.dumps({"Jobs": {f"j{job['id']}": job for job in records}}),
}


@pytest.mark.parametrize("shape", SHAPES)
def test_nested_records_are_rows(shape, calls, write, assert_is_calls):
    imported = polopt.import_file(write(SHAPES[shape](nested(calls)), "jobs.txt"))
    assert_is_calls(imported)
    assert imported.columns["arrival"] == "times.created_at"
    assert (imported.model.names, imported.left_out) == (("normal", "urgent"), {})


@pytest.mark.parametrize("orient", ["columns", "split", "index", "table"])
def test_every_table_of_pandas_is_read(orient, calls, write, assert_is_calls):
    text = calls.to_json(orient=orient, date_format="iso")
    assert_is_calls(polopt.import_file(write(text, "calls.json")))


def test_a_damaged_line_is_refused_and_one_that_is_cut_off_is_noted(calls, write):
    text = lines(nested(calls))
    imported = polopt.import_file(write(text[:-20], "jobs.jsonl"))
    assert warns(imported, "The last line of jobs.jsonl is cut off")
    with pytest.raises(polopt.ModelError, match="line 301 is not JSON"):
        polopt.import_file(write(f"{text}oops\n{text}", "jobs.jsonl"))


@pytest.mark.parametrize("depth", [40, 100_000])
def test_json_that_is_too_deep_is_refused(depth, write):
    deep = '{"a":' * depth + "1" + "}" * depth
    for text in (deep, f"{deep}\n{deep}\n", f"[{deep}, {deep}]"):
        with pytest.raises(polopt.ModelError, match="to a depth of 32"):
            polopt.import_file(write(text, "deep.json"))


def test_json_lines_past_the_stated_size_are_refused_unread(write, monkeypatch):
    path = write('{"arrival": 1}\n' + "?\n" * logs.MOST_ROWS, "long.jsonl")
    with pytest.raises(polopt.ModelError, match="at most 2,000,000 rows"):
        polopt.import_file(path)
    monkeypatch.setattr(reader, "LARGEST_LINES", 2**20)
    with pytest.raises(polopt.ModelError, match="read up to 1 MB"):
        polopt.import_file(path)
