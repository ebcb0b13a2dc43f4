"""The fourth stage: what the device can do, large cones against that, and users' jobs against the CPU."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import cache, partial

import numpy as np

from .._bench import job_table, jobs, large, planted
from ..backends import CPU
from .items import Figures, Item, Skipped, Target, require_converged, require_small

_LONGEST_CONE = 1 / 40  # of the whole check's time; a dozen cones are that large or a quarter of it
_PRODUCT_ORDER = 4096


def _rates(target: Target, bandwidth: Callable[[], float]) -> Figures:
    backend, n = target.backend, target.size(_PRODUCT_ORDER, 16)
    measured = {"bandwidth": bandwidth()}
    for name, dtype in ("double_rate", "float64"), ("single_rate", "float32"):
        matrix = backend.xp.ones((n, n), dtype)
        measured[name] = n**3 / large.seconds_of(backend, partial(backend.matmul, matrix, matrix), 1)
    assumed = {name: getattr(backend.speeds, name) for name in measured}
    text = ", ".join(f"{name} {measured[name]:.2g} (assumed {assumed[name]:.2g})" for name in measured)
    return Figures(text, {"measured": measured, "assumed": assumed})


def _cone(series: Callable[[], large.Series], n: int) -> Figures:
    try:
        row = series().measure(n)
    except large.TooLarge as reason:
        raise Skipped(str(reason)) from None
    require_small(row["error"])
    require_converged(row["converged"])
    passes, share = row["seconds"] / row["pass_seconds"], row["bandwidth_share"]
    return Figures(
        f"{row['seconds']:.3g} s, or {passes:.0f} passes over A, for {row['iterations']} iterations "
        f"of {row['method']}; a step reaches {share:.0%} of the bandwidth",
        row,
    )


def _job(target: Target, name: str) -> Figures:
    rng = np.random.default_rng(0)
    job = jobs.unmixing(rng, 3) if target.is_rehearsal else jobs.JOBS[name](rng)
    on_cpu, on_gpu = job_table.measure(name, job, [CPU, target.backend], 1)
    require_small(on_gpu["difference"] / 2)  # each may be off by the tolerance
    text = f"{1e3 * on_gpu['seconds']:.3g} ms, which is {on_gpu['speed_up']:.2g} times the CPU's speed"
    return Figures(text, {"rows": [on_cpu, on_gpu]})


def items(target: Target) -> Iterator[Item]:
    @cache
    def bandwidth() -> float:
        return large.bandwidth(target.backend, 1024) if target.is_rehearsal else large.bandwidth(target.backend)

    @cache
    def series(family: str) -> large.Series:
        return large.Series(target.backend, family, bandwidth(), 60 * target.minutes * _LONGEST_CONE)

    yield Item("bytes and multiply-adds a second", partial(_rates, target, bandwidth))
    for family in planted.FAMILIES:
        for n in target.size(large.SIZES, (30,)):
            yield Item(f"{family}, n = {n:,}", partial(_cone, partial(series, family), n))
    if target.is_gpu:
        yield from (Item(name, partial(_job, target, name)) for name in jobs.JOBS)
