"""The linear step of `ProxSplitting`. With A the operator, u the last image and v = Au, it finds

    w = argmin ρ‖w − (u − slope)‖² + σ‖Aw − (v − pull / σ)‖²

Least-squares data f that is not split off has σ = 1 and pull = v − f. An exact step then needs neither v nor the pull.
A step is some pointwise work, `gathered`, which can join the solver's in a kernel, and then the solve.
"""

import copy

import torch
from torch import Tensor
from torch.nn import functional

from ..._utils.tensors import per_sample
from ...operators.base import Operator
from ...operators.blur import Diagonal
from ...operators.sampling import cropped
from ...operators.spectral import Basis
from ...problems.observation import Observation
from ...prox.penalties import Penalty

# u, and v if the data is split off.
Linear = tuple[Tensor, ...]


class LinearStep:
    """Exact, for least-squares data and an operator with a `regularised_inverse`."""

    def __init__(self, observation: Observation, operator: Operator, rho: Tensor) -> None:
        self.operator = operator
        self.data = observation.data
        self.rho = rho

    def on_grid(self, x: Tensor, is_data: bool = False) -> Tensor:
        """An image or data, as `Linear` holds it."""
        return x

    def for_grid(self, misfit: Penalty) -> Penalty:
        """The data term, as a function of v."""
        return misfit

    def off_grid(self, x: Tensor, is_data: bool = False) -> Tensor:
        """The adjoint of `on_grid`."""
        return x

    def inside(self, x: Tensor) -> Tensor:
        """The image's part of an array on the grid: `off_grid`, and then `on_grid`."""
        return x

    def initial(self, image: Tensor) -> Linear:
        return (image,)

    def gathered(self, linear: Linear, slope: Tensor, pull: Tensor | None) -> Linear:
        return (linear[0] - slope,)

    def __call__(self, linear: Linear, gathered: Linear) -> Linear:
        """w, and Aw if the data is split off."""
        correction = self.operator.regularised_inverse(self.data - self.operator(gathered[0]), self.rho)
        assert correction is not None
        return (gathered[0] + correction,)


class FilteredStep(LinearStep):
    """The linear step in two transforms, where `basis` diagonalises AᴴA as `gram`."""

    def __init__(self, observation: Observation, operator: Operator, rho: Tensor, basis: Basis, gram: Tensor) -> None:
        super().__init__(observation, operator, rho)
        self.basis = basis
        shift = per_sample(rho, observation.start)
        # Where nothing was measured there is only rounding, which a small shift would amplify.
        self.offset = basis.forward(operator.adjoint(self.data)) * ((gram > 0) / (shift + gram))
        self.from_image = shift / (shift + gram)

    def __call__(self, linear: Linear, gathered: Linear) -> Linear:
        return (self.basis.inverse(torch.addcmul(self.offset, self.basis.forward(gathered[0]), self.from_image)),)


class LinearisedStep(LinearStep):
    """The linear step for any operator. A multiplier B ⪰ AᴴA in place of AᴴA makes it shorter but safe:

    w = u − (σB + ρ)⁻¹(Aᴴ·pull + ρ·slope)
    """

    def __init__(self, observation: Observation, operator: Operator, rho: Tensor, sigma: Tensor) -> None:
        super().__init__(observation, operator, rho)
        start = observation.start
        boundary = operator.basis_boundary
        self.basis = None if boundary is None else Basis(boundary, start, start.ndim - 2)
        self.gain = 1 / (per_sample(rho, start) + per_sample(sigma, start) * operator.gram_bound(start, self.basis))

    def initial(self, image: Tensor) -> Linear:
        return image, self.operator(image)

    def gathered(self, linear: Linear, slope: Tensor, pull: Tensor | None) -> Linear:
        assert pull is not None
        return per_sample(self.rho, slope) * slope, pull

    def __call__(self, linear: Linear, gathered: Linear) -> Linear:
        force = self.operator.adjoint(gathered[1]) + gathered[0]
        w = linear[0] - (force * self.gain if self.basis is None else self.basis.filter(force, self.gain))
        return w, self.operator(w)


class _Measured(Penalty):
    """A penalty on those entries alone where `measured` is 1."""

    def __init__(self, penalty: Penalty, measured: Tensor) -> None:
        self.penalty = penalty
        self.measured = measured

    def dual(self, point: Tensor, step: Tensor) -> Tensor:
        return self.measured * self.penalty.dual(point, step)


class SpectralStep(LinearStep):
    """Exact, for a blur whose data is split off: four transforms, on a grid that may be larger than the image."""

    def __init__(
        self, observation: Observation, operator: Operator, rho: Tensor, sigma: Tensor, blur: Diagonal
    ) -> None:
        super().__init__(observation, operator, rho)
        start = observation.start
        basis = self.basis = blur.basis
        self.blur = blur
        self.shape = tuple(start.shape[2:])
        self.sigma = per_sample(sigma, start)
        gain = 1 / (per_sample(rho, start) + self.sigma * basis.power(blur.transfer))
        self.from_image = per_sample(rho, start) * gain
        self.from_data = basis.scaled(basis.conjugate(blur.transfer), gain)
        self.is_image = None if self.shape == basis.shape else self.on_grid(start.real.new_ones(1, 1, *self.shape))

    def on_grid(self, x: Tensor, is_data: bool = False) -> Tensor:
        if x.shape[2:] == self.basis.shape:
            return x
        offsets = self.blur.offsets if is_data else [0] * len(self.shape)
        sizes = zip(offsets, x.shape[2:], self.basis.shape, strict=True)
        widths = [width for first, n, full in reversed(list(sizes)) for width in (first, full - n - first)]
        return functional.pad(x, widths)

    def for_grid(self, misfit: Penalty) -> Penalty:
        space = self.data.shape[2:]
        if space == self.basis.shape:
            return misfit
        padded = copy.copy(misfit)
        for name, value in vars(misfit).items():
            if isinstance(value, Tensor) and value.shape[2:].numel() > 1:
                setattr(padded, name, self.on_grid(value.expand(-1, -1, *space), is_data=True))
        return _Measured(padded, self.on_grid(self.data.real.new_ones(1, 1, *space), is_data=True))

    def off_grid(self, x: Tensor, is_data: bool = False) -> Tensor:
        if not is_data:
            return cropped(x, self.shape)
        for axis, first in zip(self.basis.axes, self.blur.offsets, strict=True):
            x = x.narrow(axis, first, self.data.shape[axis])
        return x

    def inside(self, x: Tensor) -> Tensor:
        return x if self.is_image is None else x * self.is_image

    def initial(self, image: Tensor) -> Linear:
        u = self.on_grid(image)
        return u, self.basis.convolve(u, self.blur.transfer)

    def gathered(self, linear: Linear, slope: Tensor, pull: Tensor | None) -> Linear:
        assert pull is not None
        return linear[0] - slope, self.sigma * linear[1] - pull

    def __call__(self, linear: Linear, gathered: Linear) -> Linear:
        basis = self.basis
        near, wanted = map(basis.forward, gathered)
        spectrum = torch.addcmul(basis.times(wanted, self.from_data), near, self.from_image)
        return basis.inverse(spectrum), basis.inverse(basis.times(spectrum, self.blur.transfer))
