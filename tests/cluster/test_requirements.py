"""What pip is told to install. ``test_pip.py`` has what it then does."""

import re

import pytest
from ray_wheels import WHEEL, study_folder, write, write_wheel

import paropt
from paropt.cluster.package import Requirements, own_requirements
from paropt.study import read_study


@pytest.fixture
def folder(tmp_path):
    return study_folder(tmp_path)


def wanted(folder, text):
    write(folder, {"requirements.txt": text})
    return Requirements(read_study(folder))


def test_pip_is_never_asked_for_paropt_or_ray(folder):
    more = "paropt[all] @ https://example.com/p.whl\nray[default]\nparopt-plugin\n"
    write(folder, {"deep/more.txt": "-r last.txt", "deep/last.txt": more})
    text = "scipy>=1  # for odeint\nParopt==0.1\n-r deep/more.txt\nparopt-0.1-py3-none-any.whl"
    assert wanted(folder, text).lines == ["scipy>=1", "paropt-plugin"]
    assert any(line.startswith("numpy") for line in own_requirements())
    assert not any(line.startswith(("ray", "paropt", "pytest")) for line in own_requirements())


@pytest.mark.parametrize(
    "line",
    [
        f"wheels/{WHEEL}",
        f"./wheels/{WHEEL}[extra] ; python_version >= '3'",
        f"../my study/wheels/{WHEEL} --hash=sha256:00",
        f"own @ file:wheels/{WHEEL}",
        f"own[extra] @ {{url}}/wheels/{WHEEL} ; os_name == 'posix'",
        f"{{folder}}/wheels/{WHEEL}",
        "--find-links=wheels\nown",
        "-f {url}/wheels\nown",
        "-c constraints.txt\nown",
    ],
)
def test_the_text_changes_with_a_wheels_code_and_not_with_its_dates(folder, line):
    write(folder, {"constraints.txt": f"own @ file:wheels/{WHEEL}"})
    line, found = line.format(folder=folder, url=folder.as_uri()), []
    for code, year in [("VALUE = 1", 2020), ("VALUE = 1", 2021), ("VALUE = 2", 2021)]:
        wheel = write_wheel(folder / "wheels", code, year=year)
        found.append(wanted(folder, line))
    assert found[0].lines == found[1].lines != found[2].lines
    assert wheel in found[2].files.values()
    for place in re.findall(r"shipped-pip/[^ \[]+", "\n".join(found[2].lines).replace("\n", " ")):
        assert any(name.startswith(place) for name in found[2].files)
    assert str(folder.parent) not in "".join(found[2].lines)


def test_a_project_travels_without_its_old_builds(folder):
    names = ["pyproject.toml", "own.py", "build/lib/own.py", "own.egg-info/PKG-INFO", ".env"]
    write(folder / "../project", dict.fromkeys(names, ""))
    first = wanted(folder, "-e ../project")
    assert sorted(path.name for path in first.files.values()) == ["own.py", "pyproject.toml"]
    write(folder, {"../project/own.py": "VALUE = 2"})
    assert wanted(folder, "-e ../project").lines != first.lines


@pytest.mark.parametrize(
    ("line", "is_kept"),
    [
        ("numba==0.60 ; sys_platform != 'a/b'", True),
        (f"git+https://example.com/own.git@{'a' * 40}", True),
        (f"https://example.com/{WHEEL}#sha256={'0' * 64}", True),
        ("own @ git+https://example.com/own.git@main", False),
        (f"/on/the/nodes/{WHEEL}", False),
        (f"${{WHEELS}}/{WHEEL}", False),
        ("-c https://example.com/constraints.txt", False),
    ],
)
def test_what_may_change_unseen_is_installed_anew(folder, line, is_kept):
    one, other = wanted(folder, line).lines, wanted(folder, line).lines
    assert one[0] == line and (one == other) == is_kept


@pytest.mark.parametrize(
    ("line", "says"),
    [
        (f"dist/{WHEEL}", "there is no .*dist/own"),
        ("own.whl", "keep the name"),
        ("-c missing.txt", "missing.txt cannot be read"),
        ("-r requirements.txt", "includes itself"),
    ],
)
def test_a_bad_line_is_refused_before_anything_is_sent(folder, line, says):
    with pytest.raises(paropt.InputError, match=says):
        wanted(folder, line)
