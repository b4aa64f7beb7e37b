"""Compiles kernels and caches their machine code."""

import hashlib
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
from numba.core.caching import FunctionCache


class _ForgivingCache(FunctionCache):
    """A damaged file or a full disk costs a compilation, and nothing more."""

    def load_overload(self, *arguments: object) -> Any:
        try:
            return super().load_overload(*arguments)
        except Exception:  # unpickling raises all kinds
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, *arguments: object) -> None:
        with suppress(Exception):
            super().save_overload(*arguments)


@cache
def _source_digest() -> bytes:
    sources = sorted(Path(__file__).parents[1].glob("backends/*/*.py"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).digest()


def compiled(function: Callable[..., Any], variant: str = "") -> Any:
    """`function` as machine code that releases the GIL, cached on disk where some folder is writable."""
    # Numba tells cached functions apart by name, and watches only the file that defines them.
    digest = hashlib.sha256(_source_digest() + variant.encode()).hexdigest()[:16]
    function.__qualname__ = f"{function.__name__}_{digest}"
    options = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}}
    dispatcher = numba.njit(**options)(function)
    # No folder may be writable.
    with suppress(RuntimeError):
        dispatcher._cache = _ForgivingCache(function)
    return dispatcher
