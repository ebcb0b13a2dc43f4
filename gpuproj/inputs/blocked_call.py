"""A call whose A stays in blocks. It is solved a group of points at a time, and their answers are joined."""

from __future__ import annotations

import contextlib
import functools
import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple, cast

import numpy as np

from .. import backends
from .._errors import NotFinite
from ..backends import CPU
from ..backends.base import format_bytes
from ..backends.blocks import bands, grid
from ..backends.finite import in_batch
from ..backends.types import Array, check_real, is_single
from ..engine import route
from ..engine.solution import Solution
from ..engine.tall_blocks import Reduced, TallRun, is_tall
from ..operators.blocked import BlockedOperator, ExtremeScale, bytes_in_one_place
from ..problem.description import ITSELF, Caller, Side
from ..problem.generators import BlockedGenerators
from ..problem.judge import is_attainable
from ..problem.spread import Spread
from . import arrays, gaps
from . import statement as stated
from .describing import describe
from .options import Options

_POINTS_PER_GENERATOR, _LEAST_POINTS = 4, 256  # in a group; with more, reading them takes longer than reading A
_FIELDS = "coefficients", "converged", "iterations", "distance", "residual", "point", "polar"
_OPTIONAL_FIELDS = "multipliers", "infeasible", "is_void"
_ENTRY_AXES = stated.ENTRY_AXES | {"C": 2}


class _Group(NamedTuple):
    """Some points in rows, with all that states their problems."""

    z: Any
    x0: Array | None
    statement: stated.Statement

    def of(self, rows: slice | Array) -> _Group:
        def own(name: str, axes: int) -> object:
            value = cast(Array, getattr(self.statement, name))
            return value[rows] if getattr(value, "ndim", 0) > axes else value

        parts: dict[str, Any] = {name: own(name, axes) for name, axes in _ENTRY_AXES.items()}
        return _Group(self.z[rows], None if self.x0 is None else self.x0[rows], self.statement._replace(**parts))


def _solve_whole(group: _Group, options: Options, side: Side, caller: Caller[Solution], A: object) -> Solution:
    return cast(Solution, route.solve(describe(A, group.z, options, group.x0, side, caller, group.statement)))


def _with_less(options: Options, spent: Array) -> Options:
    return options if options.max_iter is None else replace(options, max_iter=max(options.max_iter - spent.max(), 0))


def _methods(*solutions: Solution) -> str:
    names = dict.fromkeys(name for found in solutions for name in found.method.split("+"))
    return "+".join(name for name in names if name != "none") or "none"


@contextlib.contextmanager
def _showing_passes(is_shown: bool) -> Iterator[None]:
    if not is_shown:
        yield
        return
    from tqdm.auto import tqdm

    with tqdm(unit="pass") as bar, grid.reporting_passes(bar.update):
        yield


