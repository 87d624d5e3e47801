"""Tables as people keep measurements: aligned, commented, dated, with units and with gaps."""

import datetime as dt

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hjprox_client.files import FileError, read_array

NAN = np.nan
GAP = "t     P1     P2\n0     51.2   48.0\n1            47.6\n2     50.1   47.1\n"
UNITS = (
    "Time (s)   Flow (L/s)   Head (m)\n0.0        12.5         3.1\n1.0        13.5         3.3\n"
)
DATED = "time             flow   head\n2024-03-01 00:00  12.5   3.1\n2024-03-01 01:00  13.5   3.3\n"


@pytest.fixture
def read(tmp_path):
    def read(content, name="data.dat", **how):
        (tmp_path / name).write_text(content)
        return read_array(tmp_path / name, **how)

    return read


FLOWS = {
    "units in the names": UNITS,
    "the same, with single spaces": "Time (s) Flow (L/s) Head (m)\n0 12.5 3.1\n1 13.5 3.3\n",
    "names of two words": "Clock time  Flow  Water level\n0  12.5  3.1\n1  13.5  3.3\n",
    "names with numbers": "Sensor 1  Flow  Sensor 2\n0  12.5  3.1\n1  13.5  3.3\n",
    "dates": DATED,
    "dates in two columns": "date time flow\n2024-03-01 00:00 12.5\n2024-03-01 01:00 13.5\n",
    "dates in words": "when  flow\nMar 1, 2024 3:00 PM  12.5\nMar 1, 2024 4:00 PM  13.5\n",
    "labels of two words": "site        flow\nNorth gate  12.5\nSouth       13.5\n",
    "notes on some rows": "t flow note\n0 12.5\n1 13.5 pump was off\n",
    "an empty column": "t   head   flow\n0          12.5\n1          13.5\n",
    "an empty column after dates": DATED.replace("flow   head", "head   flow")
    .replace("12.5   3.1", "       12.5")
    .replace("13.5   3.3", "       13.5"),
    "pandas": pd.DataFrame({"flow": [12.5, 13.5], "h": [1, 2]}).to_string(),
    "a row of units": "time,flow\ns,L/s\n0,12.5\n1,13.5\n",
    "units that look like values": "t,flow,k,n\n-,m3/h,1/s,1\n0,12.5,1,1\n1,13.5,1,1\n",
    "dashes for no unit": "t,flow,\n,-,\n0,12.5,\n1,13.5,\n",
    "a unit below a lone name": "flow\nL/s\n12.5\n13.5\n",
    "units under some names": "t   flow   head\n    L/s\n0   12.5   3.1\n1   13.5   3.3\n",
    "two rows about the columns": "t,flow\nTS,litres\nSmp,Avg\n0,12.5\n1,13.5\n",
    "units above an empty column": "t    flow  note\n[s]  [l]\n0    12.5\n1    13.5\n",
    "rules": "t   flow\n--- -----\n0   12.5\n1   13.5\n=========\n",
    "titles with numbers": "Run 7\nPump 2 of 3\nt flow\n0 12.5\n1 13.5\n",
    "a date as a title": "March 1, 2024\nt\tflow\n0\t12.5\n1\t13.5\n",
    "a banner": "**********\n* t flow\n**********\n0 12.5\n1 13.5\n",
    "row numbers under #": "#  t  flow\n1  0  12.5\n2  1  13.5\n",
    "labels that start with #": "run,flow\n#1,12.5\n#2,13.5\n",
    "a column of flags": "flag,flow\n*,12.5\n,13.5\n",
    **{
        f"comments after {sign} between {gap!r}": (
            f"{sign} run 12\nt{gap}flow\n{sign}9{gap}9\n0{gap}12.5 {sign} warm, 3 h in\n"
            f"{sign} paused\n1{gap}13.5\n{sign} end 2\n"
        )
        for sign in "#%*!;"
        for gap in " ,\t"
    },
    **{
        f"a header after {sign}": f"{sign} run 12\n{sign} t flow\n0 12.5\n1 13.5\n" for sign in "%;"
    },
}


