"""Reading a study file, which runs none of the user's code."""

import pytest
from studies import STUDY, write

from paropt import Choice, InputError, Integer, Real
from paropt.study import read_study

COMMAND = STUDY.replace('python = "model.py:loss"', 'command = "cat in.dat"')

DESIGN = COMMAND.replace("[variables]", "output = 'f'\noutputs = { f = {}, g = {} }\n[variables]")
FIT = DESIGN.replace("output = 'f'\n", "") + "[fit.f]\ndata = 'study.toml'\n"


def changed(old, new, text=STUDY):
    assert old in text
    return text.replace(old, new)


def with_key(line, text=STUDY):
    return changed("[objective]\n", f"[objective]\n{line}\n", text)


def read(tmp_path, text):
    path = tmp_path / "study.toml"
    path.write_bytes(text if isinstance(text, bytes) else text.encode())
    return read_study(path)


def test_every_form_of_variable(tmp_path):
    lines = """\
a = [0, 2.5]
"Ø b" = { low = 1e3, high = 1e5, log = true, start = 1e4 }
n = { low = 1, high = 8, integer = true }
fixed = 2.5
count = 3
wall = { low = 1, high = 6, step = 0.5 }
bolts = { low = 4, high = 9, step = 2, integer = true }
size = { choices = [12, 8, 10.5], start = 12 }
metal = { choices = { steel = { E = 210e9 }, brass = { E = 1e11 } }, start = "brass" }
finish = ["raw", "painted"]
mode = "quick"
"""
    space = read(tmp_path, changed("x = [0, 1]\n", lines)).space()
    assert space.variables == {
        "a": Real(0, 2.5),
        "Ø b": Real(1e3, 1e5, log=True),
        "n": Integer(1, 8),
        "fixed": Real(2.5, 2.5),
        "count": Integer(3, 3),
        "wall": Real(1, 6, step=0.5),
        "bolts": Choice([4, 6, 8]),
        "size": Choice([8, 10.5, 12]),
        "metal": Choice({"steel": {"E": 210e9}, "brass": {"E": 1e11}}),
        "finish": Choice(["raw", "painted"]),
        "mode": Choice(["quick"]),
    }
    assert space.start == {"Ø b": 1e4, "size": 12, "metal": 1}


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8-sig", "cp1252", "utf-16", "utf-16-le", "utf-32"])
def test_however_it_was_saved(tmp_path, encoding, newline):
    saved = f"# Étude, 5 µm\n{STUDY}".replace("\n", f"  {newline}").encode(encoding)
    assert read(tmp_path, saved).tables == read(tmp_path, STUDY).tables


