"""Tables that are not plain text in a file: workbooks, JSON, gzip; and columns named by hand."""

import datetime
import gzip
import json
import re
import zipfile

import numpy as np
import openpyxl
import pytest

from canonloc_ros.errors import InputError
from canonloc_ros.sources.geodetic import Datum
from canonloc_ros.sources.records import UNNAMED
from canonloc_ros.sources.tables import (
    grid,
    json_tables,
    read_anchors,
    read_heights,
    read_ranges,
    read_truth,
    workbook,
    write_anchors,
)
from canonloc_ros.sources.tables.places import read_anchor_table

CSV = "time,from,to,range\n1.5,T,007,5.08\n2.5,T,A,4\n"
ROWS = [(1.5, "T", "007", 5.08), (2.5, "T", "A", 4.0)]
RECORDS = [dict(zip(("time", "from", "to", "range"), row, strict=True)) for row in ROWS]
ANCHORS = {"A": (0.0, 1.5), "B": (9.0, 0.0)}


def rows(readings):
    return list(zip(readings.times, readings.first, readings.second, readings.ranges, strict=True))


def lines(records):
    return "".join(json.dumps(record) + "\n" for record in records)


@pytest.fixture
def book(tmp_path):
    def book(**sheets):
        content = openpyxl.Workbook()
        for title, cells in sheets.items():
            sheet = content.create_sheet(title)
            for row in cells:
                sheet.append(row)
        content.save(tmp_path / "book.xlsx")
        return tmp_path / "book.xlsx"

    return book


def test_each_table_is_found_on_its_sheet(book):
    path = book(
        site=[("id", "x", "y"), *((name, *at) for name, at in ANCHORS.items())],
        log=[("Hall 4",), (), ("time", "from", "to", "range"), *ROWS],
    )
    assert rows(read_ranges(path)) == ROWS
    assert read_anchors(path) == ANCHORS


def test_a_workbooks_dates_and_pasted_lines(book):
    moment = datetime.datetime(2024, 5, 31, 14, 7, 9, 500000)
    path = book(log=[("time", "from", "to", "range"), (moment, 1.0, 2, 5.0)])
    assert rows(read_ranges(path)) == [(1717164429.5, "1", "2", 5.0)]
    assert rows(read_ranges(book(log=[(line,) for line in CSV.split()]))) == ROWS


def test_a_workbooks_messages_name_sheet_and_row(book):
    table = [("from", "to", "range"), ("A", "B", 1), (), ("A", "C", "far")]
    with pytest.raises(InputError, match="sheet 'log', row 4: column 'range': 'far'"):
        read_ranges(book(log=table))
    said = []
    read_ranges(book(monday=table[:2], tuesday=table[:2]), said.append)
    assert "only sheet 'monday' is read, and not sheet 'tuesday'" in said[0]


def test_a_zip_archive_is_no_workbook(tmp_path):
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        archive.writestr("a.csv", CSV)
    with pytest.raises(InputError, match="unpack it"):
        read_ranges(tmp_path / "a.zip")


JSON_RANGES = {
    "records": json.dumps(RECORDS, indent=1),
    "lines": lines(RECORDS),
    "pasted": f"```json\n// hall 4\n{json.dumps(RECORDS, indent=1)}\n```\n",
    "wrapped": json.dumps({"site": "hall", "anchors": ANCHORS, "ranges": RECORDS}),
    "rows": json.dumps([list(RECORDS[0]), *ROWS]),
    "columns": json.dumps({key: [record[key] for record in RECORDS] for key in RECORDS[0]}),
    "pandas": json.dumps({key: dict(enumerate(r[key] for r in RECORDS)) for key in RECORDS[0]}),
    "rounds": lines(
        {"time": time, "tag": tag, "ranges": [{"anchor": to, "distance_mm": round(1000 * metres)}]}
        for time, tag, to, metres in ROWS
    ),
    "wide": lines({"time": t, "tag": tag, "ranges": {to: metres}} for t, tag, to, metres in ROWS),
    "message": lines(
        {"header": {"stamp": {"sec": int(t), "nanosec": 5 * 10**8}}, "from": a, "to": b, "range": d}
        for t, a, b, d in ROWS
    ),
}


@pytest.mark.parametrize("form", JSON_RANGES)
def test_json_ranges(save, form):
    assert rows(read_ranges(save(JSON_RANGES[form]), len)) == ROWS


