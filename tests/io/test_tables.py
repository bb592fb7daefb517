import contextlib
import csv
import io
import os
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from parnepv.io.tables import read_features, read_table, spreadsheet_safe, to_csv
from parnepv.runtime.errors import InputError

pytestmark = pytest.mark.filterwarnings("error")
quick = settings(derandomize=True, deadline=None, database=None, max_examples=100)

HEADER = "width,höhe,kind\n"
BODY = "1.5,-2,rock\n0.25,4,mine\n3,5.125,rock\n7,8,mine\n"
FEATURES = [[1.5, -2], [0.25, 4], [3, 5.125], [7, 8]]
LABELS = ["rock", "mine", "rock", "mine"]

STYLES = {
    "plain": lambda t: t,
    "no final newline": lambda t: t.rstrip(),
    "semicolons": lambda t: t.replace(",", ";"),
    "decimal commas": lambda t: t.replace(",", ";").replace(".", ","),
    "tabs and decimal commas": lambda t: t.replace(",", "\t").replace(".", ","),
    "spaces": lambda t: t.replace(",", "   "),
    "spaces and decimal commas": lambda t: t.replace(",", " ").replace(".", ","),
    "padded": lambda t: t.replace(",", "\u00a0, "),
    "quoted": lambda t: '"' + t.replace(",", '","').replace("\n", '"\n"').replace(".", ",")[:-1],
    "sep line": lambda t: "sep=;\n" + t.replace(",", ";"),
    "titles": lambda t: "Survey, 2020\nsecond draft,,\n\n" + t,
    "crlf": lambda t: t.replace("\n", "\r\n"),
    "cr": lambda t: t.replace("\n", "\r"),
    "blank rows": lambda t: "\n" + t.replace("\n", "\n,,\n\n"),
    "empty columns": lambda t: "," + t.replace("\n", ",,\n,"),
    "unicode minus": lambda t: t.replace("-", "\u2212"),
    "label case": lambda t: t.replace("125,rock", "125, ROCK "),
    "bom": lambda t: t.encode("utf-8-sig"),
    "utf-16": lambda t: t.encode("utf-16"),
    "utf-16 unmarked": lambda t: t.encode("utf-16-be"),
    "cp1252": lambda t: t.encode("cp1252"),
}


@pytest.fixture(scope="module")
def write(tmp_path_factory):
    path = tmp_path_factory.mktemp("tables") / "table.csv"

    def write(content):
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return write


@pytest.mark.parametrize("header", [HEADER, ""], ids=["header", "bare"])
@pytest.mark.parametrize("style", STYLES)
def test_every_style_gives_the_clean_result(write, style, header):
    table = read_table(write(STYLES[style](header + BODY)))
    assert table.features.tolist() == FEATURES and table.labels == LABELS
    assert (table.names, table.label_name) == (
        (["width", "höhe"], "kind") if header else (None, None)
    )


@pytest.mark.parametrize("header", ["0,1,2", "400,410,class", "400nm,410nm,kind", "a,b,rock"])
def test_headers_that_resemble_data(write, header):
    table = read_table(write(f"{header}\n{BODY}"))
    assert table.features.tolist() == FEATURES and table.names == header.split(",")[:2]


def test_row_numbers_are_not_a_feature(write):
    rows = "".join(f"{i},{line}\n" for i, line in enumerate(BODY.split()))
    assert read_table(write("," + HEADER + rows)).features.tolist() == FEATURES


def test_thousands_separators(write):
    for content in ('"1,234.5",a\n"2,000",b\n', "1.234,5;a\n2.000;b\n", "1 234,5;a\n2 000;b\n"):
        assert read_table(write(content)).features.tolist() == [[1234.5], [2000]]


@pytest.mark.parametrize("label", ["Group ", "1", "-3"])
def test_choosing_a_numeric_label(write, label):
    table = read_table(write("group;a;b\n1;5;6\n-1;7;8\n1,0;9;1\n-1.0;2;3\n"), label=label)
    assert table.labels == ["1", "-1", "1", "-1"] and table.names == ["a", "b"]


def test_default_label(write):
    assert read_table(write("1,a,2\n3,b,4\n")).labels == ["a", "b"]
    assert read_table(write("1,2,0\n3,4,1\n")).labels == ["0", "1"]
    with pytest.raises(InputError, match="--label 'colour' is none of the 3 columns"):
        read_table(write(HEADER + BODY), label="colour")


@pytest.mark.parametrize("gap", ["?", "", "NA", "NaN", "n/a"])
def test_missing_values_in_the_first_row(write, gap):
    path = write(f"{gap},{gap},rock\n\n{BODY}")
    with pytest.raises(InputError, match=r"line 1, column 1: .*--drop-missing"):
        read_table(path)
    table = read_table(path, drop_missing=True)
    assert (table.features.tolist(), table.lines, table.dropped) == (FEATURES, [3, 4, 5, 6], [1])


@pytest.mark.parametrize("header", [HEADER, ""], ids=["header", "bare"])
@pytest.mark.parametrize(
    "row", ["1.x,2,rock", "O.5,2,rock", "x,x,rock", "1,2", "1 2,rock", "1;2;rock", '"1,2,rock', "1"]
)
def test_a_faulty_first_row_is_never_skipped(write, header, row):
    with pytest.raises(InputError, match=f"line {1 + bool(header)}"):
        read_table(write(f"{header}{row}\n{BODY}"))


