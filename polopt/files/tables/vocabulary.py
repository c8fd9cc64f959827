"""The vocabulary of headings: how one is split into words, and what those words can mean.

Every reader of tables takes its words from here. The lists are grouped by the question that they
answer, since a word can answer two questions differently: `length` may be a time in a file of
samples, and is never one in a log of customers. A word that is added can change how a saved file
is read, which `tests/release/` checks. Only the headings of one kind of model are elsewhere, in
the `HEADINGS` of its class.
"""

from __future__ import annotations

import re
import unicodedata
from dataclasses import dataclass
from typing import Literal

from polopt.files.tables.units import rate_unit
from polopt.runtime.units import folded, time_unit

# ---- How a heading is split ----

_CAMEL_CASE_JOINT = re.compile(
    r"""
      (?<=[a-z]) (?=[A-Z][a-z])   # serviceTime
    | (?<=[a-z]{3}) (?=[A-Z])     # serviceSCV, but not kHz or mS
    """,
    re.VERBOSE,
)
_BETWEEN_WORDS = re.compile(r"[\s_.,:*-]+")
_ENDS_IN_BRACKETS = re.compile(  # service (in ms):
    r"""
    (?P<name> .*? ) [\s_]*
    [(\[] \s* (?:in[ ])? (?P<unit> [^()\[\]]*? ) \s* [)\]] :?
    """,
    re.DOTALL | re.VERBOSE,
)
_HAS_BRACKETS_INSIDE = re.compile(  # service (ms) mean
    r"(?P<before>[^(\[]*)[(\[](?P<unit>[^()\[\]]*)[)\]](?P<after>.*)"
)
_LAST_WORD = re.compile(  # service_in_ms, calls_per_hour, service_ms, calls/h, ms
    r"""
    (?: (?P<stem> .*? ) (?: _in_ | _(?P<per>per)_ | _ | (?P<slash>/) ) )?
    (?P<last> [^_/]+ )
    """,
    re.VERBOSE,
)
# What follows these does not say what is measured: `ms per run`, or a metric's `{labels}`.
_QUALIFIER = re.compile(r"_(?:per|of|since)_|\{")
_NAMES_A_TIME = re.compile("time|delay|duration|length|latency|^(rt)?t$")


def as_key(text: str) -> str:
    """Return a heading spelled as a key.

    `Service SCV`, `serviceScv` and R's `service.scv` all become `service_scv`.
    """
    text = _CAMEL_CASE_JOINT.sub("_", text).lstrip("# ")
    key = _BETWEEN_WORDS.sub("_", folded(text))
    return key.replace("_/", "/").replace("/_", "/").strip("_")


@dataclass(frozen=True)
class Heading:
    """A column's heading: the `text` as typed, its `stem` spelled as a key, and any `unit`.

    `Service time (ms)` has the stem `service_time` and the unit `ms`.
    """

    text: str
    stem: str
    unit: str = ""

    @classmethod
    def of(cls, text: str) -> Heading:
        """Split a typed heading into its stem and its unit."""
        parts = _ENDS_IN_BRACKETS.fullmatch(unicodedata.normalize("NFKC", text))
        if parts:
            return cls(text, as_key(parts["name"]), folded(parts["unit"]))
        parts = _HAS_BRACKETS_INSIDE.fullmatch(text)
        if parts and (time_unit(parts["unit"]) or rate_unit(parts["unit"])):
            stem = as_key(f"{parts['before']} {parts['after']}")
            return cls(text, stem, folded(parts["unit"]))
        stem, unit = _split_off_last_unit(as_key(text))
        return cls(text, stem, unit)

    @property
    def words(self) -> set[str]:
        """The words of the stem."""
        return set(re.split(r"[\W_]+", self.stem)) - {""}

    @property
    def subject(self) -> list[str]:
        """The words that say what is measured, in order and less digits: `ms` of `ms per run`."""
        subject = _QUALIFIER.split(self.stem)[0]
        return re.findall(r"[^\W\d_]+", subject)

    def has_any(self, words: frozenset[str]) -> bool:
        """Return whether one of these is a word of the stem."""
        return not self.words.isdisjoint(words)


