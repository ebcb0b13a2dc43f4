"""Cuts the points into chunks, so that working memory does not grow with their number."""

from __future__ import annotations

from collections.abc import Callable


def in_chunks(solve: Callable[[slice], None], points: int, size: int) -> None:
    """Call `solve` on consecutive rows. If memory runs out, try again with half as many."""
    start = 0
    while start < points:
        rows = slice(start, min(start + size, points))
        try:
            solve(rows)
        except MemoryError:
            if rows.stop - start == 1:
                raise
            size = (rows.stop - start) // 2
        else:
            start = rows.stop
