"""A DBC file comes back with new identifiers, and is otherwise as it was."""

from pathlib import Path

import cantools
import pytest
from helpers import DATA, warns

import polopt

# `{n}` is wherever the file refers to the message that must move. Any other 512 must stay.
DBC = """VERSION "512"
NS_ :
    BO_TX_BU_
BS_:
BU_: A B
BO_ 256 Slow: 8 A
BO_ 257 Slower: 8 A
BO_ 5120 Long: 8 A
BO_  {n} Brake : 8 A
 SG_ Page M : 0|8@1+ (1,0) [0|512] "" B
 SG_ Force m1 : 8|32@1- (1,512) [0|0] "\xb0C" B
BO_TX_BU_ {n} : A,B;
// BO_ 512 was older
CM_ BO_ {n} "see BO_ 512, and \\"VAL_ 512 \\"
BO_ 512 Quoted: 8 A";
CM_ SG_ {n} Force "f\xfcr 512";
BA_DEF_ BO_ "GenMsgCycleTime" INT 0 65535;
BA_DEF_ SG_ "GenSigStartValue" INT 0 65535;
BA_DEF_REL_ BU_SG_REL_ "Timeout" INT 0 65535;
BA_DEF_REL_ BU_BO_REL_ "Watched" INT 0 65535;
BA_DEF_DEF_ "GenMsgCycleTime" 512;
BA_ "GenMsgCycleTime" BO_ {n} 3;
BA_ "GenSigStartValue" SG_ {n} Force 512;
BA_REL_ "Timeout" BU_SG_REL_ B SG_ {n} Force 512;
BA_REL_ "Watched" BU_BO_REL_ B {n} 512;
VAL_ {n} Page 512 "BO_ 512" 1 "on" ;
SIG_GROUP_ {n} All 1 : Page Force;
SIG_VALTYPE_ {n} Force : 1;
SG_MUL_VAL_ {n} Force Page 1-1;
""".replace("5120", str(5120 | 1 << 31))


@pytest.fixture(autouse=True)
def in_empty_folder(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)


def advised(path):
    model = polopt.import_file(path, baud=125e3).model
    pins = {name: {"pin": "id"} for name in ("Slow", "Slower", "Long")}
    return polopt.optimize(model.replace_queues(pins).replace(reserved_ids=[]), confirm=False)


def contents(number, encoding="cp1252"):
    return DBC.format(n=number).replace("\n", "\r\n").encode(encoding)


def signals(path):
    database = cantools.database.load_file(path, "dbc", strict=False)
    return {
        message.name: (message.comment, message.cycle_time, message.senders, repr(message.signals))
        for message in database.messages
    }


@pytest.mark.parametrize("encoding", ["cp1252", "utf-8-sig", "utf-16"])
def test_only_the_references_change(write, encoding):
    advice = advised(write(contents(512, encoding), "bus.dbc"))
    (change,) = advice.changes
    assert polopt.save(advice, "new.dbc") == []
    assert Path("new.dbc").read_bytes() == contents(int(change.advised), encoding)


def test_a_file_that_is_replaced_is_kept_and_cantools_reads_the_same(write):
    advice = advised(write(contents(512), "bus.dbc"))
    polopt.save(advice, "bus.dbc")
    assert Path("bus.dbc.bak").read_bytes() == contents(512) != Path("bus.dbc").read_bytes()
    assert signals("bus.dbc") == signals("bus.dbc.bak")


def test_a_model_finds_its_database_from_any_folder(write, polopt_command):
    write(contents(512), "bus.dbc")
    polopt_command("import", "bus.dbc", "--baud", "125k", "-o", "models/bus.toml")
    assert polopt.load("models/bus.toml").database == "../bus.dbc"
    assert polopt_command("optimize", "models/bus.toml", "--out", "a/b", "--no-confirm").status == 0
    best = polopt.load("a/b/best.toml")
    assert polopt.import_file("a/b/advised.dbc", baud=125e3).model.messages == best.messages
    polopt.save(best, "again.dbc")
    assert Path("again.dbc").read_bytes() == Path("a/b/advised.dbc").read_bytes()

    Path("bus.dbc").unlink()
    advice = polopt.optimize(polopt.load("models/bus.toml"), confirm=False, out="c")
    assert warns(advice, "advised.dbc was not written")


def test_an_identifier_of_a_message_that_the_model_dropped_is_refused(write):
    model = polopt.import_file(write(contents(512), "bus.dbc"), baud=125e3).model
    alone = model.replace(messages=[model.messages[-1].replace(id=256)])
    with pytest.raises(polopt.ModelError, match="'Slow' and 'Brake' would both have 0x100"):
        polopt.save(alone, "new.dbc")


def test_a_model_with_no_database_needs_one_in_place(write):
    model = polopt.CanBus(bit_rate=125e3, messages=[{"name": "Brake", "id": 9, "size": 8}])
    with pytest.raises(polopt.ModelError, match="database = "):
        polopt.save(model, "bus.dbc")
    polopt.save(model, write(contents(512), "bus.dbc"))
    assert Path("bus.dbc").read_bytes() == contents(9)


@pytest.mark.skipif(not (DATA / "can").is_dir(), reason="POLOPT_DATA holds no DBC file")
def test_a_real_file_is_the_same_to_cantools():
    path = DATA / "can" / "ford_lincoln_base_pt.dbc"
    model = polopt.import_file(path, baud=5e5).model
    first, second = [message for message in model.messages if message.period][:2]
    swapped = model.replace_queues({first.name: {"id": second.id}, second.name: {"id": first.id}})
    polopt.save(swapped, "new.dbc")
    assert signals("new.dbc") == signals(path)
    assert polopt.import_file("new.dbc", baud=5e5).model.messages == swapped.messages