def test_a_windows_path_in_single_quotes_is_the_same_path(tmp_path):
    study = read(tmp_path, with_key(r"files = ['models\new.lib']", COMMAND))
    assert study.tables.objective.files == ["models/new.lib"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (changed("max_evals", "max_eval"), r"\[run\].*'max_eval'.*Did you mean 'max_evals'"),
        (changed("[variables]", "[variable]"), r"Did you mean 'variables'\?$"),
        (changed("[0, 1]", "{ low = 0, hihg = 1 }"), r"\[variables\] x.*Did you mean 'high'\?$"),
        (changed("[0, 1]", "{ low = 0 }"), r"\[variables\] x: high is missing"),
        (STUDY + "timeout = 3", r"Move it under \[objective\]"),
        (with_key("outputs.f = { afer = 'f' }", COMMAND), r"outputs\.f.*Did you mean 'after'"),
        (STUDY + "[solver]\nname = 'cmase'", "Did you mean 'cmaes'"),
        (STUDY + "[solver]\nname = 'dqmp'\nradios = 1", "Did you mean 'radius'"),
        (changed('"serial"', '"proceses"'), "Did you mean 'processes'"),
        (changed("= 6", "= 6.5"), "max_evals is 6.5. Give a whole number"),
        (changed("= 6", "= true"), "max_evals is True"),
        (changed("= 6", '= "1.000"'), "without quotes"),
        (changed("= 6", "= 0"), "max_evals is 0"),
        (changed("= 6", "= 2,000"), "line 8.*no separators"),
        (changed("[0, 1]", "[0,1, 2,0]"), r"\[variables\] x is.*decimal points"),
        (changed("[0, 1]", "[.5, 1]"), "line 5.*a digit on each side"),
        (changed("[0, 1]", "(0, 1)"), "line 5.*square brackets"),
        (changed("[0, 1]", "[1, 0]"), "'x'.*reversed"),
        (changed("[0, 1]", "{ low = 0, high = 1, log = true }"), "'x'.*log scale"),
        (changed("[0, 1]", "{ low = 0, high = 1, start = 2 }"), "'x'.*outside"),
        (changed("x = [0, 1]", ""), r"\[variables\] is empty"),
        (changed("x =", "épaisseur ="), 'line 5.*in "quotes"'),
        (changed("x = ", "x\xa0= "), "line 5.*no-break space"),
        (changed('"serial"', "\u201cserial\u201d"), "line 10.*curly quotes"),
        (changed('"serial"', "serial"), 'line 10.*Put text in "quotes"'),
        (STUDY + "seed = 2\n", "line 11.*Give it once"),
        (with_key("maximize = True"), "line 2.*lower case"),
        (changed("model.py", r"C:\Users\me\model.py"), "line 2.*forward slashes"),
        (changed("model.py", r"models\test.py"), r"\[objective\] python.*forward slashes"),
        (with_key(r'files = ["lib\new"]', COMMAND), r"\[objective\] files.*forward slashes"),
        (with_key(r'outputs.f.regex = "\bf=(.*)"', COMMAND), "regex.*single quotes"),
        (changed("model", "modèle").encode("cp1252"), "line 2.*Save the file as UTF-8"),
        (changed(":loss", ""), "as in .model.py:loss"),
        (with_key('command = "x"'), "Give one of python"),
        (with_key('templates = ["x"]'), "'templates' goes with command"),
        (with_key("outputs = { f = {}, g = {} }", COMMAND), "Name the output to optimize"),
        (with_key("outputs.error = {}\noutput = 'eror'", COMMAND), "Did you mean 'error'"),
        (with_key('steps = ["a"]', COMMAND), "Give one of python"),
        (changed("command =", "steps =", COMMAND), r"\[objective\] steps is.*list of commands"),
        (with_key("fail_if = [3]", COMMAND), r"\[objective\] fail_if is.*list of texts"),
        (with_key("outputs.f.row = 0", COMMAND), r"outputs\.f\.row is 0. Give 1 for the first"),
        (with_key("outputs.f.column = 1.5", COMMAND), r"outputs\.f\.column is 1.5"),
        (with_key("memory = 2"), r'\[objective\] memory is 2. .*"2 GB"'),
        (with_key("output = []"), r"\[objective\] output is \[\]"),
        (with_key("output = { a = 'min', b = 'big' }"), "'b' is 'big'. Give 'min' or 'max'"),
        (with_key("output = { a = 'min' }\nmaximize = true"), "maximize has no use"),
        (with_key("least_squares = true\nmaximize = true"), "do not maximize"),
        (with_key("constraints = { g = [0, 1] }"), r"a table of its own: \[constraints\]"),
        (with_key("asynchronous = true"), r"Move it under \[run\]"),
        (STUDY + "stall = 0", r"\[run\] stall is 0"),
        (changed("[0, 1]", '["0", "1"]'), r"x\.low is '0'.*without quotes"),
        (changed("[0, 1]", "[1, 2, 5]"), r"\[variables\] x is.*choices = \[1, 2, 5\]"),
        (changed("[0, 1]", "{ choices = [{ E = 1 }] }"), r"x\.choices is.*table of names"),
        (changed("[0, 1]", "{ choices = [1, 2], low = 0 }"), "'low' does not go with choices"),
        (changed("[0, 1]", "{ choices = ['aa', 'b'], start = 'a' }"), "'x'.*Did you mean 'aa'"),
        (changed("[0, 1]", "{ low = 0, high = 1, step = 2 }"), "'x'.*step"),
        (changed("[0, 1]", "{ low = 0, high = 4, step = 0.5, integer = true }"), "whole numbers"),
        (STUDY + "[formulas]\ny = 'x ^ 2'", r"formula y.*Write \*\*"),
        (STUDY + "[formulas]\ny = ['x']", r"\[formulas\] y is.*in quotes"),
        (STUDY + "[formulas]\ny = 'z'\nz = 'y'", "circle"),
        (DESIGN + "[formulas]\ng = 'x'", r"\[formulas\] g has the name of an output"),
        (DESIGN + "[formulas]\ny = 'xx'", r"\[formulas\] y uses 'xx'.*Did you mean 'x'"),
        (DESIGN + "[constraints]\ngg = [0, 1]", r"\[constraints\] limits 'gg'.*Did you mean 'g'"),
        (DESIGN + "[constraints]\nx = [0, 1]", "'x', which is a variable.*Change its bounds"),
        (COMMAND + "[constraints]\ng = [0, 1]", r"Say under \[objective.outputs\]"),
        (STUDY + "[constraints]\ng = '< 5'", r"\[constraints\] g is '< 5'.*{ high = 2.5 }"),
        (STUDY + "[constraints]\ng = { max = 5 }", r"\[constraints\] g.*Did you mean 'high'"),
        (STUDY + "[constraints]\ng = { equal = 1, low = 0 }", "low, high or both; or else equal"),
        (STUDY + "[constraints]\ng = [2, 1]", "'g'.*reversed"),
        (STUDY + "[fit]\ndata = 'a.csv'", r"Write \[fit.NAME\]"),
        (STUDY + "[fit.f]\ndata = 'stduy.toml'", r"\[fit.f\] data.*Did you mean 'study.toml'"),
        (with_key("output = 'f'", FIT), "Remove output"),
        (changed("fit.f", "fit.ff", FIT), r"\[fit.ff\] fits 'ff'.*Did you mean 'f'"),
        (FIT + "at = 'time'", r"\[fit.f\] at.output names 'time'"),
        (FIT + "at = { output = 'g', colum = 1 }", r"\[fit\] f.at.*Did you mean 'column'"),
        (FIT + "sigma = 0", r"\[fit\] f.sigma is 0. Give a number above 0"),
        (FIT + "sigma = { a = { s = 1 } }", r"f.sigma: Give a number above 0, a column's"),
        ("", r"\[objective\] is missing"),
    ],
    ids=lambda value: "" if len(value) > 70 else None,
)
def test_a_slip_is_named_with_its_fix(tmp_path, text, message):
    with pytest.raises(InputError, match=rf"study\.toml.*{message}"):
        read(tmp_path, text)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (lambda: STUDY + "x = [0, 1]\n" * 400_000, "larger than the limit of 4 MB"),
        (lambda: STUDY + "a = " + "[" * 5000 + "]" * 5000, "line 11.*nested 16 deep"),
        (lambda: STUDY + "a = " + "{ a = " * 5000 + "1" + "}" * 5000, "line 11.*nested 16 deep"),
        (lambda: STUDY + "'a'." * 50_000 + "a = 1", "line 11.*nested 16 deep"),
        (
            lambda: changed("x = [0, 1]", "".join(f"x{i}=1\n" for i in range(10_001))),
            "10,001 variables, and the limit is 10,000",
        ),
        (lambda: changed("= 6", "= " + "9" * 5000), "too long"),
        (lambda: changed("[0, 1]", f"[0, {'9' * 400}]"), r"\[variables\] x"),
    ],
)
def test_a_file_past_the_limits_is_refused(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, text())


