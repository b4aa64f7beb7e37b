"""Descent and Newton methods for differentiable energies."""

# Solutions stored with 0.1, when this package was a module, name their state here.
from .descent import SmoothState as SmoothState
