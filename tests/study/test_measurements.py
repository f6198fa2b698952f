"""Measured data as laboratories keep them."""

import datetime
import json

import numpy as np
import openpyxl
import pytest
from everyday import command
from studies import write

import paropt
from paropt.goal.cases import NO_CASES
from paropt.study.measurements import read_fits
from paropt.study.schema import FitTable


def read(folder, text=None, data="data.csv", **keys):
    if text is not None:
        (folder / data).write_text(text)
    [fit] = read_fits({"y": FitTable(data=data, at="t", **keys)}, folder, NO_CASES)
    return fit.abscissae[fit.kept].tolist(), fit.measured[fit.kept].tolist()


@pytest.mark.parametrize(
    ("cells", "seconds"),
    [
        ("2024-02-28 12:00|2024-03-01 12:00:30", [172830]),
        ("2024-03-31T01:00+01:00|2024-03-31T04:00+02:00", [7200]),
        ("2024/3/1|2024/3/2 6:00 AM", [108000]),
        ("12/03/2024|13/03/2024", [86400]),
        ("3/12/24 11:00 PM|3/13/24 1:00 AM", [7200]),
        ("01.03.2024 12:00|02.03.2024 12:00", [86400]),
        ("1-Mar-24|Mar 2, 2024|3 March 2024 00:01", [86400, 172860]),
        ("00:15:30|00:16:00,5|26:15:30", [30.5, 93600]),
        ("23:30|00:15|11:00 pm|0:30", [2700, 84600, 90000]),
        ("0:00|20:00|0:00", [72000, 0]),
        ("59:58.5|59:59.0", [0.5]),
    ],
)
def test_dates_and_clock_times_are_seconds_since_the_first_row(tmp_path, cells, seconds):
    text = "t;y\n" + "".join(f"{cell};1,5\n" for cell in cells.split("|"))
    assert read(tmp_path, text) == ([0, *seconds], [1.5] * (len(seconds) + 1))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (
            "01/03/2024,1\n02/03/2024,2",
            "line 2: 't' is '01/03/2024'.*month comes first.*2024-03-01",
        ),
        ("13/03/2024,1\n03/14/2024,2", "month comes first"),
        ("24-03-01,1\n24-03-02,2", "no number"),
        ("2024-03-01,1\n2024-02-30,2", "line 3.*no date"),
        ("2024-03-01,1\n12:30,2", "line 3.*no date"),
        ("2024-03-01 12:00Z,1\n2024-03-01 13:00,2", "time zone"),
        ("15:00,1\n45:00,2", "hours or minutes"),
        ("12:00,ERR\n12:01,2\n12:02,3", "line 2: 'y' is 'ERR'"),  # and no row of units
        ("0,1\n1,<0.01\n2,3", "line 3: 'y' is '<0.01'.*`missing`"),
    ],
)
def test_what_is_in_doubt_is_an_error_that_names_the_fix(tmp_path, text, message):
    with pytest.raises(paropt.InputError, match=message):
        read(tmp_path, f"t,y\n{text}\n")


def test_marks_of_a_missing_value_leave_their_rows_out(tmp_path):
    text = "t;y\n0;N.D.\n1;-99,0\n2;2,5\n3;< 0,01\n4;9,9E+37\n5;-990\n"
    assert read(tmp_path, text, missing=[-99, "n.d.", "< 0,01", 9.9e37]) == ([2, 5], [2.5, -990])


def test_rows_are_chosen_by_the_seconds_since_the_files_first_row(tmp_path):
    text = "t,y\n12:00,0\n12:01,1\n12:02,2\nEnd of log\n"
    assert read(tmp_path, text, rows="t >= 60") == ([60, 120], [1, 2])


@pytest.mark.parametrize(
    ("label", "closing"),
    [("{}", "Mittelwert,2,5\nStreuung,1,1"), ("s{}", "Mean,2,5\nSD,1,1"), ("", "Mean,2,5\nsd:,,1")],
)
def test_closing_statistics_are_left_out_with_a_warning(tmp_path, label, closing):
    rows = "".join(f"{label.format(i)},{i},{i + 3}\n" for i in range(5))
    with pytest.warns(paropt.ParoptWarning, match=r"leaves out line 7 \(M\w+\), line 8"):
        assert read(tmp_path, f"sample,t,y\n{rows}{closing}\n")[1] == [3, 4, 5, 6, 7]


