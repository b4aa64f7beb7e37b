"""Compiles kernels and caches their machine code."""

import hashlib
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
from numba.core.caching import FunctionCache
from numba.core.ccallback import CFunc

_OPTIONS: dict[str, Any] = {"error_model": "numpy", "fastmath": {"contract"}}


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
    """A hash of the whole package, since a kernel freezes the constants and helpers that it uses."""
    sources = sorted(Path(__file__).parents[1].rglob("*.py"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).digest()


def _renamed(function: Callable[..., Any], variant: str = "") -> Callable[..., Any]:
    """Numba tells cached functions apart by name, and watches only the file that defines them."""
    digest = hashlib.sha256(_source_digest() + variant.encode()).hexdigest()[:16]
    function.__qualname__ = f"{function.__name__}_{digest}"
    return function


def _cached(dispatcher: Any, function: Callable[..., Any]) -> Any:
    # No folder may be writable.
    with suppress(RuntimeError):
        dispatcher._cache = _ForgivingCache(function)
    return dispatcher


def compiled(function: Callable[..., Any]) -> Any:
    """`function` as machine code that releases the GIL, cached on disk where some folder is writable."""
    return _cached(numba.njit(nogil=True, **_OPTIONS)(_renamed(function)), function)


def compiled_for_c(function: Callable[..., None], arguments: tuple, variant: str = "") -> Any:
    """A function compiled like `compiled`, as a C function with these numba types and no result."""
    native = _cached(CFunc(_renamed(function, variant), (arguments, numba.void), {}, _OPTIONS), function)
    native.compile()
    return native
