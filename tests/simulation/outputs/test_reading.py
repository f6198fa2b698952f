import json
import re
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from paropt import InputError, Output
from paropt.errors import EvaluationError
from paropt.simulation.outputs.numerals import numerals
from paropt.simulation.outputs.reading import read
from paropt.simulation.outputs.scan import WINDOW

pytestmark = pytest.mark.usefixtures("own_folders")

WAYS = [{}, {"after": "error ="}, {"regex": r"error = *(\S+)"}, {"regex": r"= *([-+.\dEe]+)"}]
finite = st.floats(allow_nan=False, allow_infinity=False)


def value(text, **how):
    Path("out").write_bytes(text if isinstance(text, bytes) else text.encode())
    return read(Output(file="out", **how), Path()).value


@pytest.mark.parametrize("how", WAYS)
@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("1.25-104", 1.25e-104),
        ("-0.125+103", -0.125e103),
        ("1.5D+03", 1500),
        ("1.5d3", 1500),
        ("1.0Q-02", 0.01),
        (".25E-02", 0.0025),
        ("-.5", -0.5),
        ("0.15E 03", 150),
        ("+7", 7),
        ("3.", 3),
        ("3.14.", 3.14),
        ("2.5,", 2.5),
        ("12.5kg", 12.5),
        ("1.5eV", 1.5),
        ("9.81 m/s^2", 9.81),
        ("\x1b[32m4.5\x1b[0m", 4.5),
    ],
)
def test_numbers_as_programs_print_them(text, expected, how):
    assert value(f"step 3\nerror = 9.5\nerror = {text}\ndone\n", **how) == expected


@pytest.mark.parametrize("how", WAYS[:3])
@pytest.mark.parametrize(
    "text",
    [
        *("********", "NaN", "-nan(ind)", "Infinity", "-inf", "1.#QNAN", "1.#INF00", "1e999"),
        *("3,14", "-3,14E+02", "1,234.5", "1.234,5", "1'234.5", "1\u202f234.5", "1_000"),
        *("4.7k", "10meg", "1.5E", "1.5E+", "1.25-10", "1.5\u00d710^3", "1.5 E+03", "0x1F"),
        *("1.2.3", "3/4", "12:30", "1.5-", "--1.5"),
        *("0.500 e 6", "0.500 e-6", "0.5e 6", "1 234.5 kg", "-12 345 678", "1 000"),
    ],
)
def test_what_is_not_one_finite_number_fails_and_no_earlier_match_stands_in(text, how):
    with pytest.raises(EvaluationError) as failure:
        value(f"error = 9.5\nerror = {text}\n", **how)
    assert repr(f"error = {text}") in str(failure.value)


@pytest.mark.parametrize("regex", [r"= (\d+)", r"(\d+)$", r"\d+", r"([\d.]+)"])
def test_a_regex_cannot_take_half_of_a_decimal_comma(regex):
    with pytest.raises(EvaluationError, match='decimal=","'):
        value("pi = 3,14\n", regex=regex)


