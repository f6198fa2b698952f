import tracemalloc
from pathlib import Path
from textwrap import dedent

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from paropt import InputError, Output, ParoptWarning
from paropt.errors import EvaluationError
from paropt.simulation.outputs import scan
from paropt.simulation.outputs.reading import read
from paropt.simulation.outputs.tables import reader

pytestmark = pytest.mark.usefixtures("own_folders")

# As XFOIL 6.99, CalculiX 2.20, ngspice 39 and nec2c 1.3 print them, with fewer rows and columns.
EMPTY_POLAR = """
       XFOIL         Version 6.99

 Calculated polar for: NACA 2412

 1 1 Reynolds number fixed          Mach number fixed

 xtrf =   1.000 (top)        1.000 (bottom)
 Mach =   0.000     Re =     0.500 e 6     Ncrit =   9.000  9.000

   alpha    CL        CD       CDp       CM     Top Xtr  Bot Xtr
  ------ -------- --------- --------- -------- -------- --------
"""
POLAR = f"""{EMPTY_POLAR}\
   0.000   0.2334   0.00626   0.00100  -0.0515   0.7404   0.8624
 -12.000  -0.4684   0.00700   0.00150  -0.0550   0.5900   1.0000
"""
CALCULIX = """
 displacements (vx,vy,vz) for set NALL and time  0.5000000E+00

         1  4.000000E-01 -1.000000E+00  0.000000E+00
         2 -4.000000E-01 -2.000000E+00  0.000000E+00

 displacements (vx,vy,vz) for set NALL and time  0.1000000E+01

         1  8.477626E-01 -3.795126E+00 -7.778613E-17
         2 -9.522374E-01 -3.939575E+00  1.055424-116 L

 total mass for set EALL and time  0.1000000E+01

        4.196468E+03

 total mass moment of inertia (xx,yy,zz) for set EALL and time  0.1000000E+01

        8.340150E+08  2.123934E+08  3.497056E+03
"""
MODES = """
     E I G E N V A L U E   O U T P U T

 MODE NO    EIGENVALUE                       FREQUENCY
                                     REAL PART            IMAGINARY PART
                           (RAD/TIME)      (CYCLES/TIME     (RAD/TIME)

      1   0.6770787E+10   0.8228479E+05   0.1309603E+05   0.0000000E+00
      2   0.1473508E+11   0.1213881E+06   0.1931952E+05   0.0000000E+00
"""
SPICE = """No. of Data Rows : 4
                AC Analysis  Sun Dec 20 18:24:47  2026
----------------------------------------
Index   frequency       v(out)
----------------------------------------
0\t1.000000e+01\t9.960677e-01,\t-6.25848e-02\t
1\t2.000000e+01\t9.844541e-01,\t-1.23710e-01\t
\f
Index   frequency       v(out)
----------------------------------------
2\t3.000000e+01\t9.656885e-01,\t-1.82028e-01\t
3\t4.000000e+01\t9.405874e-01,\t-2.36395e-01\t

Total elapsed time (seconds) = 0.003
"""
STACKED = """
            Axial      Shear      Axial
 Element    force      force     stress
            (kN)       (kN)       (MPa)
 =======  =========  =========  =======
       1       10.5       -2.0     30.0
       2       11.5       -3.0     40.0
"""
NEC = """
   SEG  TAG    COORDINATES OF SEGM CENTER     SEGM    ------------- CURRENT (AMPS) -------------
   No:  No:       X         Y         Z      LENGTH     REAL      IMAGINARY    MAGN        PHASE
     1    1   -0.1935   -0.2349    0.0000   0.02349 -8.9983E-04  7.9828E-04  1.2029E-03  138.422

                             ---------- RADIATION PATTERNS -----------

 ---- ANGLES -----     ----- POWER GAINS -----       ---- POLARIZATION ----   ---- E(THETA) ----
  THETA      PHI       VERTC    HORIZ    TOTAL       AXIAL      TILT  SENSE   MAGNITUDE    PHASE
 DEGREES   DEGREES        DB       DB       DB       RATIO   DEGREES            VOLTS/M   DEGREES
   90.00      0.00   -999.99     8.13     8.13      0.0000    -90.00 LINEAR  0.0000E+00      0.00
   90.00     90.00   -999.99  -999.99  -999.99      0.0000      0.00         3.0191E-12     38.03
   90.00    180.00   -999.99   -21.52   -21.52      0.0000    -90.00 LEFT    4.6744E-24    -41.30
"""
NASTRAN = """\
1    BRACKET      MAY  3, 2020   PAGE    11
0                                SUBCASE 1
          D I S P L A C E M E N T   V E C T O R
 POINT ID.   TYPE          T1             T2
         7      G      1.000000E-03   0.0
         3      G      2.000000E-03  -1.500000E-03
1    BRACKET      MAY  3, 2020   PAGE    12
0                                SUBCASE 1
          D I S P L A C E M E N T   V E C T O R
 POINT ID.   TYPE          T1             T2
         5      G      3.000000E-03   2.500000E-03
"""


