"""Weighs the methods for a large dense cone against each other, by the device's speeds.

A cheap method goes on while a whole run at its pace would take less time than the next method needs. So it wastes
only the time of a digit or two if it stalls.
"""

from __future__ import annotations

import functools
import math

from ..operators.costs import LONG_RUN, QUICK_RUN, Form
from ..operators.factored import FactoredOperator

CORRECTING_STEPS = 6
"""Of conjugate gradients, after a float32 factor. With more, a float64 factor would be the better way."""

_DIGITS_OF_A_RUN = 15  # a large cone has no certificate short of rounding
_NEWTON_STEPS = 8  # from where a Picard method has stalled
_FACE_SHARE = 0.7  # of the generators; faces start large, and the large ones take most of the time
_BATCHED_SLOWDOWN = 4  # of many small factorisations, against one that fills the device
_MIXED_NEWTON_SHARE = 2 / 3  # of the time in float64; it must save so much, since a hard cone wastes it
_SHIFT_CHANGES = 2  # on a cone that was too hard for Picard
_STEPS_PER_MEASUREMENT = 10  # times what it costs, so that a stalled run spends little on them
_LEAST_STEPS_APART = 60  # a run that is gaining digits moves its anchor sooner


class Pace:
    def __init__(self, operator: FactoredOperator, points: int, has_room_for_float64: bool = True) -> None:
        self._widest = "float64" if has_room_for_float64 else "float32"
        self._operator, self._costs, self._tuning = operator, operator.costs(points), operator.backend.tuning

    @functools.cached_property
    def _forms(self) -> list[Form]:
        return self._operator.forms(narrow=True)

    def picard_form(self, steps: int) -> Form:
        return self._costs.cheapest(self._forms, steps)

    def repays_quick_run(self) -> bool:
        """Return whether Picard should try a few steps before it sets up the products for a long run."""
        quick, long = (self._costs.run(self.picard_form(steps), QUICK_RUN) for steps in (QUICK_RUN, LONG_RUN))
        return long - quick > self._costs.restart()

    def repays_face(self) -> bool:
        """Return whether Picard should stop once it knows the face, and go on with those generators alone."""
        return self._costs.points == 1 and self._costs.repays_part(self.picard_form(LONG_RUN), _FACE_SHARE)

    def picard_patience(self) -> int:
        rival = min(self._newton(self.newton_dtype()), self._picard2_after_picard())
        return max(self._patience(rival, self.picard_form(LONG_RUN)), self._tuning.picard_patience)

    def picard2_follows_picard(self) -> bool:
        return self._picard2_after_picard() < self._newton(self.newton_dtype())

    def picard2_dtype(self) -> str:
        return min(self._widest, "float32", key=self._picard2)

    def picard2_patience(self) -> int:
        form = Form(True, self.picard2_dtype())
        return max(self._patience(self._newton(self.newton_dtype()), form), self._tuning.picard2_patience)

    def steps_between_anchors(self) -> int:
        steps = self._costs.measurement() / self._costs.step(Form(True, self.picard2_dtype()))
        return max(int(_STEPS_PER_MEASUREMENT * steps), _LEAST_STEPS_APART)

    def checking_products(self) -> int:
        """Return how many products with A take as long as checking the points by factors of their faces would."""
        return int(self._check_by_factors() / self._costs.step(Form(False, "float64")))

    def newton_dtype(self) -> str:
        """Return that of its first factors."""
        is_single = self._costs.generators >= self._tuning.one_by_one_generators
        saves_enough = self._newton("float32") < _MIXED_NEWTON_SHARE * self._newton("float64")
        return "float32" if is_single and saves_enough else self._widest

    def _patience(self, rival_seconds: float, form: Form) -> int:
        return int(rival_seconds / (_DIGITS_OF_A_RUN * self._costs.step(form)))

    def _picard2(self, dtype: str) -> float:
        costs, form = self._costs, Form(True, dtype)
        return costs.run(form, LONG_RUN) + costs.inverse(dtype)

    def _picard2_after_picard(self) -> float:
        """Each shift has its factor and its run, and a check follows. Only a batch can share those."""
        if self._costs.points == 1:
            return math.inf
        dtype = self.picard2_dtype()
        again = self._costs.inverse(dtype) + LONG_RUN * self._costs.step(Form(True, dtype))
        return self._picard2(dtype) + _SHIFT_CHANGES * again + self._check_by_factors()

    def _check_by_factors(self) -> float:
        return self._costs.making(Form(True, "float64")) + self._newton_step("float64")

    def _newton_step(self, dtype: str) -> float:
        """For all the points."""
        costs, size = self._costs, _FACE_SHARE * self._costs.generators
        if costs.generators < self._tuning.one_by_one_generators:
            return costs.factor(size, dtype, _BATCHED_SLOWDOWN * costs.points) + costs.measurement()
        alone = costs._replace(points=1)
        correction = alone.step(Form(False, "float64")) + alone.speeds.reading(size**2, dtype)
        corrections = CORRECTING_STEPS * correction if dtype == "float32" else 0.0
        return costs.points * (alone.factor(size, dtype) + corrections + alone.measurement())

    def _newton(self, dtype: str) -> float:
        return self._costs.making(Form(True, dtype)) + _NEWTON_STEPS * self._newton_step(dtype)
