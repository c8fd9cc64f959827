"""KCD, SYM, ARXML and LDF files, known by their contents."""

import pytest

import polopt

KCD = """<?xml version="1.0" encoding="UTF-8"?>
<NetworkDefinition xmlns="http://kayak.2codeornot2code.org/1.0"><Document name="demo"/>
<Bus name="Drive" baudrate="250000">
  <Message id="0x123" name="Pump" length="8" interval="20"/>
  <Message id="0x1234" name="Key" length="2" interval="50" format="extended" triggered="true"/>
</Bus>
<Bus name="Body"><Message id="0x123" name="Door" length="1"/></Bus>
</NetworkDefinition>"""
SYM = """FormatVersion=5.0 // Do not edit this line!
Title="demo"
{SEND}
[Pump]
ID=123h // a remark
DLC=4
CycleTime=20
MinInterval=5
Var=Odd unsigned 0,16 /nonsense
{RECEIVE}
[Cells]
ID=00000250h
Type=FDExtended
Len=12
CycleTime=100 -p
Mux=First 0,8 0
[Cells]
Len=16
CycleTime=100 -p
Mux=Second 0,8 1
"""
ARXML = """<?xml version="1.0"?>
<AUTOSAR xmlns="http://autosar.org/schema/r4.0"><AR-PACKAGES><AR-PACKAGE>
<SHORT-NAME>P</SHORT-NAME><ELEMENTS>
<CAN-CLUSTER><SHORT-NAME>Drive</SHORT-NAME><CAN-CLUSTER-VARIANTS><CAN-CLUSTER-CONDITIONAL>
  <BAUDRATE>500000</BAUDRATE>
  <PHYSICAL-CHANNELS><CAN-PHYSICAL-CHANNEL><SHORT-NAME>C</SHORT-NAME><FRAME-TRIGGERINGS>
    <CAN-FRAME-TRIGGERING><SHORT-NAME>T</SHORT-NAME>
      <FRAME-REF DEST="CAN-FRAME">/P/Pump</FRAME-REF><IDENTIFIER>291</IDENTIFIER>
    </CAN-FRAME-TRIGGERING>
  </FRAME-TRIGGERINGS></CAN-PHYSICAL-CHANNEL></PHYSICAL-CHANNELS>
</CAN-CLUSTER-CONDITIONAL></CAN-CLUSTER-VARIANTS></CAN-CLUSTER>
<CAN-FRAME><SHORT-NAME>Pump</SHORT-NAME><FRAME-LENGTH>8</FRAME-LENGTH>
  <PDU-TO-FRAME-MAPPINGS><PDU-TO-FRAME-MAPPING><SHORT-NAME>M</SHORT-NAME>
    <PDU-REF DEST="I-SIGNAL-I-PDU">/P/Pdu</PDU-REF>
  </PDU-TO-FRAME-MAPPING></PDU-TO-FRAME-MAPPINGS></CAN-FRAME>
<I-SIGNAL-I-PDU><SHORT-NAME>Pdu</SHORT-NAME><LENGTH>8</LENGTH>
  <I-PDU-TIMING-SPECIFICATIONS><I-PDU-TIMING><MINIMUM-DELAY>0.004</MINIMUM-DELAY>
    <TRANSMISSION-MODE-DECLARATION><TRANSMISSION-MODE-TRUE-TIMING>
      <CYCLIC-TIMING><TIME-PERIOD><VALUE>0.0125</VALUE></TIME-PERIOD></CYCLIC-TIMING>
      <EVENT-CONTROLLED-TIMING/>
    </TRANSMISSION-MODE-TRUE-TIMING></TRANSMISSION-MODE-DECLARATION>
  </I-PDU-TIMING></I-PDU-TIMING-SPECIFICATIONS></I-SIGNAL-I-PDU>
</ELEMENTS></AR-PACKAGE></AR-PACKAGES></AUTOSAR>"""


def described(model, *keys):
    return [tuple(getattr(message, key) for key in keys) for message in model.messages]


def test_a_kcd_file_with_two_buses(write):
    path = write(KCD, "bus.txt")
    with pytest.raises(polopt.ModelError, match=r"Body \(1 message\).*--interface Drive"):
        polopt.import_file(path)
    model = polopt.import_file(path, interface="drive").model
    assert model.bit_rate == 250_000
    assert described(model, "id", "extended", "period", "unlimited_events") == [
        (0x123, False, 20, False),
        (0x1234, True, 50, True),
    ]


def test_a_sym_file(write):
    model = polopt.import_file(write(SYM, "bus.txt"), baud=5e5).model
    assert described(model, "name", "id", "extended", "fd", "size", "period", "gap") == [
        ("Pump", 0x123, False, False, 4, 20, 5),
        ("Cells", 0x250, True, True, 16, 100, 50),
    ]


def test_an_arxml_file(write):
    model = polopt.import_file(write(ARXML, "bus.txt")).model
    assert described(model, "name", "id", "period", "min_gap") == [("Pump", 291, 12.5, 4)]
    assert model.bit_rate == 500_000


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ('/* door */\nLIN_description_file;\nLIN_protocol_version = "2.1";', "an LDF.*LIN"),
        (KCD[:-30], "not valid XML"),
        (SYM.replace("=20", "=fast"), "'Pump': CycleTime must be a number"),
    ],
)
def test_what_cannot_be_read_is_named(write, text, words):
    with pytest.raises(polopt.ModelError, match=f"bus.txt: .*{words}"):
        polopt.import_file(write(text, "bus.txt"), baud=5e5)
