"""Checks that work on different streams is put in order before it touches the same memory.

Everything runs at once here, so a missing wait never changes an answer. Instead each stream has a vector clock, which
says how much of every stream's work is certain to come before its own next piece. So has the host.
"""

import threading
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import NamedTuple

from .errors import DeviceError

LEGACY = 0


class Stream(NamedTuple):
    device: int
    handle: int
    blocking: bool
    """It waits for its device's legacy stream, which waits for it."""

    def __str__(self) -> str:
        return (
            f"{'the default stream' if self.handle == LEGACY else f'stream {self.handle:#x}'} of device {self.device}"
        )


Clock = Counter[Stream]


class Use(NamedTuple):
    """A range of addresses within an allocation."""

    start: int
    stop: int
    writes: bool

    def conflicts_with(self, other: "Use") -> bool:
        return (self.writes or other.writes) and self.start < other.stop and other.start < self.stop


@dataclass
class Operation:
    """A launch, a copy or a library call."""

    name: str
    stream: Stream
    tick: int

    def is_before(self, clock: Clock) -> bool:
        return self.tick <= clock[self.stream]

    def __str__(self) -> str:
        return f"{self.name} on {self.stream}"


@dataclass
class _History:
    """The last operation that made each use of an allocation."""

    uses: dict[Stream, dict[Use, Operation]] = field(default_factory=dict)
    pool: Stream | None = None
    """The stream that may have the memory again as soon as it is freed."""


host = Clock()
on_host_wait: list[Callable[[], None]] = []
_clocks: dict[Stream, Clock] = {}
_histories: dict[int, _History] = {}  # by the allocation's address
_late_errors: list[str] = []
lock = threading.RLock()  # re-entrant, as the garbage collector may free at any point


def clock_of(stream: Stream) -> Clock:
    """Return what must have finished before the next operation on a stream starts."""
    with lock:
        clock = host | _clocks.get(stream, Clock())
        for other, its_clock in _clocks.items():
            is_tied = LEGACY in (stream.handle, other.handle) and stream.blocking and other.blocking
            if is_tied and other.device == stream.device:
                clock |= its_clock
        return clock


def clock_of_device(device: int) -> Clock:
    with lock:
        return Clock({stream: clock[stream] for stream, clock in _clocks.items() if stream.device == device})


def stream_waits(stream: Stream, clock: Clock) -> None:
    with lock:
        _clocks[stream] = clock_of(stream) | clock


def host_waits(clock: Clock) -> None:
    with lock:
        for stream, tick in clock.items():
            host[stream] = max(host[stream], tick)
        for react in on_host_wait:
            react()
        _raise_late_error()


@contextmanager
def operation(name: str, stream: Stream) -> Iterator[Operation]:
    with lock:
        _raise_late_error()
        clock = _clocks[stream] = clock_of(stream)
        clock[stream] += 1
        yield Operation(name, stream, clock[stream])


def record(current: Operation, allocation: int, use: Use) -> None:
    """Note a use by the current operation, and raise if another stream may still be in its way."""
    uses, clock = _histories.setdefault(allocation, _History()).uses, _clocks[current.stream]
    own = uses[current.stream] = uses.pop(current.stream, {})  # it moves to the end, so that the latest user is named
    for stream in reversed(list(uses)[:-1]):
        uses[stream] = {old: earlier for old, earlier in uses[stream].items() if not earlier.is_before(host)}
        for old, earlier in uses[stream].items():
            if use.conflicts_with(old) and not earlier.is_before(clock):
                verb, old_verb = "writes" if use.writes else "reads", "writing" if old.writes else "reading"
                raise DeviceError(f"stream order: {current} {verb} memory that {earlier} may still be {old_verb}")
    own[use] = current


def pooled(allocation: int, stream: Stream) -> None:
    with lock:
        _histories[allocation] = _History(pool=stream)


def freed(allocation: int) -> None:
    """A destructor cannot raise, so the next operation or wait does."""
    with lock:
        history = _histories.pop(allocation, None)
        if history is None or history.pool is None:  # cudaFree itself waits for the device
            return
        for stream in history.uses.keys() - {history.pool}:
            last = max(history.uses[stream].values(), key=lambda earlier: earlier.tick, default=None)
            if last and not last.is_before(clock_of(history.pool)):
                _late_errors.append(f"an array went back to the pool of {history.pool} while {last} may still use it")


def _raise_late_error() -> None:
    if _late_errors:
        first = _late_errors[0]
        _late_errors.clear()
        raise DeviceError(f"stream order: {first}")
