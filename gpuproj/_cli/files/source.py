"""Turns a file's argument into plain bytes on disk, which a reader may go through more than once.

A pipe is copied to a temporary file, and a compressed file is unpacked into one.
"""

from __future__ import annotations

import bz2
import contextlib
import gzip
import importlib
import lzma
import shutil
import sys
import tempfile
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from types import ModuleType
from typing import IO, TYPE_CHECKING, Any

from ...backends import CPU
from ...backends.base import format_bytes

if TYPE_CHECKING:
    from tqdm import tqdm

PIPE = "-"
_UNPACKERS: dict[bytes, Callable[[IO[bytes]], Any]] = {
    b"\x1f\x8b\x08": gzip.open,
    b"\xfd7zXZ\x00": lzma.open,
    **{b"BZh%d1AY&SY" % level: bz2.open for level in range(1, 10)},
}
_COMPRESSED_SUFFIXES = (".gz", ".bz2", ".xz")
_PIECE_BYTES = 1 << 22
# After this much, which takes a second or two, the rest is taken to expand at the same rate. The start alone would
# mislead: an image often opens with rows of zeros.
_TRIAL_BYTES = 1 << 29
_PROGRESS_DELAY = 0.2  # seconds; a small file shows no bar


class Refusal(ValueError):
    """An error whose message already names the file."""


@dataclass(frozen=True, slots=True)
class Source:
    path: Path
    """Where the plain bytes are."""
    name: str
    """What the user called the file."""
    member: str | None = None
    """The NAME of FILE:NAME."""
    shows_progress: bool = False

    def __str__(self) -> str:
        return "standard input" if self.name == PIPE else self.name

    @property
    def size(self) -> int:
        return self.path.stat().st_size

    @property
    def suffix(self) -> str:
        """That of the name, without the one for its compression."""
        name = Path(self.name.lower())
        return Path(name.stem).suffix if name.suffix in _COMPRESSED_SUFFIXES else name.suffix

    def start(self, count: int) -> bytes:
        with self.path.open("rb") as stream:
            return stream.read(count)

    def progress_bar(self, verb: str, total: int | None, unit: str = "B") -> tqdm:
        from tqdm import tqdm

        return tqdm(
            desc=f"{verb} {self}",
            total=total,
            unit=unit,
            unit_scale=True,
            delay=_PROGRESS_DELAY,
            leave=False,
            disable=not self.shows_progress,
        )

    @contextlib.contextmanager
    def parsed_as(self, kind: str) -> Iterator[None]:
        """Other libraries' parsers raise all kinds of exception on a damaged file."""
        try:
            yield
        except (Refusal, MemoryError, ImportError):
            raise
        except Exception as error:
            raise Refusal(f"{self} cannot be read as {kind}: {error}") from error

    def library(self, module: str, kind: str) -> ModuleType:
        try:
            return importlib.import_module(module)
        except ImportError as error:
            package = module.partition(".")[0]
            raise ImportError(
                f'{self} is {kind}, which needs {package}: install gpuproj\'s "files" extra, or pip install {package}'
            ) from error

    def pick(self, names: Sequence[str], noun: str = "array") -> str:
        """Return which of the things in the file is meant."""
        if self.member is None and len(names) == 1:
            return names[0]
        if self.member is not None and self.member in names:
            return self.member
        if not names:
            raise Refusal(f"{self} holds no {noun}s")
        problem = f"holds several {noun}s" if self.member is None else f"has no {noun} {self.member!r}"
        raise Refusal(f"{self} {problem}: pick one of {', '.join(names)}, as in {self.name}:{names[0]}")


def split_name(argument: str) -> tuple[str, str | None]:
    """Split FILE:NAME, unless the colon is part of a file's name."""
    file, colon, member = argument.rpartition(":")
    if colon and not Path(argument).exists() and (file == PIPE or (file and Path(file).exists())):
        return file, member
    return argument, None


def _check_expansion(source: Source, packed: int, unpacked: int, room: int) -> None:
    expected = unpacked * source.size // packed if unpacked >= _TRIAL_BYTES else unpacked
    if expected > room:
        raise Refusal(
            f"{source} expands to about {format_bytes(unpacked * source.size // packed)}, and there is room for "
            f"{format_bytes(room)} in memory and the temporary folder; if that estimate is wrong, unpack it first"
        )


def _unpack(source: Source, unpacker: Callable[[IO[bytes]], Any], target: Path) -> None:
    room = min(CPU.free_bytes(), shutil.disk_usage(target.parent).free)
    with (
        source.path.open("rb") as packed,
        target.open("wb") as out,
        source.progress_bar("unpacking", source.size) as bar,
        source.parsed_as("a compressed file"),
        unpacker(packed) as stream,
    ):
        while piece := stream.read(_PIECE_BYTES):
            _check_expansion(source, packed.tell(), out.tell() + len(piece), room)
            out.write(piece)
            bar.update(packed.tell() - bar.n)


def open_source(argument: str, cleanup: contextlib.ExitStack, shows_progress: bool) -> Source:
    """Any temporary file lasts until `cleanup` is closed."""

    def temporary() -> Path:
        return Path(cleanup.enter_context(tempfile.TemporaryDirectory(prefix="gpuproj-")), "input")

    name, member = split_name(argument)
    source = Source(Path(name), name, member, shows_progress)
    if name != PIPE and not source.path.exists():
        raise ValueError(f"{argument}: no such file")
    if name == PIPE or not source.path.is_file():
        pipe = sys.stdin.buffer if name == PIPE else cleanup.enter_context(source.path.open("rb"))
        source = replace(source, path=temporary())
        with source.path.open("wb") as out:
            shutil.copyfileobj(pipe, out)
    for signature, unpacker in _UNPACKERS.items():
        if source.start(len(signature)) == signature:
            _unpack(source, unpacker, plain := temporary())
            return replace(source, path=plain)
    return source
