"""Projection onto simplicial cones, and nonnegative least squares, on the CPU and on CUDA.

The public interface is `__all__`, `gpuproj.paper` and `gpuproj.plot`. Everything else may change.
"""

import importlib
from types import ModuleType

from ._cones import Cone
from ._errors import ConvergenceError, ConvergenceWarning, DeviceError
from ._isotonic import isotonic_regression
from ._monotone import MonotoneCone
from ._nnls import nnls
from ._project import project
from ._qp import solve_lcp, solve_qp
from ._results import IsotonicResult, Iterate, Projection, QPResult

__version__ = "0.1.0"
__all__ = [
    "Cone",
    "ConvergenceError",
    "ConvergenceWarning",
    "DeviceError",
    "IsotonicResult",
    "Iterate",
    "MonotoneCone",
    "Projection",
    "QPResult",
    "isotonic_regression",
    "nnls",
    "project",
    "solve_lcp",
    "solve_qp",
]


def __getattr__(name: str) -> ModuleType:
    if name in ("paper", "plot"):
        return importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
