"""What a model is built from. Every layer in tvtorch is written with these parts.

State a convex model with `Model`, or subclass `ConvexLayer` and list its terms. For any other kind, subclass
`Layer` and give it a `Solver`.
"""

from .._utils.parameters import (
    FRACTION,
    NON_NEGATIVE,
    POSITIVE,
    POSITIVE_FRACTION,
    REAL,
    Extent,
    PerIteration,
    Range,
    Value,
)
from ..engine.solver import Outcome, Solver
from ..problems.data_terms import DataTerm, LeastAbsolute, LeastSquares, Readings
from ..problems.energies import SmoothTerm
from ..problems.observation import Observation
from ..problems.problem import Problem
from ..problems.terms import OperatorTerm, StencilTerm, Term
from ..prox.penalties import Ball, Norm, Penalty
from ..solution import State
from .call import Call
from .convex_layer import ConvexLayer
from .grid_layer import GridLayer
from .layer import Layer
from .model import Model
from .options import ConvexOptions, DataOptions, GridOptions, Options, RestorationOptions
from .prior import Prior
from .regularizer import Regularizer
from .restoration_layer import RestorationLayer
from .smooth_part import Energy

__all__ = [
    "FRACTION",
    "NON_NEGATIVE",
    "POSITIVE",
    "POSITIVE_FRACTION",
    "REAL",
    "Ball",
    "Call",
    "ConvexLayer",
    "ConvexOptions",
    "DataOptions",
    "DataTerm",
    "Energy",
    "Extent",
    "GridLayer",
    "GridOptions",
    "Layer",
    "LeastAbsolute",
    "LeastSquares",
    "Model",
    "Norm",
    "Observation",
    "OperatorTerm",
    "Options",
    "Outcome",
    "Penalty",
    "PerIteration",
    "Prior",
    "Problem",
    "Range",
    "Readings",
    "Regularizer",
    "RestorationLayer",
    "RestorationOptions",
    "SmoothTerm",
    "Solver",
    "State",
    "StencilTerm",
    "Term",
    "Value",
]
