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
    place: int = 0
    """Where it stands among the file's columns."""


Axis: TypeAlias = list[LabelColumn]
"""All that names the rows of a table, or all that names its columns."""


def unnamed(*rows: Iterable[object] | None) -> Axis:
    return [LabelColumn("", names(cells)) for cells in rows if cells is not None]


def taken(axis: Axis, places: slice | Sequence[int] | np.ndarray) -> Axis:
    return [column._replace(labels=column.labels[places]) for column in axis]


@dataclass(slots=True)
class Table:
    """One reading of a file. A file that is in doubt has several, and the other file may settle which is right."""

    values: Any
    """An array, a sparse matrix or an NpyFile."""
    header_rows: Axis = field(default_factory=list)
    label_columns: Axis = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    """What was taken for what, for the summary."""
    warnings: list[str] = field(default_factory=list)
    """What to say if this reading is taken."""
    doubt: str = ""
    """The error to give if this reading and an earlier one both fit. Without one, the earlier is taken."""
    caution: str = ""
    """The warning to give as the earlier is taken."""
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
    def header(self) -> Names | None:
        return self.header_rows[0].labels if self.header_rows else None

    @property
    def labels(self) -> Names | None:
        return self.label_columns[0].labels if self.label_columns else None

    @property
    def corner(self) -> str:
        return self.label_columns[0].name if self.label_columns else ""

    def noting(self, note: str) -> Table:
        return replace(self, notes=[*self.notes, note])

    def turned(self) -> Table:
        return replace(self, values=self.values.T, header_rows=self.label_columns, label_columns=self.header_rows)

    def with_rows(self, rows: slice | Sequence[int]) -> Table:
        return replace(self, values=self.values[rows], label_columns=taken(self.label_columns, rows))

    def with_columns(self, columns: slice | Sequence[int] | np.ndarray) -> Table:
        values = self.values[:, columns] if self.values.ndim == 2 else self.values[..., columns]  # it may be sparse
        return replace(self, values=values, header_rows=taken(self.header_rows, columns))

    def description(self) -> list[str]:
        """Return what the summary says of the file's names."""
        header = ["no header"] * self.is_sheet if self.header is None else [f"header ({preview(self.header)})"]
        labels = [f"labels ({preview(column.labels)})" for column in self.label_columns]
        return header + (labels or ["no labels"] * self.is_sheet)
