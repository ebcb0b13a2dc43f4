"""The command's arguments and exit codes."""

from __future__ import annotations

import argparse
import contextlib
import signal
import sys
from collections.abc import Sequence

from .. import __version__
from .._errors import DeviceError
from ..engine.plan import METHODS
from . import bench, check, info, precompile, project, terms
from .output import FORMATS

BAD_INPUT = 2
INTERRUPTED = 130


def _add_project(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("a_file", metavar="A_FILE", help="the matrix A; its columns are called generators")
    parser.add_argument("points_file", metavar="POINTS_FILE", help="the vectors z to fit, which are called points")
    formats = f"a file ending in one of {', '.join(FORMATS)}; or - for CSV on standard output"
    parser.add_argument("-o", "--output", metavar="OUT", required=True, help=formats)
    written = "what a .npy, .csv or .tsv file gets: the fitted point Ax (the default), or the coefficients x"
    parser.add_argument("--write", choices=("point", "coefficients"), help=written)
    apostrophe = "write labels such as 2024-01-05 or SEPT2 as they are, although a spreadsheet would change them"
    parser.add_argument("--no-apostrophe", action="store_true", help=apostrophe)
    parser.add_argument("--method", choices=METHODS, default="auto")
    parser.add_argument("--device", help="cpu (the default), cuda, cuda:N or auto")
    parser.add_argument("--tol", type=float, help="the error allowed, relative to a point's length")
    parser.add_argument("--max-iter", type=int, help="the most iterations for a point")
    parser.add_argument("--points-in", choices=("rows", "columns"), help="default: rows, unless only columns fit")
    turned = "default: columns, unless the labels show rows"
    parser.add_argument("--generators-in", choices=("rows", "columns"), help=turned)
    parser.add_argument("--shared-labels", action="store_true", help="use only the coordinates that both files name")
    parser.add_argument("-q", "--quiet", action="store_true", help="no summary and no progress bar")
    terms.add_arguments(parser)
    text = parser.add_argument_group("tables", "These are detected; the options settle what is in doubt.")
    text.add_argument("--delimiter", help='one character, "tab" or "space"')
    text.add_argument("--decimal", choices=(".", ","), metavar="MARK", help='"." or ","')
    text.add_argument("--encoding", help="for example cp1250")
    text.add_argument("--comment", metavar="PREFIX", help='what starts a comment line, or "" for nothing')
    for prefix, file in (("a", "A_FILE"), ("points", "POINTS_FILE"), ("values", "the file of an option")):
        switch = argparse.BooleanOptionalAction
        text.add_argument(f"--{prefix}-header", action=switch, help=f"{file} has a header row")
        labels = text.add_mutually_exclusive_group()
        labels.add_argument(f"--{prefix}-labels", action=switch, help=f"{file} has a first column of labels")
        meaning = f"all the columns of {file} that hold labels, by name or from 1, as in gene,7"
        labels.add_argument(f"--{prefix}-label-columns", metavar="LIST", help=meaning)
        text.add_argument(f"--{prefix}-blank-is-zero", action="store_true", help=f"an empty cell of {file} is zero")
    parser.set_defaults(run=project.run)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="gpuproj",
        description="Nonnegative least squares, which is projection onto the cone {Ax : x >= 0}.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"gpuproj {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    _add_project(
        commands.add_parser(
            "project",
            help="solve nonnegative least squares for each point in a file",
            description="Solves nonnegative least squares: for each point z, the x >= 0 that brings Ax nearest to z. "
            "Reads delimited text, Excel, Parquet, HDF5, AnnData, NumPy, MATLAB, Matrix Market and Harwell-Boeing "
            "files, which may be compressed with gzip, bzip2 or xz. FILE:NAME picks one array or sheet of several, "
            "and - is standard input.",
            epilog="Exit codes: 0 success, 2 bad input, 3 written but not all points converged.",
            allow_abbrev=False,
        )
    )
    commands.add_parser("info", help="say which backends work").set_defaults(run=info.run)
    commands.add_parser("compile", help="compile each GPU's kernels ahead of their first use").set_defaults(
        run=precompile.run
    )
    bench.add_arguments(commands.add_parser("bench", help="time the CPU against each GPU", allow_abbrev=False))
    check.add_arguments(
        commands.add_parser("check", help="test and time a GPU, and write a report", allow_abbrev=False)
    )
    return parser


def main(arguments: Sequence[str] | None = None) -> int:
    options = _parser().parse_args(terms.with_negative_numbers(sys.argv[1:] if arguments is None else arguments))
    with contextlib.suppress(AttributeError):  # a label that the terminal cannot show must not fail the job
        sys.stdout.reconfigure(errors="backslashreplace")  # type: ignore[union-attr]
    with contextlib.suppress(ValueError):  # only the main thread may do this
        signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that a partial output is removed
    try:
        return int(options.run(options))
    except (ValueError, TypeError, OSError, MemoryError, ImportError, DeviceError) as error:
        named = isinstance(error, OSError) and error.filename
        print(f"gpuproj: error: {f'{error.filename}: {error.strerror}' if named else error}", file=sys.stderr)  # type: ignore[union-attr]
        return BAD_INPUT
    except KeyboardInterrupt:
        print("gpuproj: interrupted", file=sys.stderr)
        return INTERRUPTED
