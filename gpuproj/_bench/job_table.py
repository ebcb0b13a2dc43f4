"""Times users' jobs on each device."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Sequence
from functools import partial

import numpy as np

from ..backends.base import Backend
from .jobs import JOBS, Job
from .sweep import Row
from .timing import interleaved

HEADING = f"{'job':32} {'A':>15} {'points':>7} {'device':7} {'ms':>10} {'vs cpu':>7} {'difference':>10}"


def named(texts: Sequence[str], names: Collection[str], argument: str) -> list[str]:
    """Return the names that hold one of the texts, or all if there are none. The texts came from `argument`."""
    for text in texts:
        if not any(text in name for name in names):
            raise ValueError(f"{argument}: no job's name holds {text!r}. They are: {'; '.join(names)}")
    return [name for name in names if not texts or any(text in name for text in texts)]


def measure(name: str, job: Job, devices: Sequence[Backend], repeats: int) -> Iterator[Row]:
    """`devices` starts with the CPU. A solve starts and ends with host arrays, so it includes the transfers."""
    times, answers = interleaved({device.name: partial(job.solve, device.name) for device in devices}, repeats)
    for device, seconds in times.items():
        yield {
            "job": name,
            "shape": job.A.shape[-2:],
            "points": len(job.Z),
            "device": device,
            "seconds": seconds,
            "speed_up": times["cpu"] / seconds,
            "difference": job.difference(answers[device], answers["cpu"]),
        }


def table(names: Sequence[str], devices: Sequence[Backend], repeats: int) -> Iterator[Row]:
    for name in names:
        yield from measure(name, JOBS[name](np.random.default_rng(0)), devices, repeats)


def format_row(row: Row) -> str:
    shape, difference = "{} x {}".format(*row["shape"]), "-" if row["device"] == "cpu" else f"{row['difference']:.0e}"
    return (
        f"{row['job']:32} {shape:>15} {row['points']:7} {row['device']:7} "
        f"{1e3 * row['seconds']:10.2f} {row['speed_up']:7.2f} {difference:>10}"
    )
