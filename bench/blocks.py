"""An A that stays in blocks on a local cluster, beside the time that Dask takes only to read or multiply it."""

from __future__ import annotations

import argparse
import os
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import dask.array as da
import distributed
import numpy as np

import gpuproj
from gpuproj.backends.base import format_bytes
from gpuproj.backends.blocks.grid import reporting_passes

from . import common

_WORKERS, _MEMORY_LIMIT = 2, 600_000_000  # bytes for each
_TALL, _BLOCK_ENTRIES = (8_000_000, 50), 4_000_000
_SQUARE, _WIDE = (8000, 8000), (500, 200_000)


def _seconds(run: Callable[[], object], prepare: Callable[[], None]) -> tuple[float, int]:
    """Return the time and the passes of a run, without the time that it takes to prepare for each pass."""
    pauses: list[float] = []

    def after_pass() -> None:
        start = time.perf_counter()
        prepare()
        pauses.append(time.perf_counter() - start)

    prepare()
    start = time.perf_counter()
    with reporting_passes(after_pass):
        run()
    return time.perf_counter() - start - sum(pauses), len(pauses)


def _row(
    name: str,
    A: da.Array,
    z: Any,
    one_pass: Callable[[], object],
    repeats: int,
    prepare: Callable[[], None] = lambda: None,
) -> list[str]:
    def solve() -> None:
        assert np.all(gpuproj.solve_lsq(A, z).converged)

    runs = [(_seconds(one_pass, prepare)[0], *_seconds(solve, prepare)) for _ in range(repeats)]
    theirs, ours, passes = np.median(runs, axis=0)
    shape, ratio = "{:,} x {:,}".format(*A.shape), f"{ours / passes / theirs:.2g}"
    return [name, shape, format_bytes(A.nbytes), f"{passes:.0f}", common.duration(ours), ratio]


def _on_disk(A: da.Array, folder: str, name: str) -> da.Array:
    """It is not compressed, which makes reading it as quick as can be."""
    import zarr

    stored = zarr.create_array(f"{folder}/{name}", shape=A.shape, chunks=A.chunksize, dtype=A.dtype, compressors=None)
    da.store(A, stored, lock=False)
    os.sync()
    return da.from_zarr(stored)


def _forget(folder: str) -> None:
    """Have the system drop its copies of the files, as it must once they are larger than the machine's memory."""
    for path in filter(Path.is_file, Path(folder).rglob("*")):
        with path.open("rb") as file:
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


def _read(A: da.Array) -> None:
    A.map_blocks(lambda block: block[:1, :1].copy(), chunks=(1, 1), meta=A._meta).compute()


def _rows(rng: da.random.Generator, folder: str, repeats: int) -> list[list[str]]:
    (m, n), forget = _TALL, partial(_forget, folder)
    A = _on_disk(rng.standard_normal(_TALL, chunks=(_BLOCK_ENTRIES // n, -1)), folder, "tall")
    exact = _on_disk(A @ np.linspace(-1, 1, n).clip(0), folder, "exact")
    noisy = _on_disk(exact + rng.standard_normal(m, chunks=A.chunks[:1]), folder, "noisy")
    rows = [
        _row("tall, from the disk", A, noisy, partial(_read, A), repeats, forget),
        _row("tall and without noise, from the disk", A, exact, partial(_read, A), repeats, forget),
        _row("tall, from the system's cache", A, noisy, partial(_read, A), repeats),
    ]

    A = _on_disk(rng.random(_WIDE, chunks=(-1, _BLOCK_ENTRIES // _WIDE[0])) ** 3, folder, "wide")
    z = (A[:, :: _WIDE[1] // 10].sum(axis=1) + rng.standard_normal(len(A))).compute()
    rows.append(_row("wide, from the system's cache", A, z, partial(_read, A), repeats))

    A = rng.standard_normal(_SQUARE, chunks=(_BLOCK_ENTRIES // _SQUARE[1], -1)).persist()
    z = rng.standard_normal(len(A)).compute()
    return [*rows, _row("square, in memory", A, z, lambda: ((A @ z) @ A).compute(), repeats)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    settings = {"threads_per_worker": 1, "memory_limit": _MEMORY_LIMIT, "dashboard_address": "127.0.0.1:0"}
    cluster = distributed.LocalCluster(n_workers=_WORKERS, host="127.0.0.1", **settings)
    with cluster, distributed.Client(cluster), tempfile.TemporaryDirectory() as folder:
        rows = _rows(da.random.default_rng(options.seed), folder, options.repeats)
    common.print_heading(["problem", "A", "size", "passes", "time", "a pass over Dask's own"])
    for row in rows:
        common.print_row(row)
    common.save("blocks", {"seed": options.seed, "repeats": options.repeats, "rows": rows})


if __name__ == "__main__":
    main()
