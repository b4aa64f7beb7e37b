"""Training helpers, and modules that put a layer inside a network."""

from ..inference.restore.risk import sure
from .block import TVBlock
from .maps import WeightMaps
from .rates import parameter_groups
from .samples import collate
from .training import History, fit
from .tuning import Trial, Tuning, tune

__all__ = ["History", "TVBlock", "Trial", "Tuning", "WeightMaps", "collate", "fit", "parameter_groups", "sure", "tune"]
