"""Marks the stretches of a function that run without a branch, for work.h to count."""

from collections.abc import Iterator

from .parse import Function, Instruction

_NO_ARITHMETIC = {"ld", "st", "mov", "selp", "neg", "abs", "copysign"}
# A device has no instruction for these. They take about so many float64 multiply-adds.
_FLOAT64_STEPS = {"div": 8, "sqrt": 8, "rcp": 5}


def _float64_cost(ins: Instruction) -> int:
    return _FLOAT64_STEPS.get(ins.op, 1) if "f64" in ins.types and ins.op not in _NO_ARITHMETIC else 0


def _stretches(function: Function) -> Iterator[dict[int, Instruction]]:
    """Yield the instructions of each stretch, by their places in the body."""
    stretch: dict[int, Instruction] = {}
    for place, item in enumerate(function.body):
        if isinstance(item, Instruction):
            stretch[place] = item
        ends = item.op in ("bra", "ret") if isinstance(item, Instruction) else str(item).endswith(":")
        if ends and stretch:
            yield stretch
            stretch = {}
    if stretch:
        yield stretch


def counters(function: Function) -> dict[int, str]:
    """Return the C that counts each stretch, by the place at which it starts."""
    return {
        min(stretch): f"COUNT({len(stretch)}, {sum(map(_float64_cost, stretch.values()))}); "
        for stretch in _stretches(function)
    }
