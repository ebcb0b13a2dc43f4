"""The build asks for a compiler only where there is none, and says so if it cannot have one."""

import importlib
import sys
from pathlib import Path

import pytest

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="Windows always takes Zig's compiler")


@pytest.fixture
def backend(monkeypatch, tmp_path):
    pytest.importorskip("scikit_build_core")
    root = Path(__file__).parents[1]
    monkeypatch.syspath_prepend(root / "tools/building")
    monkeypatch.chdir(root)
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.delenv("CXX", raising=False)
    return importlib.import_module("backend")


@pytest.mark.parametrize(("status", "asks"), [(None, True), (0, False), (1, True)], ids=["absent", "works", "stub"])
def test_zig_is_asked_for_only_without_a_compiler(backend, tmp_path, status, asks):
    if status is not None:
        (tmp_path / "c++").write_text(f"#!/bin/sh\nexit {status}\n")
        (tmp_path / "c++").chmod(0o755)
    assert (backend.ZIG in backend.get_requires_for_build_wheel()) == asks


def test_a_build_without_either_says_what_is_missing(backend, monkeypatch, tmp_path):
    monkeypatch.setitem(sys.modules, "ziglang", None)
    with pytest.raises(SystemExit, match=r"needs a C\+\+17 compiler.*pip install \"ziglang"):
        backend.build_wheel(str(tmp_path))
