import math

import numpy as np
import pytest
from everyday import bowl, command, nasty_run, run, scatter

import paropt
from paropt.goal.arguments import read_goal
from paropt.solvers.registry import as_solver
from paropt.space.bounds import read_space
from paropt.warm import warm_started

BOUNDS = {"Länge": (-1, 2000), "n": paropt.Integer(0, 9)}
CLEAN = "Länge,n,fun\n1234.5,1,3\n-0.25,2,1.5\n0.125,3,\n7,4,9\n"
EXPECTED = [[-0.25, 2], [1234.5, 1], [0.125, 3]]
GERMAN = CLEAN.replace(",", ";").replace(".", ",")


def warm(source, bounds=BOUNDS, x0=None, solver=scatter, **goal):
    space = read_space(bounds, x0)
    return warm_started(as_solver(solver), source, space, read_goal(space, **goal)[0])


def first_batch(source, bounds=BOUNDS, x0=None, width=2, **options):
    space = read_space(bounds, x0)
    search = warm(source, bounds, x0, **options).search(space.problem(width, False), None)
    return space.to_user(next(search).points).tolist()


@pytest.fixture
def sheet(tmp_path):
    def save(text, encoding="utf-8"):
        (tmp_path / "points.csv").write_bytes(text.encode(encoding))
        return tmp_path / "points.csv"

    return save


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize(
    "text",
    [
        CLEAN,
        GERMAN,
        CLEAN.replace(",", "\t").replace("\n", "\r"),
        CLEAN.replace(",", " , ").upper(),
        "# " + CLEAN + "Länge,n,fun\n# a note\n5,5,#DIV/0!\n",
        'sep=;\r\n"Trials" of n, so far;;\r\nn;;\r\n;;\r\n' + GERMAN.replace("\n", ";\r\n;;\r\n"),
        'note,N,Value,länge\n"a\nb",1,3,"1,234.5"\n,2,"1,5",\u22122.5E-1\n,3.0,,.125\n,4,9,7',
        CLEAN.replace("Länge,n,fun", "Länge (mm),n [-],fun in kg"),
        CLEAN.replace("fun\n", "fun\nmm,-,kg\n"),
        CLEAN.replace(",\n", ",-\n").replace(",", "   "),
        CLEAN.replace("\n", ",ok\n").replace("fun,ok", "fun,Status\n1,1,0,failed\n?,,,Timed out"),
        CLEAN.replace("\n", ",TRUE\n").replace("fun,TRUE", "fun,converged\n1,1,0,FALSE"),
        GERMAN.replace("1234", "1.234").replace(";9", ";1.500"),
    ],
)
def test_a_spreadsheets_file_reads_like_a_clean_one(sheet, text, encoding):
    text = text.replace("\u2212", "-") if encoding == "cp1252" else text
    assert first_batch(sheet(text, encoding)) == EXPECTED


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "empty"),
        ("1,2\n3,4\n", "no header"),
        ("Lange,n\n1,2\n", "no column for 'Länge'.*Did you mean 'Lange'"),
        ("Länge,n\n", "no point"),
        ("Länge,n,n\n1,2,3\n", "columns 2 and 3"),
        ("Länge,n\n1,2\n0,5,2\n", "line 3.*decimal commas"),
        ("Länge,n\n\n1,\n", "line 3: 'n' is ''"),
        ("Länge,n\n1_0,1\n", "no number"),
        ("Länge;n\n1.234;1\n", "could be 1.234 or 1234"),
        ('Länge,n\n"1,234",1\n', "could be 1.234 or 1234"),
        ('Länge,n,note\n1,2,"open\n3,4,\n', "line 2.*quotation"),
        ("Länge,n\n1,2.5\n", "line 2 has 'n' = 2.5, which is no integer"),
    ],
)
def test_what_cannot_be_read_is_refused(sheet, text, message):
    with pytest.raises(paropt.InputError, match=message):
        warm(sheet(text))


def test_one_column_and_names_that_differ_only_in_case(sheet):
    assert first_batch(sheet("a\n0,5\n0,125\n"), {"a": (0, 1)}) == [[0.5], [0.125]]
    assert first_batch(sheet("R,r\n1,0\n"), {"r": (0, 1), "R": (0, 1)}) == [[0, 1]]


def test_what_is_left_out_or_filled_in_is_said(sheet):
    with pytest.warns(paropt.ParoptWarning, match="1 of 5.*line 6 has 'Länge' = 3000"):
        assert first_batch(sheet(CLEAN + "3000,1,0\n")) == EXPECTED
    with pytest.warns(paropt.ParoptWarning, match="takes that from x0"):
        assert first_batch(sheet("n\n1\n"), x0={"Länge": 5, "n": 2}) == [[5, 1], [5, 2]]
    with pytest.warns(paropt.ParoptWarning, match="name it 'fun'"):
        assert len(first_batch(sheet(CLEAN.replace("fun", "sse")))) == 4


def test_a_status_that_is_not_known_is_named(sheet):
    with pytest.warns(paropt.ParoptWarning, match="'kaputt' under 'status'.*Write 'failed'"):
        assert first_batch(sheet("Länge,n,fun,status\n1,2,3,kaputt\n")) == [[1, 2]]


def test_ranking_by_an_output_and_for_maximize(sheet):
    path = sheet(CLEAN.replace("fun", "gain"))
    assert first_batch(path, maximize=True, output="gain") == [[7, 4], [1234.5, 1], [0.125, 3]]


def test_a_run_folder_and_its_export_give_the_same_best_points(tmp_path):
    result = nasty_run(tmp_path / "run")
    command("export", tmp_path / "run", "-o", tmp_path / "run.csv")
    best = result.history.x[np.argsort(result.history.fun)[:2]]
    from_folder = first_batch(tmp_path / "run", result.variables)
    assert from_folder == first_batch(tmp_path / "run.csv", result.variables)
    np.testing.assert_allclose(from_folder, best, rtol=1e-15)


def test_old_values_only_rank_and_the_solver_starts_at_the_best_new_one(sheet):
    starts = []

    def inner(problem, rng):
        starts.append((problem.x0.tolist(), problem.x0_given))
        yield problem.x0

    path = sheet("x0,fun\n0.9,-100\n0.4,5\n0.8,6\n")
    result = run(
        lambda x: math.nan if x[0] == 0.8 else bowl(x), [(0, 1)], solver=inner, warm_start=path
    )
    assert starts == [([0.4], True)]
    assert (result.nfev, result.fun) == (3, bowl([0.4]))


def test_a_resume_needs_the_same_earlier_points(sheet, tmp_path):
    def go(text, max_evals):
        folder = tmp_path / "run"
        return run(bowl, [(0, 1)], warm_start=sheet(text), run_dir=folder, max_evals=max_evals)

    go("x0\n0.5\n", 5)
    assert go("X0;\n0,5;\n", 9).nfev == 9
    with pytest.raises(paropt.InputError, match="warm start"):
        go("x0\n0.6\n", 9)
