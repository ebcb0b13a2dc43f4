"""The cone class."""

from __future__ import annotations

import math
from typing import Any

from . import backends
from ._errors import ConvergenceWarning, warn
from ._results import Projection
from .backends.base import Array
from .engine.route import Job
from .engine.small import KEPT_CONE_UP_TO, project_small
from .inputs import arrays as _inputs
from .inputs.options import Callback, Options
from .operators.scaling import tame
from .problem import judge
from .problem.generators import Generators
from .problem.units import Side

_DEFAULTS = Options()


def failure_advice(result: Projection, options: Options) -> str:
    single = result.residual.dtype == "float32"
    if options.max_iter is not None and int(result.iterations.max()) >= options.max_iter:
        advice = "Try a larger max_iter"
    elif options.tolerance(single) < (1e-6 if single else 1e-13):
        advice = "Try a larger tol: this one is close to rounding error"
    elif single:
        advice = "Try float64 inputs, or a larger tol: float32 may be unable to hold the coefficients"
    elif options.method != "auto":
        advice = "Try a larger tol, or a large max_iter"
    else:
        advice = "Try a larger tol, or a dense A, or rescale A if the coefficients are out of range"
    return advice if options.method == "auto" else f'{advice}, or try method="auto"'


def failure_message(result: Projection, options: Options) -> str | None:
    """Say how many points are not certified and what to try, or return None if all are."""
    home = backends.home_of(result.converged)
    with home.active():
        if result.converged.all():
            return None
        failed = ~result.converged
        worst = float(home.xp.where(failed, result.residual, 0).max())
        return (
            f"{int(failed.sum())} of {failed.size} points did not converge ({result.method}; worst KKT residual "
            f"{worst:.1e}). The best feasible points are returned. {failure_advice(result, options)}."
        )


