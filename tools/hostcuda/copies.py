"""Copies and pinned memory, with the waits that CUDA documents for each kind."""

from typing import NamedTuple

import numpy as np

from . import counting, memory, ordering, streams
from .errors import DeviceError
from .ordering import Operation, Use

_SIDES = dict(enumerate(["hh", "hd", "dh", "dd"]))  # source and target, by cudaMemcpyKind
_DEVICE_TO_DEVICE = 3


class _InFlight(NamedTuple):
    """A copy to or from pinned memory that the host has not waited for."""

    operation: Operation
    pinned: np.ndarray
    contents: np.ndarray
    is_download: bool

    def finish(self) -> None:
        if self.is_download:
            self.pinned[:] = self.contents
        elif not np.array_equal(self.pinned, self.contents):
            raise DeviceError(
                f"stream order: the host changed pinned memory that {self.operation} may still be reading"
            )


_pinned: dict[int, np.ndarray] = {}
_in_flight: list[_InFlight] = []


def _finish(copies: list[_InFlight]) -> None:
    _in_flight[:] = [copy for copy in _in_flight if all(copy is not finished for finished in copies)]
    for copy in copies:
        copy.finish()


ordering.on_host_wait.append(lambda: _finish([copy for copy in _in_flight if copy.operation.is_before(ordering.host)]))


def _host_alloc(size: int, flags: int) -> int:
    block = np.full(size, memory.POISON, np.uint8)
    _pinned[block.ctypes.data] = block
    return block.ctypes.data


def _free_host(address: int) -> None:
    with ordering.lock:
        block = _pinned.pop(address)
        _finish([copy for copy in _in_flight if np.may_share_memory(copy.pinned, block)])
        ordering.freed(address)


def pinned_owner(address: int) -> int | None:
    """Return the start of the pinned allocation that holds an address."""
    return next((start for start, block in tuple(_pinned.items()) if 0 <= address - start < block.size), None)


def _view(current: Operation, side: str, address: int, size: int, writes: bool) -> np.ndarray:
    try:
        view = memory.device_array(address, size, any_device=True) if side == "d" else memory.host_array(address, size)
    except DeviceError as error:
        raise DeviceError(f"{current.name}: {error}") from None
    if size and (allocation := memory.owner(address).start if side == "d" else pinned_owner(address)):
        ordering.record(current, allocation, Use(address, address + size, writes))
        if side == "h":
            overlapping = [copy for copy in _in_flight if np.may_share_memory(copy.pinned, view)]
            _finish([copy for copy in overlapping if writes or copy.is_download])
    return view


def _copy(dst: int, src: int, size: int, kind: int, stream: int | None = None) -> None:
    """Copy memory. Without a stream, a copy that involves the host is one that the host waits for."""
    source, target = _SIDES.get(kind) or ("d" if memory.is_device(address) else "h" for address in (src, dst))
    crosses, is_download = source != target, target == "h"
    with ordering.operation("memcpy", streams.find(stream)) as current:
        contents, out = _view(current, source, src, size, False), _view(current, target, dst, size, True)
        if crosses and stream is not None and pinned_owner(dst if is_download else src):
            _in_flight.append(_InFlight(current, out if is_download else contents, contents.copy(), is_download))
            out[:] = memory.POISON if is_download else contents
        else:
            out[:] = contents
            if is_download or (crosses and stream is None):
                ordering.host_waits(ordering.clock_of(current.stream))
    if "d" in (source, target):
        counting.add(**{f"{source}2{target}_copies": 1, f"{source}2{target}_bytes": size})
        counting.add(syncs=crosses and stream is None)
        counting.add_work("copies", {"traffic": size * (source + target).count("d")})


def _copy_peer(dst: int, dst_device: int, src: int, src_device: int, size: int, stream: int = 0) -> None:
    _copy(dst, src, size, _DEVICE_TO_DEVICE, stream)


def _memset(address: int, value: int, size: int, stream: int = 0) -> None:
    with ordering.operation("memset", streams.find(stream)) as current:
        _view(current, "d", address, size, True)[:] = value & 0xFF
    counting.add_work("fills", {"traffic": size})


FUNCTIONS = {
    "hostAlloc": _host_alloc,
    "freeHost": _free_host,
    **dict.fromkeys(["memcpy", "memcpyAsync"], _copy),
    **dict.fromkeys(["memcpyPeer", "memcpyPeerAsync"], _copy_peer),
    **dict.fromkeys(["memset", "memsetAsync"], _memset),
}
