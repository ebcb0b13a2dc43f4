"""Where the copies of a chunk run: in line with the work on it, or beside the work on its neighbours."""

from __future__ import annotations

from collections.abc import Callable
from typing import Self, TypeVar

T = TypeVar("T")


class Lane:
    """A context that runs each copy in line, when it is needed."""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        """Everything that was sent has then arrived."""

    def fetch(self, task: Callable[[], T]) -> Callable[[], T]:
        """Return a function that gives the task's result. That must be kept until the work on it has finished."""
        return task

    def send(self, task: Callable[[], None], kept: object) -> None:
        """Run a task once the work so far has finished, and hold on to `kept` until then."""
        task()

    def abandon(self) -> None:
        """Wait until whatever has been fetched can be dropped, although it has not been sent."""
