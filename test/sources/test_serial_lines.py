"""The serial output of boards, line by line and as a stream."""

import pytest

from canonloc_ros.sources.serial_lines import SerialParser, parse_line

REPORT = "AT+RANGE=tid:1,mask:05,seq:7,range:(292,99,430,0),ancid:(4,5,6,-1)"
PRINTED = "from: 17a\t Range: 2.92 m\t RX power: -61.20 dBm"
SHELL = "CD37[0.00,0.00,0.00]=2.80 1495[0.00,3.99,0.00]=2.74 le_us=3387"
ROWS = {
    REPORT: [("T1", "4", 2.92), ("T1", "6", 4.3)],
    PRINTED: [("tag", "17A", 2.92)],
    SHELL: [("tag", "CD37", 2.8), ("tag", "1495", 2.74)],
    "AT+RANGE=tid:0,mask:04,seq:63,range:(0,0,30),rssi:(0.00,0.00,-77.93)": [("T0", "2", 0.3)],
    "AT+RANGE=tid:0,mask:01,seq:1,range:(90,0),rssi:(-70.1,0.00),ancid:(9,-1)": [("T0", "9", 0.9)],
}


def heard(parser, pieces):
    batches = filter(None, (parser.feed(piece, 1.0) for piece in pieces))
    return [
        row
        for _, readings, *_ in batches
        for row in zip(readings.first, readings.second, readings.ranges, strict=True)
    ]


@pytest.mark.parametrize("line", ROWS)
def test_a_stream_gives_the_same_however_it_is_cut(line):
    assert heard(SerialParser(), ["boot", line, line]) == 2 * ROWS[line]
    stream = f"{line}\r\nOK\r\n{line}\r\n"
    for size in (1, 7, 64, 1000):
        parser = SerialParser()
        pieces = [stream[k : k + size] for k in range(0, len(stream), size)]
        assert heard(parser, ["\n", *pieces]) == 2 * ROWS[line]
        assert not parser.garbled


def test_one_line_end_does_not_hold_up_a_stream_of_whole_lines():
    assert heard(SerialParser(), ["boot\n", REPORT, REPORT, REPORT]) == 3 * ROWS[REPORT]


@pytest.mark.parametrize("line", [REPORT, PRINTED, SHELL])
def test_a_line_that_is_cut_gives_no_wrong_reading(line):
    old_firmware = REPORT[: REPORT.index(",ancid")]  # a whole line of a board without `ancid`
    for cut in {line[:length] for length in range(len(line))} - {old_firmware}:
        assert set(parse_line(cut).rows) <= set(ROWS[line]), cut


def test_garbled_lines_are_counted_and_the_board_is_named():
    parser = SerialParser("robot")
    assert heard(parser, [REPORT[:40], "ets Jun  8 2016", PRINTED]) == [("robot", "17A", 2.92)]
    assert parser.garbled == 1
    assert [place.position for place in parser.feed(SHELL, 2.0).anchors] == [(0, 0), (0, 3.99)]