class BlockedCall:
    def __init__(
        self,
        caller: Caller[Any],
        generators: BlockedGenerators,
        z: Any,  # noqa: ANN401 - it may be a Dask array
        options: Options,
        side: Side,
        statement: stated.Statement,
    ) -> None:
        self._caller, self._generators, self._blocks, self._side = caller, generators, generators.blocks, side
        self._shows_passes, self._options = options.progress, replace(options, progress=False)
        self._is_lazy = arrays.is_dask(z)
        self._z: Any
        if self._is_lazy:
            from ..backends.blocks.by_dask import with_known_sizes

            check_real(z.dtype, caller.name)
            self._z, self._home = with_known_sizes(z), backends.home_of(z._meta)
        else:
            z = arrays.written_out(z if statement.nan_policy == "raise" else gaps.unmasked(z), caller.name)
            self._z, self._home = CPU.asarray(z), backends.home_of(z)
        arrays.check_points(self._z.shape, generators.shape, caller.name)
        given = stated.as_arrays(statement.given(), CPU)
        shapes = {name: value.shape for name, value in given.items()}
        self._batch = stated.batch_shape("A", generators.shape, self._z.shape, shapes, statement.C)
        stated.check_values(given, generators.shape[1])
        options.check_keeps_total("total" in given)
        self._statement = statement._replace(**cast(dict[str, Any], given))
        self._single = caller.allows_single and generators.allows_single() and is_single(z)

    def solve(self, x0: object) -> Solution:
        """With Dask points, `point` and `polar` may be lazy. The other fields are not."""
        whole, n = self._in_rows(x0), self._generators.shape[1]
        weights_differ = np.ndim(cast(Array, whole.statement.weights)) > 1
        size = 1 if weights_differ and is_tall(self._blocks) else max(_POINTS_PER_GENERATOR * n, _LEAST_POINTS)
        found: list[Solution] = []
        try:
            with _showing_passes(self._shows_passes), CPU.active():
                for start in range(0, max(len(whole.z), 1), size):
                    found.append(self._solve_group(whole.of(slice(start, start + size))))
        except KeyboardInterrupt:
            self._blocks.release()  # a cluster would go on reading those that a cone was to keep
            raise
        except NotFinite as error:
            if error.name != self._caller.name:
                raise
            raise in_batch(error, self._batch, first_row=len(found) * size) from None
        finally:
            if not self._generators.keeps_blocks:
                self._blocks.release()
        return self._joined(found)

    def _in_rows(self, x0: object) -> _Group:
        """An argument that all points share gets no axis for them."""
        (m, n), batch, count = self._generators.shape, self._batch, math.prod(self._batch)

        def in_rows(value: Any, axes: int) -> object:  # noqa: ANN401
            if getattr(value, "ndim", 0) <= axes:
                return value
            spread = Spread(value, batch, axes)
            entries = spread.take(slice(0, count), CPU, None)
            return entries[0] if spread.is_shared else entries

        given = self._statement._asdict()
        parts: dict[str, Any] = {name: in_rows(given[name], axes) for name, axes in _ENTRY_AXES.items()}
        start = arrays.start(x0, (*batch, n), allows_nan=self._statement.nan_policy != "raise")
        z = np.broadcast_to(self._z, (*batch, m)).reshape(count, m)
        return _Group(z, None if start is None else CPU.asarray(start), self._statement._replace(**parts))

    def _needs_one_place(self) -> str | None:
        """Return the option that cannot work on blocks, if there is one."""
        statement, method = self._statement, self._options.method
        if statement.nan_policy != "raise":
            return "nan_policy"
        if is_tall(self._blocks):
            return None
        if statement.C is not None or statement.penalty is not None:
            return "penalty" if statement.C is None else "constraints"
        return None if method in ("auto", "picard") else f'method="{method}"'

    def _solve_group(self, group: _Group) -> Solution:
        option = self._needs_one_place()
        if not len(group.z):  # the fields have their types and shapes without any rows of A
            A, z = np.zeros((0, self._generators.shape[1]), self._blocks.source.dtype), np.zeros((0, 0), group.z.dtype)
            empty = _Group(z, None, group.statement._replace(weights=None))
            return _solve_whole(empty, self._options, self._side, self._caller, A)
        if option is not None:
            if obstacle := self._obstacle():
                raise MemoryError(f"{option} does not work on an A that stays in blocks. {obstacle}.")
            return self._in_one_place(group, self._options)
        try:
            found = self._solve_tall(group) if is_tall(self._blocks) else self._solve_by_passes(group)
        except ExtremeScale:
            if self._obstacle():
                raise
            return self._in_one_place(group, self._options)
        if len(left := self._left_by(found)):
            self._take_over(found, group, left)
        return found

    def _on_host(self, group: _Group) -> _Group:
        return group._replace(z=CPU.asarray(group.z.compute())) if self._is_lazy else group

    def _obstacle(self) -> str | None:
        """Say why A cannot be solved in one task, if it cannot."""
        blocks, stored = self._blocks, 0
        if blocks.is_sparse:
            stored = cast(BlockedOperator, self._generators.on(CPU)).stored_bytes
        if (needed := bytes_in_one_place(blocks, stored)) <= (room := blocks.room_in_one_place()):
            return None
        where = f"any worker, which may take {format_bytes(room)}" if room else "the free memory"
        size = format_bytes(needed)
        return f"This problem needs a dense factor, which with A takes {size} and is too large for {where}"

    def _in_one_place(self, group: _Group, options: Options) -> Solution:
        self._blocks.release()
        arguments = self._on_host(group), replace(options, callback=None), self._side, self._caller
        return self._blocks.in_one_place(functools.partial(_solve_whole, *arguments))

    def _solve_by_passes(self, group: _Group) -> Solution:
        options = replace(self._options, device="cpu")  # which is where the vectors come back to
        return _solve_whole(self._on_host(group), options, self._side, self._caller, self._generators)

    def _left_by(self, found: Solution) -> Array:
        """Return the points that the methods for a whole matrix might still certify."""
        options, is_left = self._options, ~found.converged
        if options.method != "auto" or found.was_stopped or not is_attainable(options.tolerance(self._single)):
            return np.arange(0)
        if options.max_iter is not None:
            is_left &= found.iterations < options.max_iter
        return np.flatnonzero(is_left if found.infeasible is None else is_left & ~found.infeasible)

    def _take_over(self, found: Solution, group: _Group, left: Array) -> None:
        if obstacle := self._obstacle():
            found.obstacle = f"{obstacle}. Try a ridge, more memory, or a large max_iter"
            return
        again = self._in_one_place(group.of(left), _with_less(self._options, found.iterations[left]))
        again.iterations += found.iterations[left]
        for name in (*_FIELDS, *_OPTIONAL_FIELDS):
            if (field := getattr(found, name)) is not None and getattr(again, name) is not None:
                setattr(found, name, field := CPU.asarray(field.compute()) if arrays.is_dask(field) else field)
                field[left] = getattr(again, name)
        found.method = _methods(found, again)

    def _solve_tall(self, group: _Group) -> Solution:
        (m, _), side, options, weights = self._generators.shape, self._side, self._options, group.statement.weights
        statement, tol = group.statement._replace(weights=None), options.tolerance(self._single)
        caller = self._caller._replace(wants_parts=False)

        def solve_rows(rows: Array, points: Array, share: float, last: Solution | None) -> Solution:
            x0, own = None if side.swapped else group.x0, replace(options, tol=share * tol)
            if last is not None:
                x0, own = np.nan_to_num(last.coefficients), _with_less(own, last.iterations)
            problem = describe(rows, points, own, x0, ITSELF, caller, statement, self._single)
            found = cast(Solution, route.solve(problem))
            if last is not None:
                found.iterations, found.method = found.iterations + last.iterations, _methods(last, found)
            return found

        factors = None if weights is None else np.sqrt(np.ravel(cast(Array, weights)) + np.zeros(m))
        z = -group.z.astype("float64") if side.negated else group.z
        run = TallRun(self._blocks.in_whole_rows(), z, factors, caller.name, solve_rows)
        wants_image = self._caller.wants_parts and not self._is_lazy
        return self._on_side(group.z, run.solve(tol, self._single, options.max_iter, wants_image))

    def _on_side(self, z: Any, reduced: Reduced) -> Solution:  # noqa: ANN401
        """Do what `problem/export.py` does for other problems."""
        image: Any
        (found, rows, points, image), side, real = reduced, self._side, reduced.found.coefficients.dtype
        x = found.coefficients.astype("float64")
        if self._caller.wants_parts:
            if self._is_lazy:
                from ..backends.blocks.by_dask import DaskBlocks

                image = DaskBlocks(self._blocks.source).lazy_image(x, self._home.name)
            in_cone = -image if side.negated else image
            parts = in_cone.astype(real, copy=False), (z - in_cone).astype(real, copy=False)
            found.point, found.polar = parts[::-1] if side.swapped else parts
        if side.swapped:
            gradient = (x @ rows.T - points) @ rows
            found.coefficients = np.where(x > 0, 0, np.maximum(gradient, 0)).astype(real)
            found.distance = bands.lengths(x @ rows.T)
        found.distance = found.distance.astype(real)
        return found

    def _joined(self, parts: list[Solution]) -> Solution:
        def joined(name: str) -> Any:  # noqa: ANN401
            fields = [getattr(part, name) for part in parts]
            if all(field is None for field in fields):
                return None
            pairs = zip(fields, parts, strict=True)  # a group lacks some flags if none of them is set
            fields = [np.zeros_like(part.converged) if field is None else field for field, part in pairs]
            whole = fields[0] if len(fields) == 1 else np.concatenate(fields)
            entry = self._z.shape[-1:] if name in ("point", "polar") else whole.shape[1:]
            whole = whole.reshape(self._batch + entry)
            if arrays.is_dask(whole):
                return whole
            with self._home.active():
                return self._home.asarray(whole)[()]

        fields = {name: joined(name) for name in (*_FIELDS, *_OPTIONAL_FIELDS)}
        obstacle = next(filter(None, (part.obstacle for part in parts)), None)
        is_done = all(part.converged.all() for part in parts)
        return Solution(**fields, method=_methods(*parts), all_converged=is_done, obstacle=obstacle)
