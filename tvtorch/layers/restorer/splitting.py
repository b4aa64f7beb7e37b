"""The stages of `Restorer`."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor, nn

from ..._utils.tensors import per_sample, rows, safe_divide, sample_dot, sample_mean, tiny
from ...engine.solver import Solver, zero_age
from ...operators.base import noise_like
from ...problems.observation import Observation
from ...prox.norms import safe_root
from ..unet import bound_like
from .network import CONTEXT, PriorNetwork, blank_memory

# The error that the first and the last stage expect besides the noise, as shares of the image's scale. These and
# the penalty follow Zhang et al. (2021), and training learns a factor on the penalty.
_FIRST_ERROR = 0.19
_LAST_ERROR = 0.012
_PENALTY = 0.23
# The closing data step only matters where the noise is well below the last stage's error.
_CLOSING_PENALTY = 4.0
# As a share of ‖A‖². Below it, single precision cannot solve the data step.
_LEAST_PENALTY = 1e-5
# As a share of the scale. It keeps the image finite in units of the level, even without noise.
_LEAST_LEVEL = 1e-8
# The logarithm of the largest learned factor on a penalty.
_LARGEST_LOG_FACTOR = 4.0
_HIDDEN = 32
# The network is not told of more stages than it was trained with.
_MOST_TRAINED = 8


class Conditions(NamedTuple):
    """What the stages know of a problem besides its data. All but `coverage` hold one number per sample."""

    # ‖A‖².
    gain: Tensor
    # The noise level over ‖A‖, which is in the image's units.
    noise: Tensor
    # The spread of the image's values.
    scale: Tensor
    # 0 for denoising, else 1.
    is_inverse: Tensor
    # AᴴA applied to a flat image, over ‖A‖²: 1 where the image is measured and 0 in holes.
    coverage: Tensor
    # How much of white noise A passes, compared with a flat image: 1 for a mask, little for a wide blur.
    bandwidth: Tensor
    # 1 if A keeps a component wholly or not at all, as sampling does, and less if it weakens some, as a blur does.
    flatness: Tensor

    @staticmethod
    def of(observation: Observation, sigma: Tensor, scale: Tensor) -> "Conditions":
        start = observation.start
        operator = observation.operator
        one = start.real.new_ones(start.shape[0])
        if operator is None:
            return Conditions(one, sigma * one, scale * one, 0 * one, torch.ones_like(start.real), one, one)
        gain = operator.squared_norm(start) * one
        gain = torch.where(gain > 0, gain, 1)

        def gram(x: Tensor) -> Tensor:
            return operator.adjoint(operator(x)) / per_sample(gain, x)

        signs = (2 * (noise_like(start.real) > 0.2).to(start.dtype) - 1).contiguous()
        passed = gram(signs)
        first_moment = sample_dot(signs, passed) / rows(signs).shape[1]
        second_moment = sample_dot(passed, passed) / rows(signs).shape[1]
        coverage = gram(torch.ones_like(start)).real
        # An operator that misses the mean, such as a derivative, must not look like one large hole.
        coverage = coverage + per_sample((first_moment - sample_mean(coverage)).relu(), coverage)
        bandwidth = safe_divide(first_moment, sample_mean(coverage))
        flatness = safe_divide(second_moment, first_moment)
        return Conditions(gain, sigma / gain.sqrt(), scale * one, one, coverage, bandwidth, flatness)


class Weights(nn.Module):
    """All that `Restorer` has learned: the prior, and each stage's penalty and momentum."""

    def __init__(self) -> None:
        super().__init__()
        self.prior = PriorNetwork()
        self.steps = nn.Sequential(nn.Linear(CONTEXT, _HIDDEN), nn.SiLU(), nn.Linear(_HIDDEN, 3))
        for value in self.steps[-1].parameters():
            nn.init.zeros_(value)


class Stage(NamedTuple):
    """The numbers of one stage, for each sample."""

    level: Tensor
    penalty: Tensor
    closing_penalty: Tensor
    momentum: Tensor
    context: Tensor


class SplittingState(NamedTuple):
    image: Tensor
    previous: Tensor
    memory: Tensor
    age: Tensor


