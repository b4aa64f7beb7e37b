"""Variational image restoration as PyTorch layers."""

import importlib
import sys
from typing import TYPE_CHECKING, Any

from . import _moved

__version__ = "0.5.0"

_moved.install()

# Importing torch takes seconds, which `tvtorch --help` should not wait for. So until then, names load on first use.
if TYPE_CHECKING or "torch" in sys.modules:
    from ._api import *  # noqa: F403
    from ._api import __all__ as __all__
else:

    def __getattr__(name: str) -> Any:
        if name == "__all__" or not (name.startswith("_") or name == "cli"):
            api = importlib.import_module("._api", __name__)
            globals().update({key: getattr(api, key) for key in ["__all__", *api.__all__]})
        if name not in globals():
            raise AttributeError(f"module 'tvtorch' has no attribute {name!r}")
        return globals()[name]

    def __dir__() -> list[str]:
        return sorted({*__getattr__("__all__"), *globals()})
