"""Streams and events, and the waits that they allow. ordering.py keeps the account."""

import itertools
import threading
from collections import Counter

from . import counting, memory, ordering
from .errors import DeviceError
from .ordering import LEGACY, Clock, Stream

_LEGACY_BY_NAME, _PER_THREAD, _NON_BLOCKING, _NOT_READY = 1, 2, 1, 600
# CuPy asks after its copies now and then, which must not pass for a wait. Only a loop asks this often in a row.
_POLLS_BEFORE_READY = 100

_handles = itertools.count(0x1000, 0x10)
_streams: dict[int, Stream] = {}
_events: dict[int, Clock] = {}
_polls: Counter[tuple[int, int]] = Counter()


def new_handle(*ignored: object) -> int:
    return next(_handles)


def find(handle: int | None) -> Stream:
    if handle == _PER_THREAD:
        return Stream(memory.current.device, threading.get_ident(), blocking=True)
    if not handle or handle == _LEGACY_BY_NAME:
        return Stream(memory.current.device, LEGACY, blocking=True)
    return _streams[handle]


def for_launch(handle: int | None) -> Stream:
    """Unlike a copy, a kernel must go to a stream of the current device."""
    if (stream := find(handle)).device != memory.current.device:
        raise DeviceError(f"device {memory.current.device} is current, but the work goes to {stream}")
    return stream


def current_handle() -> int:
    import cupy

    return cupy.cuda.get_current_stream().ptr


def _create(flags: int = 0, priority: int = 0) -> int:
    handle = new_handle()
    _streams[handle] = Stream(memory.current.device, handle, blocking=not flags & _NON_BLOCKING)
    return handle


def _record(event: int, stream: int) -> None:
    _events[event] = ordering.clock_of(for_launch(stream))


def _wait_for_event(stream: int, event: int, flags: int = 0) -> None:
    ordering.stream_waits(find(stream), _events.get(event, Clock()))


def _synchronize(clock: Clock) -> None:
    counting.add(syncs=1)
    ordering.host_waits(clock)


def _query(handle: int, clock: Clock) -> int:
    """Work is unfinished for as long as a program can bear it."""
    if not clock <= ordering.host:
        moment = handle, ordering.clock_of_device(memory.current.device).total()
        polls = _polls[moment] + 1
        _polls.clear()
        _polls[moment] = polls
        if polls < _POLLS_BEFORE_READY:
            return _NOT_READY
        ordering.host_waits(clock)
    return 0


FUNCTIONS = {
    **dict.fromkeys(["streamCreate", "streamCreateWithFlags", "streamCreateWithPriority"], _create),
    **dict.fromkeys(["eventCreate", "eventCreateWithFlags"], new_handle),
    "eventRecord": _record,
    "eventDestroy": lambda event: _events.pop(event, None) and None,
    "streamWaitEvent": _wait_for_event,
    "deviceSynchronize": lambda: _synchronize(ordering.clock_of_device(memory.current.device)),
    "streamSynchronize": lambda stream: _synchronize(ordering.clock_of(find(stream))),
    "eventSynchronize": lambda event: _synchronize(_events.get(event, Clock())),
    "streamQuery": lambda stream: _query(stream, ordering.clock_of(find(stream))),
    "eventQuery": lambda event: _query(event, _events.get(event, Clock())),
}
