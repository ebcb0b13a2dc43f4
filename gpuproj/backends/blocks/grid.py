"""Puts the work on single blocks together into passes over A. A subclass says where and when a task runs."""

from __future__ import annotations

import contextlib
import contextvars
import functools
import itertools
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, TypeAlias, TypeVar

import numpy as np

from ..types import Array
from . import bands, products

T = TypeVar("T")
Task: TypeAlias = Any
"""A result, or the promise of one."""
Chooser = Callable[[Array], Array]
"""Takes A'r on a band of columns, and returns the places in it of those that are wanted."""

_on_pass: contextvars.ContextVar[Callable[[], object]] = contextvars.ContextVar("on_pass", default=lambda: None)


@contextlib.contextmanager
def reporting_passes(report: Callable[[], object]) -> Iterator[None]:
    token = _on_pass.set(report)
    try:
        yield
    finally:
        _on_pass.reset(token)


def cuts(sizes: Iterable[int]) -> list[slice]:
    return [slice(*ends) for ends in itertools.pairwise(itertools.accumulate(sizes, initial=0))]


def _added(first: Any, second: Any) -> Any:  # noqa: ANN401 - arrays add up, lists join, and tuples do so by member
    if not isinstance(first, tuple):
        with np.errstate(all="ignore"):
            return first + second
    return getattr(first, "_make", tuple)(map(_added, first, second))


def _part(rows: Array | None, cut: slice) -> Array | None:
    return None if rows is None else rows[..., cut]


def _listed(*results: object) -> list[object]:
    return list(results)


def _joined(width: int, *blocks: products.Block) -> products.Block:
    return products.joined([blocks[start : start + width] for start in range(0, len(blocks), width)])


def _on_band(work: Callable[[products.Block, Array], T], z: Array, *blocks: products.Block) -> T:
    return work(products.joined([blocks]), z)


def _survey_of_band(*blocks: products.Survey) -> tuple[list[Array], Array, int]:
    of_rows, of_columns, stored = zip(*blocks, strict=True)
    return [functools.reduce(_added, of_rows)], np.concatenate(of_columns), sum(stored)


def _band_result(keeps_image: bool, image: Array, *gradients: Array) -> tuple[list[Array], Array]:
    return [image] if keeps_image else [], np.hstack(gradients)


def _whole_rows_result(keeps_image: bool, *arguments: Any) -> tuple[list[Array], Array]:  # noqa: ANN401
    return _band_result(keeps_image, *products.image_and_gradient(*arguments))


