"""DBC files as they come."""

import sys

import pytest
from helpers import warns

import polopt

UNTIDY = """VERSION ""
NS_ :
    CM_
    BA_DEF_
    BO_TX_BU_
BS_:
BU_: Motor Dash

BO_ 256 Torque: 8 Motor
 SG_ 12V_Fault : 0|1@0+ (1,0) [0|1] "in" Dash
BO_ 512 2ndSpeed : 4 Motor
BO_ 2566844672 Lamps: 2 Dash
BO_ 3221225472 VECTOR__INDEPENDENT_SIG_MSG: 0 Vector__XXX
// BO_ 7 Retired: 8 Dash

BO_TX_BU_ 256 : Motor,Dash;
CM_ BO_ 256 "Für 17\\" wheels. The next line is no message:
BO_ 1 NotAMessage: 8 Dash";
CM_ SG_ 256 12V_Fault "never closed
BA_DEF_ BO_ "GenMsgCycleTime" INT 0 65535;
BA_DEF_DEF_ "GenMsgCycleTime" 100;
BA_DEF_DEF_ "Baudrate" 500000;
BA_ "Baudrate" 250000;
BA_ "Undeclared" BO_ 256 1;
BA_ "GenMsgCycleTime" BO_ 256 2.5
BA_ "GenMsgCycleTime" BO_ 2566844672 0;
BA_ "GenMsgCycleTime" BO_ 999 5;
VAL_ 3221225472 Spare 0 "off" 1 "on" ;
"""
FD = """BO_ 1 Fast: 64 A
BO_ 2 Slow: 8 A
BO_ 3 Plain: 8 A
BO_ 2147483652 Long: 8 A
BA_DEF_ BO_ "VFrameFormat" ENUM "StandardCAN","ExtendedCAN",
  "StandardCAN_FD";
BA_DEF_ BO_ "CANFD_BRS" ENUM "0","1";
BA_DEF_ BO_ "GenMsgSendType" ENUM "Cyclic","CyclicAndEvent";
BA_DEF_DEF_ "VFrameFormat" "StandardCAN_FD";
BA_DEF_DEF_ "CANFD_BRS" "1";
BA_ "BaudrateCANFD" 2000000;
BA_ "CANFD_BRS" BO_ 2 0;
BA_ "VFrameFormat" BO_ 3 0;
BA_ "VFrameFormat" BO_ 2147483652 1;
BA_ "GenMsgCycleTime" BO_ 1 10;
BA_ "GenMsgSendType" BO_ 1 1;
BA_ "SystemMessageLongSymbol" BO_ 2147483652 "LongerThanBefore";
"""


def described(imported, *keys):
    return [tuple(getattr(each, key) for key in keys) for each in imported.model.messages]


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252", "utf-16"])
def test_lines_that_timing_does_not_need_do_not_stop_it(write, encoding):
    imported = polopt.import_file(write(UNTIDY.replace("\n", "\r\n").encode(encoding), "bus.txt"))
    assert described(imported, "name", "id", "extended", "size", "period") == [
        ("Torque", 256, False, 8, 2.5),
        ("2ndSpeed", 512, False, 4, 100),
        ("Lamps", 0x18FEF100, True, 2, None),
    ]
    assert imported.model.bit_rate == 250_000
    assert warns(imported, "1 message took the file's default cycle time")
    assert warns(imported, "No period is given for 1 message")


@pytest.mark.parametrize(
    "line",
    [
        'CM_ BO_ 1 "never closed;',
        'CM_ BO_ 1 "a 17" wheel"; // and more',
        'CM_ BO_ 1 "ends in \\";',
        'CM_ BO_ 1 "see http://example.org\nBO_ 7 Quoted: 8 X\nfor more"',
        'BA_ "Baudrate" "500k";',
        'BA_ "Baudrate" BU_ X 500;',
        'BA_ "GenMsgCycleTime" SG_ 1 Rpm 5;',
        'BA_ "GenMsgCycleTime" BO_ 1 10; // was BA_ "GenMsgCycleTime" BO_ 1 100;',
        'BA_DEF_ BO_ "GenMsgSendType" ENUM "Cyclic";\nBA_ "GenMsgSendType" BO_ 1 7;',
    ],
)
def test_no_odd_line_hides_a_message_or_its_period(write, line):
    text = f'BO_ 1 A: 8 X\nBA_ "GenMsgCycleTime" BO_ 1 10;\n{line}\nBO_ 2566844672 B: 8 X\n'
    text += 'CM_ "x"; BA_ "GenMsgCycleTime" BO_ 419361024 20 // unmarked\nVAL_ 1 Rpm 0 "off";'
    imported = polopt.import_file(write(text, "bus.dbc"), baud=5e5)
    assert described(imported, "name", "period") == [("A", 10), ("B", 20)]