@pytest.mark.parametrize(
    ("text", "how", "expected"),
    [
        ("pi = 3,14\n", {"decimal": ","}, 3.14),
        ("pi;-3,14E+01;2\n", {"after": "pi", "decimal": ","}, -31.4),
        ("3,14,15\n", {"regex": r"^\d+,(\d+),"}, 14),
        ("7,0.25\n", {}, 0.25),
        ("error,0.25,7\n", {"after": "error"}, 0.25),
        ("f -1.5E+00-2.5E+00\n", {"after": "f"}, -1.5),
        ("f -1.5E+00-2.5E+00\n", {}, -2.5),
        ("f 1.25-104.5\n", {"after": "f"}, 1.25),
        ("111.50222.25\n", {"regex": r"^.{6}(.{6})"}, 222.25),
        ("111.50222.25\n", {"regex": r"^(.{6})"}, 111.5),
        ("r = 4.7k\n", {"regex": r"(\S+)k"}, 4.7),
        ("Re = 0.500 e 6  N = 9\n", {"regex": r"Re = +(\S+ e *\d+)"}, 5e5),
        ("mass = 1 234.5 kg\n", {"regex": r"= (.*) kg"}, 1234.5),
        ("mass = 1 234,5 kg\n", {"regex": r"= (.*) kg", "decimal": ","}, 1234.5),
        ("f = 1 234.5\n", {"regex": r"= (\d+) "}, 1),
        ("step 5 123.4\n", {}, 123.4),
        ("f = 1 2345.6\n", {"after": "f"}, 1),
        ("f = 1.5 234.5\n", {"after": "f"}, 1.5),
        ("a = 1.5 e 0.25\n", {"after": "a"}, 1.5),
        ('{"drag": 2.0, "residual": nan, "r": [-inf, -nan(ind), "nan"]}', {"json": "drag"}, 2),
        ("{'f': 1}\nINFO {'g': 1}\nINFO {\"f\": 2}\n{'info': 3}\n", {"json": "f"}, 2),
        ("a=1 b=2\n", {"regex": r"a=(\d) b=(?P<value>\d)"}, 2),
        ("A=1\n", {"regex": re.compile(r"a=(\d)", re.IGNORECASE)}, 1),
        ("e = \u22122.5\n", {"after": "e"}, -2.5),
        ("error      =  2\n", {"after": "error ="}, 2),
        ("error=2\n", {"after": "error ="}, 2),
        ("error ......: 2\n", {"after": "error"}, 2),
        ("error = 2\nmax_error = 3\n", {"after": "error ="}, 2),
        ("x1 = 2\nx10 = 3\n", {"after": "x1"}, 2),
        ("Result (m/s):\n   2.5\n", {"after": "Result (m/s)"}, 2.5),
        ("2.5\nL2 norm info, ngspice-39 done\n", {}, 2.5),
        ("2.5\n*** NORMAL END ***\n", {}, 2.5),
        ('{"a": {"b": [1, 2.5]}}', {"json": "a.b[1]"}, 2.5),
        ('{"a.b": 2, "a": {"b": 3}}', {"json": "a.b"}, 2),
        ("[1.5, 2.5]", {"json": "-1"}, 2.5),
        ('[INFO] {"f": 1}\nstep\n{"f": 2}\n{"done": true}\n', {"json": "f"}, 2),
        ('starting\n{\n "f": "1.5D+01",\n "g": {"f": 3}\n}\nbye 4\n', {"json": "f"}, 15),
    ],
)
def test_finding_the_number(text, how, expected):
    assert value(text, **how) == expected


@pytest.mark.parametrize(
    ("text", "how", "message"),
    [
        ("", {}, "no number"),
        ("1.5\n********\n", {}, "overflowed"),
        ("1.5\nENERGY1234.5\n", {}, "not clearly"),
        ("err = 1\n", {"after": "error"}, "no label 'error'"),
        ("error = failed at step 5\n", {"after": "error"}, "no number follows"),
        ("error > 1e3\n", {"after": "error"}, "no number follows"),
        ("error =\n12 iterations\n", {"after": "error"}, "no number follows"),
        ("pi = 1.234\n", {"after": "pi", "decimal": ","}, "has a point"),
        ("x 1\n", {"regex": r"y (\d)"}, "nothing matches"),
        ("x 1 2\n", {"regex": r"x (.*)"}, "not one number"),
        ('{"drag": 1}', {"json": "darg"}, "Did you mean 'drag'"),
        ("Error: 1\n", {"after": "error"}, "nearest line is 'Error: 1'"),
        ("lift is 1\n", {"regex": r"lift += (\S+)"}, "nearest line is 'lift is 1'"),
        ("the mass is 1 234.5 kg\n", {}, "has spaces"),
        ('{"f": 1}\n{"f": nan}', {"json": "f"}, "not a finite"),
        ('{"f": [1, null]}', {"json": "f"}, "item 1 of 'f' is None"),
        ('{"f": []}', {"json": "f"}, "not a finite"),
        ('{"m": [{"f": 1}, {}]}', {"json": "m[*].f"}, "no 'm"),
        pytest.param('{"f": 1}\n' + '{"f":' * 200_000, {"json": "f"}, "nested", id="nested"),
        ('{"f": NaN}', {"json": "f"}, "not a finite"),
        ('{"f": true}', {"json": "f"}, "not a finite"),
        ('{"f": "3,14"}', {"json": "f"}, "comma"),
        ('{"f": 3,14}', {"json": "f"}, "not valid"),
        ("{'f': 3}", {"json": "f"}, "not valid"),
        ('{"f": 1}\n{"t": ****, "f": 2}\n', {"json": "f"}, "not valid"),
        ('{"f": 1}\n{"f": 2', {"json": "f"}, "not valid"),
    ],
)
def test_no_number_is_a_failure_that_says_why(text, how, message):
    with pytest.raises(EvaluationError, match=message):
        value(text, **how)


