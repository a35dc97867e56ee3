"""Logs as boards and scripts write them: their clocks, their stray lines and their headings."""

import numpy as np
import pytest

from canonloc_ros.errors import InputError
from canonloc_ros.sources.tables import read_anchors, read_ranges, read_truth
from canonloc_ros.sources.tables.grid import Document
from canonloc_ros.sources.tables.ranges import parse_log

LOG = "time,from,to,range\n" + "".join(f"{k / 10},T,A{k % 3},5.{k + 10}\n" for k in range(30))
BOOT = """ets Jun  8 2016 00:22:57
rst:0x1 (POWERON_RESET),boot:0x13 (SPI_FAST_FLASH_BOOT)
clk_drv:0x00,q_drv:0x00,d_drv:0x00,cs0_drv:0x00,hd_drv:0x00,wp_drv:0x00
a:1,b:2,c:3,d:4
"""


def read(path, columns=""):
    said = []
    return read_ranges(path, said.append, columns), " ".join(said)


def log(heading, times):
    return f"{heading},from,to,range\n" + "".join(f"{time},T,A,5.0\n" for time in times)


@pytest.mark.parametrize(
    ("heading", "times"),
    [
        ("sim_time", ["7.9", "8.1"]),
        ("Host Time Stamp (ms)", ["7900", "8100"]),
        ("millis", ["7900", "8100"]),
        ("Zeit", ["7.9", "8.1"]),
        ("sec,nanosec", ["7,900000000", "8,100000000"]),
        ("stamp.nsecs,stamp.secs", ["900000000,7", "100000000,8"]),
        ("sec,nanosec", ["7.0,900 000 000", "8.0,100 000 000"]),
        ("time,solve_time_ms", ["7.9,5", "8.1,900"]),
        ("Host time (ms)", ["7900 ms", "8100 ms"]),
        ("time_s,time_us", ["7,900000", "8,100000"]),
        ("time,ms", ["00:00:07,900", "00:00:08,100"]),
        ("time", ["23:59:59.9", "00:00:00.1"]),
        ("time", ["11:59:59.9 PM", "12:00:00.1 AM"]),
        ("time", ["31/05/2024 11:59:59.9 AM", "31/05/2024 12:00:00.1 PM"]),
        ("time", ["01/02/2024 23:59:59.9", "02/02/2024 00:00:00.1"]),
        ("time", ["02/01/2024 23:59:59.9", "02/02/2024 00:00:00.1"]),
        ("date,time", ["5/31/24,23:59:59.9", "6/1/24,0:00:00.1"]),
    ],
)
def test_two_readings_a_fifth_of_a_second_apart(save, heading, times):
    readings, said = read(save(log(heading, times)))
    assert np.diff(readings.times) == pytest.approx([0.2], abs=1e-6)
    assert not said


@pytest.mark.parametrize(
    ("heading", "cell"),
    [
        ("time", "13/02/2024 14:07:09"),
        ("time", "02/13/2024 2:07:09 pm"),
        ("time", "13-Feb-2024 14:07:09"),
        ("time", '"Feb 13, 2024 14:07:09"'),
        ("time (dmy)", "13/02/24 14:07:09"),
    ],
)
def test_dates(save, heading, cell):
    assert read(save(log(heading, [cell])))[0].times[0] == 1707833229


def test_a_date_that_is_open_takes_the_users_word(save):
    path = save(log("time", ["01/02/2024 00:00:00"]))
    with pytest.raises(InputError, match=r"write \(dmy\) or \(mdy\)"):
        read_ranges(path)
    february, january = (read(path, f"time ({o})=time")[0].times[0] for o in ("dmy", "mdy"))
    assert february - january == 30 * 86400


