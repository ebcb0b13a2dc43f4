"""Turns a finished batch into answers: at the caller's scale, for the cone that was asked for."""

from __future__ import annotations

from ..backends.types import Array
from ..operators.scaling import tame
from .answers import Answers
from .batch import Batch
from .rounding import representable_coefficients


def export(batch: Batch) -> Answers:
    """Return float64 answers for every point of the chunk."""
    problem, units, backend = batch.problem, batch.units, batch.backend
    if problem.side.swapped:
        coefficients = units.multipliers(batch.x, batch.gradient)
        distance = backend.xp.sqrt(backend.squares(batch.image, 1))
    else:
        coefficients = representable_coefficients(batch)
        distance, rows = batch.distance, problem.fitted_rows
        if rows < batch.z.shape[1]:
            distance = backend.xp.sqrt(backend.squares((batch.image - batch.z)[:, :rows], 1))
    distance = units.lengths(distance[:, None])[:, 0]
    answers = Answers(coefficients, batch.converged, batch.iterations, distance, batch.residual)

    if batch.sums_polar:
        _sum_polar_generators(batch, answers)
    elif problem.wants_parts:
        in_cone = units.lengths(-batch.image if problem.side.negated else batch.image)
        rest = batch.given - in_cone
        answers.point, answers.polar = (rest, in_cone) if problem.side.swapped else (in_cone, rest)
    if units.extreme or problem.single:
        answers.converged &= batch.judge.fits_type(answers)
    return answers


def _sum_polar_generators(batch: Batch, answers: Answers) -> None:
    """Moreau's part is only near the monotone cone. The running sum of its coefficients is in it."""
    xp = batch.backend.xp
    sums: Array = xp.ascontiguousarray(xp.cumsum(answers.coefficients[:, ::-1], axis=1)[:, ::-1])
    point = sums if batch.problem.side.negated else -sums
    polar = batch.given - point
    _, lengths, exponents = tame(batch.backend, polar, 1, batch.problem.name)
    answers.distance = lengths if exponents is None else xp.ldexp(lengths, exponents)
    if batch.problem.wants_parts:
        answers.point, answers.polar = point, polar
