"""The examples in the manual and the docstrings run."""

from pathlib import Path

import pytest
import torch

import gpuproj.torch
from tests.support import assert_examples_hold, code_blocks, with_docstrings

DOCUMENTED = with_docstrings(gpuproj.torch)


@pytest.mark.parametrize("name", DOCUMENTED)
def test_docstrings(name):
    assert_examples_hold(name, DOCUMENTED[name], torch=torch)


def test_the_page():
    (block,) = code_blocks(Path(__file__).parents[2] / "docs/torch.md", "python")
    exec(block, {})
