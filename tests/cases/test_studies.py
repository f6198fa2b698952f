"""Cases in a study file: their table, data by case, and what check, show and the report say."""

import base64
import json
import re

import numpy as np
import pytest
from everyday import command
from studies import write

import paropt
from paropt.display import summary
from paropt.report import render
from paropt.study import read_study
from paropt.study.case_table import read_case_table

RUN = '[run]\nseed = 1\nwidth = 4\nbackend = "serial"\n'
BEAM = """\
[objective]
command = ["awk", '{ print "mass", $1, "\\nsag"; print 1, 1 / $1; print 2, $2 / $1 }', "in.dat"]
templates = ["in.dat"]
output = "mass.snow"
outputs.mass = { after = "mass" }
outputs.u = { table = "sag", column = 2 }
[cases]
snow = { load = 2 }
"<b>wind" = { load = -6 }
[variables]
h = { choices = [1, 2, 3, 4] }
[formulas]
peak = "max(abs(u))"
v = "u"
twice = "2 * u"
average = "mean(u)"
force = "10 * case.load / 10"
[constraints]
v = [-2, 2]
u.snow = { high = 1.5 }
peak = { high = 3 }
twice = { high = 9 }
average = { high = 9 }
"""
DECAY = """\
cases = "conditions.csv"
[objective]
python = "model.py:decay"
[variables]
a = [0, 5]
k = [0, 2]
[formulas]
half = "y / 2"
[fit.y]
data = "data.csv"
at = "t"
"""
MODEL = """
import numpy as np
def decay(p, case={"heat": 1}):
    t = np.linspace(0, 2, 5)
    return {"t": t, "y": p["a"] * np.exp(-p["k"] * case["heat"] * t)}
"""
HEATS = {"cold": 1, "hot": 2.5}
ROWS = [
    (name, heat, t, 3 * np.exp(-0.4 * heat * t))
    for t in (0, 0.5, 2)
    for name, heat in HEATS.items()
]
DATA = "run,heat,t,y\n" + "".join(",".join(map(str, row)) + "\n" for row in ROWS)


def beam(folder, study=BEAM):
    return write(folder, study_toml=study + RUN, in_dat="{{h}} {{force}}\n")


def decay(folder, keys, study=DECAY, data=DATA, conditions="name,heat\ncold,1\nhot,2.5\n"):
    files = {"model_py": MODEL, "data_csv": data, "conditions_csv": conditions}
    return write(folder, study_toml=f"{study}{keys}\n{RUN}", **files)


def fits(path):
    with read_study(path).opened() as arguments:
        return arguments["fits"]


def charts(page):
    return [base64.b64decode(svg).decode() for svg in re.findall(r'base64,([^"]*)"', page)]


def test_the_summary_and_the_report_name_the_case_that_governs_each_limit(tmp_path):
    answer = json.loads(command("run", beam(tmp_path), "--json").out)
    assert answer["params"] == {"h": 3} and answer["cases"] == ["snow", "<b>wind"]
    governing = {name: limit.get("case") for name, limit in answer["constraints"].items()}
    wind = "<b>wind"
    assert governing == {
        "u.snow": "snow",
        "v": wind,
        "peak": wind,
        "twice": "snow",
        "average": None,
    }
    run_dir = tmp_path / "runs" / "study"
    assert re.search(r"v\[1\] +<b>wind +-2 ", summary(paropt.load(run_dir)))
    page = render(run_dir, run_dir)
    assert "&lt;b&gt;wind" in page and wind not in page + "".join(charts(page))
    header = command("export", run_dir).out.partition("\n")[0].split(",")
    assert {"mass.snow", "u.<b>wind[1]", "peak"} <= set(header) and "mass[0]" not in header


def test_check_shows_each_case_and_names_one_that_fails(tmp_path, monkeypatch):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    done = command("check", beam(tmp_path))
    assert done.code == 0 and "Warning" not in done.err
    assert re.search(r"Case snow: case.load = 2\n  Wrote in.dat\n +1: \d 2.0\n", done.out)
    assert re.search(r"Case <b>wind: case.load = -6\n  Wrote in.dat\n +1: \d -6.0\n", done.out)
    done = command("check", beam(tmp_path, BEAM.replace("{ print", "{ if ($2 < 0) exit 3; print")))
    assert done.code == 1 and "case.load = -6  FAILED: awk" in done.out
    assert "In the case '<b>wind': awk" in done.err