BAD = [
    ("", "empty"),
    ("\n,,\n", "empty"),
    (HEADER, "no rows"),
    ("1\n2\n", "only one column"),
    (BODY + "1,2", "line 5 is truncated"),
    (BODY + "1,2,ro", "line 5 is truncated"),
    (BODY + "1,2,rock,3\n", "line 5 is too long"),
    (BODY + '1,2,"rock', "line 5 has a quote"),
    (BODY + "1,inf,rock\n", "column 2: 'inf' is not a finite"),
    (BODY + "1,1e999,rock\n", "not a finite"),
    (BODY + "1,\x1b" + "x" * 500 + ",rock\n", r"'\\x1bx+\.\.\.'"),
    ("1.5;a\n2,5;b\n", "mixes decimal"),
    ("1,234\ta\n2,500\tb\n", "ambiguous"),
    ("1,5;a\n2.500;b\n", "ambiguous"),
    ("1,скала\n2,мина\n".encode("cp1251"), "--encoding"),
    ("1,café\n".encode() + b"2,th\xe9\n", "line 2 is not valid UTF-8"),
    ("p1,1,a\np2,2,b\n", "both hold text; say with --label"),
    (BODY.encode("utf-16")[:-1], "truncated"),
    (b"PK\x03\x04", "save the table as CSV"),
]


@pytest.mark.parametrize(("content", "cause"), BAD, ids=[cause for _, cause in BAD])
def test_bad_tables_get_one_line(write, content, cause):
    with pytest.raises(InputError, match=rf"table\.csv: .*{cause}") as caught:
        read_table(write(content))
    assert str(caught.value).isprintable()


def test_named_encoding(write):
    path = write("1,скала\n2,мина\n".encode("cp1251"))
    assert read_table(path, encoding="cp1251").labels == ["скала", "мина"]
    with pytest.raises(InputError, match="not a known encoding"):
        read_table(path, encoding="klingon")


@pytest.mark.parametrize(
    ("content", "labels"),
    [
        ("1,2", None),
        ("1;2;MINE", ["mine"]),
        ("1,2,?", None),
        ("HÖHE,id,Width\n2,p7,1\n", None),
        ("kind,höhe,width\nRock,2,1\n", ["rock"]),
        (HEADER + "1,2,\n", None),
    ],
)
def test_rows_to_predict(write, content, labels):
    like = read_table(write(HEADER + BODY))
    table = read_features(write(content), like=like)
    assert table.features.tolist() == [[1, 2]] and table.labels == labels


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("1,2,3,4\n", "has 4 columns"),
        ("17,1,2\n", "not a label"),
        ("width,depth\n1,2\n", "no column 'höhe'"),
        ("1,\n", "--drop-missing"),
        ("1x,2\n3,4\n", "line 1"),
        ("x1,2\n3,4\n", "line 1"),
    ],
)
def test_rows_that_do_not_match(write, content, cause):
    like = read_table(write(HEADER + BODY))
    with pytest.raises(InputError, match=cause):
        read_features(write(content), like=like)


@quick
@given(
    st.lists(st.tuples(*[st.floats(allow_nan=False, allow_infinity=False)] * 2), min_size=2),
    st.sampled_from(",;\t "),
)
def test_floats_survive_exactly(write, rows, separator):
    content = "".join(separator.join([*map(repr, row), "a"]) + "\n" for row in rows)
    assert read_table(write(content)).features.tolist() == list(map(list, rows))


@quick
@given(st.text('01.,;\t\n\r" -a?#', max_size=40))
def test_any_text_raises_nothing_but_input_errors(write, content):
    like = read_table(write(HEADER + BODY))
    with contextlib.suppress(InputError):
        read_table(write(content))
    with contextlib.suppress(InputError):
        read_features(write(content), like=like)


def test_formulas_stay_text():
    for risky in ("=1+1", "+A1", "-1+2", "@SUM(A1)", "\tx", "\rx", " =1"):
        assert spreadsheet_safe(risky) == "'" + risky
    for harmless in ("-1", "+1", "-2.5e-3", "rock", ""):
        assert spreadsheet_safe(harmless) == harmless
    content = to_csv(["=a", "b"], [[-1.5, 'x,"y"\r=1'], [None, "@z"]])
    rows = list(csv.reader(io.StringIO(content, newline="")))
    assert rows == [["'=a", "b"], ["-1.5", 'x,"y"\r=1'], ["", "'@z"]]


@pytest.mark.skipif("PARNEPV_DATA" not in os.environ, reason="PARNEPV_DATA is not set")
@pytest.mark.parametrize("name", ["sonar.csv", "ionosphere.csv"])
def test_public_tables(name):
    path = Path(os.environ["PARNEPV_DATA"], name)
    cells, table = np.loadtxt(path, dtype=str, delimiter=","), read_table(path)
    np.testing.assert_array_equal(table.features, cells[:, :-1].astype(float))
    assert table.labels == cells[:, -1].tolist()
