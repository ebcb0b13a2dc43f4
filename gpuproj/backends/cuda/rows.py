"""Sums up, sorts out and moves the rows of a batch, in fewer launches and waits than CuPy's indexing takes."""

from __future__ import annotations

from collections.abc import Sequence

import cupy
import numpy as np

from ..types import Summary
from .launch import block_size, launch, tiles

_SUMMED_BY_A_BLOCK = 16  # tiles; with more entries, a second launch takes less time than one block would
_MOST_COPIES = 8  # in kernels/rows.cu
_COPIES = np.dtype([("copies", np.uint64, (_MOST_COPIES, 3))])


def summarise(vectors: Sequence[cupy.ndarray]) -> list[Summary]:
    summaries = cupy.empty((len(vectors), 3))
    for vector, summary in zip(vectors, summaries, strict=True):
        values, count = vector.astype("float64", copy=False), len(vector)
        parts, stride = [values.data] * 3, values.strides[0] // values.itemsize
        if (blocks := tiles(count)) > _SUMMED_BY_A_BLOCK:
            shares = cupy.empty((blocks, 3))
            launch("rows", "summarise", blocks, block_size(count), *parts, count, stride, shares)
            parts, count, stride = [shares[0, i:].data for i in range(3)], blocks, 3
        launch("rows", "summarise", 1, block_size(count), *parts, count, stride, summary)
    return [Summary(*summary) for summary in summaries.tolist()]


def split(masks: cupy.ndarray) -> tuple[cupy.ndarray, cupy.ndarray]:
    """Return each row's true places followed by its false ones, and the number of the first as a float."""
    order, counts = cupy.empty(masks.shape, "int64"), cupy.empty(len(masks))
    n = masks.shape[1]
    launch("rows", "split", len(masks), block_size(n), cupy.ascontiguousarray(masks), order, counts, n)
    return order, counts


def copy(
    sources: Sequence[cupy.ndarray],
    targets: Sequence[cupy.ndarray],
    taken: cupy.ndarray | None,
    put: cupy.ndarray | None,
    skipped: cupy.ndarray | None,
) -> None:
    """Copy the rows `taken` to the rows `put`, where None means each row in turn."""
    pairs = [
        (cupy.ascontiguousarray(a, b.dtype), b) for a, b in zip(sources, targets, strict=True) if a.size and b.size
    ]
    for start in range(0, len(pairs), _MOST_COPIES):
        arrays, widest = np.zeros(1, _COPIES), 1
        for entry, (source, target) in zip(arrays["copies"][0], pairs[start:], strict=False):
            assert target.flags.c_contiguous and source.shape[1:] == target.shape[1:]
            entry[:] = source.data.ptr, target.data.ptr, target.nbytes // len(target)
            widest = max(widest, target.size // len(target))
        count = len(sources[0] if taken is None else taken)
        launch(
            "rows", "copy_rows", count * tiles(widest), block_size(widest), arrays, taken, put, skipped, tiles(widest)
        )