@pytest.mark.parametrize(
    "content",
    [
        ANCHORS,
        {"anchors": {name: {"x": x, "y": y} for name, (x, y) in ANCHORS.items()}},
        [{"name": name, "position": at} for name, at in ANCHORS.items()],
    ],
)
def test_json_anchors(save, content):
    assert read_anchors(save(json.dumps(content))) == ANCHORS


def test_json_heights_and_geojson(save):
    assert read_heights(save('{"T": 0.3, "U": 1}')) == {"T": 0.3, "U": 1}
    point = {"properties": {"name": "A"}, "geometry": {"coordinates": [11.6, 48.2]}}
    path = save(json.dumps({"type": "FeatureCollection", "features": [point]}))
    assert read_anchor_table(path)[1] == Datum(48.2, 11.6)


def test_json_lines_survive_a_boot_message_and_a_cut(save):
    said = []
    text = "booting\n" + lines(RECORDS * 2) + '{"time": 3.5, "fr'
    assert rows(read_ranges(save(text), said.append)) == ROWS * 2
    assert "line 1: is no JSON record and is skipped (2 lines" in said[0]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (json.dumps(RECORDS, indent=1)[:-9], "is not valid JSON"),
        ('{"A": [0, 0], "A": [1, 0]}', "the key 'A' stands twice"),
        ("[" * 100_000, "nested too deeply"),
        ('[{"from": "A", "to": "B", "range": "far"}]', "record 1: column 'range'"),
        (gzip.compress(b"#ROSBAG V2.0"), "is a bag"),
        (gzip.compress(CSV.encode())[:-8] + bytes(8), "damaged gzip"),
    ],
    ids=range(6),
)
def test_refusals(save, content, message):
    with pytest.raises(InputError, match=re.escape(message)):
        read_ranges(save(content))


def test_gzip_is_read_as_far_as_it_goes(save):
    assert rows(read_ranges(save(gzip.compress(CSV.encode())))) == ROWS
    packed, said = gzip.compress((CSV + "3.5,T,A,4.25\n").encode(), compresslevel=0), []
    assert rows(read_ranges(save(packed[:-12]), said.append)) == ROWS
    assert "was cut off" in said[0]


def test_limits_hold_for_what_is_unpacked(save, book, monkeypatch):
    for module, limit, make in (
        (grid, "MAX_BYTES", lambda: save(gzip.compress(CSV.encode() * 500))),
        (json_tables, "MAX_CHARACTERS", lambda: save(lines(RECORDS * 50))),
        (json_tables, "MAX_CELLS", lambda: save(lines({str(k): 1} for k in range(50)))),
        (workbook, "MAX_UNPACKED", lambda: book(log=ROWS)),
        (workbook, "MAX_CELLS", lambda: book(log=ROWS * 200)),
    ):
        with monkeypatch.context() as patch, pytest.raises(InputError, match="the limit of"):
            patch.setattr(module, limit, 1000)
            read_ranges(make())


@pytest.mark.parametrize(
    ("content", "columns"),
    [
        ("1.5,T,007,5.08\n2.5,T,A,4\n", "time,from,to,range"),
        ("boot\nr 1500 T 007 508 x\nr 2500 T A 400 y\n", "-,time_ms,from,to,range_cm"),
        ("1,5;T;007;5,08\n2,5;T;A;4\n", "time,from,to,range"),
        ("a,b,c,d (mm)\n1.5,T,007,5080\n2.5,T,A,4000\n", "time,from,to,range"),
        ("5.08,007,T,1.5\n4,A,T,2.5\n", "time=4,from=3,to=2,range=1"),
        ("Uhr,Wer,to,range,L [cm]\n1.5,T,007,9,508\n2.5,T,A,9,400\n", "time=uhr,from=2,range=L"),
        ("1.5,5.08,\n2.5,0,4\n", "time,T:007,T:A"),
        ("t,u,v,w\n1.5,5.08,,9\n2.5,0,4,9\n", "T:007=u,T:A=v"),
    ],
)
def test_columns(save, content, columns):
    said = []
    assert rows(read_ranges(save(content), said.append, columns)) == ROWS
    assert not said


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ("", "as in --columns time,from,to,range"),
        ("time,form,to,range", "did you mean from?"),
        ("time,range,from,to", "no line fits --columns"),
        ("time,from,to,range,sigma", "no line fits --columns"),
        ("time,from,-,range", "must name `to` and `range`"),
        ("time,to=3", "either names in order or NAME=COLUMN"),
        ("to=1,range=1", "one column two names"),
        ("to=0,range=1", "counts columns from 1"),
        ("to=Peer,range=Dist", "expected a header like Peer, Dist"),
    ],
)
def test_columns_that_do_not_fit(save, columns, message):
    with pytest.raises(InputError, match=re.escape(message)):
        read_ranges(save("1.5,T7,A1,5.08\n2.5,T7,A2,4.5\n"), columns=columns)


