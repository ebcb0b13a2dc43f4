"""What the user said of a file."""

from __future__ import annotations

import math
from dataclasses import dataclass

from .numerals import INFINITY, is_gap


@dataclass(frozen=True, slots=True)
class Dialect:
    """None leaves a matter to detection."""

    role: str = "points"
    """The prefix of this file's own options."""
    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    comment: str | None = None
    header: bool | None = None
    labels: bool | None = None
    label_columns: str | None = None
    """Their numbers or names, between commas."""
    allows_gaps: bool = False
    """Whether a cell may be empty, or say that its number is missing."""
    allows_infinity: bool = False
    blank_is_zero: bool = False

    @property
    def keeps_empty_rows(self) -> bool:
        """Whether a row of empty cells is a point without data. In any other file it is only a space."""
        return self.allows_gaps and self.role == "points"

    def stands_for(self, cell: str) -> float | None:
        """Return the value of a cell that holds no finite number, or None if it is not allowed."""
        if self.blank_is_zero and not cell:
            return 0.0
        if self.allows_gaps and is_gap(cell):
            return math.nan
        return float(cell) if self.allows_infinity and INFINITY.fullmatch(cell) else None

    def advice_on_gap(self, is_blank: bool) -> list[str]:
        zero = [f"give {self.option('blank-is-zero')} if it stands for zero"] * is_blank
        omitted = {"points": "it", "a": "its coordinate"}.get(self.role)
        return zero + [f"give --missing omit to leave {omitted} out"] * bool(omitted)

    def option(self, name: str) -> str:
        return f"--{self.role}-{name}"

    def either_option(self, name: str) -> str:
        return f"--{self.role}-{name} or --no-{self.role}-{name}"
