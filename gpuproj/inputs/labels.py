"""The one rule by which labels are matched, whether they come from pandas, xarray or a file.

The same labels in any order are matched. If the labels differ, entries go by position with a warning, unless a label
that both sides have shows that to be wrong.
"""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Hashable, Sequence
from decimal import Decimal

import numpy as np

from .._errors import warn

Labels = Sequence[Hashable] | np.ndarray

_NUMERAL = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d{1,4})?")
_DEFAULT_STEMS = "column_", "V", "X", "Var"  # with which Polars, R and MATLAB number columns that have no names
_MOST_NAMED = 5  # labels in a message
MOST = 0.75  # the share of labels that have to agree for it to be no accident


class LabelMismatch(ValueError):
    """Private. The labels differ, but those that both sides have could be used alone."""


def as_text(labels: Labels) -> list[str]:
    """A float32 gets the digits that it was typed with, and a date the same text at any resolution."""
    if isinstance(labels, np.ndarray) and labels.dtype.kind == "M":
        return np.datetime_as_string(labels, unit="auto").tolist()
    return list(map(str, labels))


def _counts_from(first: int, labels: Labels) -> bool:
    if isinstance(labels, np.ndarray) and labels.dtype.kind in "iu":
        return np.array_equal(labels, np.arange(first, first + len(labels)))
    return all(str(label) == str(number) for number, label in enumerate(labels, first))


def are_row_numbers(labels: Labels) -> bool:
    return _counts_from(0, labels) or _counts_from(1, labels)


def are_default_names(labels: Labels | None) -> bool:
    if labels is None or not len(labels):
        return False
    stem = str(labels[0]).rstrip("01")
    return stem in _DEFAULT_STEMS and are_row_numbers([str(label).removeprefix(stem) for label in labels])


def unless_default(labels: Labels | None) -> Labels | None:
    """Return None for 0, 1, 2 and so on, which is the index of data that has no labels."""
    return None if labels is None or _counts_from(0, labels) else labels


def _lenient(text: str) -> Hashable:
    text = text.strip()
    return Decimal(text) if _NUMERAL.fullmatch(text) else text.casefold()


def _keys(first: Labels, second: Labels) -> tuple[Sequence[Hashable], Sequence[Hashable]]:
    """Numerals compare as numbers and letters in either case, unless that would confuse two labels on one side."""
    texts = as_text(first), as_text(second)
    if texts[0] == texts[1]:
        return texts
    keys = [_lenient(text) for text in texts[0]], [_lenient(text) for text in texts[1]]
    return keys if all(len(set(own)) == len(set(text)) for own, text in zip(keys, texts, strict=True)) else texts


def are_same(first: Labels | None, second: Labels | None) -> bool:
    """Return whether they are the same labels, in any order."""
    if first is None or second is None or len(first) != len(second):
        return False
    first_keys, second_keys = _keys(first, second)
    return Counter(first_keys) == Counter(second_keys)


def have_any_in_common(first: Labels | None, second: Labels | None) -> bool:
    if first is None or second is None:
        return False
    first_keys, second_keys = _keys(first, second)
    return not set(first_keys).isdisjoint(second_keys)


def distinct(labels: Labels) -> set[Hashable]:
    return set(map(_lenient, set(as_text(labels))))


def share_in_common(first: set[Hashable], second: set[Hashable]) -> float:
    """Return the share of the smaller set of `distinct` labels that is in the other too."""
    return len(first & second) / max(min(len(first), len(second)), 1)


def mostly_agree(first: Labels | None, second: Labels | None) -> bool:
    """Return whether most labels of the shorter side are on the other too. Row numbers show nothing."""
    if first is None or second is None or are_row_numbers(first) or are_row_numbers(second):
        return False
    return share_in_common(*map(set, _keys(first, second))) > MOST


def respelled(labels: Labels, like: Labels) -> list[str]:
    """Return the labels as the other side spells them, where it has them."""
    own_keys, other_keys = _keys(labels, like)
    spelling = dict(zip(other_keys, as_text(like), strict=True))
    return [spelling.get(key, text) for key, text in zip(own_keys, as_text(labels), strict=True)]


