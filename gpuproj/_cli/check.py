"""gpuproj check"""

from __future__ import annotations

import argparse
import math
from pathlib import Path

from .. import backends

_EXIT_CODES = {"PASS": 0, "FAIL": 1, "INCOMPLETE": 3}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog = "Exit codes: 0 PASS, 1 FAIL, 2 bad input, 3 INCOMPLETE."
    parser.add_argument("--device", default="cuda", help="cuda (the default), cuda:N or cpu")
    folder = "the folder for report.txt and report.jsonl (default: gpuproj-check)"
    parser.add_argument("--out", type=Path, default=Path("gpuproj-check"), metavar="DIR", help=folder)
    parser.add_argument("--minutes", type=float, default=8, help="the most time that it may take (default: 8)")
    parser.set_defaults(run=run)


def run(options: argparse.Namespace) -> int:
    from .._check.runner import check

    if options.device == "auto":
        raise ValueError('--device must name one device: "cuda", "cuda:N" or "cpu"')
    backends.check_device_name(options.device)
    if not 0 < options.minutes < math.inf:
        raise ValueError(f"--minutes must be a positive number, not {options.minutes}")
    return _EXIT_CODES[check(options.device, options.out, options.minutes)]