@pytest.mark.parametrize(
    ("script", "output", "is_told"),
    [
        ("echo sag; echo 1 {{x}}", '{ table = "sag", column = 2, row = 1 }', True),
        ("echo sag {{x}} > out", '{ file = "out", after = "sag" }', True),
        ("test $0 = 1 || echo sag {{x}}; echo done $0", '{ after = "sag" }', False),
    ],
)
def test_check_says_that_several_steps_give_an_output(tmp_path, script, output, is_told):
    steps = [["sh", "-c", script.replace("{{x}}", "{{x}}$0"), str(load)] for load in (1, 2)]
    study = (
        f"[objective]\nsteps = {json.dumps(steps)}\noutputs.u = {output}\n[variables]\nx = [0, 1]\n"
    )
    done = command("check", write(tmp_path, study_toml=study + RUN), "--start-only")
    assert done.code == 0 and "paropt.steps" not in done.out
    assert bool(re.search(r"Several steps \(1, 2\).*\[cases\]", done.err)) == is_told


def test_init_makes_cases_of_their_placeholders(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert command("init", "--command", "echo {{x}} {{case.speed}}").code == 0
    study = read_study(".")
    assert list(study.space().names) == ["x"]
    assert study.tables.cases == {"first": {"speed": 1.0}, "second": {"speed": 2.0}}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("keys", "study", "a"),
    [
        ('by = "run"', DECAY, 3),
        ('by = "heat"', DECAY, 3),
        ('by = 2\ncolumn = "y"', DECAY.replace("fit.y", "fit.half"), 6),
    ],
)
def test_a_calibration_at_several_conditions(tmp_path, keys, study, a):
    path = decay(tmp_path, keys, study.replace("[0, 5]", "[0, 9]"))
    result = read_study(path).run(run_dir=tmp_path / "run", max_evals=600, target=1e-12)
    assert result.params == pytest.approx({"a": a, "k": 0.4}, abs=1e-4)
    assert len(result.residuals) == len(ROWS)
    assert paropt.load(tmp_path / "run").fun == result.fun


def test_the_report_draws_a_curve_for_each_case(tmp_path):
    read_study(decay(tmp_path, 'by = "run"')).run(run_dir=tmp_path / "run", max_evals=16)
    page = render(tmp_path / "run", tmp_path)
    legend = re.findall(r'color:(#\w+)">■</b> (\w+)', page)
    assert [case for _, case in legend] == list(HEATS)
    assert all(f"stroke: {colour}; stroke-width: 1.2" in charts(page)[0] for colour, _ in legend)


def test_each_case_may_have_its_own_table_of_data(tmp_path):
    tables = "rows = 'heat < 2'\n[fit.y.hot]\ndata = 'data.csv'\nat = 't'\nrows = \"run == 'hot'\""
    cold, hot = fits(decay(tmp_path, tables, DECAY.replace("fit.y", "fit.y.cold")))
    assert (cold.output, cold.at, hot.output, hot.at) == ("y.cold", "t.cold", "y.hot", "t.hot")
    assert hot.measured.tolist() == [row[3] for row in ROWS[1::2]]


PLAIN = DECAY.partition("\n")[2]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("rows", "kept"),
    [
        ("heat == 2.5", [1, 3, 5]),
        ("0 < t <= 2 and run != 'hot'", [2, 4]),
        ("not (t or heat > 1)", [0]),
    ],
)
def test_rows_keeps_those_for_which_a_formula_holds(tmp_path, rows, kept):
    [fit] = fits(
        decay(tmp_path, f'rows = "{rows}"', PLAIN, DATA + "hot,9,-1,overload\n" * (len(kept) > 1))
    )
    assert fit.measured.tolist() == [ROWS[i][3] for i in kept]


@pytest.mark.parametrize(
    ("keys", "files", "message"),
    [
        (
            'by = "heat"',
            {"data": DATA + "warm,1.7,1,2\n"},
            "line 8: 'heat' is '1.7', which belongs to no case",
        ),
        ('by = "run"', {"data": DATA.replace("hot", "hott")}, "Did you mean 'hot'"),
        ('by = "run"\nrows = "heat < 2"', {}, "The case 'hot' has no data in data.csv"),
        (
            'by = "heat"',
            {"conditions": "name,heat\ncold,1\nhot,1\n"},
            "fits the cases 'cold', 'hot'",
        ),
        (
            'by = "heat"',
            {"conditions": "name,heat\ncold,1\nhot,\n"},
            "'heat' is missing from the case 'hot'",
        ),
        ('by = "run"', {"conditions": "name,heat\ncold,1\ncold,2\n"}, "line 3.*a name of its own"),
        ('by = "run"', {"conditions": "cold,1\nhot,2.5\n"}, "has no header"),
        (
            'by = "run"',
            {"study": DECAY.replace("conditions", "condition")},
            "Did you mean 'conditions.csv'",
        ),
        ('by = "run"', {"study": PLAIN}, "the study has no cases"),
        ('by = "run"', {"study": DECAY.replace("\nk =", "\ncase =")}, "variable 'case' clashes"),
        ('by = "run"\nrows = "time > 0"', {}, "no column 'time'"),
        ('by = "run"\nrows = "t + 5"', {}, "no condition on a row"),
        ('by = "run"\nrows = "t > 5"', {}, "holds for no row"),
    ],
)
def test_bad_input_is_refused_before_the_run(tmp_path, keys, files, message):
    done = command("run", decay(tmp_path, keys, **files))
    assert done.code == 2 and re.search(message, done.err) and not (tmp_path / "runs").exists()


