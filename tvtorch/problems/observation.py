"""The measurements, and how they were taken."""

from dataclasses import dataclass

import torch
from torch import Tensor

from .._utils.tensors import sample_mean, sample_sum, spatial_axes, squared
from ..operators.base import Operator
from ..operators.sampling import Mask, fill_holes
from ..operators.spectral import Basis
from ..prox.norms import safe_root
from .data_terms import LEAST_SQUARES, DataTerm, Readings

# A first guess that varies by fewer roundings than this is flat.
_FLAT = 16


@dataclass
class Observation:
    """The data, how it was measured, and a first guess of the image.

    Attributes:
        data: the measurements, less the background.
        operator: `None` for the identity.
        start: the first guess.
        weight: how much each measurement counts, if not all once.
        background: what was measured on top of the image, if anything.
    """

    data: Tensor
    operator: Operator | None
    start: Tensor
    weight: Tensor | None = None
    background: Tensor | None = None

    def qualified(self, weight: Tensor | None, background: Tensor | None) -> "Observation":
        """This plain observation with weights and a background, and the first guess that follows from them."""
        operator = self.operator
        data = self.data
        if weight is not None:
            # As under a mask, a value that does not count may be anything.
            data = torch.where((weight == 0) & ~data.isfinite(), 0, data)
        if background is not None:
            background = background if operator is None else operator.zero_unmeasured(background.expand(data.shape))
            data = data - background
        guide = data
        if weight is not None and (operator is None or operator.is_local):
            trust = (weight > 0).to(weight.dtype).expand(data.shape)
            trust = trust if operator is None else operator.zero_unmeasured(trust)
            guide = torch.where(trust > 0, data, fill_holes(data * trust, trust))
        elif weight is not None:
            guide = data * (weight > 0)
        start = guide if operator is None else operator.first_guess(guide)
        return Observation(data, operator, start.contiguous(), weight, background)

    def whitened(self) -> "Observation":
        """The same least-squares misfit with the weights in the operator, for solvers that know no weights."""
        if self.weight is None:
            return self
        root = Mask(safe_root(self.weight))
        return Observation(root(self.data), root if self.operator is None else root @ self.operator, self.start)

    @property
    def is_picture(self) -> bool:
        """Whether the data looks like the image, as a blurred or holed picture does and a sinogram does not."""
        return self.operator is None or self.operator.is_local

    @property
    def is_linear(self) -> bool:
        return self.operator is None or self.operator.is_linear

    @property
    def readings(self) -> Readings:
        return Readings(self.data, self.weight, self.background)

    def predict(self, image: Tensor) -> Tensor:
        return image if self.operator is None else self.operator(image)

    def back_project(self, data: Tensor) -> Tensor:
        return data if self.operator is None else self.operator.adjoint(data)

    def misfit(self, image: Tensor, data_term: DataTerm | None = None) -> Tensor:
        """The data term's value, by default that of least squares."""
        return (data_term or LEAST_SQUARES).weighted(self.readings).value(self.predict(image))

    def slope(self, image: Tensor) -> Tensor:
        """The gradient of the quadratic misfit."""
        residual = self.predict(image) - self.data
        return self.back_project(residual if self.weight is None else self.weight * residual)

    def gram_bound(self, basis: Basis | None) -> Tensor | float:
        return 1.0 if self.operator is None else self.operator.gram_bound(self.start, basis)

    def measurements(self) -> Tensor:
        """How many values of each sample were measured."""
        ones = torch.ones_like(self.data.real)
        ones = ones if self.weight is None else ones * (self.weight > 0)
        return sample_sum(ones if self.operator is None else self.operator.zero_unmeasured(ones))

    def known(self) -> Tensor | None:
        """1 where a pixel was measured and 0 where not, if the data is a picture that may have holes."""
        if self.operator is not None and not self.operator.is_local:
            return None
        ones = torch.ones_like(self.data.real)
        known = ones if self.operator is None else self.operator.zero_unmeasured(ones)
        if self.weight is not None:
            return known * (self.weight > 0)
        return None if known is ones else known

    def contrast(self) -> Tensor:
        """The standard deviation of the first guess, for each sample."""
        return safe_root(sample_mean(squared(self.start - self.start.mean(spatial_axes(self.start), keepdim=True))))

    def unit(self) -> Tensor:
        """What errors are measured against: the contrast, or for a flat sample its level."""
        start = self.start.detach()
        level = sample_mean(start.abs())
        contrast = Observation(start, None, start).contrast()
        unit = torch.where(contrast > _FLAT * torch.finfo(level.dtype).eps * level, contrast, level)
        # Under a linear map only blank data gives a blank guess. Otherwise it is the caller's start, and says nothing.
        return unit if self.is_linear else torch.where(unit == 0, 1, unit)

    def basis(self, boundary: str) -> Basis:
        """The basis that suits the operator, or else the regulariser's boundary."""
        preferred = None if self.operator is None else self.operator.basis_boundary
        return Basis(preferred or boundary, self.start, self.start.ndim - 2)
