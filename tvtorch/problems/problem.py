"""Convex problems as lists of (linear operator, penalty) terms."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..operators.sampling import Mask
from ..prox.misfits import Box
from ..prox.penalties import Indicator, Norm
from .data_terms import LEAST_SQUARES, DataTerm
from .energies import SmoothTerm
from .observation import Observation
from .terms import OperatorTerm, StencilTerm, Term, Unknowns

# A constraint binds few pixels, and holding all of them as stiffly as the regulariser does would slow the rest.
_CONSTRAINT_STIFFNESS = 0.3
# Stands for least squares, since `torch.compile` cannot follow an object that is a field's default.
_USUAL: Any = "l2"


@dataclass
class Problem:
    """min over x of Σ terms + data_term(A x₀). The unknown x₀ is the image; the others start at zero.

    Attributes:
        observation: the data, and the operator A.
        terms: the regulariser.
        unknowns: how many images the terms act on.
        data_term: `None` if the terms already tie the image to the data.
        constraint: the projection onto a convex set that the image must lie in.
        smooth: more of the regulariser, which need not be convex.
    """

    observation: Observation
    terms: list[Term]
    unknowns: int = 1
    data_term: DataTerm | None = _USUAL
    constraint: Callable[[Tensor], Tensor] | None = None
    smooth: Sequence[SmoothTerm] = ()

    def __post_init__(self) -> None:
        if isinstance(self.data_term, str):
            self.data_term = LEAST_SQUARES

    @property
    def is_least_squares(self) -> bool:
        """Whether the data term is ½‖Au − f‖², with no weights."""
        return self.data_term is not None and self.data_term.is_least_squares and self.observation.weight is None

    @property
    def is_denoising(self) -> bool:
        return self.observation.operator is None and self.is_least_squares

    @property
    def has_denoiser(self) -> bool:
        return any(term.penalty.is_denoiser for term in self.terms)

    @property
    def is_first_order(self) -> bool:
        """Whether the regulariser acts on first differences of the image alone."""
        return self.unknowns == 1 and all(isinstance(t, StencilTerm) and t.stencil.order == 1 for t in self.terms)

    @property
    def has_plain_parts(self) -> bool:
        """Whether it has only norms of stencils, a data term on each measurement by itself, and perhaps bounds."""
        are_norms = all(
            type(t) is StencilTerm and type(t.penalty) is Norm and t.penalty.centre is None for t in self.terms
        )
        is_separable = self.data_term is not None and self.data_term.is_pointwise
        return are_norms and is_separable and isinstance(self.constraint, Box | None)

    def projected(self, image: Tensor) -> Tensor:
        return image if self.constraint is None else self.constraint(image)

    def terms_with_constraint(self) -> list[Term]:
        """The terms, with the constraint as one more, for a solver that cannot project."""
        if self.constraint is None:
            return list(self.terms)
        return [*self.terms, OperatorTerm(None, Indicator(self.constraint), _CONSTRAINT_STIFFNESS)]

    def data_as_term(self, stiffness: float = 1.0) -> Term:
        assert self.data_term is not None
        operator = self.observation.operator
        readings = self.observation.readings
        if type(operator) is Mask and self.data_term.is_pointwise:
            # In the proximal map a mask is inverted exactly, however faint it is.
            readings = readings._replace(gain=operator.weights_like(readings.data))
            operator = None
        return OperatorTerm(operator, self.data_term.weighted(readings), stiffness)

    def has_bounded_data(self, data: Term) -> bool:
        """Whether the constraint is a box, and `data`, from `data_as_term`, acts on each pixel by itself."""
        assert self.data_term is not None and isinstance(data, OperatorTerm)
        return isinstance(self.constraint, Box) and data.operator is None and self.data_term.is_pointwise

    def refuse_constraint(self, solver: str) -> None:
        if self.constraint is not None:
            raise ValueError(f"solver={solver!r} cannot honour bounds or a constraint on the image; use 'admm'")

    def start(self) -> Unknowns:
        image = self.observation.start
        return image, *[torch.zeros_like(image)] * (self.unknowns - 1)

    def zero_duals(self, terms: Sequence[Term] | None = None) -> tuple[Tensor, ...]:
        start = tuple(x.detach() for x in self.start())
        return tuple(torch.zeros_like(term(start)) for term in (self.terms if terms is None else terms))

    def energy(self, x: Unknowns) -> Tensor:
        values = [term.penalty.value(term(x)) for term in self.terms] + [term.value(x[0]) for term in self.smooth]
        if self.data_term is not None:
            values.append(self.observation.misfit(x[0], self.data_term))
        return torch.stack(values).sum(0)
