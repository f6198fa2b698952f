"""Tables as people, scripts and instruments save them."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from paropt import InputError
from paropt.text.sheets import Sheet, readings
from paropt.text.sheets import sheet as sheet_module

TABLE = [[0, 1.5], [0.5, -2], [1, 0.25]]
ROWS = "0,1.5\n0.5,-2\n1,0.25\n"
BLANKS = "  0    1.5\n0.5 \t -2\n  1   0.25  # the last\n"
GERMAN = ROWS.replace(",", ";").replace(".", ",")
SCOPE = "Model,MSO44\nFirmware,1.2\n\nSource,U\nSample Interval,0.5\nRecord Length,3\nGain,10\n,\n"


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("sheets") / "data.csv"

    def numbers(text, *keys):
        path.write_bytes(text if isinstance(text, bytes) else text.encode())
        sheet = Sheet(path, [key for key in keys if isinstance(key, str)])
        return sheet.numbers(sheet.rows(), sheet.columns(keys))[0].tolist()

    return numbers


@pytest.mark.parametrize(
    "text",
    [
        "t,U\n" + ROWS,
        "t (s),U [mV]\n" + ROWS,
        "T/s,u in V\n" + ROWS,
        "t, s;U, V\n" + GERMAN,
        "t,U\ns,V\n" + ROWS,
        "t,U\n-,-\n" + ROWS,
        "t,U\ns,1\n" + ROWS,
        "t;U\nTime;Voltage\n(ms);1/s\n\n" + GERMAN,
        "t,U\ns,V\n0,1.5\nt,U\ns,V\n0.5,-2\n1,0.25\nEnd of data\n",
        "t,U,Start,Increment,\nSequence,Volt,-6e-4,1e-6\n" + ROWS.replace("\n", ",\n"),
        SCOPE + "t,U\n" + ROWS,
        "Run 7 of 12, 5 V\n1000\nt U\n" + BLANKS,
        "# t (s)  U (V)\n" + BLANKS,
        "% made by a script\n#t,U\n" + BLANKS,
        "# t U\n" + ROWS,
        "Data: 1 response (U = volts)\nb1 = 500 250\n\nData:  t   U\n" + BLANKS,
        "t U\n" + GERMAN.replace(";", " "),
        "t\t\tU\n0\t\t1.5\n0.500000000\t-2\n1\t\t0.25\n",
    ],
)
def test_columns_by_name_and_by_number(read, text):
    assert read(text, "t", "U") == TABLE
    assert read(text, "U") == [[value] for _, value in TABLE]
    if "\t\t" not in text:
        assert read(text, 1, 2) == TABLE


@pytest.mark.parametrize(
    "text",
    [
        ROWS,
        GERMAN,
        BLANKS,
        SCOPE + ROWS,
        "3\n" + BLANKS,
        ROWS.replace(",", ", "),
        GERMAN.replace(";", "\t"),
        "x-axis,1,2\nsecond,Volt,Volt\n9,0,1.5\n9,0.5,-2\n9,1,0.25\n",
        "Length,3,,0,1.5\nSource,CH1,,0.5,-2\n,,,1,0.25\n",
        "Mon 10:00;0;1,5\nMon 10:01;0,5;-2\nMon 10:02;1;0,25\n",
    ],
)
def test_the_last_two_columns_with_no_names(read, text):
    assert read(text, -2, -1) == TABLE


def test_a_name_may_be_a_number_or_have_blanks(read):
    assert read("x-axis,2,1\nsecond,Volt,Volt\n0,1.5,7\n1,2.5,8\n", "1") == [[7], [8]]
    assert read("wall time  tip sag\n" + BLANKS, "wall time", "tip_sag") == TABLE
    assert read("time v(out)\n" + BLANKS, "time", "v(out)") == TABLE
    assert read("R (m),r (m)\n" + ROWS, "R", "r") == TABLE


@pytest.mark.parametrize("nothing", ["", "NaN", "NA", "#N/A", "-"])
def test_an_empty_cell_keeps_its_row(read, nothing):
    expected = [[math.nan, 0], [2, 1], [math.nan, 2], [4, 3]]
    rows = f"{nothing},0\n2,1\n{nothing},2\n4,3\n"
    np.testing.assert_equal(read("U,t\n" + rows, "U", "t"), expected)
    np.testing.assert_equal(read(rows, 1, 2), expected)
    np.testing.assert_equal(read(f"U\n\n1.125\n{nothing}\n3\n\n", "U"), [[1.125], [math.nan], [3]])


def test_another_column_shows_the_decimal_mark(read):
    assert read("t;U\n0.5;1.234\n1;2.345\n", "U") == [[1.234], [2.345]]
    assert read("t;U\n0,5;1.234\n1;2.345\n", "U") == [[1234], [2345]]


@pytest.mark.parametrize(
    ("text", "key", "message"),
    [
        ("", "U", "no table of numbers.*empty"),
        ("t,Volts\n" + ROWS, "volt", "no column 'volt'. Did you mean 'Volts'"),
        ("t,L/D\n" + ROWS, "L", "no column 'L'"),
        ("t,u[0]\n" + ROWS, "u", "no column 'u'"),
        ("v(in),v(out)\n" + ROWS, "v", "columns 1 and 2 could both be 'v'"),
        (ROWS, "U", "no header, so give the column's number, from 1 to 2"),
        (ROWS, 3, "no column 3.*has 2 columns"),
        (ROWS, 0, "count from 1"),
        ("1,5\n2,25\n", 1, "one number or several columns"),
        ("0,1.5\n1,OVER\n" + ROWS, 2, "line 2: column 2 is 'OVER'"),
        ("0,OVER\n" + ROWS, 2, "line 1: column 2 is 'OVER'"),
        ("t,U\n#DIV/0!,1\n" + ROWS, 1, "line 2: 't' is '#DIV/0!'"),
        ("t,U\n0,5 V\n" + ROWS, "U", "line 2: 'U' is '5 V'"),
        ("t,U\n" + ROWS + "Second sweep\n" + ROWS, "t", "line 5: 't' is 'Second sweep'"),
        ("t U\n0 1\n2\n3 4\n", "U", "line 3: the row has 1 cell.*write NaN"),
        (b"PK\x03\x04...", "U", "cannot be read as a workbook.*Save the sheet as CSV"),
    ],
)
def test_what_is_in_doubt_is_refused(read, text, key, message):
    with pytest.raises(InputError, match=message):
        read(text, key)


def test_a_sheet_over_the_limit_is_refused(read, monkeypatch):
    monkeypatch.setattr(sheet_module, "MOST_BYTES", 2**20)
    with pytest.raises(InputError, match="limit of 1 MB"):
        read(ROWS * 60_000, 1)


FLOATS = st.floats(allow_nan=False, allow_infinity=False)


@given(FLOATS)
def test_any_float_reads_back_under_either_decimal_mark(value):
    assert readings(repr(value))["."] == readings(repr(value).replace(".", ","))[","] == value


@settings(max_examples=60)
@given(
    st.lists(st.tuples(FLOATS, FLOATS, FLOATS), max_size=4),
    st.sampled_from([",.", ";.", ";,", "\t.", "\t,", " .", " ,", "|."]),
    st.sampled_from(["", "Test 5 of 7\n\n", SCOPE]),
    st.sampled_from(["", "a b c\n", "a b c\nmm - kg\n"]),
)
def test_any_table_reads_back(read, rows, marks, preamble, header):
    rows, (delimiter, decimal) = [(0.5, 1.5, 2.5), *rows, (3.5, 4.5, 5.5)], marks
    body = "".join(" ".join(map(repr, row)) + "\n" for row in rows).replace(".", decimal)
    text = preamble + (header + body).replace(" ", delimiter)
    assert read(text, 1, 2, 3) == [list(row) for row in rows]
    if header:
        assert read(text, "c", "a") == [[c, a] for a, _, c in rows]
