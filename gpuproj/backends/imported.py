"""Looks into libraries that the caller may have imported, without importing them."""

from __future__ import annotations

import sys


def attribute(module: str, name: str) -> object:
    """Return None if the module is not loaded, or if another thread is still importing it and has not got that far."""
    return getattr(sys.modules.get(module), name, None)


def is_instance(value: object, module: str, *classes: str) -> bool:
    """Nothing can be an instance of a class that has not been loaded."""
    return any(isinstance(kind := attribute(module, name), type) and isinstance(value, kind) for name in classes)
