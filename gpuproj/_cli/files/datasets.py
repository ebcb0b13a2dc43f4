"""Loads one dataset of an HDF5 file, for the formats that are built on it."""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import TYPE_CHECKING

import numpy as np

from ...backends import CPU
from .source import Source
from .table import Names, names

if TYPE_CHECKING:
    import h5py


def load(source: Source, dataset: h5py.Dataset) -> np.ndarray:
    """A small file may describe a huge dataset, compressed or never written."""
    name = f"{source}:{dataset.name.lstrip('/')}"
    CPU.require_memory(math.prod(dataset.shape) * dataset.dtype.itemsize, f"Reading {name}")
    return np.asarray(dataset[()])


def decoded(labels: Iterable[object]) -> Names:
    return names(label.decode() if isinstance(label, bytes) else str(label) for label in labels)


def texts(source: Source, dataset: h5py.Dataset) -> Names:
    return decoded(load(source, dataset))