@pytest.mark.parametrize("content", FLOWS.values(), ids=FLOWS)
@pytest.mark.parametrize("missing", [False, True])
def test_the_named_column_is_the_one_read(read, content, missing):
    assert read(content, column="Flow", missing=missing).tolist() == [12.5, 13.5]


@pytest.mark.parametrize(
    ("content", "how", "expected"),
    [
        (UNITS, {"column": "Head (m)"}, [3.1, 3.3]),
        (UNITS, {}, [[0, 12.5, 3.1], [1, 13.5, 3.3]]),
        (GAP, {"column": "P2"}, [48, 47.6, 47.1]),
        (GAP, {"column": "P1", "missing": True}, [51.2, NAN, 50.1]),
        (GAP.partition("\n")[2], {"column": 2, "missing": True}, [51.2, NAN, 50.1]),
        (
            "t,a,b\n0,,1\n1,n/a,2\n2,#N/A,3\n3,4\n",
            {"column": "a", "missing": True},
            [NAN] * 3 + [4],
        ),
        ('y\n1\n\n3\n4\n""\n', {"missing": True}, [1, NAN, 3, 4, NAN]),
        ("t,y,\n0,,\n1,2,\n", {"column": "y", "missing": True}, [NAN, 2]),
        ("t,y\n0,1\n,\n1,2\n", {"column": "y", "missing": True}, [1, 2]),
        ("a,b\n1,2\n,\n3,\n,4\n", {"column": "a", "missing": True}, [1, NAN, 3, NAN]),
        ("time,flow\ns,L/s\n0,1.5\n1,2.5\n", {}, [[0, 1.5], [1, 2.5]]),
        ("time,flow\n,L/s\n0,1.5\n1,2.5\n", {}, [[0, 1.5], [1, 2.5]]),
        ("; run 12\n; V I\n0.30 6.2e-07\n0.35 1.8e-06\n", {"column": 2}, [6.2e-7, 1.8e-6]),
        ("; 12\n0.3\n0.4\n", {}, [0.3, 0.4]),
        ("a;b\n;1,5\n2;2,5\n", {"column": "b"}, [1.5, 2.5]),
        ("% RH,t\n40,1\n41,2\n", {"column": "% RH"}, [40, 41]),
        ("1 2 3\n4 5\n", {"column": 1}, [1, 4]),
        ("2024-03-01 00:00 12.5\n2024-03-01 01:00 13.5\n", {"column": 3}, [12.5, 13.5]),
    ],
)
def test_cells_keep_their_places(read, content, how, expected):
    np.testing.assert_array_equal(read(content, **how), expected)


@pytest.mark.parametrize(
    ("cells", "how", "expected"),
    [
        (["2024-03-01 00:00", "2024-03-01 01:00"], {}, [0, 3600]),
        (["2024-02-28", "2024-03-01"], {"time_unit": "d"}, [0, 2]),
        (["2024-03-01 06:00", "2024-03-02"], {"time_unit": "h", "since": "2024-03-01"}, [6, 24]),
        (["2024-03-31T01:30+01:00", "2024-03-31T03:30:00.5+02:00"], {}, [0, 3600.5]),
        (["2024-03-01T00:00Z", "2024-03-01 01:00 UTC"], {"time_unit": "min"}, [0, 60]),
        (["01.03.2024", "02.03.2024"], {"time_unit": "d"}, [0, 1]),
        (["3/1/2024", "3/13/2024"], {"time_unit": "d"}, [0, 12]),
        (["1/3/2024", "2/3/2024"], {"time_unit": "d", "day_first": True}, [0, 1]),
        (["1/3/2024", "2/3/2024"], {"time_unit": "d", "day_first": False}, [0, 31]),
        (["1-Mar-24 12:00 AM", "1-Mar-24 12:30 PM"], {"time_unit": "h"}, [0, 12.5]),
        (["0:30", "25:00:01"], {}, [1800, 90001]),
        (["12:34.5", "13:00.0"], {}, [754.5, 780]),
        (["8:00", "9:30"], {"since": "7:00", "time_unit": "h"}, [1, 2.5]),
    ],
)
@pytest.mark.parametrize("gap", [",", ";", "   "])
def test_dates_become_the_time_that_has_passed(read, cells, gap, how, expected):
    content = f"t{gap}y\n" + "".join(f"{cell}{gap}1\n" for cell in cells)
    assert read(content, column="t", **how).tolist() == expected


