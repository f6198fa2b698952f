import base64
import html
import itertools
import json
import math
import os
import re
import shutil
import subprocess
import urllib.parse

import numpy as np
import pytest
from everyday import (
    BEAM,
    LIMITS,
    MEASURED,
    NASTY,
    TIMES,
    beam,
    bowl,
    command,
    design,
    nasty_run,
    run,
    trade_off,
    visiting,
)

import paropt
from paropt.api.entry_points import optimize
from paropt.api.request import Request
from paropt.display.margins import margins_of
from paropt.goal import Fit
from paropt.report import render
from paropt.report.charts import Dots, Scale, drawing, new_axes
from paropt.report.fit import band, model_curve
from paropt.report.influence import estimate
from paropt.report.progress import best_so_far, busy_shares, hypervolume_so_far
from paropt.report.scatter import _against_variable, against_outputs, worst_elements
from paropt.text.formatting import plain

BROWSER = next(
    filter(None, map(shutil.which, ["chromium", "chromium-browser", "google-chrome"])), ""
)
QUIET = (
    "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking "
    "--disable-component-update --disable-sync"
)
# The report allows no script of its own, so a page around it does the looking.
INSPECTOR = """<body onload="
const seen = [...document.querySelectorAll('iframe')].map((frame) => {
  const page = frame.contentDocument, all = (name) => [...page.querySelectorAll(name)];
  all('details').forEach((details) => details.open = true);
  return {
    widths: all('img').map((image) => image.naturalWidth),
    captions: all('figcaption').map((caption) => caption.textContent),
    text: page.body.textContent,
    clipped: all('html, section, .table, td, pre').filter(
      (each) => each.scrollWidth > each.clientWidth + 1).map((each) => each.tagName),
  };
});
document.body.textContent = encodeURIComponent(JSON.stringify(seen))">"""


@pytest.fixture(scope="module")
def pages(tmp_path_factory):
    folder = tmp_path_factory.mktemp("pages")
    nasty_run(folder / "nasty")
    design([1, 1], [3, 5], [2, 4], [1, 3], run_dir=folder / "design", x0=[3, 5])
    trade_off(["cost", "loss", "size2"], run_dir=folder / "front")
    fits = [Fit(NASTY, MEASURED, 0.1, "time", TIMES, NASTY)]
    options = {"least_squares": True, "fits": fits, "name": NASTY, "run_dir": folder / "fit"}
    options |= {"backend": "serial", "seed": 1, "max_evals": 40}
    model = lambda x: {"time": np.array([0.0, 1]), NASTY: np.cumsum(x)}  # noqa: E731
    optimize(Request(model, [(0, 5)] * 2, **options))
    for name in ("nasty", "design", "front", "fit"):
        assert command("report", folder / name, "-o", folder / f"{name}.html").code == 0
    return folder


def rows(page):
    cells = (re.findall(r"<td [^>]*>(.*?)</td>", row) for row in page.split("<tr>"))
    return [[html.unescape(re.sub("<[^>]*>", "", cell)) for cell in row] for row in cells]


def charts(page):
    """The text of each, by its description."""
    found = re.findall(r'<img alt="([^"]*)" src="data:[^,]*,([^"]*)"', page)
    return {
        html.unescape(alt): html.unescape(base64.b64decode(data).decode()) for alt, data in found
    }