def reading(text, **how):
    Path("out").write_bytes(text if isinstance(text, bytes) else text.encode())
    return read(Output(file="out", **how), Path())


def value(text, **how):
    return np.asarray(reading(text, **how).value).tolist()


def short(case):
    return repr(case)[:40]


@pytest.mark.parametrize(
    ("text", "how", "expected"),
    [
        (POLAR, {"column": "CL", "row": -1}, -0.4684),
        (POLAR, {"column": "CD"}, [0.00626, 0.007]),
        (POLAR, {"column": "Bot Xtr", "table": "Calculated polar"}, [0.8624, 1]),
        (CALCULIX, {"table": "displacements", "column": 3}, [-3.795126, -3.939575]),
        (CALCULIX, {"table": "displacements", "column": "vx", "row": 1}, 0.8477626),
        (CALCULIX, {"table": "displacements", "column": -1, "row": 2}, 1.055424e-116),
        (CALCULIX, {"table": "total mass for", "row": 1}, 4196.468),
        (CALCULIX, {"row": 1}, [8.34015e8, 2.123934e8, 3497.056]),
        (MODES, {"table": "E I G E N V A L U E", "column": 4}, [13096.03, 19319.52]),
        (MODES, {"column": "EIGENVALUE", "row": 1}, 0.6770787e10),
        (SPICE, {"column": "frequency"}, [10, 20, 30, 40]),
        (SPICE, {"table": "v(out)", "column": 4, "row": 2}, -0.12371),
        (SPICE, {"table": "AC Analysis", "column": 1, "row": -3}, 1),
        (STACKED, {"column": "Shear force"}, [-2, -3]),
        (STACKED, {"column": "Axial force (kN)"}, [10.5, 11.5]),
        (STACKED, {"column": "stress"}, [30, 40]),
        (STACKED, {"column": "Element"}, [1, 2]),
        (NEC, {"table": "RADIATION", "column": "POWER GAINS TOTAL"}, [8.13, -999.99, -21.52]),
        (NEC, {"column": "E(THETA) PHASE"}, [0, 38.03, -41.3]),
        (NEC, {"table": "COORDINATES", "column": "REAL", "row": 1}, -8.9983e-4),
        ("mass\n 12.5 kg\n\nsag\n 3\n", {"table": "mass", "row": 1, "column": 1}, 12.5),
        (NASTRAN, {"table": "D I S P L", "column": "T1"}, [1e-3, 2e-3, 3e-3]),
        (NASTRAN, {"column": -1}, [0, -1.5e-3, 2.5e-3]),
    ],
    ids=short,
)
def test_what_real_programs_print(text, how, expected):
    assert value(text, **how) == expected


