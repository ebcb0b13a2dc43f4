"""Times large square cones that are made on the device, beside the time of one pass over their matrix."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator, Sequence

from .._project import project
from ..backends import CPU
from ..backends.base import Backend, format_bytes
from . import planted
from .sweep import Row
from .timing import interleaved

SIZES = (5000, 10_000, 20_000, 40_000, 80_000)
HEADING = (
    f"{'family':10} {'n':>6} {'device':7} {'seconds':>9} {'pass ms':>8} {'passes':>7} {'bandwidth':>9} "
    f"{'iterations':>10} {'error':>6} method"
)

_EASY = ("orthogonal", "gauss")  # Picard finishes these, in a time that grows only as A does
_ROOM_IF_EASY, _ROOM_IF_HARD = 1.1, 3.2  # times A
_COPIED_BYTES = 1 << 28  # far more than a cache holds
_PAUSE = 0.15  # seconds, in which the last call's BLAS threads stop spinning
_REPEATED_BELOW = 2.0  # seconds; so short a first run may be mostly compilation


class TooLarge(Exception):
    """The cone would take more memory or time than there is."""


def seconds_of(backend: Backend, run: Callable[[], object], repeats: int = 5, warm_up: bool = True) -> float:
    """Return the median time until the device has finished."""

    def finished() -> None:
        run()
        backend.synchronize()

    backend.synchronize()
    if backend is CPU:
        time.sleep(_PAUSE)
    return interleaved({"run": finished}, repeats, warm_up=warm_up)[0]["run"]


def bandwidth(backend: Backend, size: int = _COPIED_BYTES) -> float:
    """Return the bytes a second that a plain copy reads and writes."""
    with backend.active():
        source, target = backend.xp.ones((2, size // 8))
        return 2 * size / seconds_of(backend, lambda: backend.copy_into(target, source))


class Series:
    """The cones of one family on one device, from small to large."""

    def __init__(self, backend: Backend, family: str, bytes_a_second: float, most_seconds: float) -> None:
        self._backend, self._family, self._bytes_a_second = backend, family, bytes_a_second
        self._most_seconds, self._last = most_seconds, (1, 0.0)

    def _require_room(self, n: int) -> None:
        is_easy, (last_n, last_seconds) = self._family in _EASY, self._last
        size = int(8 * n * n * (_ROOM_IF_EASY if is_easy else _ROOM_IF_HARD))
        if not self._backend.has_room(size):
            raise TooLarge(f"it needs {format_bytes(size)} of memory")
        if last_seconds * (n / last_n) ** (2 if is_easy else 3) > self._most_seconds:
            raise TooLarge("it would take too long")

    def measure(self, n: int) -> Row:
        """`bandwidth_share` is that which Picard's step in float64 reaches, if it is taken to read A once."""
        backend, results = self._backend, []
        with backend.active():
            self._require_room(n)
            problem = planted.make(backend, self._family, (n, n))
            A, z, out = problem.A, problem.Z, backend.xp.empty((1, n))
            one_pass = seconds_of(backend, lambda: backend.matmul(z, A.T, out))
            step = seconds_of(backend, lambda: backend.normal_product(A, z, out))
            seconds = seconds_of(backend, lambda: results.append(project(A, z[0])), 1, warm_up=False)
            if seconds < _REPEATED_BELOW or self._last[0] == 1:
                seconds = seconds_of(backend, lambda: project(A, z[0]), 1, warm_up=False)
            self._last, result = (n, seconds), results[0]
            return {
                "family": self._family,
                "n": n,
                "device": backend.name,
                "seconds": seconds,
                "pass_seconds": one_pass,
                "bandwidth_share": A.nbytes / step / self._bytes_a_second,
                "iterations": int(result.iterations),
                "method": result.method,
                "error": problem.error(result.coefficients),
                "converged": bool(result.converged),
            }


def table(sizes: Sequence[int], devices: Sequence[Backend], most_seconds: float) -> Iterator[Row]:
    """A cone that is too large gets a row that says why it was left out."""
    for device in devices:
        bytes_a_second = bandwidth(device)
        for family in planted.FAMILIES:
            series = Series(device, family, bytes_a_second, most_seconds)
            for n in sorted(sizes):
                try:
                    yield series.measure(n)
                except TooLarge as reason:
                    yield {"family": family, "n": n, "device": device.name, "left_out": str(reason)}
                    break


def format_row(row: Row) -> str:
    start = f"{row['family']:10} {row['n']:6} {row['device']:7}"
    if "left_out" in row:
        return f"{start} left out, since {row['left_out']}"
    return (
        f"{start} {row['seconds']:9.3f} {1e3 * row['pass_seconds']:8.2f} {row['seconds'] / row['pass_seconds']:7.0f} "
        f"{row['bandwidth_share']:9.0%} {row['iterations']:10} {row['error']:6.0e} {row['method']}"
        + ("" if row["converged"] else ", NOT CONVERGED")
    )
