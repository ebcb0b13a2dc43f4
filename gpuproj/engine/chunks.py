"""Cuts the points into chunks, so that working memory does not grow with their number."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import TypeVar

from ..backends.lanes import Lane
from ..backends.tuning import Tuning

Loaded = TypeVar("Loaded")
Delivery = Callable[[], None]
"""Copies a chunk's answers into the result."""


def points_in_a_chunk(tuning: Tuning, m: int, n: int) -> int:
    return max(tuning.chunk_bytes // (8 * (m + n) or 1), 1)


def points_in_one_pass(tuning: Tuning, m: int, n: int) -> int:
    return points_in_a_chunk(tuning, m, n) * tuning.per_point_chunks


def in_chunks(
    load: Callable[[slice], Loaded], solve: Callable[[slice, Loaded], Delivery], points: int, size: int, lane: Lane
) -> None:
    """Load, solve and deliver consecutive rows. If memory runs out, try again with half as many."""

    def rows_from(start: int) -> slice:
        return slice(start, min(start + size, points))

    rows = rows_from(0)
    fetch: Callable[[], Loaded] = partial(load, rows)
    while rows.start < points:
        following, loaded = rows_from(rows.stop), None
        try:
            loaded = fetch()
            if following.start < points:
                fetch = lane.fetch(partial(load, following))
            lane.send(solve(rows, loaded), loaded)
        except BaseException as error:
            lane.abandon()
            if not isinstance(error, MemoryError) or rows.stop - rows.start == 1:
                raise
            size = (rows.stop - rows.start) // 2
            following = rows_from(rows.start)
            fetch = partial(load, following)
        rows = following