@pytest.mark.offline
@pytest.mark.skipif(not BROWSER, reason="needs Chromium or Chrome")
def test_a_browser_shows_every_chart_and_table_whole_and_users_text_as_text(pages, tmp_path):
    frames = [
        f'<iframe width="{width}" src="{name}.html"></iframe>'
        for name in ("nasty", "design", "front", "fit")
        for width in (1200, 700, 340)
    ]
    (pages / "inspector.html").write_text(INSPECTOR + "".join(frames))
    flags = [*QUIET.split(), f"--user-data-dir={tmp_path / 'profile'}", "--dump-dom"]
    flags += ["--allow-file-access-from-files"] + ["--no-sandbox"] * (os.geteuid() == 0)
    page = (pages / "inspector.html").as_uri()
    dom = subprocess.run([BROWSER, *flags, page], capture_output=True, text=True, check=True).stdout
    seen = json.loads(urllib.parse.unquote(re.search(r">(%5B.*)</body>", dom)[1]))
    assert [each["clipped"] for each in seen] == [[]] * 12
    assert all(len(each["widths"]) >= 6 and min(each["widths"]) > 0 for each in seen)
    assert seen[0]["captions"][2:] == ["=1+1", "fun"]
    assert seen[0]["captions"][1].startswith("<img src=x")
    assert plain(NASTY) in seen[0]["text"] and plain(NASTY) in seen[-1]["text"]


def test_a_design_is_compared_with_its_start_and_its_limits_are_marked(pages):
    page = (pages / "design.html").read_text(encoding="utf-8")
    assert ["width", "3", "2", "1 to 9"] in rows(page) and ["mass", "15", "8", "-46.7 %"] in rows(
        page
    )
    assert ["stress[1]", "-100", "-100 to 100", "0", "active"] in rows(page)
    assert {"mass against stress", "mass against ratio", "mass against evaluations"} < {
        *charts(page)
    }


def test_a_front_has_a_chart_for_each_pair_and_choices_by_name(pages):
    drawn = charts((pages / "front.html").read_text(encoding="utf-8"))
    assert {"loss against cost", "size2 against cost", "size2 against loss"} < set(drawn)
    assert ">steel<" in drawn["cost against material"]


def test_a_fit_is_drawn_over_its_data_with_its_errors(pages):
    page, result = (pages / "fit.html").read_text(encoding="utf-8"), paropt.load(pages / "fit")
    [drawn] = [text for alt, text in charts(page).items() if alt.startswith("The model of <img")]
    assert ">time<" in drawn and ">residual / sigma<" in drawn
    assert [row[3] for row in rows(page) if row[4:] == ["0 to 5"]] == [
        f"{e:.3g}" for e in result.stderr
    ]


def test_the_band_is_the_lines_confidence_interval(pages):
    result = paropt.load(pages / "fit")
    x, low, high = band(result.goal.fits[0], result)
    line, covariance = np.polyfit(TIMES, MEASURED, 1, cov=True)
    half = 2.1009 * np.sum(np.vander(x, 2) @ covariance * np.vander(x, 2), axis=1) ** 0.5
    np.testing.assert_allclose(
        [low, high], np.polyval(line, x) + np.array([-half, half]), rtol=1e-4
    )


def test_long_curves_stay_small_and_keep_their_peaks(tmp_path):
    noise = np.random.default_rng(0).normal(size=100_000)
    x, y = model_curve(Fit("u", noise), {"u": noise})
    assert len(x) == 2000 and (y.min(), y.max()) == (noise.min(), noise.max())
    run(lambda x: noise + x[0], [(0, 1)], paropt.least_squares, max_evals=2, run_dir=tmp_path)
    page = render(tmp_path, tmp_path)
    assert "The residuals at the best point" in charts(page) and len(page) < 500_000


def test_the_line_of_progress_leaves_out_points_that_break_a_limit():
    dots = Dots(design([1, 1], [3, 5], [1, 2], [2, 4], [1, 3]))
    x, y = best_so_far(new_axes(4, 3), dots, np.arange(1.0, 6)).lines[-1].get_data()
    assert (x.tolist(), y.tolist()) == ([2, 4, 5], [15, 8, 8])
    stress = margins_of(dots.result)[0]
    assert worst_elements(dots, stress)[[0, 3]].tolist() == [-3200, -100]


def test_the_hypervolume_grows_with_the_front():
    dots = Dots(trade_off(solver=visiting([0, 0], [0.5, 1], [1, 0], [0.5, 0])))
    line = hypervolume_so_far(new_axes(4, 3), dots, np.arange(1.0, 5)).lines[-1]
    moments, shares = line.get_data()
    assert moments.tolist() == [0, 1, 3, 4, 4]
    assert shares == pytest.approx(np.array([0, 0.11, 0.21, 0.46, 0.46]) / 0.46)


