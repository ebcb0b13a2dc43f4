"""Sums up, sorts out and moves the rows of a batch, in fewer launches and waits than CuPy's indexing takes."""

from __future__ import annotations

from collections.abc import Sequence

import cupy
import numpy as np

from .launch import block_size, launch, tiles

_SUMMED_BY_A_BLOCK = 16  # tiles; with more entries, a second launch takes less time than one block would

# The structs of kernels/rows.cu.
_MOST_QUESTIONS, _MOST_COPIES = 4, 8
_QUESTIONS = np.dtype([("questions", np.int64, (_MOST_QUESTIONS, 4))])
_COPIES = np.dtype([("copies", np.uint64, (_MOST_COPIES, 3))])


def _shares(vectors: Sequence[cupy.ndarray], reductions: Sequence[int], blocks: int) -> cupy.ndarray:
    asked, shares = np.zeros(1, _QUESTIONS), cupy.empty((len(vectors), blocks))
    for i, (vector, reduction) in enumerate(zip(vectors, reductions, strict=True)):
        asked["questions"][0, i] = vector.data.ptr, len(vector), vector.strides[0] // vector.itemsize, reduction
    launch("rows", "summarise", shares.size, block_size(max(map(len, vectors))), asked, shares, blocks)
    return shares


def summarise(
    least: Sequence[cupy.ndarray] = (), most: Sequence[cupy.ndarray] = (), total: Sequence[cupy.ndarray] = ()
) -> list[float]:
    reductions = [reduction for reduction, vectors in enumerate((least, most, total)) for _ in vectors]
    vectors = [vector.astype("float64", copy=False) for vector in (*least, *most, *total)]
    if (blocks := tiles(max(map(len, vectors)))) > _SUMMED_BY_A_BLOCK:
        vectors = list(_shares(vectors, reductions, blocks))
    return _shares(vectors, reductions, 1).ravel().tolist()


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
