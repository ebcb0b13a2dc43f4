"""The cone class."""

from __future__ import annotations

import functools
import math
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Self, Unpack, cast, overload

import numpy as np
from numpy.typing import NDArray

from . import backends
from ._results import Projection
from .backends.types import Array, is_single
from .engine.chunks import points_in_a_chunk
from .engine.solution import Solution
from .inputs import arrays, blocked, call, labelled, labels
from .inputs.advice import warn_of_failures
from .inputs.alignment import Alignment
from .inputs.options import Options
from .inputs.types import (
    Callback,
    CudaArray,
    CuPyArray,
    DaskArray,
    MatrixInput,
    PointsInput,
    ProjectKeywords,
    Start,
)
from .operators.scaling import tame
from .problem import blocks, judge
from .problem.description import ITSELF, Caller, Side
from .problem.generators import Generators

if TYPE_CHECKING:
    import dask.array

_DISTANCE_ONLY = Caller[Solution](wants_parts=False, allows_single=False)


def _labels_of(A: object) -> tuple[list[str] | None, ...]:
    axes = labelled.unwrapped(A, stays_lazy=True).axes
    return tuple(None if axis.labels is None else labels.as_text(axis.labels) for axis in axes) or (None, None)


class Cone:
    """The cone {Ax : x >= 0}. It keeps the work that depends on A alone, so that later calls are quicker.

    A cone can be pickled, and used from several threads at once.

    Parameters
    ----------
    A : (m, n) array, sparse matrix, LinearOperator or Dask array
        The generators, in columns. A large Dask array, or a mapped file that does not fit in memory, is never copied.
    device : {None, "cpu", "cuda", "cuda:N", "auto"}
        Where to compute, unless a call says otherwise. See `project`.
    copy : bool
        Keep a copy of A. If `device` names a GPU, a dense one is kept there alone. With False, or for a LinearOperator,
        A must not change while the cone is in use.

    Examples
    --------
    >>> cone = gpuproj.Cone([[1, 1], [0, 1]])
    >>> [cone.project(z).coefficients for z in ([0, 2], [3, 1])]
    [array([0., 1.]), array([2., 1.])]
    """

    _labels: tuple[list[str] | None, ...] = (None, None)
    """Those of the rows and of the columns of A."""
    _is_from_host = False
    """A pickle then holds a host array, even if the only copy of A is on a GPU."""

    def __init__(self, A: MatrixInput, device: str | None = None, *, copy: bool = True) -> None:
        backends.check_device_name(device)
        if blocked.is_blocked(A := blocked.matrix(A)):  # it is never copied, and is first read by a solve
            self._adopt(A, device, ITSELF)
            return
        matrix = arrays.matrix(A)
        self._labels = _labels_of(A)
        backend, self._is_from_host = backends.choose(device, matrix), backends.home_of(matrix) is backends.CPU
        with arrays.generators(matrix).explaining_memory(backend):
            self._adopt(arrays.generators(arrays.private_copy(matrix, backend) if copy else matrix), device, ITSELF)
        self._generators.on(backend)  # so that a bad A or device is reported now

    @staticmethod
    def from_inequalities(C: MatrixInput, device: str | None = None, *, copy: bool = True) -> Cone:
        """Return the cone {y : Cy >= 0}. It is the dual of the cone that the rows of C generate.

        C has shape (k, m), and any rank. The `coefficients` of a projection are ``C @ point``. The other arguments are
        those of `Cone`.

        Examples
        --------
        >>> convex = gpuproj.Cone.from_inequalities([[1, -2, 1]])
        >>> convex.project([0, 3, 0]).point
        array([1., 1., 1.])
        """
        matrix = arrays.matrix(C, "C")
        if arrays.is_linear_operator(matrix):
            rows: object = blocks.block_of(backends.home_of(matrix), arrays.generators(matrix)).T
        else:
            rows = cast(Array, arrays.stored_matrix(matrix, "C")).T
        cone = Cone(cast(MatrixInput, rows), device, copy=copy)
        cone._labels = _labels_of(C)[::-1]
        return cone.dual()

    def _adopt(self, generators: Generators, device: str | None, side: Side) -> None:
        self._generators, self._device, self._side = generators, device, side
        if blocked.is_blocked(generators):
            generators.keeps_blocks = True

    def __getstate__(self) -> dict[str, Any]:
        # Users store this, so it holds nothing that is private: no factors, and none of our classes.
        matrix = self._generators.matrix
        if self._is_from_host and backends.home_of(matrix) is not backends.CPU:
            matrix = backends.CPU.asarray(cast(Array, matrix))
        state = {"format": 1, "matrix": matrix, "shape": self.shape, "device": self._device}
        return state | self._side._asdict() | {"labels": self._labels}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if state["format"] != 1:
            raise ValueError(
                f"this Cone was pickled in format {state['format']}, by a newer gpuproj: upgrade to read it"
            )
        self._adopt(self._stored_generators(state), state["device"], Side(state["negated"], state["swapped"]))
        self._labels = state.get("labels", Cone._labels)  # a stored one may lack them

    @staticmethod
    def _stored_generators(state: dict[str, Any]) -> Generators:
        return A if blocked.is_blocked(A := blocked.matrix(state["matrix"])) else arrays.generators(A)

    @property
    def shape(self) -> tuple[int, int]:
        """The shape of A, which is the dimension and the number of generators.

        Examples
        --------
        >>> gpuproj.Cone(np.ones((3, 2))).shape
        (3, 2)
        """
        return self._generators.shape

    def __repr__(self) -> str:
        view = {ITSELF: "", Side(False, True): "polar of ", Side(True, True): "dual of "}.get(self._side, "minus ")
        return f"<{view}Cone with {self.shape[1]} generators in {self.shape[0]} dimensions>"

    def _solve(
        self, z: object, options: Options, x0: object = None, caller: Caller[Solution] = call.PROJECT
    ) -> Solution:
        return call.solve(caller, self._generators, z, self._on_own_device(options), x0, self._side)

    def _on_own_device(self, options: Options) -> Options:
        return replace(options, device=self._device) if options.device is None and self._device else options

    def _as_matrix(self) -> labelled.Unwrapped:
        """Return the generators, with their labels, for a fit."""
        if self._side != ITSELF or self._generators.matrix is None:
            raise TypeError(
                f"A is {self!r}, which has no matrix of generators to fit by: call its project, or state its "
                "inequalities as constraints"
            )
        return labelled.Unwrapped(
            cast(Array, self._generators), tuple(labelled.Axis(labels=own) for own in self._labels)
        )

    @overload
    def project(
        self, z: DaskArray, **options: Unpack[ProjectKeywords]
    ) -> Projection[dask.array.Array, dask.array.Array, dask.array.Array]: ...
    @overload
    def project(self, z: CudaArray, **options: Unpack[ProjectKeywords]) -> Projection[Any, Any, Any]: ...
    @overload
    def project(self, z: PointsInput, **options: Unpack[ProjectKeywords]) -> Projection: ...
    def project(
        self,
        z: PointsInput | DaskArray,
        *,
        method: str = "auto",
        device: str | None = None,
        tol: float | None = None,
        max_iter: int | None = None,
        x0: Start | None = None,
        callback: Callback | None = None,
        progress: bool = False,
    ) -> Projection[Any, Any, Any]:
        """Project points z, of shape (m,) or (..., m). The options are those of `gpuproj.project`.

        Examples
        --------
        >>> gpuproj.Cone([[1, 1], [0, 1]]).project([0, 2]).point
        array([1., 1.])
        """
        options = Options(method, device, tol, max_iter, callback, progress)
        if not labelled.any_has_labels(z, x0):
            return self._project_plain(z, options, x0)
        given = self._alignment(z)
        return given.in_order_of_z(self._project_plain(given.points, options, given.start(x0)))

    def _alignment(self, z: object) -> Alignment:
        axes = tuple(labelled.Axis(labels=own) for own in self._labels)
        return Alignment(labelled.unwrapped(None)._replace(axes=axes), z)

    def _project_plain(self, z: object, options: Options, x0: object) -> Projection[Any, Any, Any]:
        if arrays.is_dask(z):
            return self._project_lazily(z, options, x0)
        return _project_block(z, self, x0, options)

    def _project_lazily(
        self, z: dask.array.Array, options: Options, x0: object
    ) -> Projection[dask.array.Array, dask.array.Array, dask.array.Array]:
        from .inputs import lazy

        if blocked.is_blocked(self._generators):
            return lazy.wrapped(cast(Projection[Any, Any, Any], _project_block(z, self, x0, options)))
        options.check_lazy()
        results = lazy.map_points(
            functools.partial(_project_block, options=options), self, self.shape, z, x0, dtype="object"
        )
        real = "float32" if self._generators.allows_single() and is_single(z) else "float64"
        return lazy.projection(results, z, self.shape, real, options.method)

    @overload
    def contains(self, z: DaskArray, *, tol: float | None = None) -> dask.array.Array: ...
    @overload
    def contains(self, z: CudaArray, *, tol: float | None = None) -> CuPyArray: ...
    @overload
    def contains(self, z: PointsInput, *, tol: float | None = None) -> NDArray[np.bool_]: ...
    def contains(self, z: PointsInput | DaskArray, *, tol: float | None = None) -> Array | DaskArray:
        """Return whether each point lies within ``tol * |z|`` of the cone. The default is as for `project`.

        Examples
        --------
        >>> gpuproj.Cone([[1, 1], [0, 1]]).contains([[2, 1], [0, 2]])
        array([ True, False])
        """
        if arrays.is_dask(z):
            from .inputs import lazy

            if blocked.is_blocked(self._generators):
                return lazy.wrapped(self.contains(z.compute(), tol=tol))
            return lazy.map_points(functools.partial(_contains_block, tol=tol), self, self.shape, z, dtype="bool")
        z = arrays.points(self._alignment(z).points if labelled.any_has_labels(z) else z, "z")
        limit = Options(tol=tol).tolerance(is_single(z))
        options = Options(tol=judge.containment_tolerance(limit))
        solution = self._solve(z, options, caller=_DISTANCE_ONLY)
        home = backends.home_of(z)
        with home.active():
            rows = z if z.ndim == 2 else z.reshape(math.prod(z.shape[:-1]), self.shape[0])
            distances, inside = home.xp.reshape(solution.distance, -1), home.xp.empty(len(rows), "bool")
            size = points_in_a_chunk(home.tuning, *self.shape)
            for part in (slice(start, start + size) for start in range(0, len(rows), size)):
                _, lengths, exponents = tame(home, rows[part].astype("float64", copy=False), 1, "z")
                tamed = distances[part] if exponents is None else home.xp.ldexp(distances[part], -exponents)
                inside[part] = judge.is_inside(tamed, lengths, limit)
            inside = inside.reshape(z.shape[:-1])[()]
            solution.converged = solution.converged | inside
        warn_of_failures(solution, options)
        return inside

    def _turned(self, negate: bool) -> Self:
        turned = object.__new__(type(self))
        turned._adopt(self._generators, self._device, Side(self._side.negated != negate, not self._side.swapped))
        turned._labels, turned._is_from_host = self._labels, self._is_from_host
        return turned

    def dual(self) -> Self:
        """Return the dual cone {y : A'y >= 0}, which shares this cone's factors.

        Its projections come from Moreau's decomposition, so A is never inverted and may have any shape. Their
        `coefficients` are ``A.T @ point``: for invertible A, those of the generators ``inv(A.T)``.

        Examples
        --------
        >>> gpuproj.Cone([[1, 1], [0, 1]]).dual().project([1, -3]).point
        array([ 2., -2.])
        """
        return self._turned(negate=True)

    def polar(self) -> Self:
        """Return the polar cone {y : A'y <= 0}, the negative of the dual. Its coefficients are ``-A.T @ point``.

        Examples
        --------
        >>> gpuproj.Cone([[1, 1], [0, 1]]).polar().project([0, 2]).point
        array([-1.,  1.])
        """
        return self._turned(negate=False)


def _project_block(z: object, cone: Cone, x0: object, options: Options) -> Projection:
    return call.projection(cone._solve(z, options, x0), options)


def _contains_block(z: Array, cone: Cone, x0: None, tol: float | None) -> Array:
    return cone.contains(z, tol=tol)
