"""Works out a GPU's speeds from what it reports of itself."""

from __future__ import annotations

from collections.abc import Mapping

from ..speeds import GPU_SPEEDS, Speeds

_OF_PEAK = 0.8  # about what the libraries reach
_TENSOR_CORES_FROM = 80  # a compute capability; from there, a data-centre card's products are as quick in float64
_FULL_DOUBLE_RATIO = 2  # of the float32 rate to the float64 one on such a card
_HALF_THE_CORES = {60, 70, 72, 75, 80}  # capabilities with 64 float32 cores on a multiprocessor, and not 128


def _bandwidth(attributes: Mapping[str, int]) -> float:
    """Memory moves its bus's width in bits twice in each cycle. A card that shares the host's may report neither."""
    kilohertz, bits = attributes.get("MemoryClockRate"), attributes.get("GlobalMemoryBusWidth")
    return _OF_PEAK * 2e3 * kilohertz * bits / 8 if kilohertz and bits else GPU_SPEEDS.bandwidth


def speeds_of(attributes: Mapping[str, int], capability: int) -> Speeds:
    kilohertz, ratio = attributes.get("ClockRate"), attributes.get("SingleToDoublePrecisionPerfRatio")
    if not kilohertz or not ratio:
        return GPU_SPEEDS
    cores = attributes["MultiProcessorCount"] * (64 if capability in _HALF_THE_CORES else 128)
    single_rate = _OF_PEAK * cores * 1e3 * kilohertz
    has_tensor_cores = ratio <= _FULL_DOUBLE_RATIO and capability >= _TENSOR_CORES_FROM
    double_rate = single_rate / (1 if has_tensor_cores else ratio)
    return GPU_SPEEDS._replace(bandwidth=_bandwidth(attributes), single_rate=single_rate, double_rate=double_rate)