def _split_off_last_unit(key: str) -> tuple[str, str]:
    """Return a key's stem, and the unit that its last word states; that is empty if it is none."""
    parts = _LAST_WORD.fullmatch(key)
    if parts is None or not time_unit(parts["last"]):
        return key, ""
    stem, per, slash, last = parts.groups("")
    is_announced = per or slash or key.endswith(f"_in_{last}")
    # `min` after a word is as often a minimum, and `d` or `h` alone is as often a symbol.
    is_doubtful = last == "min" or (last in ("d", "h") and not stem)
    if is_doubtful and not is_announced:
        return key, ""
    # `time / ms` is how physicists state a unit, and `requests / s` is a rate.
    is_rate = per or (slash and not _NAMES_A_TIME.search(stem))
    stem = stem.removesuffix("_1")  # of `rate 1/s`
    if is_rate:
        return stem, f"/{last}"
    return stem, last


def _words(text: str) -> frozenset[str]:
    return frozenset(text.split())


# ---- Words that several readers share ----

_STARTED = _words("start started begin began picked answered")
_ENDED = _words("end ended stop stopped finish finished")
_ARRIVED = _words("arrival arrivals arrived")
_LASTED = _words("duration busy dauer service elapsed talk handle")
_WAITED = _words("wait waiting waited queued queueing wartezeit")
_AMOUNTS = _words("count length len size depth")

DATE = "date"
"""Marks a column of numbers, such as 20240131 or Excel's counts of days, as dates."""
NAME = "name"
"""Marks a column of names, whose cells say nothing about the table's decimal mark."""
QUEUE = "queue"
UNIT = "unit"
"""Heads a column that gives the unit of the numbers beside it."""
EVENT = "event"
"""Heads a column that says what happened, so that a rising column beside it says when."""

# ---- What a column of measurements holds ----

Role = Literal["gap", "duration", "wait", "stamp", "length", "size", "count", "counter", "label"]
"""What is measured. A `length` may be a time or a size, and a `counter` only numbers the rows."""

_STAMPS_OF_STARTS = _STARTED | _words("beginn anfang début")
_STAMPS_OF_ENDS = _ENDED | _words("until ende fin hung")
START_WORDS = _STAMPS_OF_STARTS | {"from"}
END_WORDS = _STAMPS_OF_ENDS | {"to"}
CLOCK_WORDS = _ARRIVED | _words("time times t zeit")
"""These head stamps and durations alike."""

TIMED_ROLES: dict[Role, frozenset[str]] = {
    "gap": _words("interarrival inter iat gap gaps interval delta dt between"),
    "duration": _LASTED
    | _words("durations period periods durée delay latency rtt reply response switchover took"),
    "wait": _WAITED | _words("waits idle"),
    "stamp": _STAMPS_OF_STARTS
    | _STAMPS_OF_ENDS
    | _words("timestamp stamp ts date datetime clock epoch at zeitstempel uhrzeit horodatage"),
}
_UNTIMED_ROLES: dict[Role, frozenset[str]] = {
    "size": _words("size bytes octets len"),
    "count": _words("count counts frequency weight weights probability anzahl häufigkeit"),
    "counter": _words("index idx id no nr number row seq sequence run trial iteration unnamed"),
    "label": _words("address port status code queue"),
}
ROLE_OF_WORD = {
    word: role for role, words in (TIMED_ROLES | _UNTIMED_ROLES).items() for word in sorted(words)
}
LENGTH_WORDS = _words("length lengths")
SPAN_WORDS = _words("to from at")
"""Inside a heading these make a span and no stamp, as in `end to end` and `time at desk`."""
SIZE_UNITS = _words("bytes octets")
WORDS_BEFORE_UNITS = ("time", *ROLE_OF_WORD)
"""A unit may be run together with one of these, as in `timems`."""
UNITS_AS_ADJECTIVES = _words("second hour day jour")
"""Before another word these are no units: `second try`, `day shift`."""
DOUBTFUL_UNITS = _words("min day hour jour")
"""Even as the last word, these only hint at a unit."""

# ---- Files of samples ----

BARE_STEMS = _words("x value t time") | {""}
"""These headings, with or without a unit, do not say what was measured."""
ARRIVAL_ROOT = "arriv"
VALUE = "value"
MEASURE_ROOT = "measure"
METRIC_WORDS = _words("metric quantity statistic")
"""Under these, different words mark rows that are not one sample."""
EVENT_WORDS = _words("event state action")
"""Under these, different words mark rows that are not one stream of arrivals."""

# ---- Logs of busy periods ----

