"""Starts the check's processes, and hears from them until their time is up."""

from __future__ import annotations

import contextlib
import os
import queue
import subprocess
import sys
import threading
import time
from collections.abc import Iterator, Sequence
from typing import Self

import psutil


def command(module: str, *arguments: object) -> list[str]:
    """Return one that runs a module as this process would, on the emulator if this one is on it."""
    emulator = ["-m", "hostcuda"] if "hostcuda" in sys.modules else []
    return [sys.executable, "-P", *emulator, "-m", module, *map(str, arguments)]


def _seconds_until(deadline: float) -> float:
    return min(max(deadline - time.monotonic(), 0), threading.TIMEOUT_MAX)


class Process:
    """A context that ends the process, and any that it has started."""

    def __init__(self, arguments: Sequence[str]) -> None:
        environment = os.environ | {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))}
        self._process = psutil.Popen(
            arguments,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            errors="replace",
            env=environment,
        )
        self._lines: queue.SimpleQueue[str | None] = queue.SimpleQueue()
        threading.Thread(target=self._listen, daemon=True).start()

    def _listen(self) -> None:
        with self._process.stdout as output:
            for line in output:
                self._lines.put(line.rstrip("\n"))
        self._lines.put(None)

    def lines(self, deadline: float) -> Iterator[str]:
        """Yield what it prints until it ends. Raise TimeoutError at the deadline, which is by `time.monotonic`."""
        try:
            while (line := self._lines.get(timeout=_seconds_until(deadline))) is not None:
                yield line
        except queue.Empty:
            raise TimeoutError from None

    def exit_code(self) -> int:
        return int(self._process.wait())

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        with contextlib.suppress(psutil.NoSuchProcess):
            for process in [*self._process.children(recursive=True), self._process]:
                with contextlib.suppress(psutil.NoSuchProcess):
                    process.kill()
        self._process.wait()
