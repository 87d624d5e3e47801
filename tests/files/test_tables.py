import csv
import io

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hjprox_client.files import FileError, read_array

CLEAN = "time,débit\n0.5,21.25\n1,-3.5\n1.5,1234.567\n"
VALUES = [[0.5, 21.25], [1, -3.5], [1.5, 1234.567]]
CONTINENTAL = CLEAN.replace(",", ";").replace(".", ",")


@pytest.fixture
def read(tmp_path):
    def read(content, **how):
        path = tmp_path / "data.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_array(path, **how).tolist()

    return read


SAVED_FORMS = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16 with tabs": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 with no mark": CLEAN.encode("utf-16-be"),
    "code page": CLEAN.encode("cp1252"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "doubled cr": CLEAN.replace("\n", "\r\r\n"),
    "decimal commas": CONTINENTAL,
    "quoted decimal commas": 'time,débit\n"0,5","21,25"\n1,"-3,5"\n"1,5","1234,567"\n',
    "declared delimiter": "sep=;\n" + CONTINENTAL,
    "thousands": CONTINENTAL.replace("1234", "1.234"),
    "spaced thousands": CONTINENTAL.replace("1234", "1\u202f234"),
    "title": "Pump trial, May 2024\n\n" + CLEAN,
    "padded title": "Pump trial;\n;\n" + CONTINENTAL,
    "title that starts with a year": "2024 trial\n" + CLEAN,
    "blank rows": CLEAN.replace("\n1,", "\n\n,\n1,") + ",\n\n",
    "units": CLEAN.replace("\n0.5", "\n[s],[l/s]\n0.5"),
    "trailing delimiters": CLEAN.replace("\n", ",,\n"),
    "indented by a column": "".join(f",{line}\n" for line in CLEAN.splitlines()),
    "padding": CLEAN.replace(",", " ,\xa0"),
    "typeset minus": CLEAN.replace("-", "\u2212"),
    "fortran": CLEAN.replace("21.25", "2.125D+01"),
    "savetxt": "# " + CLEAN.replace(",", " "),
    "all at once": ("Essai;\r\n;\r\n" + CONTINENTAL.replace("\n", "\r\n")).encode("cp1252"),
}


@pytest.mark.parametrize("content", SAVED_FORMS.values(), ids=SAVED_FORMS)
def test_a_saved_table_reads_as_the_clean_one(read, content):
    assert read(content) == VALUES
    assert read(content, column="débit") == [row[1] for row in VALUES]
    assert read(content, columns=["Débit", "time"]) == [row[::-1] for row in VALUES]


@pytest.mark.parametrize(("name", "code_page"), [("расход", "cp1251"), ("流量表", "cp932")])
def test_the_wanted_name_shows_the_code_page(read, name, code_page):
    assert read(f"t;{name}\n1;2,5\n2;3,5\n".encode(code_page), column=name) == [2.5, 3.5]


@pytest.mark.parametrize(
    ("content", "how", "expected"),
    [
        ("1.5\n2\n", {}, [1.5, 2]),
        ("1.5,2,3\n", {}, [1.5, 2, 3]),
        ("y\n1,5\n2,25\n", {}, [1.5, 2.25]),
        ("Flow, l/s\n1,5\n2,25\n", {"column": "Flow, l/s"}, [1.5, 2.25]),
        ("a,b\n1,5\n2,25\n", {}, [[1, 5], [2, 25]]),
        ("1,5\n2,25\n", {"delimiter": ","}, [[1, 5], [2, 25]]),
        ("1,5\n2,25\n", {"decimal": ","}, [1.5, 2.25]),
        ("a;b\n1,234;0,5\n", {"column": "a"}, [1.234]),
        ("a;b\n1.234;0,5\n", {"column": "a"}, [1234]),
        ("a;b\n1.234;5\n", {"column": "a", "decimal": "."}, [1.234]),
        ("a,b\n1.234,5\n", {"column": "a"}, [1.234]),
        ("site,y\nnorth,1.5\nsouth,2\n", {"column": 2}, [1.5, 2]),
        ("Run:,7\nt,u,y\n1,2,3\n4,5,6\n", {}, [[1, 2, 3], [4, 5, 6]]),
        ("t,400,500\n1,2,3\n4,5,6\n", {"column": "t"}, [1, 4]),
        ("0,1\n0.5,2\n3,4\n", {"header": True}, [[0.5, 2], [3, 4]]),
        ("y\n\n1.5\n\n2\n\n3\n", {}, [1.5, 2, 3]),
        ("low\n-inf\n0\n", {}, [-np.inf, 0]),
        ('y,note\n1.5,"two\nlines"\n2,\n', {"column": "y"}, [1.5, 2]),
    ],
)
def test_the_table_or_the_caller_settles_each_doubt(read, content, how, expected):
    assert read(content, **how) == expected


