"""Times the command's reader of text against np.loadtxt, on files of 99 MB."""

from __future__ import annotations

import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from gpuproj._cli.files.dialect import Dialect
from gpuproj._cli.files.read import Inputs

from .common import duration, peak_bytes, print_heading, print_row

FILE_BYTES = 99_000_000
REPEATS = 3


class Form(NamedTuple):
    columns: int
    number: str
    label: str = ""


FORMS = {
    "200 columns, 17 digits": Form(200, "%.17g"),
    "200 columns, 6 digits": Form(200, "%.6g"),
    "200 columns, 6 digits, with labels": Form(200, "%.6g", "sample{},"),
    "3 columns, 17 digits": Form(3, "%.17g"),
    "3 columns, 17 digits, with labels": Form(3, "%.17g", "sample{},"),
    "20,000 columns, 6 digits": Form(20_000, "%.6g"),
}


def write(path: Path, form: Form) -> None:
    rng, template, row = np.random.default_rng(0), ",".join([form.number] * form.columns) + "\n", 0
    with path.open("w") as stream:
        size = 0
        while size < FILE_BYTES:
            size += stream.write(form.label.format(row := row + 1) + template % tuple(rng.random(form.columns)))


def ours(path: Path) -> np.ndarray:
    with Inputs(shows_progress=False) as inputs:
        return inputs.read(str(path), Dialect())[0].values


def seconds(run: Callable[[], Any]) -> float:
    started = time.perf_counter()
    run()
    return time.perf_counter() - started


def main() -> None:
    print_heading(["file", "`np.loadtxt`", "gpuproj", "ratio", "peak memory / file size"])
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "points.csv")
        for name, form in FORMS.items():
            write(path, form)
            skipped = range(1, form.columns + 1) if form.label else None  # loadtxt is spared the labels
            runs = partial(np.loadtxt, path, delimiter=",", usecols=skipped), partial(ours, path)
            peak = peak_bytes(runs[1])
            if not np.array_equal(runs[0](), runs[1]()):
                raise AssertionError(f"{name}: the numbers differ")
            theirs, own = np.min([[seconds(run) for run in runs] for _ in range(REPEATS)], axis=0)
            memory = "" if peak is None else f"{peak / path.stat().st_size:.1f}"
            print_row([name, duration(theirs), duration(own), f"{own / theirs:.2f}", memory])


if __name__ == "__main__":
    main()
