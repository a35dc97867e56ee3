"""Tables as people save them: the clean file's result, or an error with file, line and cause."""

import csv
import os
import re
import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from canonloc_ros.errors import InputError
from canonloc_ros.sources.names import topic_token
from canonloc_ros.sources.tables import (
    TableWriter,
    columns,
    grid,
    read_anchors,
    read_heights,
    read_ranges,
    read_truth,
    write_anchors,
    write_table,
)

CLEAN = "from,to,range\n007,0x1A2B,5.08\nMüller,007,1234.5\n"
ROWS = [("007", "0x1A2B", 5.08), ("Müller", "007", 1234.5)]


def rows(readings):
    return list(zip(readings.first, readings.second, readings.ranges.tolist(), strict=True))


SAME = {
    "clean": CLEAN,
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-be"),
    "utf-32": CLEAN.encode("utf-32"),
    "decomposed accent": CLEAN.replace("ü", "u\u0308"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "zeros after a power cut": CLEAN + "\0" * 50,
    "decimal commas": "sep=;\n" + CLEAN.replace(",", ";").replace(".", ","),
    "quoted decimal commas": 'from,to,range\n007,0x1A2B,"5,08"\nMüller,007,"1.234,5"\n',
    "thousands": CLEAN.replace("1234.5", '"1,234.5"'),
    "aligned": "from    to  range (m)\n 007 0x1A2B   5.08\nMüller  007\t1234.5\n",
    "markdown": "| from | to | range |\n|---|---|--:|\n|007|0x1A2B|5.08|\n|Müller|007|1234.5|\n",
    "title and blanks": "Site 4, ranges,\n,,\n\n" + CLEAN.replace("8\n", "8\n,,\n\n# note\n"),
    "commented header": "# " + CLEAN,
    "repeated header": CLEAN.replace("8\n", "8\nfrom,to,range\n"),
    "other names": CLEAN.replace("from,to,range", " Tag ID ,ANCHOR_ID,Distance [m]"),
    "index and extras": ",range,to,rssi,from\n0,5.08,0x1A2B,-80,007\n1,1234.5,007,,Müller,\n",
    "millimetres": "from,to,range_mm\n007,0x1A2B,5080\nMüller,007,1234500\n",
    "units row": "from,to,range\n,,cm\n007,0x1A2B,508\nMüller,007,123450\n",
    "units in cells": CLEAN.replace("5.08", "508 cm"),
    "text kept by a formula": CLEAN.replace("\n007", '\n"=""007"""'),
    "terminal colours": CLEAN.replace("Müller", "\x1b[32mMüller\x1b[0m"),
}


@pytest.mark.parametrize("form", SAME)
def test_saved_forms_give_the_clean_result(save, form):
    said = []
    assert rows(read_ranges(save(SAME[form]), said.append)) == ROWS
    assert not said


@pytest.mark.parametrize(
    ("content", "warning"),
    [
        (CLEAN.encode("cp1252"), "line 3: not UTF-8"),
        (CLEAN + "Total,,1239.58\n", "line 4: the row 'Total' is skipped"),
        (CLEAN + "#A,B,3.0\n", "line 4: rows that start with #"),
    ],
)
def test_assumptions_are_said(save, content, warning):
    said = []
    assert rows(read_ranges(save(content), said.append)) == ROWS
    assert len(said) == 1 and warning in said[0]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("from,to,range\n", "line 1: there are no rows"),
        ("A,B,5.0\nB,C,4.0\n", "line 1: expected a header like from,to,range"),
        ("id,x,y\nA,1,2\n", "line 1: expected a header like from,to,range"),
        ("from,to,range\nA,B,5\n\nA,C,far\n", "line 4: column 'range': 'far' is not a number"),
        ("from,to,range\nA,B,1_0\n", "line 2: column 'range': '1_0' is not a number"),
        ("from,to,range\nA,B,5,08\n", "line 2: 4 cells where the header has 3 (decimal commas"),
        ("from,to,range\nA,B,5\nA,C\n", "line 3: 2 cells"),
        ("from,to,range\nA,,5\n", "line 2: column 'to': the id is empty"),
        ('from,to,range\n"A,B,5\nA,C,4\n', "line 2: a quotation mark is not closed"),
        ("from\tto\trange\nA\tB\t1,234\n", "line 2: column 'range': '1,234' could be 1234 or"),
        ("from;to;range\nA;B;5,08\nA;C;1.234\n", "line 3: column 'range': '1.234' could be"),
        ("from;to;range_mm\nA;B;831\nA;C;5.831\n", "line 3: column 'range_mm': '5.831' could be"),
        ("from,to,range (ticks)\nA,B,5\n", "line 1: the unit of 'range (ticks)'"),
        ("from,to,range_mm,sigma\nA,B,5,1\n", "line 1: 'range_mm' has a unit, so 'sigma' needs"),
        ("from,to,dist,distance\nA,B,5,6\n", "line 1: the columns 'dist' and 'distance'"),
        ("robot,to,range\nR,B,5\n", "line 1: no column is named 'from'; rename 'robot'"),
        ("time,who,whom,metric\n0,1,2,3.5\n", "line 1: 'who' seems to hold ids"),
        ("from,to,range,sigma\nA,B,5,-1\n", "line 2: column 'sigma': 0 or more"),
        ("time,from,to,range\n0,A,B,5\n#DIV/0!,A,B,5\n", "line 3: column 'time'"),
        ("time,from,to,range\n0,A,B,5\n,A,B,5\n", "line 3: column 'time': a time is needed"),
        ("time,from,to,range\n01/02/2024 10:00:00,A,B,5\n", "line 2: column 'time'"),
        ("time,from,to,range\n45443.58831,A,B,5\n45443.58832,A,B,5\n", "spreadsheet's days"),
        (f"from,to,range\n{'A' * 201},B,5\n", "line 2: column 'from': the id is longer"),
        (b"PK\x03\x04...", "save the sheet as CSV"),
        (b"from,to,range\nA\0,B,5\n", "line 2: holds a NUL byte"),
        ("from,to,range\nÄÖÜ,B,5\n".encode() + b"\xe9,B,5\n", "line 3: is not UTF-8"),
    ],
)
def test_refusals_name_file_line_and_cause(save, content, message):
    with pytest.raises(InputError, match=f"table.csv.*{re.escape(message)}"):
        read_ranges(save(content))


