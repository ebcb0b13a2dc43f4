"""What the readers return."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any


@dataclass(slots=True)
class Table:
    """One reading of a file. A text file that is in doubt has several, and the other file's shape may settle it."""

    values: Any
    """An array, a sparse matrix or an NpyFile."""
    header: list[str] | None = None
    labels: list[str] | None = None
    label_name: str = ""
    notes: list[str] = field(default_factory=list)
    """What was taken for what, for the summary."""
    doubt: str = ""
    """The error to give if this reading and an earlier one both fit. Without one, the earlier is taken."""
    flat: bool = False
    """The format has no 1-D arrays, so one row or column stands for one."""