@pytest.mark.parametrize(
    "text",
    [
        "x y\n1 2.5\n2 -3.5\n",
        "x y\n1 2.5\n2 -3.5",
        "# x y\n1 2.5\n2 -3.5\n2 rows written\n",
        "#x\ty\n1\t2.5\n2\t-3.5\n",
        "x\tnote\ty\n1\t\t2.5\n2\ttwo words\t-3.5\n",
        "x\t\ty\n1\t\t2.5\n2\t\t-3.5\n",
        "x,y\n1,2.5\n2,-3.5\n",
        "x, y,\n1, 2.5,\n2, -3.5,\n",
        "x;y\ns;m\n1;2.5\n2;-3.5\n;\n",
        ',y\n0,"2.5"\n1,"-3.5"\n',
        '"a, b","y"\n"1, 2",2.5\n"it ""is""",-3.5\n',
        "when,state,y\n2020-01-01 12:00,ok,2.5\n2020-01-02 12:00,,-3.5\n",
        "x,note,y\n1,a; b,2.5\n2,c,-3.5\n",
        "x,y\na,2.5\n7,-3.5\n",
        "x y\n1 2.5\n2 -3.5\n\nrun finished ok\ntime 1.5 2.5\n\nsteps, 12\ntime, 3.5\n",
        "x y z\n1 ((2.5 0))\n2 ((-3.5 0))\n",
        "x,z,y\n1,NaN,2.5\n2,,-3.5\n",
        "Time (s) y (m/s)\n1 2.5\n2 -3.5\n",
        "x [s],y [m]\n1,2.5\n2,-3.5\n",
        "y against x\nx z y\n1 0 2.5\n2 0 -3.5\n",
        'VARIABLES = "x pos", "y"\n1 2.5\n2 -3.5\n',
        "| x | y |\n|---|---|\n| 1 | 2.5 |\n| 2 | -3.5 |\n",
        "+-+----+\n|x|   y|\n+=+====+\n|1| 2.5|\n+-+----+\n|2|-3.5|\n+-+----+\n",
        "x,y\n1,2.5\nb,-3.5\nTotal,-1\n",
        "x y\n********\n1 2.5\n2 -3.5\n********\n",
        "x y\n\n1 2.5\n\n2 -3.5\n",
        "x y\n1 2.5\nWARNING: step 2 was halved\n2 -3.5\n",
        "x y\n1 2.5 *\n2 -3.5\n",
        "x y\n1 2.5\n2 -3.5 <- best\nTotal -1.0\n",
        "part z y\nleft wing 1 2.5\ntail 2 -3.5\n",
        "part y\nwing 2.5\ntail -3.5\n",
        "     y\n0  2.5\n1 -3.5\n",
        "x y\n1 0.25D+01\n2 -.35d1\n",
        "x y\n1 0.25E 01\n2 -0.35E 01\n",
        "x y\n1.0-100 2.5\n1.0-100-3.5\n",
        "x y\n1.0E+002.5E+00\n2.0E+00-3.5E+00\n",
        "n y\n1 2.5\n2-3.5\n",
        "x y\n******2.5\n******-3.5\n",
        "y x\n   2.5   1.0\n  -3.51000.0\n",
        "y x\n   2.51000.0\n  -3.52000.0\n",
        "  y    n\n  2.512345\n -3.5   12\n",
        "    x    z    y\n  1.0  1.0  2.5\n  2.0      -3.5\n",
        "x y\n1 9\n2 9\n3 9\nx y\n1 2.5\n2 \u22123.5\n",
        "y\n2.5\n-3.5\n",
    ],
    ids=repr,
)
def test_layouts(text):
    assert value(text, column="y") == [2.5, -3.5]
    assert value(text, column="y", row=-1) == -3.5


@pytest.mark.parametrize(
    "text", ["x;y\n1,5;2,5\n2;-3,5\n", "x y\n1,5 2,5\n2 -3,5\n", 'x,y\n"1,5","2,5"\n2,"-3,5"\n',
             "x\ty\n1,5\t2,5\n2\t-3,5\n", "y\n2,5\n-3,5\n"],
)  # fmt: skip
def test_decimal_commas_are_read_on_request_and_else_refused(text):
    assert value(text, column=-1, decimal=",") == [2.5, -3.5]
    with pytest.raises(EvaluationError, match='decimal=","'):
        value(text, column=-1)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("T\n1 10\n2 20\nT\n1 11\n2 21\n", [11, 21]),
        ("T\n1.0 10\n3.0 20\nT\n5.0 30\n7.0 40\n", [30, 40]),
        ("T\n1 10\n2 20\n\fT\n1 11\n2 21\n", [11, 21]),
        ("T at 1 s\n1 10\n2 20\n\fT at 2 s\n3 30\n4 40\n", [30, 40]),
        ("T\n1 10\n2 20\nother\n3 30\n", [10, 20]),
        ("other\na b\n1 10\n2 20\n\fT\na b\n3 30\n", [30]),
        ("T\n1 10\n2 20\n\n9 90\n", [10, 20]),
        ("T\nload case 3 of 4\nsteps = 5\n\nnode 1\n1 10\n", [10]),
        ("T\na b\n.1 10\n.2 20\n.3 30\n\na b\n.4 40\n", [10, 20, 30, 40]),
        ("T\n1 10\n2 20\nT\n3 30\n", [10, 20, 30]),
        ("T\na b\n0.1 10\n0.2 20\n\f\na b\n0.3 30\n", [10, 20, 30]),
        ("T\na b\n0.1 10\n0.2 20\n\f0.3 30\n", [10, 20, 30]),
        ("T  Page 1\na b\n9 10\n4 20\n\nT  Page 2\na b\n6 30\n", [10, 20, 30]),
        ("T\na b\n.9 10\n.1 20\n.5 30\nT (continued)\na b\n.4 40\n", [10, 20, 30, 40]),
        ("T\nwing 10 1\ntail 20 2\n\nother\n1 30\n", [10, 20]),
    ],
    ids=repr,
)
def test_a_new_page_goes_on_and_a_new_print_replaces(text, expected):
    assert value(text, table="T", column=2) == expected


