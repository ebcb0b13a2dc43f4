"""The questions that the plan asks of a problem. The device's `Tuning` has the thresholds, with their reasons."""

from __future__ import annotations

import functools

from ..backends.tuning import Tuning
from ..operators.base import Operator
from ..operators.bidiagonal import BidiagonalOperator
from ..operators.damped import DampedOperator
from ..operators.dense import DenseOperator
from ..operators.factored import FactoredOperator
from ..problem.description import ITSELF, Problem
from ..problem.judge import SPECTRUM_UP_TO
from .pace import Pace

# The shortest generator over the longest. Below this, G loses the long ones' share in a sum and its pivots cycle.
_UNEVEN_SUM = 1e-11

_SINGLE_BYTES = 9  # for each entry of G in float32: itself, a factor, and a panel of the inverse
_POINTS_PER_COPY = 3  # the per-point solver's copy of A takes as long as its passes for so many points
_FACTORS_COST = 0.25  # of n**3, in entries of A that those passes read in that time
_FACE_PER_ROW, _FACE_FOR_CALLS = 1.25, 32  # a weak ridge adds a few generators to a face, which the rows bound


def has_small_faces(tuning: Tuning, m: int, n: int) -> bool:
    return n > tuning.wide_ratio * m and m <= tuning.per_point_rows


def dense_work_entries(m: int, n: int, pivoted: bool) -> int:
    """Return the room for two copies of A or, unless the points are taken one by one, for G and a factor instead."""
    return 2 * n * (m if pivoted else max(m, n))


