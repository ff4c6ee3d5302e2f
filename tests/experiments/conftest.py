import pytest

from dicke_lab.hardware.lab_folder import create_lab
from tests.experiments.harness import Lab


@pytest.fixture
def lab(tmp_path, monkeypatch):
    folder = tmp_path / "my lab"
    create_lab(folder)
    monkeypatch.chdir(folder)
    return Lab(folder)
