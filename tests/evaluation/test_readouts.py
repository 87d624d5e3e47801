"""Outputs in the text that programs leave."""

import numpy as np
import pytest
from pydantic import ValidationError

from hjprox.evaluation.readouts import take
from hjprox.terms.readout import Readout

PAGES = """Doing analysis at TEMP = 27.000000 and TNOM = 27.000000
No. of Data Rows : 3
                 DC transfer characteristic  Thu Jan  1 04:00:00  2026
----------------------------------------
Index   time        head
----------------------------------------
0\t0.0e+00\t1.5e+00\t
1\t1.0e+00\t-2.5e+00\t
\f
Index   time        head
----------------------------------------
2\t2.0e+00\t4.0e+00\t
Total analysis time (seconds) = 0.002
"""
REPORT = """Results at 1:00
Node  Demand  Head
J1    10      9.0
J2    10      9.0
Results at 2:00
Node  Demand  Head
      L/s     m
J1    10      1.5
22    10      -2.5
Tank  -20     4.0
Link  Flow
P1    7
"""


def read(text, **fields):
    return take(Readout(**fields), text).tolist()


@pytest.mark.parametrize(
    ("text", "fields"),
    [
        (" 0 1.5\n 1 -2.5\n 2 4\n", {"column": 2}),
        ("0,1.5\r\n1,-2.5\r\n\r\n2,4", {"column": 2}),
        ("0;1,5;\n1;-2,5;\n2;4;\n", {"column": 2}),
        ("0,0 1,5\n1,0 -2,5\n2,0 4,0\n", {"column": 2}),
        ("0.0D+00 1.5D+00\n1.0D+00-2.5D+00\n2.0D+00 0.4+001\n", {"column": 2}),
        ("Step 1\n0 1.5\n1 -2.5\n# restarted\n2 4\nElapsed 0.3\n", {"column": 2}),
        ("*****\n3\n0 1.5\n1 -2.5\n2 4\n*****\n", {"column": 2}),
        ("3\n1.5 0\n-2.5 1\n4 2\n", {"column": 1, "skip": 1}),
        ("J1 1.5\n22 -2.5\nJ3 4\n", {"column": 2}),
        ("# time head\n0 1.5\n1 -2.5\n2 4\n", {"column": "head"}),
        ('"well, name","head (m)"\n"a, b",1.5\nc,-2.5\nd,4\n', {"column": "head (m)"}),
        ("time (s)   head (m)\n0 1.5\n1 -2.5\n2 4\n", {"column": "head (m)"}),
        ("head only\nt head\ns m\n0 1.5\n1 -2.5\n2 4\n", {"column": "head"}),
        ("| t | head |\n|---|---|\n| 0 | 1.5 |\n| 1 | -2.5 |\n| 2 | 4 |\n", {"column": "head"}),
        (
            "when,head\n2024-01-01 06:00,1.5\n2024-01-02 06:00,-2.5\n2024-01-03 06:00,4",
            {"column": 2},
        ),
        ("t,head,note\ns,-,\n0,1.5,\n#N/A,-2.5,slow\n2,4,\n", {"column": "head"}),
        ("t,head\n0,1.5,\n1,-2.5,\n2,4,\n", {"column": "head"}),
        (PAGES, {"column": "head"}),
        (PAGES, {"column": 3}),
        (REPORT, {"column": "Head", "after": "Results at"}),
        (REPORT, {"column": 3, "after": "2:00"}),
        ("starting\n1.5\n-2.5\n4\ndone\n", {}),
        ("1.5, -2.5, 4\n", {}),
        ('{"a": {"b.c": [1.5, -2.5, 4]}}', {"key": "a.b.c"}),
        ('log\n{"runs": [[0], [1.5, -2.5, 4]]}\nbye', {"key": "runs[-1]"}),
        ('[{"h": 1.5}, {"h": -2.5}, {"h": 4}]', {"key": "h"}),
        ('{"h": 1.5}\n{"h": -2.5}\n{"h": 4}\n', {"key": "h"}),
        ("h = 1.5, dh = 7\nh: -2.5\nh2 = 8\nh 4.\n", {"label": "h", "every": True}),
    ],
)
def test_the_same_curve_in_many_layouts(text, fields):
    assert read(text, **fields) == [1.5, -2.5, 4]


@pytest.mark.parametrize(
    "text",
    [
        "peak flow = 9\npeak flow = -1.5D+00 at= 3\n",
        "meas peak flow MAX v(1)\npeak  flow:-1.5\nthe peak flow was found",
        "peak flow (m3/s) ........ -1.5",
        "low = 3; peak flow -1.5V.",
    ],
)
def test_the_last_number_after_a_label_counts(text):
    assert read(text, label="peak flow") == -1.5