class Blocks(ABC):
    """Each method that returns numbers takes one pass, unless it says otherwise."""

    is_kept = False
    """The blocks are in memory, so that a second visit does not read one again."""

    def __init__(self, source: Any, row_cuts: list[slice], column_cuts: list[slice]) -> None:  # noqa: ANN401
        self.source, self.shape, self.row_cuts, self.column_cuts = source, source.shape, row_cuts, column_cuts

    @property
    def is_sparse(self) -> bool:
        return False

    @abstractmethod
    def _block(self, i: int, j: int) -> Task: ...

    @abstractmethod
    def _call(self, function: Callable[..., object], *arguments: object) -> Task: ...

    @abstractmethod
    def _fold(self, combine: Callable[[T, T], T], tasks: Iterable[Task]) -> Task: ...

    @abstractmethod
    def _compute(self, task: Task) -> Any: ...  # noqa: ANN401

    @abstractmethod
    def in_whole_rows(self) -> Blocks:
        """Return the same A, in blocks whose bands of whole rows are each small enough for one task."""

    @abstractmethod
    def room_in_one_place(self) -> int:
        """Return the bytes that one task may take."""

    @abstractmethod
    def keep(self) -> None:
        """Hold the blocks in memory if they fit, since many passes are to come."""

    @abstractmethod
    def release(self) -> None:
        """Undo that."""

    def _cut_like_rows(self, z: Array) -> Sequence[Task]:
        return [z[:, rows] for rows in self.row_cuts]

    def _pass(self, task: Task) -> Any:  # noqa: ANN401
        result = self._compute(task)
        _on_pass.get()()
        return result

    def _each(self, tasks: Iterable[Task]) -> Any:  # noqa: ANN401
        return self._pass(self._call(_listed, *tasks))

    # Any A

    def survey(self, factors: Array | None) -> products.Survey:
        def of_block(i: int, j: int) -> Task:
            corner = self.row_cuts[i].start, self.column_cuts[j].start
            return self._call(products.survey, self._block(i, j), corner, _part(factors, self.row_cuts[i]))

        def of_band(i: int) -> Task:
            return self._call(_survey_of_band, *(of_block(i, j) for j in range(len(self.column_cuts))))

        of_rows, of_columns, stored = self._pass(self._fold(_added, map(of_band, range(len(self.row_cuts)))))
        return products.Survey(np.concatenate(of_rows), of_columns, stored)

    def _image_of_band(self, blocks: Callable[[int], Task], x: Array) -> Task:
        """A block whose coefficients are all zero is not read."""
        used = [(j, x[:, cut]) for j, cut in enumerate(self.column_cuts) if x[:, cut].any()]
        used = used or [(0, x[:, self.column_cuts[0]])]
        return self._fold(_added, (self._call(products.image, blocks(j), part) for j, part in used))

    def image_tasks(self, x: Array) -> list[Task]:
        return [self._image_of_band(functools.partial(self._block, i), x) for i in range(len(self.row_cuts))]

    def image(self, x: Array) -> Array:
        return np.hstack(self._each(self.image_tasks(x))) if x.any() else np.zeros((len(x), self.shape[0]))

    def _adjoint_of_band(self, j: int, r: Array) -> Task:
        parts = (self._call(products.adjoint, self._block(i, j), r[:, cut]) for i, cut in enumerate(self.row_cuts))
        return self._fold(_added, parts)

    def adjoint(self, r: Array) -> Array:
        return np.hstack(self._each(self._adjoint_of_band(j, r) for j in range(len(self.column_cuts))))

    def image_and_gradient(
        self, x: Array, target: Array | None, weights: Array | None, wants_image: bool
    ) -> tuple[Array | None, Array]:
        """Return Ax and A'(WAx - target). It takes two passes if the blocks are not kept and their bands are long."""

        def of_band(i: int, rows: slice) -> Task:
            own = _part(target, rows), _part(weights, rows)
            if len(self.column_cuts) == 1:
                return self._call(_whole_rows_result, wants_image, self._block(i, 0), x, *own)
            image = self._image_of_band(functools.partial(self._block, i), x)
            r = self._call(products.rest, image, *own)
            gradients = (self._call(products.adjoint, self._block(i, j), r) for j in range(len(self.column_cuts)))
            return self._call(_band_result, wants_image, image, *gradients)

        if not (self.is_kept or len(self.column_cuts) <= len(self.row_cuts)) or not x.any():
            return (image := self.image(x)), self.adjoint(products.rest(image, target, weights))
        images, gradient = self._pass(self._fold(_added, itertools.starmap(of_band, enumerate(self.row_cuts))))
        return np.hstack(images) if wants_image else None, gradient

    def in_one_place(self, function: Callable[[products.Block], T]) -> T:
        """Call a function on the whole of A, in one task."""
        blocks = itertools.starmap(self._block, np.ndindex(len(self.row_cuts), len(self.column_cuts)))
        result: T = self._pass(self._call(function, self._call(_joined, len(self.column_cuts), *blocks)))
        return result

    # A wide one

    def _columns_of_band(self, j: int, index: Task) -> Task:
        parts = (self._call(products.columns, self._block(i, j), index) for i in range(len(self.row_cuts)))
        return self._call(np.hstack, self._call(_listed, *parts))

    def columns(self, index: Array) -> Array:
        """Return some in rows, from only the blocks that hold them. The index must ascend."""
        own = (index[(cut.start <= index) & (index < cut.stop)] - cut.start for cut in self.column_cuts)
        return np.vstack(self._each(self._columns_of_band(j, places) for j, places in enumerate(own) if len(places)))

    def adjoint_and_columns(self, r: Array, chooser: Callable[[slice], Chooser]) -> tuple[Array, Array, Array]:
        """Return A'r, and the numbers and the entries of the columns that each band chooses by it."""

        def of_band(j: int, cut: slice) -> Task:
            index = self._call(chooser(cut), gradient := self._adjoint_of_band(j, r))
            return self._call(_listed, gradient, self._call(np.add, index, cut.start), self._columns_of_band(j, index))

        gradients, index, chosen = zip(
            *self._each(itertools.starmap(of_band, enumerate(self.column_cuts))), strict=True
        )
        return np.hstack(gradients), np.concatenate(index), np.vstack(chosen)

    # A tall one

    def over_bands(
        self,
        work: Callable[..., T],
        z: Array,
        factors: Array | None,
        name: str,
        combine: Callable[[T, T], T] = _added,
    ) -> T:
        """Combine what a function of `bands.py` finds in each band of whole rows. z may be in blocks too."""

        def of_band(i: int, points: Task) -> Task:
            rows, blocks = self.row_cuts[i], [self._block(i, j) for j in range(len(self.column_cuts))]
            own = functools.partial(work, band=bands.Band(rows.start, _part(factors, rows), name))
            return self._call(functools.partial(_on_band, own), points, *blocks)

        result: T = self._pass(self._fold(combine, itertools.starmap(of_band, enumerate(self._cut_like_rows(z)))))
        return result
