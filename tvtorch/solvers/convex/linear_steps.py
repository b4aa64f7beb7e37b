"""The linear step of `ProxSplitting`. With A the operator, u the last image and v = Au, it finds

    w = argmin ρ‖w − (u − slope)‖² + σ‖Aw − (v − pull / σ)‖²

Least-squares data f that is not split off has σ = 1 and pull = v − f. An exact step then needs neither v nor the pull.
"""

import torch
from torch import Tensor
from torch.nn import functional

from ..._utils.tensors import per_sample
from ...operators.base import Operator
from ...operators.blur import Diagonal
from ...operators.sampling import cropped
from ...operators.spectral import Basis
from ...problems.observation import Observation

# u, and v if the data is split off.
Linear = tuple[Tensor, ...]


class LinearStep:
    """Exact, for least-squares data and an operator with a `regularised_inverse`."""

    def __init__(self, observation: Observation, operator: Operator, rho: Tensor) -> None:
        self.operator = operator
        self.data = observation.data
        self.rho = rho

    def initial(self, image: Tensor) -> Linear:
        return (image,)

    def image(self, linear: Linear) -> Tensor:
        return linear[0]

    def prediction(self, linear: Linear) -> Tensor:
        return linear[1]

    def __call__(self, linear: Linear, slope: Tensor, pull: Tensor | None) -> Linear:
        near = linear[0] - slope
        correction = self.operator.regularised_inverse(self.data - self.operator(near), self.rho)
        assert correction is not None
        return (near + correction,)


class LinearisedStep(LinearStep):
    """For any operator. A multiplier B ⪰ AᴴA takes the place of AᴴA, which makes the step shorter but safe:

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

    def __call__(self, linear: Linear, slope: Tensor, pull: Tensor | None) -> Linear:
        assert pull is not None
        force = torch.addcmul(self.operator.adjoint(pull), per_sample(self.rho, slope), slope)
        w = linear[0] - (force * self.gain if self.basis is None else self.basis.filter(force, self.gain))
        return w, self.operator(w)


class SpectralStep(LinearStep):
    """Exact, for a blur: two transforms, or four with a `sigma`. Its grid may be larger than the image and the data."""

    def __init__(
        self, observation: Observation, operator: Operator, rho: Tensor, sigma: Tensor | None, blur: Diagonal
    ) -> None:
        super().__init__(observation, operator, rho)
        start = observation.start
        basis = self.basis = blur.basis
        self.blur = blur
        self.shape = tuple(start.shape[2:])
        self.sigma = None if sigma is None else per_sample(sigma, start)
        power = basis.power(blur.transfer)
        gain = 1 / (per_sample(rho, start) + (power if self.sigma is None else self.sigma * power))
        self.from_image = per_sample(rho, start) * gain
        self.from_data = basis.scaled(basis.conjugate(blur.transfer), gain)
        self.offset = basis.times(basis.forward(self.data), self.from_data) if sigma is None else None

    def _on_grid(self, x: Tensor, offsets: tuple[int, ...] | None = None) -> Tensor:
        sizes = zip(offsets or [0] * len(self.shape), x.shape[2:], self.basis.shape, strict=True)
        widths = [width for first, n, full in reversed(list(sizes)) for width in (first, full - n - first)]
        return functional.pad(x, widths) if any(widths) else x

    def initial(self, image: Tensor) -> Linear:
        u = self._on_grid(image)
        return (u,) if self.sigma is None else (u, self.basis.convolve(u, self.blur.transfer))

    def image(self, linear: Linear) -> Tensor:
        return cropped(linear[0], self.shape)

    def prediction(self, linear: Linear) -> Tensor:
        v = linear[1]
        for axis, first in zip(self.basis.axes, self.blur.offsets, strict=True):
            v = v.narrow(axis, first, self.data.shape[axis])
        return v

    def __call__(self, linear: Linear, slope: Tensor, pull: Tensor | None) -> Linear:
        basis = self.basis
        near = basis.forward(linear[0] - self._on_grid(slope))
        if self.offset is not None:
            return (basis.inverse(torch.addcmul(self.offset, near, self.from_image)),)
        assert pull is not None and self.sigma is not None
        wanted = basis.forward(self.sigma * linear[1] - self._on_grid(pull, self.blur.offsets))
        spectrum = torch.addcmul(basis.times(wanted, self.from_data), near, self.from_image)
        return basis.inverse(spectrum), basis.inverse(basis.times(spectrum, self.blur.transfer))
