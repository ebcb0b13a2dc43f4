"""The monotone nonnegative cone. It is held as the dual of the paper's bidiagonal cone, and forms no matrix."""

from __future__ import annotations

from typing import Any

from . import backends
from ._cones import Cone
from .engine.route import place
from .inputs.options import check_count
from .problem.description import ITSELF, Side
from .problem.generators import BidiagonalGenerators, Generators


class MonotoneCone(Cone):
    """The cone x[0] >= x[1] >= ... >= x[m - 1] >= 0, in O(m) memory.

    Generator j is one up to entry j and zero after it, so the coefficients of a point are its drops. `dual()` is the
    paper's cone, whose generators have 1 on the diagonal and -1 below it. `method="auto"` pools adjacent violators
    in linear time; "picard2" is the paper's method, at O(m) a step.

    Parameters
    ----------
    m : int
        The dimension.
    device : str, optional
        As for `Cone`.

    Examples
    --------
    >>> gpuproj.MonotoneCone(4).project([1, 3, 1, -1]).point
    array([2., 2., 1., 0.])
    """

    def __init__(self, m: int, device: str | None = None) -> None:
        backends.check_device_name(device)
        self._adopt(BidiagonalGenerators(check_count(m, "m")), device, Side(negated=True, swapped=True))
        place(self._generators, device)  # so that a bad device is reported now

    @staticmethod
    def _stored_generators(state: dict[str, Any]) -> Generators:
        return BidiagonalGenerators(state["shape"][0])

    def __repr__(self) -> str:
        turns = {ITSELF: ".dual()", Side(True, False): ".polar()", Side(False, True): ".dual().polar()"}
        return f"MonotoneCone({self.shape[0]}){turns.get(self._side, '')}"
