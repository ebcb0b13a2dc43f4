"""Looks for a proof that some constraints conflict. The least gaps that the bounds allow are one, unless zero."""

from __future__ import annotations

from ...backends.types import Array
from ...problem.constrained import Posed, Standing
from ...problem.constrained_judge import FAINT_ENTRIES, conflicts
from ...problem.description import Chunk, Round
from ...problem.terms import Terms
from .inner import Inner, Setting, moves_within, on_face
from .lifting import Lifting

_FITS = 3  # the first leaves the rounding of x in the gaps, and the others only their own
_CLOSED = 1e-14  # of the first gaps; where the limits meet at zero, x and its gaps dwindle together


def settle_feasibility(setting: Setting, posed: Posed, standing: Standing, rows: Array) -> None:
    """Mark these rows of the chunk as feasible or infeasible, if either can be shown. `posed` has those alone."""
    backend, xp, lifting = setting.backend, setting.backend.xp, Lifting(posed)
    infeasible, factors, k = xp.zeros(len(rows), "bool"), posed.matrices.row_factors, posed.matrices.C.shape[0]

    def try_proof(y: Array) -> None:
        is_proof = conflicts(posed, y) & ~infeasible
        backend.put_rows(rows, (standing.y, standing.infeasible), (y, is_proof), ~is_proof)
        infeasible[...] |= is_proof

    if not k:
        standing.is_feasible[rows] = True
        return
    is_empty = posed.matrices.C_sizes.times(xp.ones((len(rows), lifting.n))) == 0
    try_proof(xp.sign(posed.limits.clip(xp.zeros((len(rows), k)))) * is_empty)  # such a row has no scale for a fit
    inner = Inner(setting, lifting.gap_matrix()[1].scaled(factors), len(rows), is_quadratic=False, round=Round())
    u, start = lifting.lifted(posed.shortest()), None
    gaps = lifting.gaps(u)
    closed = _CLOSED * abs(factors * gaps).max(axis=1)
    for _ in range(_FITS):
        moves = Terms(moves_within(lifting.region, u), None)
        found = inner.solve(Chunk(-factors * gaps, start, moves, standing.iterations[rows]))
        u, gaps = lifting.region.moved(u, found.coefficients), gaps + lifting.change_in_gaps(found.coefficients)
        standing.iterations[rows], start, sizes = (
            found.iterations,
            on_face(lifting.region.inside(u)),
            abs(factors * gaps),
        )
        for faint in FAINT_ENTRIES:
            try_proof(lifting.signed(-(factors**2) * gaps * (sizes > faint * sizes.max(axis=1, keepdims=True)), u))
        is_met = setting.judge.meets_limits(posed, lifting.x(u))
        if (infeasible | is_met).all():
            break
    standing.is_feasible[rows] = (is_met | (sizes.max(axis=1) <= closed)) & ~infeasible
