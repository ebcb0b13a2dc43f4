"""Tells the columns of labels from the columns of numbers, by their names and their cells."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .dialect import Dialect
from .numerals import NO_READING, is_number, is_text
from .source import Refusal, Source

# A column with such a name holds labels, whatever they look like. An index has to be the first column.
_INDEX_NAME = re.compile(r"id|idx|index|label|name|sample|row|unnamed: 0", re.IGNORECASE)
_AXIS_NAME = re.compile(
    r"(wave[ _]?(length|number)s?|wl|wvl|raman[ _]shift|m/z)([ _.]?[(\[]\D.*|[ _./](nm|um|µm|cm-1))?", re.IGNORECASE
)
# These are believed only of a column without fractions: the first of them in the first column, the second in any.
_COUNTER_NAME = re.compile(r"band|channel|gene|symbol|probe", re.IGNORECASE)
_ID_NAME = re.compile(r"entrez([ _.]?gene)?|(.*[ _.\-]|entrez|gene|probe|sample|)id|(?-i:.*[a-z]I[Dd])", re.IGNORECASE)
# Two of these place a row on a genome. The size of the region may stand beside them.
_CHROMOSOME_NAME = re.compile(r"#?chr(om|omosome)?|seqnames?", re.IGNORECASE)
_POSITION_NAME = re.compile(r"(chrom|tx|gene_)?(start|end|stop)([ _.]?(pos|position))?|pos|position", re.IGNORECASE)
_SIZE_NAME = re.compile(r"length|width", re.IGNORECASE)
# Such as 12%, <0.1 or TRUE. A column of these is data that needs mending, unless they are dates or times.
_NEARLY_A_NUMBER = re.compile(r"(?!\d+[-/.]\d+[-/.]\d|\d+:\d\d)\W*\d.*|true|false", re.IGNORECASE)

_LEAST_DISTINCT = 0.9  # a list of genes may repeat a few
_LEAST_TO_STAND_OUT = 4  # fewer numbers are often whole or evenly spaced by chance
_LEAST_SORTED = 7  # random numbers are in order once in 2,520 times
_ENTRIES_FOR_A_STEP_BACK = 10  # wavelengths step back where one detector takes over from another
_LEAST_NEARLY_SORTED = 5  # any four numbers are sorted but for one step
_FAR_APART = 10  # times the size of every other row
_ROWS_COMPARED = 100
_STEP_TOLERANCE = 0.05  # even steps, after rounding
_USUAL_AMONG_LABELS = 3  # columns of whole numbers, such as a chromosome, a start and an end


def names_labels(name: str) -> bool:
    """Return whether this name, in the corner of a table, says that labels stand under it."""
    return any(pattern.fullmatch(name) for pattern in (_INDEX_NAME, _AXIS_NAME, _COUNTER_NAME, _ID_NAME))


def counts_up(cells: Sequence[str] | np.ndarray, *starts: int) -> bool:
    return any(all(cell == str(start + i) for i, cell in enumerate(cells)) for start in starts)


def _are_whole(numbers: np.ndarray) -> bool:
    return bool((numbers == np.round(numbers))[~np.isnan(numbers)].all())


def _are_sorted(numbers: np.ndarray) -> bool:
    return bool((numbers[1:] > numbers[:-1]).all() or (numbers[1:] < numbers[:-1]).all())


def _are_nearly_sorted(numbers: np.ndarray) -> bool:
    rises = int(np.count_nonzero(numbers[1:] > numbers[:-1]))
    steps_back = min(rises, len(numbers) - 1 - rises)
    return len(numbers) >= _LEAST_NEARLY_SORTED and steps_back <= max(1, len(numbers) // _ENTRIES_FOR_A_STEP_BACK)


def _are_evenly_spaced(numbers: np.ndarray) -> bool:
    return _are_sorted(numbers) and np.allclose(np.diff(numbers), numbers[1] - numbers[0], _STEP_TOLERANCE, 0)


def are_distinct(numbers: np.ndarray) -> bool:
    is_enough = len(numbers) > 1 and len(np.unique(numbers)) > _LEAST_DISTINCT * len(numbers)
    return is_enough and bool(np.isfinite(numbers).all())


def may_be_labels(numbers: np.ndarray) -> bool:
    """Return whether they could be wavelengths, which are in order, or identifiers, which are whole."""
    return (_are_sorted(numbers) or _are_whole(numbers)) and are_distinct(numbers)


def first_stands_out(values: np.ndarray) -> bool:
    """Return whether the first column looks like labels in a way that the last does not."""
    if len(values) < _LEAST_TO_STAND_OUT or values.shape[1] < 2 or not may_be_labels(values[:, 0]):
        return False
    signs = [_are_whole, _are_evenly_spaced] + [_are_sorted] * (len(values) >= _LEAST_SORTED)
    return any(sign(values[:, 0]) and not sign(values[:, -1]) for sign in signs)


class TopRow(NamedTuple):
    """What speaks for a first row of numbers being a header."""

    looks_like_one: bool
    is_likelier: bool = False
    """It is more likely a header than data."""


def top_row(values: np.ndarray, labels: Sequence[str] | np.ndarray | None) -> TopRow:
    """Without a name in its corner, it takes the same signs as a first column does."""
    stands_out = first_stands_out(values.T)
    if labels is None or not is_text(labels[0]):
        return TopRow(stands_out)
    sizes = np.nan_to_num(abs(values[:_ROWS_COMPARED]))
    top, *others = np.median(sizes, axis=1)
    dwarfs_the_rest = sizes[0].min() > _FAR_APART * sizes[1:].max() > 0
    lies_apart = len(values) >= _LEAST_TO_STAND_OUT and not min(others) / _FAR_APART <= top <= max(others) * _FAR_APART
    is_corner_numbered, *are_numbered = (any(map(str.isdigit, label)) for label in labels[:_ROWS_COMPARED])
    is_corner_odd = not is_corner_numbered and len(are_numbered) > 1 and all(are_numbered)
    is_ordered = _are_nearly_sorted(values[0])
    is_alone_in_order = (
        is_ordered and values.shape[1] >= _ENTRIES_FOR_A_STEP_BACK and not _are_nearly_sorted(values[-1])
    )
    signs = stands_out, dwarfs_the_rest, lies_apart, is_corner_odd, is_alone_in_order
    return TopRow(any(signs), bool(dwarfs_the_rest and (stands_out or is_ordered)))


class Sample(NamedTuple):
    """The opening rows of a table's body, as text."""

    header: Sequence[str] | None
    rows: Sequence[Sequence[str]]
    margin: int = 0
    """The empty columns to its left in the file."""

    def column(self, place: int) -> list[str]:
        return [cells[place] for cells in self.rows]


