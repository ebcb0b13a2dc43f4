"""Keeps compiled kernels on disk. A cache that is full, damaged or out of date costs only a compilation.

Numba's own files fail the call if they cannot be written or read, and notice changes only in a kernel's own module.
"""

from __future__ import annotations

import functools
import hashlib
import pickle
import sys
import uuid
from collections.abc import Callable
from pathlib import Path

import numba
from numba.core import caching, serialize

_SEAL_BYTES = hashlib.sha256().digest_size

folders: set[str] = set()
"""Where this process keeps its kernels."""
failures: list[str] = []
"""Why some could not be kept. Only `gpuproj compile` minds."""


@functools.cache
def _provenance() -> bytes:
    """Return a digest of all that a kernel is compiled from. It can import only from the backends."""
    digest = hashlib.sha256(f"{sys.version} {numba.__version__}".encode())
    folder = Path(__file__).parent
    for source in sorted([*folder.glob("*.py"), *folder.parent.glob("*.py")]):
        digest.update(source.read_bytes())
    return digest.digest()


class _SealedFiles:
    """One file for each signature of a kernel. It opens with a seal of its contents, its key and their provenance."""

    def __init__(self, folder: str, kernel: str) -> None:
        self._folder, self._kernel, self._provenance = Path(folder), kernel, _provenance()

    def _path(self, key: tuple[object, ...]) -> Path:
        signature_and_processor = repr(key[:2]).encode()
        return self._folder / f"{self._kernel}.{hashlib.sha256(signature_and_processor).hexdigest()[:16]}.nbc"

    def _seal(self, key: tuple[object, ...], contents: bytes) -> bytes:
        return hashlib.sha256(self._provenance + repr(key).encode() + contents).digest()

    def load(self, key: tuple[object, ...]) -> object:
        try:
            stored = self._path(key).read_bytes()
        except OSError:
            return None
        seal, contents = stored[:_SEAL_BYTES], stored[_SEAL_BYTES:]
        return pickle.loads(contents) if seal == self._seal(key, contents) else None

    def save(self, key: tuple[object, ...], code: object) -> None:
        contents, path = serialize.dumps(code), self._path(key)
        draft = path.with_suffix(f".{uuid.uuid4().hex}.tmp")
        try:
            draft.write_bytes(self._seal(key, contents) + contents)
            draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)


class KernelCache(caching.FunctionCache):
    def __init__(self, function: Callable[..., object]) -> None:
        super().__init__(function)
        kernel = f"{function.__module__.rpartition('.')[2]}.{function.__name__}.{sys.implementation.cache_tag}"
        self._cache_file = _SealedFiles(self.cache_path, kernel)
        folders.add(self.cache_path)

    def save_overload(self, signature: object, code: object) -> None:
        try:
            super().save_overload(signature, code)
        except OSError as error:
            failures.append(f"{self.cache_path}: {error.strerror}")
