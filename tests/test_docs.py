"""The code in the README, the docs, the docstrings and the examples runs."""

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
from tests.support import assert_examples_hold, code_blocks, with_docstrings

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
DOCUMENTED = with_docstrings(gpuproj) | with_docstrings(gpuproj.paper) | with_docstrings(gpuproj.plot)
plt.switch_backend("agg")


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=page.name, marks=[pytest.mark.cuda] * (page.name == "gpu.md"))
        for page in PAGES
        if code_blocks(page, "python") and page.name != "torch.md"  # tests/torch_extra runs that one
    ],
)
def test_python_blocks(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec(compile("\n".join(code_blocks(page, "python")), page.name, "exec"), {"__name__": "__main__"})
    plt.close("all")


@pytest.mark.parametrize("name", DOCUMENTED)
def test_every_public_docstring_has_an_example_that_holds(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert_examples_hold(name, DOCUMENTED[name])
    plt.close("all")


@pytest.mark.skipif(os.name == "nt", reason="needs a POSIX shell")
def test_the_command_line_page(tmp_path):
    script = f'gpuproj() {{ "{sys.executable}" -m gpuproj "$@"; }}\n' + "".join(
        code_blocks(ROOT / "docs/command-line.md", "sh")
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


def test_the_generated_reference_has_everything_public():
    listed = re.findall(r":: gpuproj\.(\w+)", (ROOT / "docs/reference.rst").read_text("utf-8"))
    assert set(listed) == {*gpuproj.__all__, "paper", "plot", "torch"}


def test_public_annotations_can_be_read_at_run_time():
    public = [getattr(module, name) for module in (gpuproj, gpuproj.paper, gpuproj.plot) for name in module.__all__]
    functions = [*filter(inspect.isfunction, public), gpuproj.Cone.project, gpuproj.Cone.contains]
    assert all("return" in typing.get_type_hints(function) for function in functions)


def test_the_worked_change_to_a_kernel_still_applies():
    (change,) = code_blocks(ROOT / "docs/architecture.md", "diff")
    heading, removed, _ = change.splitlines()
    assert (ROOT / heading.removeprefix("--- a/")).read_text("utf-8").splitlines().count(removed[1:]) == 1
