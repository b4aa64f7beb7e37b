"""Losses that need only measurements. Each gives one number for each sample."""

from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor

from .._utils.tensors import per_sample, rows, safe_divide, sample_mean, sample_sum, squared
from ..modeling.call import Call
from ..operators.base import Composition, Operator
from ..operators.padding import mirrored
from ..operators.sampling import FourierSampling, Mask
from .risk import sure

# The share of the measurements that splitting holds out. More would train on a harder problem than the real one.
_HELD_OUT = 0.15
# Of data that is no picture, the largest values carry the mean and the outline. This share of them is always given.
_ALWAYS_GIVEN = 0.01


class Measurements:
    """A batch of data, with the model and the keywords, such as `operator`, that it is called with."""

    def __init__(self, model: Callable[..., Tensor], data: Tensor, arguments: Mapping[str, Any], dims: int) -> None:
        self.model = model
        self.arguments = arguments
        self.call = Call.of(data, arguments.get("operator"), dims, torch.float32)
        self.operator = self.call.observation.operator
        self.data = self.call.data
        self.axes = tuple(range(-dims, 0))

    def restored(self, data: Tensor, **changed: object) -> Tensor:
        return self.model(data, **{**self.arguments, **changed})

    def measured(self, values: Tensor) -> Tensor:
        return values if self.operator is None else self.operator.zero_unmeasured(values)

    def predicted(self, image: Tensor) -> Tensor:
        # Beyond the frame a layer returns nothing, so a mirror stands in.
        whole = mirrored(image, self.call.margins)
        return self.measured(self.call.observation.predict(whole) + self.arguments.get("background", 0))

    def _levels(self, sigma: Tensor | float) -> Tensor:
        levels = torch.as_tensor(sigma, dtype=self.data.real.dtype, device=self.data.device)
        if levels.numel() not in (1, len(self.data)):
            raise ValueError(
                f"this loss needs one sigma, or one for each of {len(self.data)} samples, got shape "
                f"{tuple(levels.shape)}; for uneven noise use loss='splitting'"
            )
        return levels

    def risk(self, sigma: Tensor | float) -> Tensor:
        """Stein's estimate of ‖A(u − truth)‖², up to a constant. Only that much of the error shows in the data."""
        return sure(lambda data: self.predicted(self.restored(data)), self.data, self._levels(sigma))

    def splitting(self) -> Tensor:
        """The error on measurements that the model was not given (Yaman et al., 2020). It needs no noise level."""
        draws = torch.rand_like(self.data.real[:, :1] if self.data.ndim > 2 else self.data.real)
        if isinstance(self.operator, FourierSampling) and self.operator.real:
            # The opposite frequency of a real image would give a held-out one away.
            shifts = [int(draws.shape[axis] % 2 == 0 or not self.operator.centered) for axis in self.axes]
            draws = (draws + draws.flip(self.axes).roll(shifts, self.axes)) % 1
        is_given = (draws > _HELD_OUT).expand(self.data.shape)
        if not self.call.observation.is_picture:
            sizes = self.data.abs()
            largest = rows(sizes).topk(max(round(_ALWAYS_GIVEN * sizes[0].numel()), 1)).values[:, -1]
            is_given = is_given | (sizes >= per_sample(largest, sizes))
        image = self.restored(self.data * is_given, operator=_restricted(self.operator, is_given))
        held_out = self.measured((~is_given).to(draws.dtype))
        return safe_divide(sample_sum(held_out * squared(self.predicted(image) - self.data)), sample_sum(held_out))

    def equivariant(self, sigma: Tensor | float | None) -> Tensor:
        """The misfit, plus the error in restoring a turned and shifted result (Chen, Tachella and Davies, 2021).

        With noise the misfit is Stein's estimate, since the plain one would teach the model to keep the noise.
        """
        image = self.restored(self.data)
        levels = self._levels(0.0 if sigma is None else sigma)
        misfit = self.risk(levels) if levels.any() else sample_mean(squared(self.predicted(image) - self.data))
        # A constant, or the model could win by making images that are easy to restore.
        moved = _moved(image.detach(), self.axes)
        data = self.predicted(moved) + self.measured(per_sample(levels, self.data) * torch.randn_like(self.data))
        return misfit + sample_mean(squared(self.restored(data) - moved))


def _restricted(operator: Operator | None, is_given: Tensor) -> Operator:
    """The operator for some of the measurements. A mask of its own takes them up, so that it stays of its kind."""
    if operator is None:
        return Mask(is_given)
    if type(operator) is Mask:
        return Mask(operator.known * is_given)
    if isinstance(operator, Composition):
        return _restricted(operator.outer, is_given) @ operator.inner
    if isinstance(operator, FourierSampling):
        fewer = operator.copied()
        fewer.mask = Mask(operator.mask.known * is_given)
        return fewer
    return Mask(is_given) @ operator


def _moved(image: Tensor, axes: tuple[int, ...]) -> Tensor:
    """Mirrored and shifted at random, and turned by a right angle if it is square. Rows and columns then swap."""
    if len(axes) > 1 and image.shape[-1] == image.shape[-2] and torch.rand(()) < 0.75:
        image = image.mT
    image = image.flip([axis for axis in axes if torch.rand(()) < 0.5])
    return image.roll([int(torch.randint(image.shape[axis], ())) for axis in axes], axes)
