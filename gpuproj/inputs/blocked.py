"""Tells which matrices stay in blocks: a large Dask array, and a mapped file that does not fit in memory."""

from __future__ import annotations

import mmap
from typing import Any, TypeGuard

import numpy as np

from ..backends import CPU
from ..backends.types import REAL_KINDS, Array
from ..problem.generators import BlockedGenerators
from . import arrays

SMALL_ENTRIES = 1 << 22
"""A Dask array with no more is gathered. One pass over it would take about as long."""


def is_blocked(A: object) -> TypeGuard[BlockedGenerators]:
    return isinstance(A, BlockedGenerators)


def _is_mapped_and_too_large(array: Array) -> bool:
    owner: object = array
    while isinstance(owner, np.ndarray):
        owner = owner.base
    return isinstance(owner, mmap.mmap) and not CPU.has_room(array.nbytes)


def matrix(A: Any, z: Any = None) -> Any:  # noqa: ANN401
    """Return the generators of an A that stays in blocks. Return any other in a form that can be read whole.

    Dask points that are larger than A are better taken block by block, each with all of A.
    """
    if isinstance(A, np.ndarray) and A.ndim == 2 and _is_mapped_and_too_large(A):
        from ..backends.blocks.mapped import MappedBlocks  # other calls need not wait for these imports

        return BlockedGenerators(MappedBlocks(arrays.real_array(A, "A")))
    if not (arrays.is_dask(A) and A.ndim == 2 and A.dtype.kind in REAL_KINDS and A.size):
        return A
    from ..backends.blocks.by_dask import DaskBlocks, with_known_sizes

    A = with_known_sizes(A)
    has_many_points = arrays.is_dask(z) and not z.size <= A.size and CPU.has_room(2 * A.nbytes)
    if A.size > SMALL_ENTRIES and not has_many_points:
        return BlockedGenerators(DaskBlocks(A))
    return A if isinstance(A._meta, np.ndarray) else DaskBlocks(A).in_one_place(_same)


def _same(whole: object) -> object:
    return whole