@pytest.mark.parametrize("labels", ["K L M N", "free total free total", "a mean b c"])
def test_a_samples_label_is_no_statistic(tmp_path, labels):
    rows = "".join(f"{i},{i},{label}\n" for i, label in enumerate(labels.split()))
    assert read(tmp_path, f"t,y,kind\n{rows}")[1] == [0, 1, 2, 3]


def test_a_workbook(tmp_path):
    book, noon = openpyxl.Workbook(), datetime.datetime(2024, 3, 1, 12)
    book.active.append(["These are notes", 5])
    day, minute = datetime.timedelta(days=1), datetime.timedelta(minutes=1)
    columns = {"Run 1": [noon, noon + day / 2], "Run 2": [minute, day + minute]}
    for title, times in columns.items():
        sheet = book.create_sheet(title)
        for row in [[], [None, "Rig 4; hot"], [None, "t (s)", "y\n(V)"]]:
            sheet.append(row)
        for time, value in zip(times, [1.234, 5], strict=True):
            sheet.append([None, time, value])
        book.save(tmp_path / f"{title}.xlsx")
    assert read(tmp_path, data="Run 1.xlsx") == ([0, 43200], [1.234, 5])
    assert read(tmp_path, data="Run 2.xlsx", sheet="Run 2") == ([0, 86400], [1.234, 5])
    with pytest.raises(paropt.InputError, match=r"'Run 1', 'Run 2'.*`sheet`"):
        read(tmp_path, data="Run 2.xlsx")
    with pytest.raises(paropt.InputError, match="Did you mean 'Run 2'"):
        read(tmp_path, data="Run 2.xlsx", sheet="run2")


STUDY = """\
[objective]
python = "model.py:decay"
{}
[variables]
a = [0, 10]
k = [0, 3]
[formulas]
half = "log(2) / k"
[fit.y]
data = "data.csv"
at = "time"
{}
[run]
max_evals = {}
seed = 1
width = 8
backend = "serial"
"""
MODEL = """\
import numpy as np
def decay(p):
    time = np.linspace(0, 10, 41)
    return {"time": time, "y": p["a"] * np.exp(-p["k"] * time)}
"""
T = np.linspace(0, 10, 41)


def fitted(folder, t, y, objective="", fit="", max_evals=100):
    y = y + 0.05 * np.random.default_rng(0).normal(size=len(y)) * (y != -99)
    data = "Rig 4\ntime (min),y (mV)\n" + "".join(f"{a},{b}\n" for a, b in zip(t, y, strict=True))
    write(folder, study_toml=STUDY.format(objective, fit, max_evals), model_py=MODEL, data_csv=data)
    return json.loads(command("run", folder, "--json").out)


def test_a_stray_mark_is_named_and_either_cure_finds_the_rate(tmp_path):
    y = np.where(np.arange(41) == 5, -99, 5 * np.exp(-0.5 * T))
    warning = fitted(tmp_path, T, y)["warnings"][0]
    assert "outlier among the 41 residuals: -99 at line 8 of 'y (mV)' in data.csv" in warning
    assert "`missing`" in warning and "`loss`" in warning
    assert command("report", tmp_path / "runs" / "study").code == 0
    assert "an outlier</span>" in (tmp_path / "runs" / "study" / "report.html").read_text()
    robust = fitted(tmp_path, T, y, 'loss = "cauchy"\nf_scale = 0.1', max_evals=200)
    clean = fitted(tmp_path, T, y, fit="missing = -99", max_evals=300)
    assert [robust["x"][1], clean["x"][1]] == pytest.approx([0.5, 0.5], abs=0.01)
    half = clean["stderr"][1] * np.log(2) / clean["x"][1] ** 2
    assert not clean["warnings"] and clean["outputs_stderr"]["half"] == pytest.approx(half, 1e-3)
    assert "at time, from 'time (min)'" in command("check", tmp_path, "--start-only").out


def test_pooled_curves_show_a_pattern(tmp_path):
    t = np.tile(T[::4], 3)
    [warning] = fitted(tmp_path, t, 5 * np.exp(-np.repeat([0.2, 0.4, 0.8], 11) * t))["warnings"]
    assert "pattern" in warning and "`by`" in warning and "`rows`" in warning
