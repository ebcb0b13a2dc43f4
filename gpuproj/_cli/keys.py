"""Matches an axis of one table to an axis of another, when each may have several columns of labels.

The columns that both sides have are one key, and the key is matched by the rule for any labels.
"""

from __future__ import annotations

import functools
import itertools
from typing import NamedTuple

import numpy as np

from .._errors import warn
from ..inputs import labels
from .files.table import Axis, LabelColumn, Names, names

_SEPARATOR = "|"

Pair = tuple[LabelColumn, LabelColumn]


def _are_row_numbers(pair: Pair) -> bool:
    return any(labels.are_row_numbers(column.labels) for column in pair)


def _pairs(wanted: Axis, given: Axis) -> list[Pair]:
    """Return the columns that say the same of the rows on both sides, in the order of the first side."""
    if len(wanted) == len(given) == 1:
        return [(wanted[0], given[0])]
    distinct = [[labels.distinct(column.labels) for column in axis] for axis in (wanted, given)]
    shares = {
        (i, j): labels.share_in_common(distinct[0][i], distinct[1][j])
        for i, j in itertools.product(range(len(wanted)), range(len(given)))
    }

    def likeness(places: tuple[int, int]) -> tuple[bool, float, bool]:
        i, j = places
        return wanted[i].name.casefold() == given[j].name.casefold() != "", shares[places], i == j

    partners: dict[int, int] = {}
    for i, j in sorted(shares, key=likeness, reverse=True):
        is_namesake, share, is_in_place = likeness((i, j))
        is_alike = share > (0 if is_namesake or is_in_place else labels.MOST)
        if is_alike and i not in partners and j not in partners.values():
            partners[i] = j
    found = sorted(partners.items()) or [max(shares, key=shares.__getitem__)]
    # A table that is sorted again often gets new row numbers, so they count only if nothing else tells the rows apart.
    return sorted(((wanted[i], given[j]) for i, j in found), key=_are_row_numbers)


def _joined(pairs: list[Pair]) -> tuple[Names, Names]:
    if len(pairs) == 1:
        return pairs[0][0].labels, pairs[0][1].labels
    firsts = [first.labels for first, _ in pairs]
    seconds = [names(labels.respelled(second.labels, like=first.labels)) for first, second in pairs]
    first, second = (functools.reduce(lambda a, b: a + _SEPARATOR + b, side) for side in (firsts, seconds))
    return first, second


class Key(NamedTuple):
    """The labels by which two axes are matched. A side that has none has None."""

    wanted: Names | None
    given: Names | None
    spare: tuple[Pair, ...] = ()
    """The columns that both have, but that were not needed to tell the rows apart."""
    is_incomplete: bool = False
    """Its labels repeat, and one side has a further column that might have told them apart."""

    def mostly_agrees(self) -> bool:
        return labels.mostly_agree(self.wanted, self.given)

    def overlaps(self) -> bool:
        return labels.have_any_in_common(labels.unless_default(self.wanted), self.given)

    def order(self, files: tuple[str, str]) -> np.ndarray | None:
        """Return the order in which to take the given entries, or None to take them as they are."""
        if labels.are_same(self.wanted, self.given):  # in a file, even 0, 1, 2 are labels if the other has just those
            order = labels.match(self.wanted, self.given, files)
        else:
            order = labels.match(labels.unless_default(self.wanted), labels.unless_default(self.given), files)
        self._check(slice(None), slice(None) if order is None else order, files)
        return order

    def in_common(self, files: tuple[str, str]) -> tuple[list[int], list[int]]:
        """Return the places, on each side, of the labels that both have."""
        assert self.wanted is not None and self.given is not None
        places = labels.in_common(self.wanted, self.given, files)
        self._check(*places, files)
        return places

    def _check(self, rows: slice | list[int], others: slice | list[int] | np.ndarray, files: tuple[str, str]) -> None:
        both = " and ".join(files)
        if self.is_incomplete:
            warn(f"the labels that {both} share do not tell their rows apart, which are taken by position", UserWarning)
        for first, second in self.spare:
            if misplaced := labels.first_misplaced(first.labels[rows], second.labels[others]):
                warn(
                    f"{both} were matched by their first labels, and then {misplaced[0]!r} meets {misplaced[1]!r}; to "
                    "match by that column, list it first in --a-label-columns, or in --points-label-columns for the "
                    "file of an option",
                    UserWarning,
                )


def key(wanted: Axis, given: Axis) -> Key:
    """Take as many of the columns that both have as it needs to tell the rows apart."""
    if not (wanted and given):
        return Key(wanted[0].labels if wanted else None, given[0].labels if given else None)
    pairs = _pairs(wanted, given)
    for count in range(1, len(pairs) + 1):
        joined = _joined(pairs[:count])
        if len(wanted) == len(given) == 1 or not labels.repeat_any_in_common(*joined):
            return Key(*joined, spare=tuple(itertools.filterfalse(_are_row_numbers, pairs[count:])))
    return Key(*joined, is_incomplete=len(pairs) < max(len(wanted), len(given)))