class LearnedSplitting(Solver):
    """Half-quadratic splitting (Geman and Yang, 1995) with a learned prior. Stage k does

        v = u + βₖ·(u − u_previous)
        z = argmin ‖Az − f‖² + μₖ·‖z − v‖²
        u = z − σₖ·prior(z / σₖ)

    The level σₖ falls geometrically over the `stages`, and μₖ is proportional to σ² / σₖ². Further steps repeat the
    last stage. The result is u after one more data step, which makes it agree with data that has little noise.
    """

    is_repeatable = True

    def __init__(
        self,
        weights: Weights,
        data_step: Callable[[Tensor, Tensor], Tensor],
        start: Tensor,
        conditions: Conditions,
        stages: int,
        is_colour: bool,
    ) -> None:
        self.prior = bound_like(weights.prior, start.real)
        self.steps = bound_like(weights.steps, start.real)
        self.data_step = data_step
        self.start = start
        self.conditions = conditions
        self.stages = stages
        self.is_colour = is_colour

    def initial(self) -> SplittingState:
        memory = blank_memory(self._planes(self.start))
        memory = memory.unflatten(0, (self.start.shape[0], -1))
        return SplittingState(self.start, self.start, memory, zero_age(self.start))

    def step(self, state: SplittingState) -> SplittingState:
        stage = self._stage(state.age)
        ahead = state.image + per_sample(stage.momentum, state.image) * (state.image - state.previous)
        fitted = self.data_step(ahead, stage.penalty)
        removed, memory = self._prior(fitted, fitted - ahead, state.memory, stage)
        return SplittingState(fitted - removed, state.image, memory, state.age + 1)

    def image(self, state: SplittingState) -> Tensor:
        closed = self.data_step(state.image, self._stage(state.age).closing_penalty)
        return torch.lerp(state.image, closed, per_sample(self.conditions.is_inverse, closed).to(closed.dtype))

    def _stage(self, age: Tensor) -> Stage:
        known = self.conditions
        progress = age.to(known.noise.dtype) / (self.stages - 1) if self.stages > 1 else torch.ones_like(known.noise)
        progress = progress.clamp(max=1)
        floor = _LEAST_LEVEL * known.scale + tiny(known.noise) ** 0.5
        first_error, last_error = (share * known.scale * known.is_inverse for share in (_FIRST_ERROR, _LAST_ERROR))
        first, last = (safe_root(known.noise**2 + error**2) + floor for error in (first_error, last_error))
        level = first * (last / first) ** progress
        noise_share = known.noise / level
        context = torch.stack(
            [
                2 * progress - 1,
                torch.full_like(progress, 4 / min(self.stages, _MOST_TRAINED) - 1).clamp(max=1),
                (age == 0).to(progress.dtype),
                2 * noise_share - 1,
                (level / (known.scale + level)).clamp(min=1e-3).log() / 1.5 + 2,
                torch.full_like(progress, float(self.is_colour)),
                known.is_inverse,
                known.bandwidth.clamp(min=5e-3).log() / 2 + 1,
                2 * known.flatness - 1,
            ],
            1,
        )
        penalty, closing, momentum = self.steps(context).unbind(1)
        factor, closing_factor = ((_LARGEST_LOG_FACTOR * (x / 2).tanh()).exp() for x in (penalty, closing))
        closing_share = known.noise / (_LAST_ERROR * (known.scale + known.noise) + floor)
        return Stage(
            level,
            known.gain * (_PENALTY * factor * noise_share**2 + _LEAST_PENALTY),
            known.gain * (_CLOSING_PENALTY * closing_factor * closing_share**2 + _LEAST_PENALTY),
            momentum.tanh(),
            context,
        )

    def _planes(self, x: Tensor) -> Tensor:
        """A batch of RGB images as it is, and anything else as grey images."""
        if self.is_colour:
            return x
        parts = torch.cat([x.real, x.imag], 1) if x.is_complex() else x
        return parts.flatten(0, 1)[:, None]

    def _prior(self, image: Tensor, correction: Tensor, memory: Tensor, stage: Stage) -> tuple[Tensor, Tensor]:
        level = per_sample(stage.level, image)
        coverage = self.conditions.coverage
        # The prior ignores an offset, but its convolutions would lose their digits to it, above all in TF32.
        centred = image - image.detach().mean((2, 3), keepdim=True)
        removed, next_memory = self.prior(
            self._planes(centred / level),
            self._planes(correction / level),
            self._planes(torch.cat([coverage, coverage], 1) if image.is_complex() else coverage),
            memory.flatten(0, 1),
            stage.context[:, None].expand(-1, memory.shape[1], -1).flatten(0, 1),
        )
        removed = removed.reshape(image.shape[0], -1, *image.shape[2:])
        removed = torch.complex(*removed.chunk(2, 1)) if image.is_complex() else removed
        return level * removed, next_memory.unflatten(0, memory.shape[:2])