BUSY = "busy"
STARTER_WORDS = ("queue", "starter", "station", "class", "device", "started", "first")
"""These head the queue that began a period. The likeliest comes first."""
NOT_A_STARTER = _AMOUNTS | _words("time at wait delay")
STATE_STEMS = _words("busy is_busy state event")
"""Under these, 1 and 0 or true and false mean busy and idle."""

# ---- Logs of customers ----

LOG_WORDS = {
    "arrival": _ARRIVED
    | _words(
        """arrive entered entry submit submitted submission created creation received queued
        enqueued enqueue opened requested request offered joined checkin issued registered ankunft
        eingang"""
    ),
    "start": _STARTED
    | _words("begun answer dequeued dequeue pickup dispatched assigned connected seen served"),
    "end": _ENDED
    | _words(
        "completed completion closed done departure departed left exit resolved hangup discharged"
    ),
    "service": _LASTED
    | _words(
        """talktime handling run runtime running processing execution exec work treatment
        consultation aht bearbeitungszeit"""
    ),
    "wait": _WAITED | _words("waittime delay queue queuing pending asa"),
    "queue": _words(
        """queue class type priority prio category skill kind tier partition severity triage group
        level qos typ"""
    ),
    "server": _words(
        """server agent worker operator teller host node machine runner staff doctor clerk cashier
        counter desk technician assignee employee rep handler handled mitarbeiter"""
    ),
    "outcome": _words("outcome status result disposition state abandoned answered"),
}
"""The words for each role that a column can have in a log of customers."""
VAGUE_LOG_WORDS = {
    "arrival": _words("time timestamp stamp date datetime ts t when"),
    "queue": _words("service department team endpoint reason tenant flow"),
}
"""These name a role only where no column has one of its `LOG_WORDS`."""
HINTING_LOG_WORDS = {
    "start": _words("starting dispatch scheduled launched launch run running called admitted"),
    "end": _words(
        "ending finishing available clear cleared deletion terminated checkout out updated"
    ),
    "service": _words(
        "latency took taken response realtime walltime ser serv svc dur spent billsec"
    ),
    "wait": _words("answer ring ringing speed q lag"),
}
"""A column with one of these is proposed for a role that is still open, and the user is asked."""
ROW_NAME_WORDS = _words("id uuid guid key name no nr number ticket ref reference")
RUN_ON_IDENTIFIER = r"(job|call|task|row|unique|request|ticket|case|run|build|session)_?(id|no)"
"""These two head the columns that tell one customer from another."""
HAPPENING_WORDS = _words("event activity action")
TRANSITION_WORDS = _words("transition lifecycle")
"""These two head what happened, in a log with a row for each event. The second leaves no doubt."""
LENGTH_OF_TIME_WORDS = _words("elapsed runtime talktime aht dauer bearbeitungszeit dur")
"""These are as sure a sign of a duration as `time` is, unlike `run` or `work`."""
SURE_CLASS_WORDS = _words("queue partition skill class")
WIDTH_STEMS = (
    r"(alloc|allocated)(cpus|cores|slots|procs|processors)",
    r"(n|num|numberof)(cpus?|cores|slots|procs|processors)",
    r"(req|requested)?(numberof)?(cpus|cores|slots|procs|processors|resources)|(cpu|core)count",
    r"(n|num|alloc|req)?nodes|nodecount",
    r"(n|num)gpus?|gpus|gpu(num|count)",
)
"""The headings of the servers that a job holds, in letters alone. The likeliest comes first."""
FIGURE_WORDS = _AMOUNTS | _words(
    "position bytes tokens cost score rating estimated estimate expected limit max target"
)
"""A column with one of these counts or sizes something, and has no role in a log."""
TIME_WORDS = _words("time duration at date timestamp")
IDENTIFIER_WORDS = _words("id no number")
MOMENT_WORDS = _words("at start started end ended")
"""A column with one of these says when, and not how long."""
DURATION = "duration"
DAY_WORDS = _words("date day")

# ---- Timetables and profiles ----

PERIOD_WORDS = START_WORDS | _words("time timestamp hour interval period slot t date when")
"""These head the time at which a row begins."""
ELAPSED_WORDS = _words("elapsed offset since after")
"""Under these, 08:00:00 is eight hours into the log, and no time of day."""
SERVER_COUNT_WORDS = _words("servers server agents staff staffed workers runners count headcount")
FACTOR_WORDS = _words("factor multiplier weight load")
HOUR_WORDS = _words("hour hours hr h")

