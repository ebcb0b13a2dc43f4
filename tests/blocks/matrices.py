"""Dask arrays that count how often their blocks are read."""

import collections

import dask.array as da
import numpy as np
import scipy.sparse

from tests.support import host

_READS = collections.Counter()


def _read(block, key, convert, block_id=None):
    _READS[key, block_id] += 1
    return convert(block)


def in_blocks(A, chunks, convert=np.asarray):
    """Return A, and a function that gives the most times that any block has been read."""
    key = f"matrix-{len(_READS)}-{id(A)}"
    _READS[key, None] = 0
    lazy = da.from_array(A, chunks, name=False).map_blocks(_read, key, convert, meta=convert(A[:1, :1]), dtype=A.dtype)
    return lazy, lambda: max(count for (own, _), count in _READS.items() if own == key)


def converter(device, storage):
    return device if storage == "dense" else lambda block: device(scipy.sparse.csr_matrix(block))


def assert_is_best(A, z, x, bounds=(0, np.inf), total=None, weights=1.0, ridge=0.0, l1=0.0, tol=1e-10):
    """The KKT conditions for one point, relative to the sizes of their terms."""
    x, (lower, upper) = host(x), bounds
    gradient = ((A @ x - z) * weights) @ A + ridge * x + l1
    allowed = tol * np.linalg.norm(z * weights) * np.linalg.norm(A, axis=0).max()
    assert (lower <= x).all() and (x <= upper).all() and (total is None or abs(x.sum() - total) < 1e-12 * abs(x).sum())
    may_fall, may_rise = gradient[x > lower].max(initial=-np.inf), gradient[x < upper].min(initial=np.inf)
    assert (max(may_fall, -may_rise) if total is None else may_fall - may_rise) <= allowed