@pytest.mark.parametrize("column", ["Date", "Time"])
def test_a_date_and_its_time_in_two_columns_are_read_together(read, column):
    content = "Date,Time,y\n2024-03-01,23:00,1\n2024-03-02,01:00,2\n"
    assert read(content, column=column, time_unit="h").tolist() == [0, 2]


@pytest.mark.parametrize(
    ("content", "how", "complaint"),
    [
        (GAP, {"column": "P1"}, r"row 3, column 2 \(P1\): the cell has no value"),
        ("t P1 P2\n0 51.2 48.0\n1 47.6\n", {"column": "P1"}, "row 3: a cell is missing"),
        ("t P1 P2\n0 51.2 48.0\n1  47.6\n", {"column": "P2", "missing": True}, "row 3: a cell is"),
        ("0   51.2   48.0\n1      47.6\n", {"column": 2}, "row 2: a cell is missing"),
        ("t Flow rate Head\n0 12.5 3.1\n", {"column": "rate"}, "more words than the table has"),
        ("t\t\ty\n1\t\t2\n1000\t3\n", {"column": "y", "missing": True}, "may have slipped"),
        ("t,y\n0,#DIV/0!\n1,2\n", {"column": "y", "missing": True}, "a spreadsheet's error"),
        ("t y\n0 1\n1 *****\n", {"column": "y", "missing": True}, "row 3.*is not a number"),
        ("y\n1\n*****\n2\n", {}, "row 3.*is not a number"),
        ("t,y\n0,1\nSource: lab\n", {"column": "y", "missing": True}, "text among the measure"),
        ("Run 7\n11 -6\n-6 1\n", {"column": 2}, "row 1, column 1: the row may be a title"),
        ("t,y\nERR,ERR\n0,1\n", {"column": "y"}, "row 2.*is not a number"),
        ("t,y\n0,5 %\n1,2.5\n", {"column": "y"}, "row 2.*is not a number"),
        ("t,y\n1/3/2024,1\n2/3/2024,1\n", {"column": "t"}, "give day_first"),
        ("t,y\n13/3/2024,1\n3/14/2024,1\n", {"column": "t"}, "row 3.*order of day"),
        ("t,y\n2024-03-01,1\n2024-02-30,1\n", {"column": "t"}, "row 3.*not a date"),
        ("t,y\n2024-03-01,1\n,1\n", {"column": "t", "missing": True}, "row 3.*no value"),
        ("t,y\n2024-03-01 1:00Z,1\n2024-03-01 2:00,1\n", {"column": "t"}, "time zone"),
        ("t,y\n23:00,1\n0:10,1\n", {"column": "t"}, "if a day has passed"),
        ("t,y\n1.5,1\n01.05.2024,1\n", {"column": "t"}, "row 3.*is not a number"),
        ("t,y\n0,1\n", {"column": "t", "time_unit": "h"}, "are for dates"),
        (DATED, {"column": "time", "since": "noon"}, "since, 'noon', must be a time"),
        ("2024-03-01 00:00 12.5\n", {"column": 2}, "time of day of column 1"),
    ],
)
def test_a_doubt_stops_the_reading(read, content, how, complaint):
    with pytest.raises(FileError, match=complaint):
        read(content, **how)