@pytest.mark.parametrize(
    ("text", "how", "message"),
    [
        ("", {}, "no table"),
        (EMPTY_POLAR, {}, "no table"),
        (f"1 2\n{EMPTY_POLAR}", {}, "under 'alpha .* has no rows"),
        (f"{EMPTY_POLAR}\nloads\n1 2\n", {"table": "polar"}, "under 'alpha .* has no rows"),
        (POLAR[:-20], {}, "row 2 .* 5 cells, and another has 7.* cut short"),
        (POLAR[:-3], {}, "cut short"),
        (POLAR, {"column": "cl"}, "Did you mean 'CL'"),
        (POLAR, {"column": 8}, "7 columns.* no column 8"),
        (POLAR, {"row": -3}, "2 rows, and no row -3"),
        (POLAR, {"table": "calculated polar"}, "no line has.*nearest line is 'Calculated"),
        (POLAR, {"table": "alpha", "column": None}, "Say which"),
        (STACKED, {"column": "force"}, "in doubt.* columns 2, 3"),
        (NEC, {"table": "COORDINATES", "column": "CENTER"}, "in doubt"),
        (SPICE, {"column": "v(out)"}, "in doubt.* columns 3, 4"),
        (SPICE.partition("2\t3.0")[0], {}, "cut short"),
        (SPICE.partition("9.656")[0], {}, "cut short"),
        ("a b c\n1 2\n3 4\n", {"column": "b"}, "in doubt"),
        ("a a\n1 2\n", {"column": "a"}, "in doubt"),
        (
            "        max stress     sag\n  1        2.0       3.0\n",
            {"column": "stress"},
            "in doubt",
        ),
        ("1 2\n", {"column": "b"}, "no header"),
        ('a,b,c\n1,"x\ny",2\n3,z,4\n', {}, "quoted cell"),
        ('a,b\n1,"x\ny"\n3,z\n', {"table": "a,b"}, "quoted cell"),
        ("a b c\n1 2", {}, "cut short"),
        ("n f\n1 diverged\n2 3\n", {"column": 2}, "row 1"),
        ("a,b,c\n1,2", {}, "cut short"),
        ("1 2\n3\n5 6\n", {}, "row 2 .* 1 cell"),
        ("1 2\n3 4 5\n", {}, "cut short"),
        ("1 1.5E+00\n2 1.5E+", {}, "cut short"),
        ("1 1.500E+00\n2 1.500E+0", {"column": 1}, "cut short"),
        ("1 2\n-", {}, "cut short"),
        ("1 2\n2 ****\n", {"column": 2}, "row 2 .*overflowed"),
        ("1 2\n*** ***\n3 4\n", {}, "row 2 .*overflowed"),
        ("mass\n\n ********\n\nsag\n 2.5\n", {"table": "mass"}, "overflowed"),
        ("1 2\n\nnext\nNaN NaN\n", {}, "not a finite"),
        ("1 2\n2 3\n3 failed\n4 5\n", {"column": 2}, "row 3"),
        ("a,b\n1,2\n2,\n", {"column": "b"}, "row 2 .* empty"),
        ("a,b\nx,2\ny,\nz,3\n", {"column": 2}, "row 2 .* empty"),
        ("a b\n1.25100.5 3\n", {"column": 1}, "not clearly one number"),
        ("T\n1 2\nT\n", {"table": "T"}, "no rows of numbers follow"),
        ("a b\n1 2\nstep 2\na b\n", {}, "cut short"),
        ("T\n.9 1\n.1 2\n.5 3\n\fT\n.4 4\n", {"table": "T"}, "in doubt"),
        (
            CALCULIX.replace("        4.196468E+03", "").replace("moment of inertia ", ""),
            {"table": "total mass for"},
            "has no rows",
        ),
    ],
    ids=short,
)
def test_a_table_in_doubt_fails_and_says_why(text, how, message):
    with pytest.raises(EvaluationError, match=message):
        value(text, **{"column": 1} | how)