def first_misplaced(first: Labels, second: Labels) -> tuple[str, str] | None:
    """Return the first two labels that stand at one position, although each is elsewhere on the other side."""
    first_keys, second_keys = _keys(first, second)
    shared = set(first_keys) & set(second_keys)
    clashes = (i for i, (a, b) in enumerate(zip(first_keys, second_keys, strict=False)) if a != b and {a, b} <= shared)
    return next(((str(first[i]), str(second[i])) for i in clashes), None)


def point_to_other_axis(wanted: Labels | None, expected: Labels | None, other: Labels | None) -> bool:
    """Return whether a table has the wanted labels on another axis than was expected. Row numbers show nothing."""
    if wanted is None or are_row_numbers(wanted):
        return False
    return are_same(wanted, other) and not have_any_in_common(wanted, expected)


def _named(texts: Sequence[str]) -> str:
    more = f" and {len(texts) - _MOST_NAMED} more" if len(texts) > _MOST_NAMED else ""
    return ", ".join(map(repr, texts[:_MOST_NAMED])) + more


def _differences(sides: Sequence[Labels], keys: Sequence[Sequence[Hashable]], names: Sequence[str]) -> str:
    found = []
    for labels, own, others, name in zip(sides, keys, (set(keys[1]), set(keys[0])), names, strict=True):
        text_of = dict(zip(own, as_text(labels), strict=True))
        if unmatched := [text for key, text in text_of.items() if key not in others]:
            found.append(f"{_named(unmatched)} only in {name}")
        if repeated := [text_of[key] for key, count in Counter(own).items() if count > 1 and key in others]:
            found.append(f"{_named(repeated)} more than once in {name}")
    return f"the labels of {names[1]} differ from those of {names[0]}: {'; '.join(found)}"


def _repeats_any(keys: Sequence[Sequence[Hashable]], shared: set[Hashable]) -> bool:
    return any(sum(key in shared for key in own) > len(shared) for own in keys)


def repeat_any_in_common(first: Labels, second: Labels) -> bool:
    keys = _keys(first, second)
    return _repeats_any(keys, set(keys[0]) & set(keys[1]))


def match(wanted: Labels | None, given: Labels | None, names: tuple[str, str]) -> np.ndarray | None:
    """Return the order in which to take the entries that have the `given` labels, or None to take them as they are."""
    if wanted is None or given is None:
        return None
    keys = wanted_keys, given_keys = _keys(wanted, given)
    if wanted_keys == given_keys:
        return None
    place = {key: i for i, key in enumerate(given_keys)}
    if len(place) == len(given) == len(wanted) and place.keys() == set(wanted_keys):
        return np.array([place[key] for key in wanted_keys])
    shared, differences = place.keys() & set(wanted_keys), _differences((wanted, given), keys, names)
    error = ValueError if _repeats_any(keys, shared) else LabelMismatch
    if len(given) != len(wanted):
        if shared:
            raise error(differences)
    elif any(a != b and (a in shared or b in shared) for a, b in zip(*keys, strict=True)):
        raise error(f"{differences}. The others are in another order, so they cannot be taken by position")
    else:
        warn(f"{differences}. They are taken by position", UserWarning)
    return None


def in_common(first: Labels, second: Labels, names: tuple[str, str]) -> tuple[list[int], list[int]]:
    """Return the places, on each side, of the labels that both have. They come in the order of the first."""
    keys = first_keys, second_keys = _keys(first, second)
    if first_keys == second_keys:
        return list(range(len(first))), list(range(len(second)))
    place, shared = {key: i for i, key in enumerate(second_keys)}, set(first_keys) & set(second_keys)
    if not shared or _repeats_any(keys, shared):
        raise ValueError(_differences((first, second), keys, names))
    kept = [i for i, key in enumerate(first_keys) if key in shared]
    return kept, [place[first_keys[i]] for i in kept]