@pytest.mark.parametrize(
    ("content", "how", "complaint"),
    [
        ("a,b\n1,2\n3,\n", {}, r"row 3, column 2 \(b\): the cell has no value"),
        ("a\tb\n1\t\n3\t\n", {}, r"row 2, column 2 \(b\): the cell has no value"),
        ("Title\n\na,b\n1,#N/A\n", {}, r"row 4, column 2 \(b\): '#N/A' is a missing value"),
        ("NaN\n1.5\n2\n", {}, "row 1, column 1: 'NaN' is a missing value"),
        ("1.2.3\n1.5\n2\n", {}, "row 1, column 1: '1.2.3' is not a number"),
        ("y\nabout 1.5\n2\n", {}, "row 2, column 1.*is not a number"),
        ("y\n1.5\n\n2\n3\n", {}, "row 3, column 1: the row is blank"),
        ("site,y\nnorth,\nsouth,2\n", {"column": 2}, "row 2, column 2"),
        ("1.5,,3\n4,,6\n", {}, "row 1, column 2: the cell has no value"),
        ("a;b\n1,234;5\n", {}, r"row 2, column 1 \(a\): '1,234' may have a decimal mark"),
        ("a;b\n1.234;5\n", {}, "row 2, column 1.*give decimal"),
        ("a;b\n1,5;1\n2.5;1\n", {}, "row 3, column 1.*decimal mark"),
        ("1,5\n2,25\n", {}, "row 1, column 1: '1,5' may be one number or 2"),
        ("a,b\n1.5,2\n1,234.5,2\n", {}, "row 3, column 3: the row is longer than the header"),
        ("site,y\nnorth,1\nTotal,1\n", {"column": "y"}, "row 3, column 1.*summary"),
        ("0,1\n0.5,2\n", {}, "give header: true or header: false"),
        (",a\n0,1.5\n1,2.5\n", {}, "column 1 has no name"),
        ("a,b\n1,10³\n", {}, "row 2, column 2.*is not a number"),
        ("a,b\n1,5%\n", {}, "row 2, column 2.*is not a number"),
        ("site,y\nnorth,1\n", {}, "say which columns to read"),
        (CLEAN, {"column": "tmie"}, "did you mean 'time'"),
        (CLEAN, {"column": 3}, "count from 1 to 2"),
        ("a,a\n1.5,2\n", {"column": "a"}, "columns 1 and 2 are both named"),
        ("1.5,2\n", {"column": "a"}, "no header"),
        ('y,note\n1,"open\n2,x\n3,y\n', {"column": "y"}, "row 2: a quote is opened"),
        ("a,b\n", {}, "holds no numbers"),
        (b"PK\x03\x04", {}, "save it as CSV"),
        (CLEAN, {"encoding": "klingon"}, "unknown encoding"),
    ],
)
def test_a_doubt_is_named_and_never_guessed_at(read, content, how, complaint):
    with pytest.raises(FileError, match=rf"data\.csv: .*{complaint}"):
        read(content, **how)


@settings(derandomize=True, deadline=None, max_examples=60, database=None)
@given(
    rows=st.lists(st.tuples(*[st.floats(allow_nan=False)] * 3), min_size=1, max_size=5),
    form=st.sampled_from([(",", "."), ("\t", "."), (";", ","), ("\t", ","), (",", ",")]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
)
def test_every_bit_of_a_float_survives(tmp_path_factory, rows, form, encoding):
    delimiter, mark = form
    text = io.StringIO()
    cells = [[f"{value:.17e}".replace(".", mark) for value in row] for row in rows]
    csv.writer(text, delimiter=delimiter).writerows([["é", "b", "c"], *cells])
    path = tmp_path_factory.getbasetemp() / "floats.csv"
    path.write_bytes(text.getvalue().encode(encoding))
    assert read_array(path, columns=["é", "b", "c"]).tobytes() == np.array(rows).tobytes()
