"""Learns what to measure."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from .._utils.checks import count
from .._utils.parameters import POSITIVE_FRACTION

# The sigmoid's slope grows from 1 to this. The logits then lie so far apart that the soft mask is nearly the hard one.
_STEEPEST = 10.0
# A faint share of a strong frequency is as good as all of it, so its logit can settle just below the threshold,
# and the hard mask would lose it. So the sigmoid moves until it is this far down at the threshold, at 0.001.
_OFFSET = 7.0
# Equal logits would have no order.
_FIRST_SPREAD = 0.01


def is_pattern(value: Tensor) -> bool:
    """Whether these are the logits of a pattern that has been called. `fit` may meet them only behind an operator."""
    return getattr(value, "is_pattern", False)


class SamplingPattern(nn.Module):
    """A mask that learns which pixels, frequencies or lines to measure. Call it to get the mask.

    In training the mask is soft, so that gradients reach every place: a sigmoid of the logits, less their quantile. It
    gets steeper with each update of the logits. After `.eval()` it is 1 at the `share` of the places whose logits are
    highest, and 0 elsewhere. Add the noise after the mask, or a faint measurement would be as good as a full one.

    Args:
        shape: that of the mask. `(1, W)` or `(H, 1)` picks whole lines.
        share: how much is measured. The hard mask has that share of the places, rounded to a whole number.
        steps: after this many updates it is at its steepest. Give about as many as you train for.

    Examples:
        >>> pattern = learning.SamplingPattern((8, 8), share=0.25)
        >>> scan = operators.FourierSampling(pattern(), real=True)
        >>> pattern.eval()().sum()
        tensor(16.)
    """

    updates: Tensor
    last_logits: Tensor

    def __init__(self, shape: int | Sequence[int], share: float, steps: int = 200) -> None:
        super().__init__()
        sizes = [count("shape", size) for size in (shape if isinstance(shape, Sequence) else [shape])]
        self.share = POSITIVE_FRACTION.number("share", share)
        self.steps = count("steps", steps)
        self.logits = nn.Parameter(_FIRST_SPREAD * torch.randn(sizes))
        if self._kept == 0:
            raise ValueError(f"share={share} keeps none of {self.logits.numel()} places; raise it")
        self.register_buffer("updates", torch.zeros(()))
        self.register_buffer("last_logits", self.logits.detach().clone())

    @property
    def _kept(self) -> int:
        return round(self.share * self.logits.numel())

    def forward(self) -> Tensor:
        self.logits.is_pattern = True  # type: ignore[attr-defined]
        if not self.training or self._kept == self.logits.numel():
            places = self.logits.flatten().argsort(descending=True, stable=True)[: self._kept]
            return self.logits.new_zeros(self.logits.numel()).index_fill(0, places, 1).view(self.logits.shape)
        with torch.no_grad():
            # Counting updates, and not calls, gives one mask for all calls of a step.
            self.updates += (self.logits != self.last_logits).any()
            self.last_logits.copy_(self.logits)
            progress = (self.updates / self.steps).clamp(max=1)
            slope, ordered = _STEEPEST**progress, self.logits.flatten().sort(descending=True).values
            threshold = ordered[self._kept - 1 : self._kept + 1].mean() + _OFFSET * progress / slope
            soft = torch.sigmoid(slope * (self.logits - threshold))
            rivals = soft * (1 - soft) / (soft * (1 - soft)).sum().clamp(min=1e-12)
        # What one place gains, those near the threshold lose. The quantile's own gradient would tell only two of them.
        moved = (rivals * (self.logits - self.logits.detach())).sum()
        return torch.sigmoid(slope * (self.logits - threshold - moved))

    def extra_repr(self) -> str:
        return f"{tuple(self.logits.shape)}, share={self.share:g}"