def test_a_noisy_chart_marks_the_mean_of_an_output_with_a_long_name(monkeypatch):
    def objective(x):
        noise = np.random.default_rng(paropt.current_evaluation().seed).normal()
        return {"cost": x[0], "delay" * 20: noise}

    result = run(objective, [(0, 1)], output="cost", noisy=True, max_evals=12)
    dots, marked = Dots(result), []
    monkeypatch.setattr(dots, "mark", lambda axes, x: marked.append(x[dots.best[0]]))
    against_outputs(dots, [])
    assert marked == [result.outputs["delay" * 20]]


@pytest.mark.parametrize(
    "low, high", [(1e-10, 1e-8), (1e3, 1.9e5), (0.001, 0.1), (1, 100), (2, 11)]
)
def test_the_labels_of_a_short_logarithmic_axis_do_not_touch(low, high):
    result = run(lambda p: p["C"], {"C": paropt.Real(low, high, log=True)}, max_evals=4)
    with drawing():
        axes = _against_variable(Dots(result), result.space.variables["C"], result.history.x[:, 0])
        shown = [text for text in axes.get_xticklabels() if low <= text.get_position()[0] <= high]
        boxes = [text.get_window_extent() for text in shown]
    assert len(boxes) >= 3 and all(a.x1 < b.x0 for a, b in itertools.pairwise(boxes))


def test_the_effects_of_a_step_are_the_true_ones():
    def objective(p):
        return {**beam(p), "mass": p["width"] * p["height"] + 50 * math.log(p["k"]) ** 2}

    bounds = {**BEAM, "k": paropt.Real(0.01, 50, log=True), "idle": (0, 1)}
    best = np.array([2, 4, 0, 0.5])  # as a solver sees it
    around = best + np.random.default_rng(0).normal(0, 0.1, (60, 4))
    options = {"output": "mass", "constraints": LIMITS, "max_evals": 61}
    result = run(objective, bounds, solver=visiting(best, *around), **options)
    found = estimate(Dots(result), margins_of(result))
    columns = [found.responses.index(name) for name in ("mass", "stress[1]")]
    for row, name in enumerate(list(bounds)[:3]):
        moved = objective(result.params | {name: result.params[name] + found.steps[row]})
        true = [moved["mass"] - result.fun, moved["stress"][1] - result.outputs["stress"][1]]
        assert found.changes[row, columns] == pytest.approx(true, rel=0.05, abs=0.02)
    assert found.order[-1] == 3 and found.cell(3, 0) == "small"


def test_a_fits_effects_hold_across_a_narrow_valley():
    def residuals(x):
        return x[0] * np.exp(x[1] * (TIMES + 3)) - MEASURED

    result = run(residuals, [(0, 1), (0, 2)], paropt.least_squares, solver="auto", max_evals=150)
    found = estimate(Dots(result), [])
    true = [np.sum(residuals(result.x + step) ** 2) - result.fun for step in np.diag(found.steps)]
    assert found.sure.all() and found.changes[:, 0] == pytest.approx(true, rel=0.15)


def test_no_effect_is_extrapolated_from_far_points():
    assert estimate(Dots(run(bowl, [(0, 1)] * 6)), []) is None


def test_a_simulators_failures_are_grouped_and_linked_to_their_folders(tmp_path):
    simulator = paropt.Command(["sh", "-c", "echo 1.5; exit $(({{n}} / 2))"])
    points = visiting([0], [2], [4], [5])
    run(simulator, {"n": paropt.Integer(0, 5)}, solver=points, run_dir=tmp_path / "my run")
    page = render(tmp_path / "my run", tmp_path)
    links = [re.findall(r'href="my%20run/([^"]*)/"', part) for part in page.split("<details")]
    assert links == [["best"], ["failed/2", "failed/3"], ["failed/1"]]
    assert "<code>" in page and "echo 1.5; exit" in page