def test_brackets_and_dots_in_text_are_no_nesting(tmp_path):
    many = "[{." * 20
    keys = f"# {many}\nenv.a = '{many}'\nenv.b = \"\\\"{many}\"\nenv.c = '''\n'{many}'''"
    env = read(tmp_path, with_key(keys, COMMAND)).tables.objective.env
    assert env == {"a": many, "b": f'"{many}', "c": f"'{many}"}


def test_reading_imports_nothing(tmp_path):
    text = with_key('setup = "model.py:f"') + "[formulas]\ny = '1 / 0'"
    write(tmp_path, study_toml=text, model_py="raise SystemExit")
    assert read_study(tmp_path).default_run_dir == tmp_path / "runs" / "study"


def test_it_names_the_files_that_must_travel(tmp_path):
    text = with_key('setup = "../lib/start.py:f"') + "[fit.f]\ndata = '../data.csv'"
    (tmp_path / "data.csv").touch()
    named = read_study(write(tmp_path / "study", study_toml=text)).named_paths()
    assert sorted(named) == ["*.py", "../data.csv", "../lib/*.py"]


def test_flags_override_the_file(tmp_path):
    text = changed('backend = "serial"', 'address = "head:6379"').replace("= 6\n", "= 1e3\n")
    study = read(tmp_path, text + "[solver]\nname = 'dqmp'\npopulation = 7")
    run = study.with_flags(seed=0, width=None, backend="serial").tables.run
    assert (run.seed, run.max_evals, run.backend, run.address) == (0, 1000, "serial", None)
    assert study.with_flags("dqmp").tables.solver.model_extra == {"population": 7}
    assert study.with_flags("cmaes").tables.solver.model_extra == {}
    with pytest.raises(InputError, match="--max-evals 0 cannot be used"):
        study.with_flags(max_evals=0)
    with pytest.raises(InputError, match="for the backend 'ray'"):
        study.with_flags(address="head:6379", backend="serial")
