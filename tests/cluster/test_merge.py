"""A newer copy of a run takes the place of an older one."""

import shutil

from core_helpers import random_search, sphere

import paropt
from paropt.cluster.merge import covers, take_over


def test_a_copy_replaces_only_a_run_that_it_continues(tmp_path):
    def run(name, max_evals, seed=1):
        options = {"solver": random_search, "backend": "serial", "run_dir": tmp_path / name}
        paropt.minimize(sphere, [(0, 1)], max_evals=max_evals, seed=seed, **options)
        return tmp_path / name

    short = run("short", 5)
    shutil.copytree(short, tmp_path / "long")
    long, other = run("long", 9), run("other", 9, seed=2)
    with (short / "journal.jsonl").open("a") as journal:
        journal.write('{"type":"evalua')
    assert covers(long, short)
    assert not covers(short, long) and not covers(other, short)
    (short / "notes.txt").write_text("mine")
    take_over(long, short)
    assert paropt.load(short).nfev == 9 and (short / "notes.txt").read_text() == "mine"


def files(folder):
    return {path.relative_to(folder).as_posix() for path in folder.rglob("*") if path.is_file()}


def older_and_newer(tmp_path):
    """Point 0, the start, is the best and the whole front until others beat it."""
    outputs = {name: paropt.Output(after=f"{name} =") for name in "ab"}
    simulator = paropt.Command(["echo", "a = {{x}} b = {{y}}"], outputs=outputs)
    study = (simulator, {"x": (0, 9), "y": (0, 9)})
    options = {"x0": [8, 8], "output": ["a", "b"], "backend": "serial", "seed": 1}
    older, newer = tmp_path / "older", tmp_path / "newer"
    paropt.minimize(*study, max_evals=1, run_dir=older, **options)
    shutil.copytree(older, newer)
    paropt.minimize(*study, max_evals=15, run_dir=newer, **options)
    assert (older / "front/0").is_dir() and not (newer / "front/0").exists()
    return older, newer


def test_the_best_folder_and_the_front_are_the_newer_copys(tmp_path):
    older, newer = older_and_newer(tmp_path)
    expected = {name: (newer / name).read_bytes() for name in files(newer)}
    take_over(newer, older)
    assert {name: (older / name).read_bytes() for name in files(older)} == expected


def test_what_the_user_has_added_survives(tmp_path):
    older, newer = older_and_newer(tmp_path)
    shutil.rmtree(older / "best")
    (older / "best").mkdir()
    own = ["best/thesis.tex", "front/0/plot.svg", "front/notes.txt", "report.html"]
    for name in own:
        (older / name).write_text(name)
    (newer / "report.html").write_text("made on the head")
    take_over(newer, older)
    texts = {(older / name).read_text() for name in files(older)}
    assert texts >= set(own) and files(older / "best") == {"thesis.tex"}
    assert (older / "paropt-best").is_dir() and not (older / "front/0").exists()