@pytest.mark.parametrize(
    ("text", "cases"),
    [
        ("name,n,v (m/s)\na,3,1.0\nb,4,2e3\n", {"a": {"n": 3, "v": 1.0}, "b": {"n": 4, "v": 2e3}}),
        (
            "Loads;;\n\nname;v;mesh\n-;m/s;\nhigh wind;0,5;a b.msh\n",
            {"high wind": {"v": 0.5, "mesh": "a b.msh"}},
        ),
        ("```\n,name,v\n,a,1\n,b,2\n```\n", {"a": {"v": 1}, "b": {"v": 2}}),
        ("name\tfile\na\tnone\nb\t\n", {"a": {"file": "none"}, "b": {}}),
        (
            "T,id\n280,007\n300.5,12\n",
            {"280": {"T": 280, "id": "007"}, "300.5": {"T": 300.5, "id": "12"}},
        ),
        ("site\nOslo\nLe Mans\nRome\n", {n: {"site": n} for n in ("Oslo", "Le Mans", "Rome")}),
    ],
)
def test_a_table_of_cases_is_read_as_it_was_saved(tmp_path, text, cases):
    (tmp_path / "cases.csv").write_text(text)
    assert repr(read_case_table(tmp_path / "cases.csv")) == repr(cases)


@pytest.mark.parametrize(
    ("last", "doubt"), [("Total,3", "the last row, 'Total'"), ("c,#DIV/0!", "line 4: 'v' is '#DIV")]
)
def test_a_doubtful_case_gets_a_warning(tmp_path, last, doubt):
    (tmp_path / "cases.csv").write_text(f"name,v\na,1\nb,2\n{last}\n")
    with pytest.warns(paropt.ParoptWarning, match=doubt):
        assert len(read_case_table(tmp_path / "cases.csv")) == 3


def small_study(folder, tables, data=""):
    (folder / "data.csv").write_text(data)
    (folder / "line.py").write_text(
        "def f(p, case):\n"
        "    return {'t': [0, 2], 'y': [0, 2 * p['a'] * case['T']], 'end': p['a'] * case['T']}\n"
    )
    (folder / "study.toml").write_text(
        "[variables]\na = { choices = [1, 2, 3] }\n"
        "[cases]\nlow = { T = 1, t = 5 }\nhigh = { T = 2, t = 6 }\n"
        f'{RUN}[objective]\npython = "line.py:f"\n{tables}'
    )
    return command("run", str(folder / "study.toml"))


FIT_END = '[fit.end]\ndata = "data.csv"\n'


@pytest.mark.parametrize(
    ("tables", "data", "fun"),
    [
        ('[fit.y]\ndata = "data.csv"\nby = "T"\nat = "t"', "T (K),t,y\n1,2,4\n2,1,4\n2,2,8\n", 0),
        (FIT_END + 'by = "name"', "name,end\nlow,1\nhigh,4\nlow,3\n", 2),  # measured twice
        ('output = "end.low"\n[constraints]\nend.high = { low = 3 }', "", 2),
    ],
)
def test_names_and_rows_that_could_be_misread(tmp_path, tables, data, fun):
    small_study(tmp_path, tables, data)
    result = paropt.load(tmp_path / "runs/study")
    assert (result.params, result.fun) == ({"a": 2}, fun)
    assert "<html" in render(tmp_path / "runs/study", tmp_path)


@pytest.mark.parametrize(
    ("tables", "data", "message"),
    [
        (FIT_END, "name,end\nhigh,4\nlow,2\n", "in another order"),
        (FIT_END + 'by = "name"', "name,end\nhigh,4\n,4\nlow,2\n", "must name its case"),
        ("[constraints]\nend = { low = 0 }\nend.low = { low = 1 }", "", "put it in quotes"),
    ],
)
def test_the_message_names_the_fix(tmp_path, tables, data, message):
    assert message in small_study(tmp_path, tables, data).err
