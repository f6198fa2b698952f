import tempfile

import pytest


@pytest.fixture
def own_folders(tmp_path, tmp_path_factory, monkeypatch):
    """Paths are relative to the test's folder, and kept folders stay out of the system's."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path_factory.mktemp("temporary")))
