"""Training helpers, and modules that put a layer inside a network."""

from .block import TVBlock
from .maps import WeightMaps
from .pattern import SamplingPattern
from .rates import parameter_groups
from .record import Trial, Tuning
from .risk import sure
from .samples import collate
from .training import History, fit
from .tuning import tune

__all__ = [
    "History",
    "SamplingPattern",
    "TVBlock",
    "Trial",
    "Tuning",
    "WeightMaps",
    "collate",
    "fit",
    "parameter_groups",
    "sure",
    "tune",
]
