"""Training helpers, and modules that put a layer inside a network."""

from ..inference.restore.risk import sure
from .block import TVBlock
from .maps import WeightMaps
from .training import History, fit

__all__ = ["History", "TVBlock", "WeightMaps", "fit", "sure"]