def test_faulty_readings_are_left_for_the_tracker_to_count(save):
    readings = read_ranges(save("from,to,range,var\nA,B,-1,0.04\nA,B,,\nA,B,inf,0\nA,A,N/A\n"))
    np.testing.assert_equal(readings.ranges, [-1, np.nan, np.inf, np.nan])
    np.testing.assert_equal(readings.sigmas, [0.2, np.nan, 0, np.nan])


@pytest.mark.parametrize(
    ("heading", "cell"),
    [
        ("t", "1717164429.5"),
        ("timestamp", "1717164429500"),
        ("stamp", "1717164429500000000"),
        ("time_us", "1717164429500000"),
        ("time", "2024-05-31T14:07:09.5Z"),
        ("time", "2024-05-31 16:07:09.500+02:00"),
        ("date,time", "31.05.2024,14:07:09.5"),
    ],
)
def test_times(save, heading, cell):
    readings = read_ranges(save(f"{heading},from,to,range\n{cell},A,B,5\n"))
    assert readings.times[0] == pytest.approx(1717164429.5, abs=1e-6)


@pytest.mark.parametrize(
    "content",
    [
        ",A,B,C,D\nA,0,3,4,\nB,3,0,5,\nC,4,5,0,6\nD,,,6,0\n",
        "id;A;B;C;D\nA;-;3,0;4,0;\nB;;-;5,0;\nC;;;-;6,0\n",
        "  A B C D\nA 0 3 4 NaN\nB 3 0 5 NaN\nC 4 5 0 6\nD NaN NaN 6 0\n",
    ],
)
def test_a_matrix_gives_each_distance_once(save, content):
    said = []
    expected = [("A", "B", 3), ("A", "C", 4), ("B", "C", 5), ("C", "D", 6)]
    assert rows(read_ranges(save(content), said.append)) == expected
    assert not said


def test_one_letter_headings_are_columns_in_lower_case_and_ids_in_upper(save):
    assert rows(read_ranges(save(",a,b,d\n0,1,2,3\n"))) == [("1", "2", 3)]
    assert rows(read_ranges(save(",A,B,D\nA,0,2,3\n"))) == [("A", "B", 2), ("A", "D", 3)]


def test_a_matrix_keeps_both_directions_where_they_differ(save):
    assert rows(read_ranges(save(",1,2\n1,0,5.0\n2,5.08,0\n"))) == [("1", "2", 5), ("2", "1", 5.08)]


@pytest.mark.parametrize(
    ("content", "tag"),
    [
        ("time,A1,007\n0.1,4.2,\n0.2,0,5.1\n", "tag"),
        ("time,tag,range_A1_mm,range_007_mm,battery\n0.1,T,4200,,3\n0.2,T,,5100,3\n", "T"),
        ("T:A1,T:007,Remarks,time\n4.2,,fine,0.1\n,5.1,,0.2\n", "T"),
    ],
)
def test_wide_tables(save, content, tag):
    said = []
    readings = read_ranges(save(content), said.append)
    assert rows(readings) == [(tag, "A1", 4.2), (tag, "007", 5.1)]
    assert readings.times.tolist() == [0.1, 0.2]
    assert "wide table" in said[0]


def test_a_table_may_come_from_a_pipe():
    source, sink = os.pipe()
    os.write(sink, CLEAN.encode())
    os.close(sink)
    assert rows(read_ranges(f"/dev/fd/{source}")) == ROWS
    os.close(source)