@pytest.mark.parametrize(
    ("key", "expected"),
    [("u", [1, 2.5]), ("grid", [1, 2, 3, 4]), ("modes[*].hz", [5, 6]), ("grid[*][1]", [2, 4])],
)
def test_a_json_list_is_a_vector(key, expected):
    text = '{"u": [1, "2.5"], "grid": [[1, 2], [3, 4]], "modes": [{"hz": 5}, {"hz": 6}]}'
    assert value(text, json=key).tolist() == expected


@pytest.mark.parametrize(("word", "codec"), [("表示", "cp932"), ("性能", "cp932"), ("許", "big5")])
def test_json_with_a_backslash_inside_a_character(word, codec):
    assert b"\\" in word.encode(codec)
    assert value(f'{{"note": "{word}", "drag": 2.0}}'.encode(codec), json="drag") == 2


def test_json_among_log_lines_is_not_parsed_from_the_start_for_each(monkeypatch):
    seen, decode = [], json.JSONDecoder.raw_decode
    monkeypatch.setattr(
        json.JSONDecoder,
        "raw_decode",
        lambda self, text: seen.append(len(text)) or decode(self, text),
    )
    result = json.dumps({"log": "x" * 5000, "loss": 2})
    assert value("{'loss': 0.1}\n" * 4000 + result, json="loss") == 2
    assert sum(seen) < 4000 * 2000


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "latin-1", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]
)
def test_encodings_and_line_ends(encoding, newline):
    data = "Résidu = 1.5 µm\nit\xa0=\xa07\n".replace("\n", newline).encode(encoding)
    assert value(data, after="Résidu =") == 1.5
    assert value(data, regex=r"^it\s=\s(\S+)$") == value(data) == 7
    assert value(f'{{"é":{newline}2}}'.encode(encoding), json="é") == 2


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_a_match_across_the_edge_of_a_window_is_read_whole(encoding):
    line, unit = "max_résidu = 9\nrésidu = 1234.5\nmax_résidu = 8\n", 1 + (encoding == "utf-16")
    for shift in range(0, len(line), 3):
        data = ("." * 99999 + "\n" + line + " " * (WINDOW // unit - shift)).encode(encoding)
        assert value(data, after="résidu") == 1234.5


def fortran(number, letter):
    mantissa, exponent = f"{number:.16E}".split("E")
    return mantissa + letter * (len(exponent) == 3) + exponent


@given(finite, st.sampled_from("EDdQ"), st.sampled_from(["", " ", "f=", "f: ", "x2 ", "("]))
def test_any_float_reads_back_exactly(number, letter, before):
    for text in (repr(number), f"{number:+.17g}", fortran(number, letter)):
        assert [n.value() for n in numerals(f"{before}{text} units")] == [number]


@given(st.lists(finite, min_size=1, max_size=5), st.sampled_from([" ", "\t", ", ", ";", ",", ""]))
def test_a_row_reads_back_exactly(row, separator):
    cells = [fortran(number, "E") for number in row]
    text = separator.join(cell if cell[0] == "-" else f"+{cell}" for cell in cells)
    assert [n.value() for n in numerals(text)] == row


@given(st.integers(-(10**9), 10**9), st.text("0123456789", min_size=1, max_size=6))
def test_a_decimal_comma_is_refused_or_read_whole(whole, decimals):
    [numeral] = numerals(f"f = {whole},{decimals} m")
    with pytest.raises(EvaluationError, match="comma"):
        numeral.value()
    [numeral] = numerals(f"f = {whole},{decimals} m", ",")
    assert numeral.value() == float(f"{whole}.{decimals}")


@given(st.text("0123456789.,+-eED *nafx^_\u0663\u00b2", max_size=20))
def test_any_text_gives_numbers_in_order_or_reasons(text):
    found = list(numerals(text))
    edges = [edge for numeral in found for edge in (numeral.start, numeral.end)]
    assert edges == sorted(edges)
    for numeral in found:
        if isinstance(numeral.reading, float) and re.fullmatch(r"[-+]?[\d.]+", numeral.text):
            assert numeral.reading == float(numeral.text)


@pytest.mark.parametrize(
    ("how", "message"),
    [
        ({"after": "a", "regex": "b"}, "both after and regex"),
        ({"after": " "}, "Give some text"),
        ({"regex": "("}, "not valid"),
        ({"file": "/tmp/out"}, "outside"),
        ({"file": "a/../../out"}, "outside"),
        ({"decimal": ";"}, "decimal"),
    ],
)
def test_a_bad_output_is_refused(how, message):
    with pytest.raises(InputError, match=message):
        Output(**how)
