"""What the readers return."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np

Names: TypeAlias = np.ndarray
"""An array of strings. A million short ones take a quarter of the memory of a list."""


def names(texts: Iterable[object]) -> Names:
    return np.array(texts if isinstance(texts, np.ndarray) else list(texts), np.dtypes.StringDType())


def preview(texts: Sequence[str] | Names) -> str:
    return ", ".join(text[:30] for text in texts[:3]) + (", ..." if len(texts) > 3 else "")


class LabelColumn(NamedTuple):
    name: str
    labels: Names


@dataclass(slots=True)
class Table:
    """One reading of a file. A file that is in doubt has several, and the other file may settle which is right."""

    values: Any
    """An array, a sparse matrix or an NpyFile."""
    header: Names | None = None
    label_columns: list[LabelColumn] = field(default_factory=list)
    """The rows are matched by the first. The others only pass to the output."""
    notes: list[str] = field(default_factory=list)
    """What was taken for what, for the summary."""
    warnings: list[str] = field(default_factory=list)
    """What to say if this reading is taken."""
    doubt: str = ""
    """The error to give if this reading and an earlier one both fit. Without one, the earlier is taken."""
    guess: Literal["header", "labels"] | None = None
    """What this reading has only guessed at. It is taken if the other file has the same labels."""
    is_guess_likely: bool = False
    names_are_remark: bool = False
    """Its only names came from a comment, so a program that reads the text output expects bare numbers."""
    is_sheet: bool = False
    """The file has rows of cells, so the options for its header and labels apply."""
    flat: bool = False
    """The format has no 1-D arrays, so one row or column stands for one."""

    @property
    def labels(self) -> Names | None:
        return self.label_columns[0].labels if self.label_columns else None

    def noting(self, note: str) -> Table:
        return replace(self, notes=[*self.notes, note])

    def turned(self) -> Table:
        columns = [] if self.header is None else [LabelColumn("", self.header)]
        return replace(self, values=self.values.T, header=self.labels, label_columns=columns)

    def with_rows(self, rows: slice | Sequence[int]) -> Table:
        columns = [LabelColumn(name, labels[rows]) for name, labels in self.label_columns]
        return replace(self, values=self.values[rows], label_columns=columns)

    def description(self) -> list[str]:
        """Return what the summary says of the file's names."""
        header = ["no header"] * self.is_sheet if self.header is None else [f"header ({preview(self.header)})"]
        labels = [f"labels ({preview(labels)})" for _, labels in self.label_columns]
        return header + (labels or ["no labels"] * self.is_sheet)
