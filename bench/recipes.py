"""Times the recipes of the manual beside a loop over SciPy's nnls, and beside the same loop over gpuproj's."""

from __future__ import annotations

import re
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import scipy.optimize
from sklearn.linear_model import LinearRegression

import gpuproj
from gpuproj._bench.timing import interleaved

from . import common

_PAGE = Path(__file__).parents[1] / "docs/recipes.md"
_ROUNDS = 10
_REPEATS = 5

Solver = Callable[[np.ndarray, np.ndarray], Any]


def _loop(nnls: Solver, A: np.ndarray, Z: np.ndarray) -> np.ndarray:
    return np.array([nnls(A, z)[0] for z in Z])


def _regression(nnls: Solver, X: np.ndarray, y: np.ndarray) -> np.ndarray:
    with mock.patch("scipy.optimize.nnls", nnls):  # scikit-learn has the loop
        return LinearRegression(positive=True).fit(X, y).coef_


def _factors(nnls: Solver, V: np.ndarray, W: np.ndarray) -> np.ndarray:
    for _ in range(_ROUNDS):
        W = _loop(nnls, _loop(nnls, W, V.T), V)
    return W


def _jobs(page: dict[str, Any]) -> dict[str, tuple[Callable[[Solver], np.ndarray], Callable[[], np.ndarray]]]:
    """Return each job as a loop over a given solver, and as a batch."""
    X, y, V, W, A, Z = (page[name] for name in ("features", "targets", "V", "first_guess", "response", "signals"))
    model = page["PositiveRegression"]()
    return {
        "regression, one target": (partial(_regression, X=X, y=y[:, :1]), lambda: model.fit(X, y[:, :1]).coef_),
        "regression, 200 targets": (partial(_regression, X=X, y=y), lambda: model.fit(X, y).coef_),
        "factorisation, ten rounds": (partial(_factors, V=V, W=W), lambda: page["factorise"](V, W, _ROUNDS)[0]),
        "deconvolution on a grid": (partial(_loop, A=A, Z=Z), lambda: gpuproj.solve_lsq(A, Z).x),
    }


def main() -> None:
    page: dict[str, Any] = {}
    exec("\n".join(re.findall(r"```python\n(.*?)```", _PAGE.read_text("utf-8"), re.DOTALL)), page)
    common.print_heading(["work", "a loop over SciPy", "speed of a drop-in", "speed of a batch"])
    for name, (loop, batch) in _jobs(page).items():
        runs = {"SciPy": partial(loop, scipy.optimize.nnls), "drop-in": partial(loop, gpuproj.nnls), "batch": batch}
        times, answers = interleaved(runs, _REPEATS, common.PAUSE)
        assert all(np.allclose(x, answers["SciPy"], atol=1e-6) for x in answers.values())
        speeds = (f"{times['SciPy'] / times[way]:.2g}×" for way in ("drop-in", "batch"))  # noqa: RUF001
        common.print_row([name, common.duration(times["SciPy"]), *speeds])


if __name__ == "__main__":
    main()