def test_a_title_that_heads_different_tables_is_warned_of():
    with pytest.warns(ParoptWarning, match="moment of inertia.* not 'total mass for set"):
        assert value(CALCULIX, table="total mass", row=1, column=1) == 8.34015e8


def test_the_reading_shows_its_rows():
    text = "loads\n\n n  f\n" + "".join(f" {n}  {n}0\n" for n in range(1, 10))
    assert reading(text, table="loads", column="f").line == dedent("""\
        column 2 of 2, 9 rows
        loads
         n  f
         1  10
         2  20
         3  30
        ...
         7  70
         8  80
         9  90""")
    assert reading(text, row=-2, column=1).line == "column 1 of 2, row 8 of 9\n n  f\n 8  80"


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8-sig", "latin-1", "utf-16", "utf-16-be", "utf-32"])
def test_encodings_and_line_ends_across_chunks(encoding, newline, monkeypatch):
    monkeypatch.setattr(scan, "_CHUNK", 5)
    monkeypatch.setattr(reader, "_FIRST_REACH", 9)
    data = "durée µ\n1 2.5\n2 3.5\n3 4.5\n".replace("\n", newline).encode(encoding)
    assert value(data, column="µ") == value(data, table="durée", column=2) == [2.5, 3.5, 4.5]


def fortran(number):
    """As ES12.5 writes it: a minus sign touches the column before."""
    mantissa, exponent = f"{number:.5E}".split("E")
    return f"{mantissa}{'E' * (len(exponent) == 3)}{exponent}".rjust(12)


numbers = st.floats(-1e300, 1e300).map(lambda number: float(f"{number:.5E}"))
STYLES = [(fortran, ""), (fortran, " "), *((repr, between) for between in " ,;\t")]


@given(st.lists(st.tuples(numbers, numbers), min_size=1, max_size=12), st.sampled_from(STYLES),
       st.integers(2, 6), st.integers(1, 2), st.integers(1, 400))  # fmt: skip
def test_any_paged_table_reads_back_wherever_the_walk_starts(rows, style, page, prints, reach):
    write, between = style
    text = ""
    for index, row in enumerate(rows):
        text += f"\fRESULTS\n{(between or ' ').join('nab')}\n" * (index % page == 0)
        text += between.join([str(index), *map(write, row)]) + "\n"
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(reader, "_FIRST_REACH", reach)
        assert value(text * prints, column="a") == [a for a, _ in rows]
        assert value(text * prints, table="RESULTS", column=3, row=1) == rows[0][1]


@given(st.lists(st.tuples(numbers, numbers), min_size=2, max_size=4), st.data())
def test_a_file_that_ends_within_a_row_never_gives_a_wrong_number(rows, data):
    text = "".join(f"{fortran(a)} {fortran(b)}\n" for a, b in rows)
    with pytest.raises(EvaluationError):
        value(text[: -data.draw(st.integers(2, 24))], column=2)


@given(st.text("012.,;-+E* \t\n\f|\"aT#", max_size=40), st.sampled_from([None, 1, -1, "a"]),
       st.sampled_from([None, "T"]), st.sampled_from(".,"))  # fmt: skip
@pytest.mark.filterwarnings("ignore::paropt.ParoptWarning")
def test_any_text_gives_finite_numbers_or_a_reason(text, column, table, decimal):
    try:
        found = value(text, column=column, table=table, row=None if column else 1, decimal=decimal)
    except EvaluationError as error:
        found = len(str(error)) or np.nan
    assert np.isfinite(found).all()


def test_a_long_table_needs_little_memory():
    Path("out").write_text("n f\n" + "".join(f"{n:60d} {n + 0.5:60.1f}\n" for n in range(30_000)))
    tracemalloc.start()
    try:
        assert read(Output(file="out", column="f", row=-2), Path()).value == 29_998.5
        assert tracemalloc.get_traced_memory()[1] < Path("out").stat().st_size * 0.75
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    ("how", "message"),
    [
        ({"row": 0}, "1 is the first"),
        ({"row": 1.5}, "whole number"),
        ({"column": True}, "a name in the header"),
        ({"column": " "}, "a name in the header"),
        ({"table": ""}, "Give some text"),
        ({"table": "a\nb"}, "one line"),
        ({"after": "a", "column": 1}, "both after and column"),
    ],
)
def test_a_bad_table_output_is_refused(how, message):
    with pytest.raises(InputError, match=message):
        Output(**how)