@pytest.mark.parametrize(
    ("module", "limit", "value"),
    [
        (grid, "MAX_BYTES", 100),
        (grid, "MAX_ROWS", 10),
        (grid, "MAX_COLUMNS", 2),
        (grid, "MAX_CELLS", 99),
        (columns, "MAX_DEVICES", 400),
    ],
)
def test_limits(save, monkeypatch, module, limit, value):
    monkeypatch.setattr(module, limit, value)
    with pytest.raises(InputError, match="the limit of"):
        read_ranges(save("from,to,range\n" + "".join(f"a{k},b{k},1\n" for k in range(300))))


def test_positions(save):
    assert read_anchors(save("Name;Easting;Northing;Height\n007;1,5;2;0\n")) == {"007": (1.5, 2)}
    mixed = save("anchor,x,y,z\nA,0,0,0\nB,1,2,3\nA,0,0,0\n")
    assert read_anchors(mixed) == {"A": (0, 0, 0), "B": (1, 2, 3)}
    assert read_truth(mixed)["B"].static
    assert read_heights(save("id,x,z\nA,9,0.5\nB,9,\n")) == {"A": 0.5}
    track = read_truth(save("time,id,x,y,z\n2,T,5,6,0\n1.5,T,,,\n1,T,3,4,0\n"))["T"]
    assert track.times.tolist() == [1, 2]
    assert track.positions.tolist() == [[3, 4, 0], [5, 6, 0]]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("id,x,y\nA,0,0\nA,0,1\n", "line 3: 'A' already has another value on line 2"),
        ("id,x,y\nA,nan,0\n", "line 2: column 'x': a coordinate is needed"),
        ("id,x,y,z\nA,0,0,1\nB,1,0,\n", "line 3: column 'z': a coordinate is needed"),
        ("time,id,x,y\n0,A,0,0\n1,A,0,1\n", "anchor 'A' moves"),
        ("id,u,v\nA,48.1,11.5\n", "line 1: expected a header like id,x,y"),
        ("# canonloc anchors, version 3\nid,x,y\nA,0,0\n", "version 3 needs a newer"),
    ],
)
def test_bad_anchors(save, content, message):
    with pytest.raises(InputError, match=re.escape(message)):
        read_anchors(save(content))


AWKWARD = [
    "=1+1",
    "+A",
    "-7",
    "@x",
    "'=q",
    "'a",
    "#1",
    'a,"b";c',
    "a\nb",
    "007",
    "1e3",
    "Ünï",
    "id",
]


@settings(max_examples=10)
@given(st.lists(st.floats(-1e7, 1e7), min_size=3, max_size=3).filter(lambda p: p[2] != 0))
def test_a_survey_reads_back_exactly(tmp_path_factory, position):
    path = tmp_path_factory.mktemp("survey") / "anchors.csv"
    anchors = dict.fromkeys(AWKWARD, tuple(position))
    anchors["Total"] = (388096.1234567891, 3948996.000000001, 0.1)
    write_anchors(path, anchors, frame="Origin at A,=1+1;\nid,x,y")
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert read_anchors(path) == anchors
    with path.open(newline="") as file:
        texts = [cell.strip() for row in csv.reader(file) for cell in row[:1]]
    assert not any(text.startswith(tuple("=+-@")) for text in texts)
    assert ",=" not in path.read_text()


def test_cells_keep_their_types(tmp_path):
    row = [np.float32(0.5), np.int64(-3), -1.5, "-1.5", None, np.nan, True]
    write_table(tmp_path / "t.csv", "abcdefg", [row])
    assert (tmp_path / "t.csv").read_text() == "a,b,c,d,e,f,g\n0.5,-3,-1.5,'-1.5,,,True\n"


def test_a_failed_write_leaves_the_old_file(save):
    path = save("old")
    with pytest.raises(KeyboardInterrupt), TableWriter(path, ["a"]) as table:
        table.write([1])
        raise KeyboardInterrupt
    with pytest.raises(InputError, match="no valid position"):
        write_anchors(path, {"A": (0, np.nan)})
    with pytest.raises(InputError, match="cannot be written"):
        write_table(path.parent / "missing" / "t.csv", ["a"], [])
    assert [file.read_text() for file in path.parent.iterdir()] == ["old"]


@given(st.sets(st.text("aZx_07d-i é/", max_size=6), max_size=40))
def test_topic_tokens_are_valid_and_distinct(ids):
    ids |= {"7", "id_7", "a_b", "a__b", "a-b", "ax2db", "x", "id_x78"}
    tokens = {topic_token(device) for device in ids}
    assert len(tokens) == len(ids)
    assert all(re.fullmatch(r"[A-Za-z][A-Za-z0-9_]*", t) and "__" not in t for t in tokens)
