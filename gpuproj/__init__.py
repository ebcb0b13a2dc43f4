"""Nonnegative least squares, which is projection onto the cone {Ax : x >= 0}, on the CPU and on CUDA.

The public interface is `__all__`, `gpuproj.paper`, `gpuproj.plot` and `gpuproj.torch`. Everything else may change.

Examples
--------
>>> gpuproj.nnls([[1, 0], [0, 1]], [2, -1])
(array([2., 0.]), 1.0)
"""

import importlib
from types import ModuleType
from typing import TYPE_CHECKING

from ._cones import Cone
from ._errors import ConvergenceError, ConvergenceWarning, DeviceError
from ._isotonic import isotonic_regression
from ._lsq import solve_lsq
from ._monotone import MonotoneCone
from ._nnls import nnls
from ._project import project
from ._qp import solve_lcp, solve_qp
from ._results import IsotonicResult, Iterate, LSQResult, Projection, QPResult
from ._ridge import choose_ridge

__version__ = "0.1.0"
__all__ = [
    "Cone",
    "ConvergenceError",
    "ConvergenceWarning",
    "DeviceError",
    "IsotonicResult",
    "Iterate",
    "LSQResult",
    "MonotoneCone",
    "Projection",
    "QPResult",
    "choose_ridge",
    "isotonic_regression",
    "nnls",
    "project",
    "solve_lcp",
    "solve_lsq",
    "solve_qp",
]


if TYPE_CHECKING:
    from . import paper as paper
    from . import plot as plot
    from . import torch as torch
else:

    def __getattr__(name: str) -> ModuleType:
        """These are imported on first use, since `plot` needs Matplotlib and `torch` needs PyTorch."""
        if name in ("paper", "plot", "torch"):
            return importlib.import_module(f"{__name__}.{name}")
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
