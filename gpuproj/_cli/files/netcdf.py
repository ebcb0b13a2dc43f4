"""NetCDF's conventions for what the stored numbers mean. Plain HDF5 files often follow them too."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from ...backends.types import REAL_KINDS
from .source import Refusal, Source

if TYPE_CHECKING:
    import h5py

# What NetCDF writes for a missing value if the variable names no fill value of its own. Bytes have none.
_DEFAULT_FILLS = {
    "f4": 15 * 2.0**119,
    "f8": 15 * 2.0**119,
    "i2": 1 - 2**15,
    "u2": 2**16 - 1,
    "i4": 1 - 2**31,
    "u4": 2**32 - 1,
    "i8": 2 - 2**63,
    "u8": 2**64 - 2,
}
_SIGNS_OF_NETCDF = ("_NCProperties", "_Netcdf4Dimid", "_Netcdf4Coordinates")


def check_packing(source: Source, name: str, dataset: h5py.Dataset) -> None:
    if np.any(dataset.attrs.get("scale_factor", 1) != 1) or np.any(dataset.attrs.get("add_offset", 0) != 0):
        raise Refusal(
            f"{source}:{name} is packed with a scale_factor or add_offset, which formats apply in different ways: "
            "save the unpacked numbers"
        )


def _numbers(dataset: h5py.Dataset, key: str) -> np.ndarray:
    """Return those in an attribute, or none if it is absent or holds text."""
    found = np.ravel(dataset.attrs.get(key, ()))
    if found.dtype.kind not in REAL_KINDS:
        return np.empty(0)
    with np.errstate(over="ignore"):  # rounded as the data is, since -9999.9 in float32 is not -9999.9
        return found.astype(dataset.dtype) if dataset.dtype.kind == "f" else found


def _fill_values(dataset: h5py.Dataset) -> list[object]:
    fills, kind = list(_numbers(dataset, "_FillValue")), dataset.dtype.str[1:]
    is_netcdf = any(sign in dataset.attrs or sign in dataset.file.attrs for sign in _SIGNS_OF_NETCDF)
    if not fills and is_netcdf and kind in _DEFAULT_FILLS:
        fills.append(_DEFAULT_FILLS[kind])
    return [*fills, *_numbers(dataset, "missing_value")]


def _with_sign(dataset: h5py.Dataset, numbers: np.ndarray) -> np.ndarray:
    """NetCDF's classic model has no unsigned types, so it stores them as signed ones."""
    if dataset.dtype.kind == "i" and dataset.attrs.get("_Unsigned") in ("true", "True", b"true", b"True"):
        return numbers.astype(dataset.dtype, copy=False).astype(f"u{dataset.dtype.itemsize}")
    return numbers


def decoded(dataset: h5py.Dataset, stored: np.ndarray) -> np.ndarray:
    """Return the numbers that are meant, with NaN for those that are marked as missing."""
    values, is_missing = _with_sign(dataset, stored), np.zeros(stored.shape, bool)
    for fill in _fill_values(dataset):
        is_missing |= stored == fill
    valid_range = _numbers(dataset, "valid_range")
    for key, ends, is_beyond in ("valid_min", valid_range[:1], np.less), ("valid_max", valid_range[1:], np.greater):
        for limit in _with_sign(dataset, ends if len(valid_range) == 2 else _numbers(dataset, key)):
            is_missing |= is_beyond(values, limit)
    return np.where(is_missing, np.nan, values) if is_missing.any() else values