def test_a_choice_is_read_by_its_name_or_its_number(write):
    text = """BO_ 1 A: 8 X\nBO_ 2 B: 8 X
    BA_DEF_DEF_ "VFrameFormat" 14;
    BA_DEF_DEF_ "BaudrateCANFD" 2000000;
    BA_DEF_DEF_ "GenMsgCycleTime" 10;
    BA_ "VFrameFormat" BO_ 2 "StandardCAN";
    BA_ "GenMsgSendType" BO_ 2 "OnEvent";"""
    imported = polopt.import_file(write(text, "bus.dbc"), baud=5e5)
    assert described(imported, "fd") == [(True,), (False,)]
    assert warns(imported, "1 message may also be sent on events")
    assert warns(imported, "data phase is only the file's default")


def test_the_command_writes_a_model_that_loads(polopt_command, write):
    path = write(UNTIDY, "bus.dbc")
    found = polopt_command("import", path, "-o", "bus.toml", "--baud", "500k", "--json").json
    assert (found["default_period"], found["no_period"]) == (["2ndSpeed"], ["Lamps"])
    assert "--baud 500000 was used" in found["warnings"][0]
    assert polopt.load("bus.toml") == polopt.import_file(path, baud=5e5).model


def test_fd_frames_and_their_data_rate(write):
    imported = polopt.import_file(write(FD, "bus.dbc"), baud=5e5)
    assert described(imported, "name", "fd", "bit_rate_switch") == [
        ("Fast", True, True),
        ("Slow", True, False),
        ("Plain", False, True),
        ("LongerThanBefore", False, True),
    ]
    assert imported.model.data_bit_rate == 2e6
    assert warns(imported, "may also be sent on events")


def test_what_had_to_be_assumed_is_said(write):
    text = "BO_ 1 A: 2 X\nBO_ 1 B: 8 X\nBO_ 5000 B: 12 X\nBO_ 9 C: 200 X\n"
    text += 'BA_DEF_DEF_ "Baudrate" 125000;\nBA_ "GenMsgCycleTime" BO_ 5000 20;'
    imported = polopt.import_file(write(text, "bus.dbc"))
    assert described(imported, "name", "extended", "fd", "size", "period") == [
        ("B", False, False, 8, None),
        ("B_0x00001388", True, True, 12, 20),
        ("C", False, False, 8, None),
    ]
    for words in ("file's default", "same identifier", "same name", "as CAN FD", "too long"):
        assert warns(imported, words)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("BO_ 1 A: 8 X\n", "no bit rate.*--baud"),
        ("BU_: X\n", "no messages"),
        ("BU_: X\nBO_ 1 A 8 X\n", "line 2: a message is"),
        ('BO_ 1 A: 8 X\nBA_ "GenMsgCycleTime" BO_ 1 2,5;', "line 2: GenMsgCycleTime must be"),
        ('BO_ 1 A: 8 X\nBA_ "VFrameFormat" BO_ 1 99;', "line 2: VFrameFormat has no choice 99"),
        ('BO_ 1 A: 8 X\nBA_ "Baudrate" 500;', "no bit rate.*--baud"),
    ],
)
def test_what_timing_needs_is_asked_for(write, text, words):
    with pytest.raises(polopt.ModelError, match=f"bus.dbc: .*{words}"):
        polopt.import_file(write(text, "bus.dbc"))


def test_without_cantools_the_remedy_is_one_line(polopt_command, write, monkeypatch):
    monkeypatch.setitem(sys.modules, "cantools", None)
    run = polopt_command("import", write(UNTIDY, "bus.dbc"), "-o", "bus.toml")
    assert run.status != 0
    assert "pip install 'polopt[can]'" in run.err
    assert len(run.err.strip().splitlines()) == 1
