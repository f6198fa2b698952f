"""A study with requirements, and wheels for it that need no build tool and no index."""

import zipfile

WHEEL = "own-1.0-py3-none-any.whl"
STUDY = """
[objective]
python = "model.py:loss"
[variables]
a = [0, 1]
[solver]
name = "rd"
[run]
max_evals = 2
"""


def study_folder(tmp_path):
    (tmp_path / "my study").mkdir()
    (tmp_path / "my study/study.toml").write_text(STUDY)
    (tmp_path / "my study/model.py").write_text("import own\ndef loss(p): return own.VALUE")
    return tmp_path / "my study"


def write(folder, files):
    for name, text in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text)


def write_wheel(folder, code, name="own", version="1.0", year=2020):
    """The wheel of one module, which holds ``code``."""
    info, path = f"{name}-{version}.dist-info", folder / f"{name}-{version}-py3-none-any.whl"
    files = {
        f"{name}.py": code,
        f"{info}/METADATA": f"Metadata-Version: 2.1\nName: {name}\nVersion: {version}\n",
        f"{info}/WHEEL": "Wheel-Version: 1.0\nRoot-Is-Purelib: true\nTag: py3-none-any\n",
    }
    files[f"{info}/RECORD"] = "".join(f"{file},,\n" for file in [*files, f"{info}/RECORD"])
    folder.mkdir(parents=True, exist_ok=True)
    with zipfile.ZipFile(path, "w") as wheel:
        for file, text in files.items():
            wheel.writestr(zipfile.ZipInfo(file, (year, 1, 1, 0, 0, 0)), text)
    return path
