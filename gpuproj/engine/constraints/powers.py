"""Takes powers of two out of a problem that is so large or so small that its squares would leave the range."""

from __future__ import annotations

from typing import NamedTuple, cast

from ...backends.base import Backend
from ...backends.types import Array
from ...problem.blocks import Block, StoredBlock
from ...problem.constrained import Matrices, Posed
from ...problem.constrained_judge import TAME
from ...problem.region import Region

_MOST_POWER = 1000  # that a factor can hold


def _powers(backend: Backend, sizes: Array) -> Array:
    """A zero gets the greatest of the others in its row."""
    xp = backend.xp
    return xp.frexp(xp.where(sizes > 0, sizes, sizes.max(axis=1, keepdims=True)))[1].clip(-_MOST_POWER, _MOST_POWER)


def _are_tame(sizes: Array) -> bool:
    return bool(((sizes == 0) | ((sizes > 1 / TAME) & (sizes < TAME))).all())


def _sums(block: StoredBlock) -> Array:
    """Return those of the sizes in each row, which need no squares."""
    return block.mapped(abs).times(block.backend.xp.ones((1, block.shape[1])))


def _divided(block: Block, of_rows: Array | None, of_columns: Array | None) -> Block:
    ldexp = block.backend.xp.ldexp
    block = block if of_columns is None else block.T.scaled(ldexp(1.0, -of_columns)).T
    return block if of_rows is None else block.scaled(ldexp(1.0, -of_rows))


class Powers(NamedTuple):
    """Those that were taken out. Each has a row for each point, or one for all."""

    columns: Array | int = 0
    rows: Array | int = 0
    """Those of C."""
    points: Array | int = 0

    @property
    def are_zero(self) -> bool:
        return all(isinstance(power, int) for power in self)


def tamed_matrices(matrices: Matrices) -> tuple[Matrices, Powers]:
    """Their lengths may have underflowed or overflowed."""
    backend, objective, C, sizes = matrices.backend, matrices.objective, matrices.C, matrices.lengths
    has_squares = isinstance(objective, StoredBlock) and not matrices.is_quadratic
    if has_squares and (matrices.has_flats or not _are_tame(sizes)):
        sizes = _sums(cast(StoredBlock, objective.T))
    if not sizes.size or (_are_tame(sizes) and _are_tame(matrices.C_sizes.times(backend.xp.ones(sizes.shape)))):
        return matrices, Powers()
    columns = _powers(backend, sizes)
    objective = _divided(objective, columns if matrices.is_quadratic else None, columns)
    rows = backend.xp.zeros((1, C.shape[0]), "int32")
    for of_columns in (None, columns) if C.shape[0] else ():  # by their own sizes first, lest both together underflow
        C = cast(StoredBlock, _divided(C, None, of_columns))
        of_rows = _powers(backend, _sums(C))
        C, rows = cast(StoredBlock, _divided(C, of_rows, None)), rows + of_rows
    lengths = cast(StoredBlock, objective).column_squares() ** 0.5 if has_squares else backend.xp.ldexp(sizes, -columns)
    return Matrices(objective, C, lengths, matrices.floor), Powers(columns, rows)


def _shifted(posed: Posed, powers: Powers) -> Posed:
    backend, ldexp = posed.matrices.backend, posed.bounds.xp.ldexp
    of_slopes = -(powers.columns + powers.points)

    def region(given: Region, power: Array | int) -> Region:
        return Region(backend, ldexp(given.lower, power), ldexp(given.upper, power))

    return Posed(
        posed.matrices,
        ldexp(posed.z, of_slopes if posed.matrices.is_quadratic else -powers.points),
        None if posed.linear is None else ldexp(posed.linear, of_slopes),
        region(posed.bounds, powers.columns - powers.points),
        region(posed.limits, -(powers.rows + powers.points)),
    )


def tamed_points(posed: Posed, powers: Powers) -> tuple[Posed, Powers]:
    """The matrices have been tamed by these powers, and the rest is as it was given."""
    backend, xp = posed.matrices.backend, posed.bounds.xp
    posed = posed if powers.are_zero else _shifted(posed, powers)
    squares, ends = (
        backend.squares(posed.z, 1),
        [region for region in (posed.bounds, posed.limits) if region.lower.size],
    )
    is_ordinary = ((squares > TAME**-2) & (squares < TAME**2)).all()
    if is_ordinary and all(region.lower.max() < TAME and region.upper.min() > -TAME for region in ends):
        return posed, powers
    zeros = xp.zeros((len(posed.z), 1))
    sizes = abs(xp.concatenate([zeros, posed.z, *(region.clip(zeros) for region in ends)], axis=1)).max(axis=1)[:, None]
    if _are_tame(sizes):
        return posed, powers
    points = _powers(backend, sizes)
    return _shifted(posed, Powers(points=points)), powers._replace(points=points)