@pytest.mark.parametrize(("tick", "word"), [(1e3, "milli"), (1e6, "micro"), (1e9, "nano")])
def test_ticks_since_boot(save, tick, word):
    seconds = 520 + np.arange(5) / 10
    readings, said = read(save(log("time", np.rint(seconds * tick).astype(int))))
    assert readings.times == pytest.approx(seconds) and f"look like {word}seconds" in said


@pytest.mark.parametrize(
    "content",
    [
        log("time", [0, 1, 2]),
        log("time_s", [0, 60, 120]),
        log("seconds", [0, 60, 120]),
        log("time", [1717164400, 1717164460]),
        "time,from,to,range\n0,T,A,5\n10,T,A,9\n20,T,A,14\n",  # 400 m/s, if these were ms
    ],
)
def test_whole_seconds_stay_seconds(save, content):
    readings, said = read(save(content))
    assert np.diff(readings.times).min() >= 1 and not said


@pytest.mark.parametrize(
    ("content", "warning"),
    [
        (log("frame", [0.5, 0.6, 0.7]), "give --columns 'time=frame'"),
        (log("time", ["1.71716E+12"] * 2), "all times are equal"),
        (log("time", [*np.arange(30) / 10, 0.0, 0.1]), "line 32: the time jumps back"),
        (log("ros_time,wall_time", ["1.1,7.5", "1.2,7.6"]), "taken from 'ros_time', not 'wall"),
    ],
)
def test_doubts_about_the_clock_are_said(save, content, warning):
    assert warning in read(save(content))[1]


def test_other_columns_that_sound_alike_are_ignored(save):
    header = "from,to,range,survey_time,dev,to_x,to_y\n"
    path = save(header + "A,B,5,01/02/2024 10:00:00,-1,3,4\nA,C,4,01/02/2024 10:05:00,2,0,4\n")
    table = parse_log(Document.read(path, pytest.fail))
    assert not table.timed and not table.anchors and np.isnan(table.readings.sigmas).all()
    truth = read_truth(save("id,x,y,gps_alt,survey_time\nA,0,0,520,1.5\nB,1,0,521,2.5\n"))
    assert truth["B"].static and truth["B"].positions.tolist() == [[1, 0]]


def test_a_duration_is_not_the_time(save):
    readings, said = read(save(log("processing_time", [3.1, 2.7, 3.3, 2.9, 3.0, 2.8])))
    assert np.isnan(readings.times).all() and "no time column was found" in said


@pytest.mark.parametrize(
    ("content", "line"),
    [
        (LOG + "3.0,T,", 32),
        (LOG + "3.0,T,A0,", 32),
        (LOG + "3.0,T,A0,5.4", 32),
        (LOG + "3.0,T\n", 32),
        (LOG.replace("1.0,", BOOT + "1.0,"), 12),
        (LOG.replace("1.0,", "0.95,T,A0,5.ets Jun  8 2016\n1.0,"), 12),
        (LOG.replace("1.0,", "0.95,T,A0.96,T,A1,5.11\n1.0,"), 12),
        (LOG.replace("1.0,", "r\0\0l\0\n1.0,"), 12),
        (LOG.replace("1.0,", '"\x7f~\n1.0,'), 12),
        (LOG.replace("1.0,", "nan,T,A0,5.11\n1.0,"), 12),
        (LOG.replace("0.0,", "ready\n0.0,", 1), 2),
        (LOG.replace("\n", "\nsent\n").replace(",", " "), 2),
    ],
    ids=range(12),
)
def test_a_stray_line_is_skipped_and_named(save, content, line):
    clean = read(save(LOG.rstrip()))[0]
    readings, said = read(save(content))
    assert readings.ranges.tolist() == clean.ranges.tolist() and len(clean) == 30
    assert readings.times.tolist() == clean.times.tolist()
    assert f"line {line}: " in said and "skipped" in said