class Cone:
    """The cone {Ax : x >= 0}. It keeps its Gram matrix and factors between calls.

    A cone can be pickled, and used from several threads at once.

    Parameters
    ----------
    A : (m, n) array, sparse matrix or LinearOperator
        The generators, in columns.
    device : {None, "cpu", "cuda", "cuda:N", "auto"}
        Where to compute, unless a call says otherwise. See `project`.
    copy : bool
        Keep a copy of A. With False, or for a LinearOperator, A must not change while the cone is in use.
    """

    _generators_type = Generators

    def __init__(self, A: Any, device: str | None = None, *, copy: bool = True) -> None:
        backends.check_device_name(device)
        matrix = _inputs.matrix(A)
        if copy and not _inputs.is_linear_operator(matrix):
            home, sparse = backends.home_of(matrix), _inputs.is_sparse(matrix)
            with home.active():
                home.require_memory(0 if sparse else matrix.nbytes, "A copy of A", "Pass copy=False to do without.")
                matrix = matrix.copy() if sparse else matrix.copy(order="A")
        self._adopt(Generators(matrix, matrix.shape), device, Side())
        self._generators.on(self._generators.place(device))  # so that a bad A or device is reported now

    def _adopt(self, generators: Generators, device: str | None, side: Side) -> None:
        self._generators, self._device, self._side = generators, device, side

    def __getstate__(self) -> dict[str, Any]:
        # Users store this, so it holds nothing that is private: no factors, and none of our classes.
        state = {"format": 1, "matrix": self._generators.matrix, "shape": self.shape, "device": self._device}
        return state | self._side._asdict()

    def __setstate__(self, state: dict[str, Any]) -> None:
        if state["format"] != 1:
            raise ValueError(
                f"this Cone was pickled in format {state['format']}, by a newer gpuproj: upgrade to read it"
            )
        generators = self._generators_type(state["matrix"], state["shape"])
        self._adopt(generators, state["device"], Side(state["negated"], state["swapped"]))

    @property
    def shape(self) -> tuple[int, int]:
        """The shape of A: the dimension, and the number of generators."""
        return self._generators.shape

    def __repr__(self) -> str:
        view = {Side(): "", Side(False, True): "polar of ", Side(True, True): "dual of "}.get(self._side, "minus ")
        return f"<{view}Cone with {self.shape[1]} generators in {self.shape[0]} dimensions>"

    def _solve(
        self,
        z: Any,
        options: Options,
        x0: Any = None,
        device: str | None = None,
        name: str = "z",
        internal: bool = False,
    ) -> Projection:
        """Project, without warning. An `internal` result is float64, and may refer to z until `point` is read."""
        z = _inputs.real_array(z, name)
        _inputs.check_points(z.shape, self.shape, name)
        (m, n), batch = self.shape, z.shape[:-1]
        single = not internal and self._generators.single() and _inputs.is_single(z)
        with backends.home_of(z).active():
            rows = z.reshape(math.prod(batch), m)
        job = Job(rows, _inputs.start(x0, (*batch, n)), batch, options, single, self._side, name, borrow=internal)
        return self._generators.solve(job, device or self._device)

    def project(
        self,
        z: Any,
        *,
        method: str = "auto",
        device: str | None = None,
        tol: float | None = None,
        max_iter: int | None = None,
        x0: Any = None,
        callback: Callback | None = None,
        progress: bool = False,
    ) -> Projection:
        """Project points z, of shape (m,) or (..., m). The options are those of `gpuproj.project`."""
        options = Options(method, tol, max_iter, callback, progress)
        backends.check_device_name(device)
        if _inputs.is_dask(z):
            from .inputs.lazy import project_lazily

            return project_lazily(self, z, options, x0, device)
        on_cpu = (device or self._device) in (None, "cpu")
        plain = options == _DEFAULTS and x0 is None and self._side == Side() and on_cpu
        if plain and (result := project_small(self._generators.matrix, z, KEPT_CONE_UP_TO)):
            return result
        result = self._solve(z, options, x0, device)
        if message := failure_message(result, options):
            warn(message, ConvergenceWarning)
        return result

    def contains(self, z: Any, *, tol: float | None = None) -> Array:
        """Return whether each point lies within ``tol * |z|`` of the cone. The default is as for `project`."""
        if _inputs.is_dask(z):
            from .inputs.lazy import contains_lazily

            return contains_lazily(self, z, tol)
        z = _inputs.real_array(z, "z")
        limit = Options(tol=tol).tolerance(_inputs.is_single(z))
        options = Options(tol=judge.containment_tolerance(limit))
        result = self._solve(z, options, internal=True)
        home = backends.home_of(z)
        with home.active():
            flat = (math.prod(z.shape[:-1]), self.shape[0])
            _, lengths, exponents = tame(home, z.reshape(flat).astype("float64", copy=False), 1, "z")
            distances = home.xp.reshape(result.distance, -1)
            distances = distances if exponents is None else home.xp.ldexp(distances, -exponents)
            inside = judge.is_inside(distances, lengths, limit)
            inside = inside.reshape(z.shape[:-1])[()]
            result.converged = result.converged | inside  # being near a point of the cone is proof enough
        if message := failure_message(result, options):
            warn(message, ConvergenceWarning)
        return inside

    def _turned(self, negate: bool) -> Cone:
        turned = object.__new__(type(self))
        turned._adopt(self._generators, self._device, Side(self._side.negated != negate, not self._side.swapped))
        return turned

    def dual(self) -> Cone:
        """Return the dual cone {y : A'y >= 0}, which shares this cone's factors.

        Its projections come from Moreau's decomposition, so A is never inverted and may have any shape. Their
        `coefficients` are ``A.T @ point``: for invertible A, those of the generators ``inv(A.T)``.
        """
        return self._turned(negate=True)

    def polar(self) -> Cone:
        """Return the polar cone {y : A'y <= 0}, the negative of the dual. Its coefficients are ``-A.T @ point``."""
        return self._turned(negate=False)