def _is_name(cell: str) -> bool:
    return is_text(cell) and not (NO_READING.fullmatch(cell) or _NEARLY_A_NUMBER.fullmatch(cell))


def _has_only_identifiers(column: list[str]) -> bool:
    return all(cell.removesuffix(".0").isdigit() or not is_number(cell) for cell in column)


def _first_holds_labels(sample: Sample) -> bool:
    column = sample.column(0)
    if sample.header is not None:
        name = sample.header[0]
        if not name or _INDEX_NAME.fullmatch(name) or _AXIS_NAME.fullmatch(name):
            return True
        if _COUNTER_NAME.fullmatch(name) or _ID_NAME.fullmatch(name):
            return _has_only_identifiers(column)
    return not any(map(is_number, column)) and any(map(is_text, column))


def _other_holds_labels(sample: Sample, place: int) -> bool:
    if sample.header is not None and _AXIS_NAME.fullmatch(sample.header[place]):
        return True
    if sample.header is not None and _ID_NAME.fullmatch(sample.header[place]):
        return _has_only_identifiers(sample.column(place))
    if any(is_number(cells[place]) for cells in sample.rows) or (sample.header is None and len(sample.rows) == 1):
        return False
    filled = [cell for cell in sample.column(place) if cell]
    return 2 * sum(map(_is_name, filled)) > len(filled)


