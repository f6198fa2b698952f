"""The package as a whole: its layers, what importing it loads, and its wheel."""

import ast
import graphlib
import inspect
import json
import os
import re
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

import paropt

ROOT = Path(__file__).parents[1]
LAYERS = [
    {"__main__"},
    {"cli"},
    {"cluster", "report", "study", "scipy_adapter", "asktell", "gest"},
    {"api"},
    {"scheduler", "display", "warm"},
    {"backends", "journal"},
    {"solvers", "simulation", "problems"},
    {"result"},
    {"goal", "space", "protocol", "evaluation"},
    {"text", "system", "errors", "_version"},
]


def imports():
    """Each module's imports, those inside functions included."""
    files = {
        ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
        for path in ROOT.glob("paropt/**/*.py")
    }
    del files["paropt"]
    graph = {}
    for module, path in files.items():
        graph[module] = set()
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import):
                graph[module] |= {alias.name for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                names = (f"{node.module}.{alias.name}" for alias in node.names)
                graph[module] |= {name if name in files else node.module for name in names}
    return graph


def test_imports_point_down_and_never_in_a_circle():
    def depth(module):
        part = module.split(".")[1]
        return next(i for i, layer in enumerate(LAYERS) if part in layer)

    graph = imports()
    graphlib.TopologicalSorter(graph).prepare()
    for module, imported in graph.items():
        assert [m for m in imported if m in graph and depth(m) < depth(module)] == [], module
        if any(name.split(".")[0] == "ray" for name in imported):
            assert module.startswith(("paropt.backends.ray", "paropt.cluster"))


def test_no_heavy_library_is_loaded_by_import_or_by_a_local_run():
    script = """if True:
        import sys, paropt
        [getattr(paropt, name) for name in paropt.__all__]
        paropt.minimize(lambda x: x[0] ** 2, [(-1, 2)] * 2, max_evals=200)
        print(*sys.modules)"""
    loaded = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    assert {"ray", "scipy", "pandas", "matplotlib", "rich"}.isdisjoint(loaded)


def test_every_public_name_and_argument_is_in_the_manual():
    manual = "".join(page.read_text() for page in ROOT.glob("docs/**/*.md"))
    code = " ".join(re.findall(r"^```.*?^```|`[^`\n]+`", manual, re.S | re.M))
    arguments = [*inspect.signature(paropt.minimize).parameters]
    assert {*paropt.__all__, *arguments} - set(re.findall(r"\w+", code)) == set()
    with pytest.raises(AttributeError):
        _ = paropt.minimise


def test_the_package_has_few_loose_modules_and_each_part_says_what_it_owns():
    assert len(list(ROOT.glob("paropt/*.py"))) <= 9
    for path in ROOT.glob("paropt/**/__init__.py"):
        assert ast.get_docstring(ast.parse(path.read_text())), path


def test_the_wheel_runs_the_example_outside_the_checkout(tmp_path):
    build = [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path]
    subprocess.run(build, cwd=ROOT, check=True)
    zipfile.ZipFile(next(tmp_path.glob("*.whl"))).extractall(tmp_path / "site")
    leave_out = shutil.ignore_patterns("runs")
    shutil.copytree(ROOT / "examples" / "lynx_hare", tmp_path / "study", ignore=leave_out)

    def python(*arguments):
        environment = {**os.environ, "PYTHONPATH": str(tmp_path / "site")}
        command = [sys.executable, *arguments]
        return subprocess.check_output(command, cwd=tmp_path, env=environment, text=True)

    assert python("-c", "import paropt; print(paropt.__file__)").startswith(str(tmp_path))
    assert json.loads(python("-m", "paropt", "run", "study/study.toml", "--json"))["fun"] < 595
