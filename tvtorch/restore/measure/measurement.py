"""All that is measured of one page."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._utils.arrays import Array
from ..options import ImpulsePolicy, TaskOptions
from .blur import Blurring, found_blur, given_blur
from .excerpts import Excerpts
from .highlights import without_highlights
from .impulses import Impulses, study_impulses
from .layouts import GreyAsColour, Layout, SharedNoise, layout_of
from .missing import mirrored_into_gaps
from .neighbours import neighbour_mean, prediction_error
from .noise import KINDS_OF, study_noise
from .source import Source

# The page's range leaves out this share of its local means at each end.
_TAIL = 0.002
# A quantile sorts its input, and torch refuses a very long one.
_MOST_VALUES = 1_000_000
# The gauge's line is not precise enough to show a pedestal of less than this share of the typical value.
_LEAST_PEDESTAL = 0.4
# Of a camera's coarsest noise, neighbours leave twice this share unpredicted.
_PREDICTABLE = 0.12
# Noise with this share of the page's deviation would leave no scene.
_ALL_THERE_IS = 0.8


class Levels(NamedTuple):
    """A page's range and noise. Neither a pedestal nor a highlight moves them."""

    black: float
    span: float
    # The level of the white noise that would need the same weight.
    sigma: float


@dataclass(frozen=True)
class Measurement:
    """What one page is, in its own units. A quantity is measured on excerpts when it is first asked for."""

    # `(1, C, ...)`, with NaN where it is missing. It may lie on disk.
    page: Array
    options: TaskOptions
    source: Source = Source()
    # Which of the source's channels it is.
    channel: int = 0
    # If JPEG's blocks were removed from the page: the level of the white noise that would have done as much harm.
    jpeg_noise: float = 0.0

    @property
    def given_sigma(self) -> Any:
        sigma = self.options.sigma
        return sigma if sigma is None or self.options.is_absolute else sigma * self.source.scale

    @cached_property
    def excerpts(self) -> Excerpts:
        return Excerpts.of(self.page, self.options.device)

    @property
    def pieces(self) -> Tensor:
        return self.excerpts.for_statistics

    @cached_property
    def layout(self) -> Layout:
        """The planes that are restored apart, which only a denoiser can do."""
        layout = layout_of(self.pieces) if self.options.task == "denoise" else Layout()
        # A given level may differ between channels that are equal.
        return Layout() if self.options.sigma is not None and isinstance(layout, GreyAsColour | SharedNoise) else layout

    @property
    def _policy(self) -> ImpulsePolicy:
        """Whoever gives a weight or a noise level has said what the noise is, so impulses then go only on request."""
        options = self.options
        has_count_model = options.has_counts and options.task != "denoise"
        is_told = options.weight is not None or options.sigma is not None or has_count_model
        return "keep" if is_told and options.impulses == "auto" else options.impulses

    @cached_property
    def impulses(self) -> Impulses:
        """The rule for the defects, which are replaced."""
        return study_impulses(self.layout.apart(self.pieces), self._policy)

    @cached_property
    def sharp_peaks(self) -> Impulses:
        """The rule for the peaks that no blur could have left, whether they are defects or not."""
        return study_impulses(self.pieces, self._policy, is_blurred=True)

    @cached_property
    def levels(self) -> Levels:
        pieces = self.impulses.patched(self.pieces).cpu()
        pieces = without_highlights(torch.cat([pieces.real, pieces.imag], 1) if pieces.is_complex() else pieces)
        values = neighbour_mean(mirrored_into_gaps(pieces))[pieces.isfinite()]
        values = values[:: len(values) // _MOST_VALUES + 1]
        black, white = values.quantile(values.new_tensor([_TAIL, 1 - _TAIL])).tolist() if len(values) else (0.0, 0.0)
        if self.given_sigma is not None:
            return Levels(black, white - black, self.given_sigma)
        noise = study_noise(pieces)
        sigma = float((noise.growth.level * noise.grain**2).mean().sqrt())
        if noise.correlation.any():
            # A smooth random field looks like coarse noise. But it is all that there is, or it can be predicted.
            unpredictable = prediction_error(pieces)
            if noise.sigma > _ALL_THERE_IS * float(pieces[pieces.isfinite()].std()):
                sigma = 0.0
            elif unpredictable < _PREDICTABLE * noise.sigma:
                sigma = unpredictable
        return Levels(black, white - black, sigma)

    @cached_property
    def pedestal(self) -> float:
        """The value that stands for no photons. Read noise counts as photons, so it may be negative."""
        level, gain, anchor = (
            x.mean() for x in study_noise(without_highlights(self.pieces), KINDS_OF["poisson"]).growth
        )
        least = float(self.pieces.nan_to_num(torch.inf).min())
        zero = float(anchor - level / gain) if gain > 0 else 0.0
        return min(zero, least) if least < 0 or zero > _LEAST_PEDESTAL * anchor else 0.0

    def count_noise(self, black: float) -> tuple[float, float]:
        """The mean of the counts above `black`, and the noise level at that mean."""
        pieces = without_highlights(self.pieces.cpu() - black)
        mean = float(pieces[pieces.isfinite()].mean())
        if mean <= 0:
            return 1.0, self.given_sigma or 0.0
        if self.given_sigma is not None:
            return mean, self.given_sigma
        level, gain, anchor = study_noise(pieces, KINDS_OF["poisson"]).growth
        return mean, float((level + gain * (mean - anchor)).clamp(min=0).mean().sqrt())

    def _blur(self, is_linear: bool) -> Blurring:
        if self.options.kernel is None:
            return found_blur(self.page, self.options, self.source, self.sharp_peaks, is_linear)
        return given_blur(self.page, self.options, self.source, self.channel, is_linear)

    @cached_property
    def blur(self) -> Blurring:
        """The blur, if the page's own values were blurred."""
        return self._blur(is_linear=False)

    @cached_property
    def blur_of_light(self) -> Blurring:
        """The blur, if the light behind the values was."""
        return self._blur(is_linear=True)
