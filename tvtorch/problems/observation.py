"""The measurements, and how they were taken."""

from dataclasses import dataclass

import torch
from torch import Tensor

from .._utils.tensors import sample_mean, sample_sum, spatial_axes, squared
from ..operators.base import Operator
from ..operators.spectral import Basis
from ..prox.norms import safe_root
from .data_terms import LEAST_SQUARES, DataTerm


@dataclass
class Observation:
    """The data, how it was measured, and a first guess of the image."""

    data: Tensor
    operator: Operator | None
    start: Tensor

    def predict(self, image: Tensor) -> Tensor:
        return image if self.operator is None else self.operator(image)

    def back_project(self, data: Tensor) -> Tensor:
        return data if self.operator is None else self.operator.adjoint(data)

    def misfit(self, image: Tensor, data_term: DataTerm = LEAST_SQUARES) -> Tensor:
        return data_term.penalty(self.data).value(self.predict(image))

    def slope(self, image: Tensor) -> Tensor:
        """The gradient of the quadratic misfit."""
        return self.back_project(self.predict(image) - self.data)

    def gram_bound(self, basis: Basis | None) -> Tensor | float:
        return 1.0 if self.operator is None else self.operator.gram_bound(self.start, basis)

    def measurements(self) -> Tensor:
        """How many values of each sample were measured."""
        ones = torch.ones_like(self.data.real)
        return sample_sum(ones if self.operator is None else self.operator.zero_unmeasured(ones))

    def contrast(self) -> Tensor:
        """The standard deviation of the first guess, for each sample."""
        return safe_root(sample_mean(squared(self.start - self.start.mean(spatial_axes(self.start), keepdim=True))))

    def basis(self, boundary: str) -> Basis:
        """The basis that suits the operator, or else the regulariser's boundary."""
        preferred = None if self.operator is None else self.operator.basis_boundary
        return Basis(preferred or boundary, self.start, self.start.ndim - 2)