class Case:
    """A cone on a device, and the points that are to be projected onto it.

    The last four questions form G, so the plan asks them only once it knows that there are many points.
    """

    def __init__(self, problem: Problem, operator: Operator) -> None:
        self._problem, self.operator = problem, operator
        self.points, self.single = len(problem.z), problem.single
        self.tuning = operator.backend.tuning
        self.rows, self.generators = operator.shape
        if isinstance(operator, FactoredOperator):
            self.rows = operator.stored_rows
        self.has_total = problem.terms is not None and problem.terms.total is not None
        self.is_quadratic, self.is_stiff = problem.is_quadratic, problem.round is not None
        self.is_repeated = problem.round is not None and problem.round.is_repeated
        self._rank = problem.round and problem.round.rank
        self.dense = isinstance(operator, FactoredOperator)

    @functools.cached_property
    def pace(self) -> Pace:
        return Pace(self._factored(), self.points, has_room_for_float64=not self.lacks_memory())

    def form_gram_for(self, dtype: str) -> None:
        """A question or a scout would otherwise form it in float64, which the methods may have no need of."""
        if not self._factored().has_gram():
            self._factored().gram_in(dtype)

    def is_monotone(self) -> bool:
        return isinstance(self.operator, BidiagonalOperator)

    def is_damped(self) -> bool:
        return isinstance(self.operator, DampedOperator)

    def largest_pivoted_face(self) -> int:
        """Pivots cost the square of a face. With damping, Newton's steps cost only that of the rows, and some calls."""
        most = int(_FACE_PER_ROW * self.rows) + _FACE_FOR_CALLS
        return min(most, self.generators) if self.is_damped() else self.generators

    def needs_no_conversion(self) -> bool:
        """What the per-point kernel finds is what the caller wants, and nobody is to be shown it at unit scale."""
        problem = self._problem
        return self.dense and self.operator.exponents is None and problem.side == ITSELF and problem.callback is None

    def has_uneven_sum(self) -> bool:
        return self.has_total and not self.is_quadratic and self.operator.evenness < _UNEVEN_SUM

    def is_small(self) -> bool:
        return self.generators <= SPECTRUM_UP_TO

    def lacks_memory(self) -> bool:
        entries = dense_work_entries(self.rows, self.generators, self.suits_pivoting())
        return not self._factored().has_gram() and not self._factored().has_room(8 * entries)

    def can_factor_in_float32(self) -> bool:
        """It is asked of a cone that lacks the memory for float64."""
        operator, n = self._factored(), self.generators
        is_in_range = isinstance(operator, DenseOperator) and operator.fits_float32()
        return is_in_range and n >= self.tuning.one_by_one_generators and operator.has_room(_SINGLE_BYTES * n * n)

    def suits_pivoting(self) -> bool:
        tuning, n = self.tuning, self.generators
        is_batch = (
            self.points >= tuning.batch_points
            and n >= tuning.batch_generators
            and self.points * n * n >= tuning.batch_work
        )
        if n <= tuning.per_point_generators and not is_batch:
            return True
        return has_small_faces(tuning, self._rank or self._factored().rough_rank(), n)

    def suits_reduction(self) -> bool:
        """It saves some passes over A for each point, and a copy of A. It costs a few factors of G."""
        tuning, m, n = self.tuning, self.rows, self.generators
        if not (self.is_small() and self.needs_no_conversion()) or self.is_quadratic:
            return False
        saved, cost = m * n * (self.points + _POINTS_PER_COPY), _FACTORS_COST * n**3 + tuning.reduction_overhead
        is_tall = m >= max(tuning.tall_ratio * n, tuning.tall_rows)
        is_bound_by_output = self._problem.wants_parts and n < tuning.reduction_generators
        return self.is_too_tall_to_copy() or (is_tall and saved >= cost and not is_bound_by_output)

    def is_too_tall_to_copy(self) -> bool:
        tuning, m, n = self.tuning, self.rows, self.generators
        return m >= tuning.very_tall_ratio * n and m * n >= tuning.tall_entries

    def is_cheap_to_read(self) -> bool:
        return self.rows * self.generators < self.tuning.working_set_entries

    def is_very_wide(self) -> bool:
        return self.generators >= self.tuning.very_wide_ratio * self.rows

    def suits_working_set(self) -> bool:
        """It keeps to bounds, but not to a sum."""
        tuning, n = self.tuning, self.generators
        if not self.dense or self.is_quadratic or self.has_total or n <= tuning.working_set_generators:
            return False
        shares_nothing = self.is_very_wide() and n > tuning.pivoting_gram_generators
        return shares_nothing or self.points * tuning.generators_per_working_set <= n

    def has_few_points(self) -> bool:
        return self.points * self.tuning.generators_per_point < self.generators

    def is_well_conditioned(self) -> bool:
        if not self._repays_spectrum():
            return False
        spectrum = self._factored().spectrum()
        return spectrum.most < self.tuning.well_conditioned * spectrum.least

    def is_not_worth_scouting(self) -> bool:
        """The cone is small enough to pivot on, and a few steps of Picard 2 would not save that work."""
        tuning, n = self.tuning, self.generators
        return n <= tuning.hard_per_point_generators and (n < tuning.scout_generators or self.has_poor_spectrum())

    def has_poor_spectrum(self) -> bool:
        operator = self._factored()
        typical = operator.spectrum().typical if self._repays_spectrum() else operator.typical_eigenvalue()
        return typical < self.tuning.scout_eigenvalue

    def is_nearly_orthogonal(self) -> bool:
        """This is an estimate, for a cone whose spectrum is too dear."""
        if self._repays_spectrum():
            return False
        self.form_gram_for(self.pace.picard2_dtype())
        return self._factored().starting_shift() > self.tuning.nearly_orthogonal

    def _repays_spectrum(self) -> bool:
        tuning, n = self.tuning, self.generators
        enough_points = self.points >= int(tuning.spectrum_points_per_generator * n)
        return self.is_small() or (n <= tuning.spectrum_generators and enough_points)

    def _factored(self) -> FactoredOperator:
        assert isinstance(self.operator, FactoredOperator), "the plan asks this only of a dense cone"
        return self.operator
