"""Tells a user at a terminal why a first run is slow."""

from __future__ import annotations

import sys
from contextlib import AbstractContextManager

_MESSAGE = "gpuproj: compiling for this processor. That is done once, and `gpuproj compile` does it ahead of time."


def of_compiling() -> AbstractContextManager[object]:
    """A kernel that is found in the cache raises no event. Numba is imported late, so that --help stays quick."""
    from numba.core import event
    from tqdm import tqdm

    class Listener(event.Listener):
        has_spoken = False

        def on_start(self, _: object) -> None:
            if not self.has_spoken:
                self.has_spoken = True
                tqdm.write(_MESSAGE, sys.stderr)  # above any progress bar

        def on_end(self, _: object) -> None:
            pass

    return event.install_listener("numba:compile", Listener())
