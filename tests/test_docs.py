"""The code in the README, the docs and the examples runs."""

import inspect
import os
import re
import runpy
import subprocess
import sys
import typing
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import gpuproj

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
plt.switch_backend("agg")


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=page.name, marks=[pytest.mark.cuda] * (page.name == "gpu.md"))
        for page in PAGES
        if blocks(page, "python")
    ],
)
def test_python_blocks(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec(compile("\n".join(blocks(page, "python")), page.name, "exec"), {"__name__": "__main__"})
    plt.close("all")


@pytest.mark.skipif(os.name == "nt", reason="needs a POSIX shell")
def test_the_command_line_page(tmp_path):
    script = f'gpuproj() {{ "{sys.executable}" -m gpuproj "$@"; }}\n' + "".join(
        blocks(ROOT / "docs/command-line.md", "sh")
    )
    subprocess.run(["sh", "-ec", script], cwd=tmp_path, check=True)
    assert (tmp_path / "amounts.csv").read_text().startswith("sample,red,blue\n")


@pytest.mark.parametrize("name", ["unmixing", "isotonic", "deblurring"])
def test_examples(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    runpy.run_path(ROOT / "examples" / f"{name}.py", run_name="__main__")
    plt.close("all")
    assert (tmp_path / f"{name}.png").stat().st_size > 10_000


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target in re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text("utf-8")):
        assert (page.parent / target).exists(), target


def test_the_reference_names_everything_public():
    text = (ROOT / "docs/api.md").read_text("utf-8")
    assert [
        name for module in (gpuproj, gpuproj.paper, gpuproj.plot) for name in module.__all__ if name not in text
    ] == []


def test_public_annotations_can_be_read_at_run_time():
    public = [getattr(module, name) for module in (gpuproj, gpuproj.paper, gpuproj.plot) for name in module.__all__]
    functions = [*filter(inspect.isfunction, public), gpuproj.Cone.project, gpuproj.Cone.contains]
    assert all("return" in typing.get_type_hints(function) for function in functions)
