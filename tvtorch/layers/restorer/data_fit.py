"""The data side of `Restorer`'s stages: the step towards the measurements, and the noise that they have."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._utils.tensors import per_sample, safe_divide, sample_mean, sample_sum, spatial_axes, tiny
from ...operators.sampling import box_mean
from ...problems.data_step import DataStep
from ...problems.observation import Observation
from ...prox.misfits import Box

# No measurement's noise is taken to be further than this factor from its sample's.
_WIDEST = 100.0
# The first guess is as noisy as the counts, so their expectation is its mean over this side. Later ones need less.
_FIRST_SIDE = 7
_LATER_SIDE = 3
# In photons. The variance of an empty pixel is not zero, since its neighbour may have caught what it has not.
_LEAST_PHOTONS = 0.1


class Unevenness(NamedTuple):
    """The noise level over the sample's own: of each measurement, and at each pixel if the data is a picture."""

    data: Tensor
    image: Tensor | None


class DataFit:
    """The data step under Gaussian noise. `relative` is each measurement's level over the sample's."""

    def __init__(
        self, observation: Observation, iterations: int | None, relative: Tensor | None = None, box: Box | None = None
    ) -> None:
        self.observation = observation
        self.step = DataStep(observation, iterations)
        self.box = box
        self.fixed = None if relative is None else self._unevenness(relative)

    def _unevenness(self, relative: Tensor) -> Unevenness:
        observation = self.observation
        relative = relative.clamp(1 / _WIDEST, _WIDEST).expand(observation.data.shape)
        operator = observation.operator
        if operator is None or not operator.is_local:
            return Unevenness(relative, relative if operator is None else None)
        # The first guess of a flat picture is flat, and brings any map to the image's grid, with its holes filled.
        flat = operator(torch.ones_like(observation.start))
        on_image, ones = (operator.first_guess(x).real for x in (flat * relative, flat))
        return Unevenness(
            relative, torch.where(ones > 0.5, on_image / ones.clamp(min=0.5), 1).clamp(1 / _WIDEST, _WIDEST)
        )

    def unevenness(self, image: Tensor, iteration: Tensor) -> Unevenness | None:
        """How the noise varies from place to place, at a stage that starts from `image`."""
        return self.fixed

    def __call__(self, x: Tensor, penalty: Tensor) -> Tensor:
        return self.step(x, penalty)

    def feasible(self, image: Tensor) -> Tensor:
        return image if self.box is None else self.box(image)

    def closed(self, image: Tensor, penalty: Tensor, is_inverse: Tensor) -> Tensor:
        """The result. One more data step makes it agree with data that has little noise."""
        return self.feasible(torch.lerp(image, self(image, penalty), per_sample(is_inverse, image).to(image.dtype)))


class NoData(DataFit):
    """The data step that does nothing, for the prior alone."""

    def __init__(self) -> None:
        self.box = self.fixed = None

    def __call__(self, x: Tensor, penalty: Tensor) -> Tensor:
        return x


class CountsFit(DataFit):
    """The data step for counts, whose variance is `gain` times the expectation under the image so far.

    Least squares with these weights has the fixed points of Poisson's likelihood (Green, 1984).

    Attributes:
        sigma: each sample's noise level at its mean.
    """

    def __init__(
        self,
        observation: Observation,
        iterations: int | None,
        gain: Tensor,
        known: Tensor,
        background: Tensor | None,
        trust: Tensor | None,
        box: Box | None,
    ) -> None:
        super().__init__(observation, iterations, None, box)
        self.known = known
        self.trust = trust
        self.background = known.new_zeros(()) if background is None else background
        self.floor = _LEAST_PHOTONS * per_sample(gain, known) + tiny(known) ** 0.25
        mean = safe_divide(sample_mean((observation.data + self.background) * known), sample_mean(known))
        self.mean = per_sample(mean, known).clamp(min=0) + self.floor
        self.sigma = (gain * self.mean.flatten() + tiny(known)).sqrt()

    def unevenness(self, image: Tensor, iteration: Tensor) -> Unevenness:
        is_first = per_sample(iteration == 0, image) & self.observation.is_picture
        smooth = torch.where(is_first, box_mean(image, _FIRST_SIDE), box_mean(image, _LATER_SIDE))
        expected = (self.observation.predict(smooth) + self.background).clamp(min=0) + self.floor
        relative = (expected / self.mean).sqrt()
        return self._unevenness(relative if self.trust is None else relative * self.trust)

    def closed(self, image: Tensor, penalty: Tensor, is_inverse: Tensor) -> Tensor:
        """The image with all the light that was measured, which denoising at a floor of zero would change."""
        image = super().closed(image, penalty, is_inverse)
        predicted, data = self.observation.predict(image) * self.known, self.observation.data * self.known
        if self.observation.is_picture and predicted.shape[1] == image.shape[1]:
            found, light = (x.sum(spatial_axes(x), keepdim=True) for x in (predicted, data))
        else:
            found, light = (per_sample(sample_sum(x), image) for x in (predicted, data))
        # Where the background is nearly all the light, what is left of it is mostly noise.
        return self.feasible(image * torch.where(found > 0, safe_divide(light, found).clamp(0, 2), 1))
