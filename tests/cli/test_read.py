"""The commands show and export."""

import csv
import io
import sys

import numpy as np
import pandas
import pytest
from everyday import (
    NASTY,
    command,
    nasty_run,
    run,
)

import paropt
from paropt.text.formatting import plain


def test_a_live_run_can_be_read(tmp_path):
    seen = []

    def objective(x):
        seen.append((command("show", tmp_path).out, command("export", tmp_path).out))
        return 1.0

    run(objective, run_dir=tmp_path, max_evals=3)
    assert all("Status: running" in shown for shown, _ in seen)
    assert [exported.count("\n") for _, exported in seen] == [1, 2, 3]


def test_export_is_exact_and_holds_no_formula(tmp_path):
    result = nasty_run(tmp_path)
    path = tmp_path / "new" / "all.csv"
    assert command("export", tmp_path, "-o", path).code == 0
    header, *rows = csv.reader(io.StringIO(path.read_text(encoding="utf-8")))
    assert header[:7] == [plain(NASTY), "'=1+1", "fun", "fun_", "status", "'@out", "error"]
    assert [[float(a), int(b), float(c)] for a, b, c, *_ in rows] == result.history.x.tolist()
    np.testing.assert_array_equal([float(row[3] or "nan") for row in rows], result.history.fun)
    failed = [row[-1] for row in rows if row[4] == "error"]
    assert failed == [plain(text) for text in result.history.errors.values()] != []
    frame, read = result.to_dataframe(), pandas.read_csv(path)
    np.testing.assert_allclose(frame.select_dtypes("number"), read.select_dtypes("number"))


def test_export_keeps_its_rows_together_over_many_slabs(tmp_path):
    run(lambda x: x[:, 0], [(0, 1)], vectorized=True, width=5000, max_evals=5000, run_dir=tmp_path)
    table = pandas.read_csv(io.StringIO(command("export", tmp_path).out))
    assert len(table) == 5000 and (table.x0 == table.fun).all()


def test_a_bad_path_is_bad_input_and_destroys_nothing(tmp_path):
    run(run_dir=tmp_path)
    for name in ("export", "report"):
        assert command(name, tmp_path, "-o", tmp_path / "journal.jsonl").code == 2
        assert command(name, tmp_path / "nowhere").code == 2
    assert command("export", tmp_path, "-o", tmp_path).code == 2
    assert paropt.load(tmp_path).nfev == 40


def test_to_dataframe_says_how_to_get_pandas(monkeypatch):
    monkeypatch.setitem(sys.modules, "pandas", None)
    with pytest.raises(ImportError, match="pip install pandas"):
        run().to_dataframe()
