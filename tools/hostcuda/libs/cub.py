"""Replacements for the device-wide routines in `cupy.cuda.cub`, which are precompiled device code.

CuPy still decides when to call them. Its other CUB reductions are compiled by NVRTC, and run like any kernel.
"""

from typing import TYPE_CHECKING

import numpy as np

from ..errors import UnsupportedError
from ..memory import device_array
from ..routines import queued
from ..streams import current_handle

if TYPE_CHECKING:
    import cupy

# By CuPy's codes. Its comparisons pass a NaN on, as NumPy's do.
_REDUCTIONS = {0: np.sum, 1: np.min, 2: np.max, 3: np.argmin, 4: np.argmax, 7: np.prod}
_SCANS = {5: np.cumsum, 6: np.cumprod}


def _view(array: "cupy.ndarray") -> np.ndarray:
    if not array.flags.forc:
        raise UnsupportedError("CUB was given a strided array")
    order = "C" if array.flags.c_contiguous else "F"
    return device_array(array.data.ptr, array.size, array.dtype).reshape(array.shape, order=order)


def device_reduce(
    x: "cupy.ndarray",
    op: int,
    reduce_axis: tuple[int, ...],
    out_axis: tuple[int, ...],
    out: "cupy.ndarray | None" = None,
    keepdims: bool = False,
    contiguous_size: int = 0,
) -> "cupy.ndarray":
    """Also stands for `device_segmented_reduce`, which keeps some axes."""
    import cupy

    reduce, x = _REDUCTIONS[op], x if x.flags.forc else x.copy()
    with queued("library", f"cub.{reduce.__name__}", current_handle()), np.errstate(all="ignore"):
        found = np.asarray(reduce(_view(x), axis=reduce_axis if out_axis else None, keepdims=bool(keepdims)))
        result = cupy.empty(found.shape, found.dtype, "C" if x.flags.c_contiguous else "F")
        _view(result)[...] = found
    if out is None:
        return result
    cupy.copyto(out, result, casting="unsafe")
    return out


def device_scan(x: "cupy.ndarray", op: int) -> "cupy.ndarray":
    with queued("library", f"cub.{_SCANS[op].__name__}", current_handle()), np.errstate(all="ignore"):
        view = _view(x)
        view[...] = _SCANS[op](view, dtype=x.dtype).reshape(x.shape)
    return x


def device_histogram(x: "cupy.ndarray", y: "cupy.ndarray", bins: "int | cupy.ndarray") -> "cupy.ndarray":
    """`bins` are the edges, or else the number of the edges 0, 1, 2 and so on."""
    x = x if x.flags.forc else x.copy()
    with queued("library", "cub.histogram", current_handle()):
        edges = np.arange(bins) if isinstance(bins, int) else _view(bins)
        values = _view(x)
        _view(y)[...] = np.histogram(values[values < edges[-1]], edges)[0]  # CUB leaves out the last edge
    return y


ROUTINES = {
    "device_reduce": device_reduce,
    "device_segmented_reduce": device_reduce,
    "device_scan": device_scan,
    "device_histogram": device_histogram,
}
