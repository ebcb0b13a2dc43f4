"""Copies large arrays to a GPU through two pinned buffers. One is filled while the other is on its way.

CuPy would stage the whole array in pinned memory, rounded up to a power of two, and keep that.
"""

from __future__ import annotations

import functools
import itertools
import threading
from collections.abc import Iterator

import cupy
import cupyx
import numpy as np
from numpy.typing import DTypeLike

from ..base import Backend
from ..tiles import pieces

STAGED_FROM = 1 << 20
"""Bytes. CuPy's own staging of a smaller array keeps little, and never has to wait for a buffer."""

_BUFFER_BYTES = 1 << 24  # about a millisecond on the bus, beside which a call is nothing


class _Buffer:
    def __init__(self) -> None:
        self.bytes: np.ndarray = cupyx.empty_pinned(_BUFFER_BYTES, "uint8")
        self.sent: cupy.cuda.Event | None = None


def _parts(target: cupy.ndarray, source: np.ndarray) -> Iterator[tuple[cupy.ndarray, np.ndarray]]:
    """Cut both into parts that fit a buffer. Those of a target in C order are contiguous."""
    if target.nbytes <= _BUFFER_BYTES:
        yield target, source
    elif len(target) == 1:
        yield from _parts(target[0], source[0])
    else:
        for rows in pieces(len(target), _BUFFER_BYTES * len(target) // target.nbytes):
            yield from _parts(target[rows], source[rows])


class Uploader:
    def __init__(self, host: Backend) -> None:
        self._host, self._lock = host, threading.Lock()

    @functools.cached_property
    def _buffers(self) -> Iterator[_Buffer]:
        return itertools.cycle([_Buffer(), _Buffer()])

    def copy(self, source: np.ndarray, dtype: DTypeLike) -> cupy.ndarray:
        """Return a copy on the current device, which is in Fortran order only if the source is."""
        if source.flags.f_contiguous and not source.flags.c_contiguous:
            return self.copy(source.T, dtype).T
        target = cupy.empty(source.shape, dtype)
        for part, values in _parts(target, source):
            with self._lock:
                buffer = next(self._buffers)
                if buffer.sent is not None:
                    buffer.sent.synchronize()
                staged = buffer.bytes[: part.nbytes].view(part.dtype).reshape(part.shape)
                self._host.copy_into(staged, values)
                stream = cupy.cuda.get_current_stream()
                part.data.copy_from_host_async(staged.ctypes.data, part.nbytes, stream)
                buffer.sent = stream.record()
        return target
