import numpy as np
import pytest

from gpuproj._cli.main import main
from tests.cli.problem import A, Z


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("signal.signal", lambda *arguments: None)
    np.save("A.npy", A)
    np.save("Z.npy", Z)

    def run(arguments, code=0):
        assert main(["project", *arguments.split()]) == code, capsys.readouterr().err
        assert not list(tmp_path.glob(".gpuproj*"))
        return "".join(capsys.readouterr())

    return run
