"""Convex problems as lists of (linear operator, penalty) terms."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from .observation import Observation
from .terms import Term, Unknowns


@dataclass
class Problem:
    """min over x of Σ terms + fidelity(A x₀). The unknown x₀ is the image; the others start at zero."""

    observation: Observation
    terms: list[Term]
    unknowns: int = 1
    fidelity: str | None = "l2"  # None if the terms already tie the image to the data
    # The projection onto a convex set that the image must stay in.
    constraint: Callable[[Tensor], Tensor] | None = None

    @property
    def is_denoising(self) -> bool:
        return self.observation.operator is None and self.fidelity == "l2"

    def start(self) -> Unknowns:
        image = self.observation.start
        return image, *[torch.zeros_like(image)] * (self.unknowns - 1)

    def zero_duals(self, terms: Sequence[Term] | None = None) -> tuple[Tensor, ...]:
        start = tuple(x.detach() for x in self.start())
        return tuple(torch.zeros_like(term(start)) for term in terms or self.terms)

    def energy(self, x: Unknowns) -> Tensor:
        values = [term.penalty.value(term(x)) for term in self.terms]
        if self.fidelity is not None:
            values.append(self.observation.misfit(x[0], self.fidelity))
        return torch.stack(values).sum(0)