def test_columns_that_contradict_the_header_are_said(save):
    said = []
    read_ranges(save(CSV), said.append, "range,from,to,time")
    assert "takes the column 'time' for 'range'" in said[0]


def test_ids_that_were_saved_as_floats(tmp_path):
    np.savetxt(tmp_path / "log.txt", [[1.5, 2, 17, 5.08]])
    readings = read_ranges(tmp_path / "log.txt", columns="time,from,to,range")
    assert rows(readings) == [(1.5, "2", "17", 5.08)]


@pytest.mark.parametrize(
    "content",
    [
        "1.5 3 4 0 0 0 0 1\n2.5 5 6 0 0 0 0.7071 0.7071\n",
        "# timestamp tx ty tz qx qy qz qw\n1.5 3 4 0 0 0 0 1\n2.5 5 6 0 0 0 0 1\n",
        ",sim_time,x,y,z\n0,1.5,3,4,0\n1,2.5,5,6,0\n",
        "stamp,pose.position.x,pose.position.y,pose.position.z\n1.5,3,4,0\n2.5,5,6,0\n",
    ],
)
def test_truth_without_an_id(save, content):
    track = read_truth(save(content))[UNNAMED]
    assert (track.times.tolist(), track.positions.tolist()) == ([1.5, 2.5], [[3, 4, 0], [5, 6, 0]])


def test_two_tracks_under_an_unknown_heading_are_not_one(save):
    path = save("time,who,x,y\n1,T,0,0\n1,U,5,5\n2,T,0,1\n2,U,5,6\n")
    with pytest.raises(InputError, match="--truth-columns id=NAME"):
        read_truth(path)
    assert set(read_truth(path, columns="id=who")) == {"T", "U"}


@pytest.mark.parametrize(
    "content",
    [
        "id,lat,lon\nA,-48.2,11.6\nB,-48.1999123,11.6\n",
        "Name;Longitude (deg);Latitude (deg)\nA;11,6;-48,200\nB;11,6;-48,1999123\n",
        "id,lat,lng,alt\nA,48°12'00\"S,11°36'E,0\nB,48.1999123 S,E 11.6,0\n",
    ],
)
def test_geodetic_anchors_are_metres_from_the_first(save, content):
    anchors = read_anchors(save(content))
    assert anchors["A"] == pytest.approx((0, 0), abs=1e-6)
    assert anchors["B"] == pytest.approx((0, 9.752), abs=1e-3)


def test_z_is_the_altitude_above_the_datum(save):
    path = save("id,lat,lon,alt\nA,48.2,11.6,522.5\nB,48.2000123,11.6,521\n")
    assert read_anchors(path)["A"][2] == pytest.approx(522.5)
    assert read_anchors(path, datum=Datum(48.2, 11.6, 520))["B"][2] == pytest.approx(1)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("id,lat,lon\nA,120.1,30.2\n", "a latitude is needed"),
        ("id,lat,lon\nA,48.2 E,11.6\n", "is not degrees N or S"),
        ("id,lat (rad),lon (rad)\nA,0.8,0.2\n", "is not degrees"),
        ("id,lat,lon\nA,48.2000001,11.6\nB,11.6,48.2\n", "not within 100 km"),
    ],
)
def test_bad_geodetic_anchors(save, content, message):
    with pytest.raises(InputError, match=message):
        read_anchors(save(content))


@pytest.mark.parametrize(
    ("content", "warning"),
    [
        ("id,x,y\nA,48.2,11.6\nB,48.200018,11.600243\n", "look like degrees"),
        ("id,lat,lon\nA,48.2,11.6\nB,48.2001,11.6002\n", "rounded to a metre"),
    ],
)
def test_doubtful_degrees_are_said(save, content, warning):
    said = []
    read_anchors(save(content), said.append)
    assert warning in said[0]


def test_saved_anchors_keep_their_datum(tmp_path):
    datum, path = Datum(-48.2, 11.6, 520.5), tmp_path / "saved.csv"
    write_anchors(path, ANCHORS, datum=datum)
    assert read_anchor_table(path)[1] == datum and read_anchors(path, datum=datum) == ANCHORS
    with pytest.raises(InputError, match="another datum"):
        read_anchors(path, datum=Datum(-48.2, 11.7))