def test_stray_lines_in_other_tables(save):
    wide = "time,A,B\n" + "".join(f"{k / 10},4.25,5.25\n" for k in range(12))
    assert len(read(save(wide.replace("0.5,", BOOT + "0.5,") + "1.2,4."))[0]) == 24
    assert len(read(save("from,to,range\nT,A,1\nrx timeout\nT,B,2\n"))[0]) == 2
    assert len(read_truth(save("time,id,x,y\n1,T,0,0\n2,T,1,0\n3,T,2"), len)["T"].times) == 2
    with pytest.raises(InputError, match="line 4: 2 cells"):
        read_anchors(save("id,x,y\nA,0,0\nB,1,0\nC,2"))
    with pytest.raises(InputError, match="line 4: 4 cells"):
        read_ranges(save("from,to,range\nT,A,1\nT,B,2\nT,C,2,5\n"))


@pytest.mark.parametrize(
    "content",
    [
        "bssid,distanceMm,distanceStdDevMm,rssi,numAttemptedMeasurements\n"
        "AP1,5831,300,-55,8\nAP2,4243,200,-60,8\n",
        "BSSID,DISTANCEMM,DISTANCESTDDEVMM,Remarks\nAP1,5831,300,door\nAP2,4243,200,\n",
        "MAC address,Est. Range (m),Std dev (m)\nAP1,5.831,0.3\nAP2,4.243,0.2\n",
        "Time Stamp (ms),AP1 True Distance (m),AP1 RTT Distance (m),AP1 RTT std (m),AP1 RSS (dBm),"
        "AP2 RTT Distance (m),AP2 RTT std (m),AP3 RTT Distance (m),AccX,Ground Truth\n"
        '0,6,5.831,0.3,-55,4.243,0.2,0,9.8,"[3, 5]"\n',
        "time,AP1 RTT(mm),AP2 RTT(mm),AP1 std (mm),AP2 std (mm)\n0,5831,4243,300,200\n",
    ],
)
def test_wifi_tables(save, content):
    readings, _ = read(save(content))
    assert (set(readings.first), readings.second.tolist()) == ({"tag"}, ["AP1", "AP2"])
    assert (readings.ranges.tolist(), readings.sigmas.tolist()) == ([5.831, 4.243], [0.3, 0.2])


def test_a_table_may_place_its_anchors(save):
    path = save("time,tag,anchor,range,anchor_x,anchor_y\n1,T,A,5,0,2\n2,T,A,5,0,2\n2,T,B,4,9,0\n")
    batches = [batch for _, batch in parse_log(Document.read(path, len)).batches()]
    assert [[place[:2] for place in b.anchors] for b in batches] == [
        [("A", (0, 2))],
        [("B", (9, 0))],
    ]


def printed(peer):
    return f"from: {peer}\t Range: 2.92 m\t RX power: -61.20 dBm\n"


def report(tag):
    return f"AT+RANGE=tid:{tag},mask:01,seq:0,range:(292,0),ancid:(0,-1)\n"


@pytest.mark.parametrize(("line", "names"), [(printed, "second"), (report, "first")])
def test_a_serial_log_without_times_goes_round_by_round(save, line, names):
    readings, said = read(save(BOOT + line(1) + line(2) + line(1) + line(2)[:20]))
    assert readings.times.tolist() == [0, 0, 0.1] and set(readings.ranges) == {2.92}
    assert len(set(getattr(readings, names))) == 2
    assert "line 8: a garbled entry" in said and "0.1 s apart" in said


@pytest.mark.parametrize(
    "stamps",
    [
        ("23:59:59.900 -> ", "00:00:00.150 -> "),
        ("[2024-05-31 14:07:09.900] ", "[2024-05-31 14:07:10.150] "),
        ("1717164429.9 ", "1717164430.15 "),
        ("1717164429900,", "1717164430150,"),
    ],
)
def test_a_terminals_stamps_are_the_times(save, stamps):
    readings, said = read(save("".join(stamp + report(0) for stamp in stamps)))
    assert np.diff(readings.times) == pytest.approx([0.25], abs=1e-6) and not said