def test_columns_stand_side_by_side_and_null_is_nan():
    assert read("a b c\n1 2 3\n4 5 6\n", columns=["c", 1]) == [[3, 1], [6, 4]]
    assert read("1 2\n3 4\n") == [[1, 2], [3, 4]]
    np.testing.assert_equal(read('{"h": [1, null, NaN]}', key="h"), [1, np.nan, np.nan])


@pytest.mark.parametrize(
    ("text", "fields"),
    [
        ("0 0\n1 10\n1 10\n3.99999 40\n", {"column": 2, "along": 1}),
        ("h t\n40 4\n10 1\n0 0\n", {"column": "h", "along": "t"}),
        ('{"t": [0, 1, 4], "h": [0, 10, 40]}', {"key": "h", "along": "t"}),
        ("t = 0 h = 0\nt = 4 h = 40\n", {"label": "h", "along": "t"}),
    ],
)
def test_values_are_interpolated_to_the_measured_times(text, fields):
    assert read(text, at=[4, 0.5, 2], **fields) == pytest.approx([40, 5, 20], rel=1e-5)


@pytest.mark.parametrize(
    ("text", "fields", "complaint"),
    [
        ("\n", {"column": 1}, "it is empty"),
        ("1 2\n", {"column": 3}, "no line has a number in column 3"),
        ("0 1\n1 2\n2", {"column": 2}, "cut short or ragged: line 3"),
        ("0 1 2\n1 2\n2 3 4\n", {"column": 2}, "cut short or ragged: line 2"),
        ("0 1\n1 2.5e", {"column": 2}, "line 2, column 2: '2.5e' is not a number"),
        ("0 1\n1 *****\n2 3\n", {"column": 2}, r"'\*+' is not a number"),
        ("1,200.5 3\n", {"column": 1}, "'1,200.5' is not a number"),
        ("0 1,200\n", {"column": 2}, "'1,200' is not a number"),
        ("well 1,25\n", {"column": 2}, "'1,25' is not a number"),
        ("1\n*****\n3\n", {}, "line 2 .* interrupts"),
        ("0,1,5\n1,,5\n2,3,5\n", {"column": 2}, "line 2 .* lacks a number"),
        ("t,h\n0,#N/A\n1,2\n", {"column": "h"}, "line 2 .* lacks a number"),
        ("0 1\n1 -\n", {"column": 2}, "line 2 .* lacks a number"),
        ("0 1\n1 failed\n2 3\n", {"column": 2}, "line 2 .* interrupts"),
        (REPORT, {"column": "Head"}, "several tables, say which with `after`"),
        (REPORT, {"column": 3, "after": "3:00"}, "no line holds '3:00'"),
        ("t h\n1 2\n", {"column": "head"}, "no header names 'head'"),
        ("h h\n1 2\n", {"column": "h"}, "two columns are named 'h'"),
        ("t h\n0 1 2\n", {"column": "h"}, "choose by number"),
        ('{"head": [1, 2', {"key": "head"}, "cut short or broken"),
        ('{"head": [1]}', {"key": "haed"}, "did you mean 'head'"),
        ('{"head": ["1"]}', {"key": "head"}, "expected numbers"),
        ('{"head": [[1], [2, 3]]}', {"key": "head"}, "expected numbers"),
        ('{"head": [1]}', {"key": "head.1"}, "no entry 1 in a list of 1"),
        ("vmax2 = 1", {"label": "vmax"}, "no number follows 'vmax'"),
        ("v = 1\nv = failed", {"label": "v"}, "line 2: 'v' is followed by 'failed'"),
        ("v = 1\nv ******", {"label": "v"}, "not by a plain number"),
        ("v = 4.7k", {"label": "v"}, "'4.7k'"),
        ("v = 1,5", {"label": "v"}, "'1,5'"),
        ("0 0\n1 1\n", {"column": 2, "along": 1, "at": [1.001]}, "short: it covers 0 to 1,"),
        ("0 0\n2 1\n1 1\n", {"column": 2, "along": 1, "at": [1]}, "neither rises nor falls"),
        ("t 0 h 0\nt 4", {"label": "h", "along": "t", "at": [0]}, r"shape \(1,\), and `along`"),
    ],
)
def test_what_is_missing_or_in_doubt_is_named(text, fields, complaint):
    with pytest.raises(ValueError, match=complaint):
        read(text, **fields)


@pytest.mark.parametrize(
    ("fields", "complaint"),
    [
        ({"column": 1, "key": "a"}, "not both"),
        ({"column": 0}, "greater than or equal to 1"),
        ({"column": 2, "along": 1}, "give both"),
        ({"along": 1, "at": [0]}, "which column"),
        ({"read": "../out.txt"}, "inside the scratch folder"),
        ({"read": "/out.txt"}, "inside the scratch folder"),
    ],
)
def test_a_readout_that_cannot_work_is_refused(fields, complaint):
    with pytest.raises(ValidationError, match=complaint):
        Readout(**fields)
