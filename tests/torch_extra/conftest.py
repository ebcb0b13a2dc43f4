"""`make test-torch` runs these. Without PyTorch they are left out."""

import importlib.util

import pytest

collect_ignore_glob = [] if importlib.util.find_spec("torch") else ["test_*.py"]


@pytest.fixture
def tensor(device):
    """Makes a float64 tensor that needs gradients, on each backend present."""
    import torch

    return lambda values: torch.tensor(values, dtype=torch.float64, device=device.name, requires_grad=True)
