"""Smooth energies of the whole image, which solvers know only by their values and slopes."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from .._utils.autodiff import linearised
from .._utils.internals import is_exporting
from .._utils.tensors import per_sample, sample_sum

Function = Callable[[Tensor], Tensor]

_NO_SLOPE = "autograd cannot see through the function, so it has no slope; it must not detach its input or leave torch"


class SmoothTerm:
    """`weight` times a `function` that gives one number for each sample. Autograd finds its slope.

    A function may have a method `value_and_slope(image)`, which is then taken in place of autograd.
    """

    def __init__(self, function: Function, weight: Tensor | None = None) -> None:
        self.function = function
        self.weight = weight
        # Whether the function depends on anything besides the image that needs a gradient, once that is known.
        self._is_tracked: bool | None = None

    def _checked(self, image: Tensor) -> Tensor:
        value = self.function(image)
        if not isinstance(value, Tensor) or value.shape != image.shape[:1] or not value.is_floating_point():
            found = (
                f"{value.dtype} of shape {tuple(value.shape)}" if isinstance(value, Tensor) else type(value).__name__
            )
            raise ValueError(
                f"an Energy must give one real number for each sample, so shape ({image.shape[0]},) for a batch "
                f"{tuple(image.shape)}, but it gave {found}; sum over all other axes, as with .flatten(1).sum(1)"
            )
        return value.to(image.real.dtype)

    def value(self, image: Tensor) -> Tensor:
        return self._checked(image) if self.weight is None else self.weight.flatten() * self._checked(image)

    def _by_autograd(self, image: Tensor) -> tuple[Tensor, Tensor]:
        if is_exporting():
            raise ValueError("an Energy or a Nonlinear measurement cannot be exported, since autograd finds its slope")
        if self._is_tracked is None and torch.is_grad_enabled():
            self._is_tracked = self._checked(image.detach()).requires_grad
        is_tracked = torch.is_grad_enabled() and (self._is_tracked or image.requires_grad)
        value, pull_back = linearised(self._checked, image, is_tracked, refusal=_NO_SLOPE)
        return value, pull_back(torch.ones_like(value))

    def value_and_slope(self, image: Tensor) -> tuple[Tensor, Tensor]:
        """The value, without a gradient, and the slope, which can be differentiated."""
        value, slope = getattr(self.function, "value_and_slope", self._by_autograd)(image)
        # Solvers and their checks then need to look only at the slope.
        slope = torch.where(per_sample(value.isfinite(), slope), slope, torch.nan)
        if self.weight is None:
            return value.detach(), slope
        return (self.weight.flatten() * value).detach(), per_sample(self.weight, slope) * slope


class LocalTerm(SmoothTerm):
    """The sum of a `density` over the pixels. A solver may hand that to the tracer."""

    def __init__(self, density: Function) -> None:
        super().__init__(lambda image: sample_sum(density(image)))
        self.density = density


def value_and_slope(terms: Sequence[SmoothTerm], image: Tensor) -> tuple[Tensor, Tensor]:
    """The value and the gradient of a sum of smooth terms."""
    values, slopes = zip(*[term.value_and_slope(image) for term in terms], strict=True)
    return sum(values[1:], values[0]), sum(slopes[1:], slopes[0])