# ---- Reports with a row for each interval ----

REPORT_WORDS = {
    "customers": _words(
        "calls call contacts count volume requests jobs tickets customers chats interactions n"
    ),
    "offered": _ARRIVED | _words("offered received presented incoming inbound entered queued nco"),
    "answered": _words("answered handled served completed acd nch"),
    "abandoned": _words("abandoned abandon abandons aban abn lost missed"),
    "handling": _words("aht handle handling handled service duration runtime run processing"),
    "talk": _words("talk att acd"),
    "wrap_up": _words("wrap wrapup acw after"),
    "hold": _words("hold"),
    "wait": _WAITED - {"queued"} | _words("asa speed delay queue answer"),
    "servers": _words("servers agents staff staffed staffing headcount fte workers operators"),
    "queue": _words(
        "queue skill split class type priority campaign channel group lob business partition"
    ),
    "interval": _words("interval intervals slot bucket"),
    "mean": _words("avg average mean aht att asa"),
    "total": _words("total sum"),
    "time": _words("time duration sec secs seconds s min minutes ms hours"),
    "not a count": _words("% < > pct percent rate level within in id number type max date"),
    "not a time": _words(
        "% < > pct percent rate level id type max maximum longest target estimated std sd"
    ),
    "not servers": _words("% required needed id name occupancy"),
}
"""The words that tell the columns of such a report apart."""

# ---- Sheets of queues ----

KEY_ALIASES = {
    "name": "queue station class device node queue_name station_name class_name device_name "
    "node_name priority_class",
    "rate": "arrival_rate arrivals lambda \u03bb event_rate request_rate requests_rate "
    "frames_rate messages_rate packets_rate calls_rate jobs_rate",
    "interarrival": "time_between_arrivals arrival_interval",
    "service": "service_duration processing_time",
    "switchover": "setup setup_time changeover changeover_time walk walk_time",
    "buffer": "buffer_size buffer_capacity buffer_length buffer_places queue_size queue_capacity",
    "limit": "service_limit visit_limit",
    "batch": "batch_size",
    "burst": "burst_size",
    "window": "window_size",
    "period": "poll_interval polling_interval poll_period scan_interval",
    "scan_period": "poll_interval polling_interval poll_period scan_interval",
    "count": "quantity qty",
    "discipline": "service_discipline",
    "hold_time": "holding_time token_hold_time token_holding_time",
    "max_wait": "max_waiting_time max_wait_time",
    "arrival_scv": "interarrival_scv",
    "send_queue": "send_queue_size send_queue_length",
    "mbit_per_s": "bit_rate mbps",
    "frames_per_s": "frame_rate",
}
"""Other headings over each key, with spaces between them. A kind adds its own `HEADINGS`."""
SERVICE_RATE_ALIASES = ("service_rate", "mu", "\u03bc")

GivenAs = Literal["plain", "rate", "cv", "deviation", "variance"]
"""What a column gives: its key's value, the reciprocal of a time, or a spread behind an scv."""

SPREAD_WORDS: dict[GivenAs, frozenset[str]] = {
    "plain": _words("scv"),
    "cv": _words("cv coefficient_variation"),
    "deviation": _words("sd std stdev std_dev standard_deviation"),
    "variance": _words("var variance"),
}
BOUND_WORDS = _words("min max")
REMARK_STEMS = _words("note notes comment comments description descriptions remark remarks")

# What pandas and R call a column of row labels once they have read it and written it again.
_INDEX = re.compile(r"|unnamed_\d+|index|x|1|no|nr|row")
_FILLER = re.compile(r"(^|_)(mean|average|avg|expected|the|of|per_visit|value)(?=_|$)")
_LONG_BOUND = re.compile(r"(m(?:ax|in))imum")
_TIME_AFTER_A_WORD = re.compile(r"(?<=.)_times?(?=_|$)")


def is_index(text: str) -> bool:
    """Return whether a heading is empty, or is one that programs put over row labels."""
    return bool(_INDEX.fullmatch(as_key(text)))


def squashed(stem: str) -> str:
    """Return a stem without what people vary: spaces, `maximum` for `max`, `mean` and `time`."""
    stem = _FILLER.sub("", stem)
    stem = _LONG_BOUND.sub(r"\1", stem)
    stem = _TIME_AFTER_A_WORD.sub("", stem)
    return stem.replace("_", "")
