from pathlib import Path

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


@pytest.fixture
def solve(run):
    def solve(a, points, options="", code=0):
        """Return the coefficients, and what was said on stderr."""
        for name, content in (("A.csv", a), ("Z.csv", points)):
            Path(name).write_text(content if isinstance(content, str) else content.to_csv())
        said = run(f"A.csv Z.csv -o out.npy --write coefficients -q {options}", code)
        return None if code else np.load("out.npy"), said

    return solve