@pytest.mark.parametrize("name", ["nasty", "front", "fit"])
def test_the_page_needs_nothing_and_holds_no_markup_of_the_users(pages, name):
    page = (pages / f"{name}.html").read_text(encoding="utf-8")
    assert not re.findall(r'(?:src|href)="(?!data:)', page)
    assert page.count("<img") == len(charts(page)) and 'onerror="' not in page
    assert "<script" not in page and "\x1b" not in page


@pytest.mark.parametrize(
    "values", [[0.0], [-1.7e308, 1.7e308, 0], [5e-324, 1e-300, 1], [-1e30, -1e-30, math.nan]]
)
def test_values_of_any_size_and_bounds_of_any_kind(tmp_path, values):
    points = visiting(*[[i] for i in range(len(values))])
    run(lambda x: values[int(x[0])], [(0, math.inf)], x0=[0], solver=points, run_dir=tmp_path)
    assert render(tmp_path, tmp_path).count("<img") == 4


@pytest.mark.parametrize(
    ("values", "best", "scale"),
    [
        ([1, 2], 1, "linear"),
        ([1e-9, 2], 1e-9, "log"),
        ([1e-9, 2], 2, "linear"),
        ([-1, 1e6], -1, "symlog"),
        ([1, 2], math.inf, "linear"),
    ],
)
def test_the_scale_shows_what_happens_near_the_best(values, best, scale):
    axes = new_axes(4, 3)
    Scale(np.array(values, dtype=float), [best]).apply(axes)
    assert axes.get_yscale() == scale


@pytest.mark.parametrize("huge", [[900], [1e30] * 40, [-1e9, 1e12]])
def test_the_axis_ends_before_huge_values(huge):
    scale = Scale(np.append(np.linspace(5, 8, 60), huge), [5])
    assert (scale.name, scale.low, scale.high) == ("linear", 5, 8)
    assert scale.beyond(np.array(huge)).tolist() == np.sign(huge).tolist()


def test_a_long_run_is_thinned_but_its_line_and_best_dots_are_true():
    points = visiting(*np.linspace(0, 1, 20_000)[:, None])
    options = {"solver": points, "vectorized": True, "max_evals": None, "max_time": 100}
    result = run(lambda x: x[:, 0], [(0, 1)], paropt.maximize, **options)
    with drawing():
        dots = Dots(result)
        x, y = best_so_far(new_axes(4, 3), dots, np.arange(1.0, 20_001)).lines[-1].get_data()
    assert len(dots.indices) <= 5502 and dots.indices[-1] == 19_999
    assert len(x) < 1600 and (y[0], y[-1]) == (0, 1)
    np.testing.assert_array_equal(y, result.history.fun[x.astype(int) - 1])


def test_the_timeline_holds_exactly_the_busy_time():
    rows, starts, ends = np.array([[0, 0, 1], [0.0, 0.70003, 0.2], [0.5, 0.70007, 1.0]])
    shares = busy_shares(rows.astype(int), starts, ends)
    assert shares.mean(axis=1) == pytest.approx([0.50004, 0.8])
    assert shares[:, 100].tolist() == [1, 0]


def test_an_empty_a_failed_and_a_damaged_run(tmp_path):
    pages = []

    def objective(x):
        pages.extend([] if pages else [render(tmp_path / "failed", tmp_path)])
        return math.nan

    with pytest.raises(paropt.RunError):
        run(objective, run_dir=tmp_path / "failed")
    assert "running" in pages[0] and "<img" not in pages[0]
    assert "returned nan" in render(tmp_path / "failed", tmp_path)
    run(bowl, [(1, 1)], run_dir=tmp_path)
    with (tmp_path / "journal.jsonl").open("a") as journal:
        journal.write("rubbish\n")
    assert "damaged at line 5" in command("report", tmp_path).err
    assert "damaged at line 5" in (tmp_path / "report.html").read_text(encoding="utf-8")