_CELL = st.none() | st.integers(-99999, 99999).map(lambda n: n / 8)


@settings(derandomize=True, deadline=None, max_examples=100, database=None)
@given(
    rows=st.lists(st.tuples(_CELL, _CELL, _CELL), min_size=2, max_size=5),
    form=st.sampled_from(["{:>12}", "{:<12}"]),
)
def test_any_gaps_in_an_aligned_table_stay_in_place(tmp_path_factory, rows, form):
    table = [
        ("t", "a", "b (m)", "c d"),
        *((n, *row) for n, row in enumerate([*rows, (1, None, 2)])),
    ]
    lines = ["".join(form.format("" if c is None else c) for c in row) for row in table]
    path = tmp_path_factory.getbasetemp() / "aligned.out"
    path.write_text("\n".join(lines))
    found = read_array(path, columns=["a", "b", "c d"], missing=True)
    np.testing.assert_array_equal(found[:-1], np.array(rows, dtype=float))


@pytest.fixture
def workbook(tmp_path):
    def save(**sheets):
        book = openpyxl.Workbook()
        book.active.append(["Notes on the trial"])
        for title, rows in sheets.items():
            sheet = book.create_sheet(title)
            for row in rows:
                sheet.append(row)
        book.save(tmp_path / "book.xlsx")
        return tmp_path / "book.xlsx"

    return save


def test_a_workbook_reads_as_a_text_table_does(workbook):
    noon = dt.datetime(2024, 3, 1, 12)
    path = workbook(
        trial=[
            ["Pump trial"],
            [],
            ["Time", "Flow", "Typed", "Clock", "Elapsed"],
            [None, "L/s", "m"],
            [noon, 1.234, "1,5", dt.time(0, 30), dt.timedelta(minutes=1)],
            [noon + dt.timedelta(hours=1), None, "2,5", dt.time(1), dt.timedelta(hours=30)],
            [noon + dt.timedelta(hours=2), 1e-9, "3", dt.time(2), dt.timedelta(hours=31)],
        ],
        other=[["Time", "Head"], [0, 7], [1, 8]],
    )
    flow = read_array(path, column="flow", missing=True)
    np.testing.assert_array_equal(flow, [1.234, NAN, 1e-9])
    assert read_array(path, column="Typed").tolist() == [1.5, 2.5, 3]
    times = read_array(path, columns=["Time", "Clock", "Elapsed"], time_unit="min")
    assert times.tolist() == [[0, 30, 1], [60, 60, 1800], [120, 120, 1860]]
    assert read_array(path, sheet="other").tolist() == [[0, 7], [1, 8]]
    assert read_array(path, sheet=3, column=2).tolist() == [7, 8]
    for how, complaint in [
        ({"column": "Time"}, "the sheets trial, other; say which"),
        ({"sheet": "trail"}, "did you mean 'trial'"),
        ({"column": "Flow"}, r"row 6, column 2 \(Flow\): the cell has no value"),
        ({"delimiter": ","}, "doesn't apply to a .xlsx file"),
    ]:
        with pytest.raises(FileError, match=complaint):
            read_array(path, **how)


def test_a_formula_with_no_saved_value_is_no_missing_measurement(workbook):
    path = workbook(trial=[["t", "y"], [0, 1], [1, "=B2*2"]])
    with pytest.raises(FileError, match=r"row 3, column 2.*formula with no saved value"):
        read_array(path, column="y", missing=True)


@pytest.mark.parametrize("damage", [lambda b: b[:900], lambda b: b[:900] + bytes(3000) + b[3900:]])
def test_a_damaged_workbook_is_refused(workbook, damage):
    path = workbook(trial=[["y"], [1]])
    path.write_bytes(damage(path.read_bytes()))
    with pytest.raises(FileError, match=r"book\.xlsx: .*workbook"):
        read_array(path)
