"""Works out a GPU's speeds from what it reports of itself."""

from __future__ import annotations

from collections.abc import Mapping

from ..speeds import GPU_SPEEDS, Speeds

_OF_PEAK = 0.8  # about what the libraries reach
_TENSOR_CORES_FROM = 80  # a compute capability; from there, a data-centre card's products are as quick in float64
_FULL_DOUBLE_RATIO = 2  # of the float32 rate to the float64 one on such a card
_HALF_THE_CORES = {60, 70, 72, 75, 80}  # capabilities with 64 float32 cores on a multiprocessor, and not 128


def speeds_of(attributes: Mapping[str, int], capability: int) -> Speeds:
    """Clocks are in kilohertz, and memory moves its bus's width in bits twice in each cycle."""
    names = "ClockRate", "MemoryClockRate", "GlobalMemoryBusWidth", "SingleToDoublePrecisionPerfRatio"
    clock, memory_clock, bus, ratio = reported = [attributes.get(name, 0) for name in names]
    if not all(reported):
        return GPU_SPEEDS
    cores = attributes["MultiProcessorCount"] * (64 if capability in _HALF_THE_CORES else 128)
    single_rate = _OF_PEAK * cores * 1e3 * clock
    has_tensor_cores = ratio <= _FULL_DOUBLE_RATIO and capability >= _TENSOR_CORES_FROM
    return GPU_SPEEDS._replace(
        bandwidth=_OF_PEAK * 2e3 * memory_clock * bus / 8,
        single_rate=single_rate,
        double_rate=single_rate / (1 if has_tensor_cores else ratio),
    )
