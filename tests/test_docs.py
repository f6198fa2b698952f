"""The examples of this manual and of each released one work, and its links lead somewhere."""

import importlib
import re
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

import paropt
from paropt.study import read_study
from paropt.study.schema import Tables

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
RELEASED = sorted(ROOT.glob("tests/fixtures/manual-*/*"))


def blocks(page, language):
    """The page's fenced blocks in that language, each as its title, if it has one, and its text."""
    fence = rf'^```{language}(?: title="(.*?)")?\n(.*?)^```'
    return re.findall(fence, page.read_text(), re.S | re.M)


def code_of(page):
    if page.suffix == ".py":
        return page.read_text()
    return "\n".join(text for _, text in blocks(page, "python"))


def programs():
    """A program that has not changed since a release is run only once."""
    pages = {code_of(page): page for page in [*PAGES, *RELEASED]}
    for code, page in pages.items():
        starts_ray = re.search(r"""backend=["']ray|Ray\(|Cluster\(""", code)
        name = f"{page.parent.name}/{page.name}"
        if code:
            yield pytest.param(page, id=name, marks=[pytest.mark.ray] if starts_ray else [])


@pytest.mark.parametrize("page", list(programs()))
def test_the_code_of_a_page_runs(page, tmp_path):
    """A block with a title is a file that the code may use."""
    for title, text in blocks(page, r"\w+"):
        if title:
            (tmp_path / title).write_text(text)
    if (tmp_path / "study.toml").exists():
        assert read_study(tmp_path).space().names
    (tmp_path / "page.py").write_text(code_of(page))
    done = subprocess.run([sys.executable, "page.py"], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "toml")], ids=lambda p: p.name)
def test_the_toml_of_a_page_has_the_keys_and_values_of_a_study(page):
    """Most blocks show a part of a study, so the keys that a study must have are added."""
    for _, text in blocks(page, "toml"):
        study = {"objective": {}, "variables": {"x": [0, 1]}} | tomllib.loads(text)
        if study["objective"].keys().isdisjoint({"python", "command", "steps"}):
            study["objective"]["command"] = "solver"
        Tables.model_validate(study)


@pytest.mark.parametrize("path", [p for p in RELEASED if p.suffix == ".toml"], ids=lambda p: p.name)
def test_a_released_study_file_is_read(path):
    assert read_study(path).space().names


def test_released_names_keep_their_import_paths():
    homes = {
        "api": "maximize minimize",
        "asktell": "AskTell",
        "backends.ray.options": "Ray",
        "cluster.client": "Cluster",
        "errors": "InputError ObjectiveError ParoptError ParoptWarning RunError",
        "evaluation": "current_evaluation",
        "journal.load": "load",
        "protocol": "Fork Gradient Minimum Problem",
        "result": "Result Status",
        "scipy_adapter": "scipy_method",
        "simulation.command": "Command",
        "simulation.output": "Output",
        "solvers.dqmp": "DQMP",
        "solvers.gcdvsbi": "GCDVSBI",
        "solvers.pscdm": "PSCDM",
        "solvers.stochastic_approximation": "StochasticApproximation",
        "space": "Integer Real",
    }
    for home, names in homes.items():
        module = importlib.import_module(f"paropt.{home}")
        assert all(getattr(module, name) is getattr(paropt, name) for name in names.split())


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", linked.read_text(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]


def test_the_index_lists_every_page():
    index = ROOT / "docs" / "README.md"
    listed = {index.parent / name for name in re.findall(r"\]\(([^)#]+)", index.read_text())}
    assert set(ROOT.glob("docs/**/*.md")) - listed == {index}


def test_the_source_paths_in_the_architecture_exist():
    text = (ROOT / "docs/internals/architecture.md").read_text()
    paths = set(re.findall(r"`([\w/]+\.py|\w+/[\w/]*)`", text))
    missing = {p for p in paths if not ((ROOT / "paropt" / p).exists() or (ROOT / p).exists())}
    assert paths and not missing