def _given_column(source: Source, sample: Sample, dialect: Dialect, column: str) -> int:
    if column.isdecimal() and 0 <= (place := int(column) - 1 - sample.margin) < len(sample.rows[0]):
        return place
    if sample.header is not None and list(sample.header).count(column) == 1:
        return list(sample.header).index(column)
    raise Refusal(
        f"{dialect.option('label-columns')}: {column!r} is not the name of one column of {source}, "
        f"nor a number from {sample.margin + 1} to {sample.margin + len(sample.rows[0])}"
    )


class Columns(NamedTuple):
    """The places of a table's columns of labels."""

    labels: Sequence[int]
    among: Sequence[int] = ()
    """Those of numbers that stand among them, and so may be labels too."""
    are_among_likely: bool = False
    are_among_sure: bool = False


def _named_region(sample: Sample) -> list[int]:
    def named(*patterns: re.Pattern[str]) -> list[int]:
        return [place for place, name in enumerate(sample.header or ()) if any(p.fullmatch(name) for p in patterns)]

    found = named(_CHROMOSOME_NAME, _POSITION_NAME)
    return found + named(_SIZE_NAME) if len(found) > 1 else []


def _unnamed_region(sample: Sample, place: int) -> list[int]:
    """A start and an end follow the labels, which repeat as chromosomes do."""
    spans = [cells[place : place + 2] for cells in sample.rows]
    if not place or len(spans) < _LEAST_TO_STAND_OUT or len(set(sample.column(place - 1))) == len(spans):
        return []
    are_spans = all(len(span) == 2 and all(map(str.isdecimal, span)) and int(span[0]) < int(span[1]) for span in spans)
    return [place, place + 1] if are_spans else []


def _with_those_among(sample: Sample, labels: list[int], dialect: Dialect) -> Columns:
    """The data are one block, so numbers that labels part from the last block are mostly labels themselves."""

    def are_whole(places: Sequence[int]) -> bool:
        return all(_has_only_identifiers(sample.column(place)) for place in places)

    named = [place for place in _named_region(sample) if place not in labels and are_whole([place])]
    numbers = [place for place in range(len(sample.rows[0])) if place not in labels and place not in named]
    if not numbers:
        return Columns(labels)
    last_label = max((place for place in labels if place < numbers[-1]), default=0)
    unnamed = [place for place in numbers if place < last_label] or (
        [] if named else _unnamed_region(sample, numbers[0])
    )
    among, data = sorted(named + unnamed), sorted(set(numbers) - set(unnamed))
    if not (among and data):
        return Columns(labels)
    stand_out = len(unnamed) <= max(len(data), _USUAL_AMONG_LABELS) and are_whole(among) and not are_whole(data)
    is_sure = stand_out or (not unnamed and any(map(_CHROMOSOME_NAME.fullmatch, sample.header or ())))
    # Of two blocks of one width, a last one that alone is whole is no likelier to be the data.
    is_likely = is_sure or len(unnamed) + (are_whole(data) and not are_whole(among)) <= len(data)

    def cannot_be_data(cells: list[str]) -> bool:
        if not any(map(is_number, cells)) and any(map(is_text, cells)):
            return True
        return is_sure and not all(is_number(cell) or dialect.stands_for(cell) is not None for cell in cells)

    words = [place for place in among if cannot_be_data(sample.column(place))]
    among = [place for place in among if place not in words]
    return Columns(sorted(labels + words), among, is_likely, is_sure)


def label_columns(source: Source, sample: Sample, dialect: Dialect) -> Columns:
    width = len(sample.rows[0])
    if dialect.label_columns is not None:
        given = (_given_column(source, sample, dialect, name.strip()) for name in dialect.label_columns.split(","))
        return Columns(list(dict.fromkeys(given)))
    if dialect.labels is False:
        return Columns([])
    others = [place for place in range(1, width) if _other_holds_labels(sample, place)]
    is_first_needed = len(others) == width - 1 and any(map(is_number, sample.column(0)))
    has_first = dialect.labels or (width > 1 and not is_first_needed and _first_holds_labels(sample))
    return _with_those_among(sample, [0, *others] if has_first else others, dialect)
