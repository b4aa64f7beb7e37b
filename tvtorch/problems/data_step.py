"""The proximal map of the least-squares data term."""

import torch
from torch import Tensor
from torch.nn import functional

from .._utils.tensors import per_sample, sample_mean
from ..linalg.conjugate_gradient import conjugate_gradient
from ..operators.base import Composition, Operator
from ..operators.blur import Blur, fast_length, frequency_response
from ..operators.sampling import Downsample, FourierSampling, Mask, cropped
from ..operators.spectral import Basis
from .observation import Observation

# Under a blur's own preconditioner, more steps gain under 0.1 dB. Other operators have none that is as good.
_STEPS_UNDER_A_BLUR = 6
_STEPS = 16


class _MaskedBlur:
    """`A = mask @ blur`, seen from the data's side, where AAᴴ is a convolution but for the holes and the border."""

    def __init__(self, blur: Blur, mask: Tensor | float, data: Tensor) -> None:
        self.mask = mask
        self.shape = tuple(data.shape[2:])
        kernel = blur.planned_kernel(data)
        kernel = kernel[(None,) * (len(self.shape) - kernel.ndim)]
        grid = self.shape
        if blur.boundary != "periodic":
            grid = tuple(fast_length(n + size - 1) for n, size in zip(grid, kernel.shape[-len(grid) :], strict=True))
        self.widths = [width for n, full in zip(self.shape[::-1], grid[::-1], strict=True) for width in (0, full - n)]
        self.basis = Basis("periodic", data.new_empty(()).expand(grid), len(grid))
        self.power = self.basis.power(frequency_response(kernel, self.basis, "e" * len(grid)))
        # A mirror adds terms at the border.
        self.is_exact = blur.boundary != "reflect"

    @staticmethod
    def of(operator: Operator, data: Tensor) -> "_MaskedBlur | None":
        mask: Tensor | float = 1.0
        while isinstance(operator, Composition) and isinstance(operator.outer, Mask):
            mask = mask * operator.outer.weights_like(data)
            operator = operator.inner
        is_whole = isinstance(operator, Blur) and operator.planned_dims(data) == data.ndim - 2
        return _MaskedBlur(operator, mask, data) if isinstance(operator, Blur) and is_whole else None

    def filtered(self, y: Tensor, symbol: Tensor, mask: Tensor | float) -> Tensor:
        return mask * cropped(self.basis.filter(functional.pad(mask * y, self.widths), symbol), self.shape)


class DataStep:
    """`step(x, penalty)` minimises ‖Az − f‖² + penalty·‖z − x‖² over z. With r = f − Ax and μ the penalty, that is

        z = x + (AᴴA + μ)⁻¹Aᴴr = x + Aᴴ(AAᴴ + μ)⁻¹r

    It is exact where the operator has a `regularised_inverse`. Otherwise it takes conjugate gradients: on the second
    form under a blur, where they converge four times as fast, and else on the first.

    The penalty is one number for each sample, or one for each measurement, which then counts with its inverse.
    """

    def __init__(self, observation: Observation, iterations: int | None = None) -> None:
        self.observation = observation.whitened()
        self.iterations = iterations
        operator = self.observation.operator
        self.blur = None if operator is None else _MaskedBlur.of(operator, self.observation.data)

    def __call__(self, x: Tensor, penalty: Tensor) -> Tensor:
        observation = self.observation
        operator = observation.operator
        residual = observation.data - observation.predict(x)
        is_map = penalty.ndim > 1
        shift = penalty if is_map else per_sample(penalty, residual)
        if operator is None:
            return x + residual / (1 + shift)
        exact = None if is_map else operator.regularised_inverse(residual, penalty)
        if exact is not None:
            return x + exact
        if self.blur is not None:
            return x + operator.adjoint(self._in_data(operator, self.blur, residual, shift))
        if is_map and has_orthogonal_rows(operator):
            power = operator(operator.adjoint(torch.ones_like(residual))).real
            return x + operator.adjoint(residual / (power + shift))
        return x + self._in_image(operator, residual, shift)

    def _in_data(self, operator: Operator, blur: _MaskedBlur, residual: Tensor, shift: Tensor) -> Tensor:
        def system(y: Tensor) -> Tensor:
            return (
                blur.filtered(y, blur.power, blur.mask) if blur.is_exact else operator(operator.adjoint(y))
            ) + shift * y

        gain = 1 / (blur.power + _typical(shift))
        is_easy = blur.is_exact and shift.shape[1:].numel() == 1
        steps = self.iterations or _STEPS_UNDER_A_BLUR * (1 if is_easy else 2)
        return conjugate_gradient(system, residual, lambda y: blur.filtered(y, gain, blur.mask != 0), steps)

    def _in_image(self, operator: Operator, residual: Tensor, shift: Tensor) -> Tensor:
        typical = _typical(shift)
        trust = None if typical is shift else typical / shift

        def pulled(y: Tensor) -> Tensor:
            return operator.adjoint(y if trust is None else trust * y)

        slope = pulled(residual)
        ridge = per_sample(typical, slope)
        return conjugate_gradient(
            lambda v: pulled(operator(v)) + ridge * v, slope, lambda v: v, self.iterations or _STEPS
        )


def _typical(shift: Tensor) -> Tensor:
    """The geometric mean of each sample's penalties."""
    return shift if shift.shape[1:].numel() == 1 else per_sample(sample_mean(shift.log()).exp(), shift)


def has_orthogonal_rows(operator: Operator) -> bool:
    """Whether AAᴴ is diagonal."""
    while isinstance(operator, Composition) and isinstance(operator.outer, Mask):
        operator = operator.inner
    return isinstance(operator, Mask | Downsample) or (isinstance(operator, FourierSampling) and not operator.real)
