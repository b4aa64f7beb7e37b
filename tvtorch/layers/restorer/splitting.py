"""The stages of `Restorer`."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._utils.tensors import is_plain, per_sample, tiny
from ...engine.solver import Solver, zero_iteration
from ...learned.prior import Hints, blank_memory
from ...learned.restorer import StageNumbers, Weights
from ...learned.unet import bound_like
from ...operators.sampling import box_mean
from ...prox.norms import safe_root
from .conditions import Conditions, traits_like
from .data_fit import DataFit, Unevenness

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
# The network is not told of more stages than it was trained with.
_MOST_TRAINED = 8
# The prior's level follows uneven noise as it is on average over a square of this side.
_LEVEL_SIDE = 3
# A volume keeps no memory between its stages. Instead its level falls by this factor, and its data holds it this many
# times less. Training learns a factor on both.
_FALL_IN_VOLUMES = 0.4
_SLACK_IN_VOLUMES = 10.0
# Without gradients, slices go through the network in batches of this many pixels.
_PIXELS_AT_ONCE = 1 << 18


class Stage(NamedTuple):
    """The numbers of one stage, for each sample. Under uneven noise the penalties have one for each measurement."""

    level: Tensor
    penalty: Tensor
    closing_penalty: Tensor
    momentum: Tensor
    context: Tensor
    hints: Hints


class RestorerState(NamedTuple):
    image: Tensor
    previous: Tensor
    memory: Tensor
    iteration: Tensor


class LearnedSplitting(Solver):
    """Half-quadratic splitting (Geman and Yang, 1995) with a learned prior. Stage k does

        v = u + βₖ·(u − u_previous)
        z = argmin ‖Az − f‖² + μₖ·‖z − v‖²
        u = z − σₖ·prior(z / σₖ)

    The level σₖ falls geometrically over the `stages`, and μₖ is proportional to σ² / σₖ². Under uneven noise all three
    are maps. Further steps repeat the last stage. The result is u after one more data step.
    """

    is_repeatable = True

    def __init__(
        self,
        weights: Weights,
        fit: DataFit,
        start: Tensor,
        conditions: Conditions,
        stages: int,
        is_colour: bool,
        traits: Tensor | None = None,
        seams: Tensor | None = None,
    ) -> None:
        self.prior = bound_like(weights.prior, start.real)
        self.steps = StageNumbers(weights, start.real)
        self.learned = list(weights.parameters())
        self.fit = fit
        self.start = start
        self.conditions = conditions
        self.stages = stages
        self.is_colour = is_colour
        self.traits = traits_like(start) if traits is None else traits
        self.seams = seams

    def initial(self) -> RestorerState:
        memory = blank_memory(self._planes(self.start))
        memory = memory.unflatten(0, (self.start.shape[0], -1))
        return RestorerState(self.start, self.start, memory, zero_iteration(self.start))

    def started_at(self, image: Tensor) -> RestorerState:
        return self.initial()._replace(image=image, previous=image)

    def step(self, state: RestorerState) -> RestorerState:
        return self._staged(state, self.traits)

    def image(self, state: RestorerState) -> Tensor:
        penalty = self._stage(state, self.traits).closing_penalty
        return self.fit.closed(state.image, penalty, self.conditions.is_inverse)

    def result(self) -> Tensor:
        """The image after all stages, for a caller that needs no more."""
        state = self.initial()
        for _ in range(self.stages // self.inner):
            state = self.step(state)
        return self.image(state)

    def _staged(self, state: RestorerState, traits: Tensor, axis: int = 2) -> RestorerState:
        stage = self._stage(state, traits)
        ahead = state.image + per_sample(stage.momentum, state.image) * (state.image - state.previous)
        fitted = self.fit(ahead, stage.penalty)
        level = per_sample(stage.level, fitted)
        # The prior ignores an offset, but its convolutions would lose their digits to it, above all in TF32.
        centred = (fitted - fitted.detach().mean(tuple(range(2, fitted.ndim)), keepdim=True)) / level
        inputs = centred, (fitted - ahead) / level, self.conditions.coverage, *stage.hints
        planes = [None if x is None else self._planes(x) for x in inputs]
        context = torch.cat([stage.context, traits], 1).repeat_interleave(len(planes[0]) // len(fitted), 0)  # type: ignore[arg-type]
        removed, memory = self._removed(planes, state.memory, context, axis)
        removed = removed.reshape(fitted.shape[0], -1, *fitted.shape[2:])
        removed = torch.complex(*removed.chunk(2, 1)) if fitted.is_complex() else removed
        return RestorerState(self.fit.feasible(fitted - level * removed), state.image, memory, state.iteration + 1)

    def _removed(self, planes: list[Any], memory: Tensor, context: Tensor, axis: int) -> tuple[Tensor, Tensor]:
        removed, recalled = self.prior(*planes[:3], memory.flatten(0, 1), context, Hints(*planes[3:]))
        return removed, recalled.unflatten(0, memory.shape[:2])

    def _level(self, noise: Tensor, progress: Tensor) -> Tensor:
        """The level that the prior is told, for each sample or as a map."""
        known = self.conditions
        scale, is_inverse, progress = (per_sample(x, noise) for x in (known.scale, known.is_inverse, progress))
        floor = _LEAST_LEVEL * scale + tiny(noise) ** 0.5
        first, last = (
            safe_root(noise**2 + (share * scale * is_inverse) ** 2) + floor for share in (_FIRST_ERROR, _LAST_ERROR)
        )
        return first * (last / first) ** progress

    def _relative_level(self, relative: Tensor, progress: Tensor) -> Tensor:
        """The prior's level at each place over the sample's, from the noise's. Colours share one."""
        precision = box_mean(relative**-2, _LEVEL_SIDE)
        precision = precision.mean(1, keepdim=True) if self.is_colour else precision
        noise = per_sample(self.conditions.noise, relative)
        return self._level(noise * precision.rsqrt(), progress) / self._level(noise, progress)

    def _under(self, uneven: Unevenness, stage: Stage, progress: Tensor) -> Stage:
        """The stage under uneven noise."""
        on_data, hints = uneven.data, stage.hints
        if uneven.image is not None:
            on_image = self._relative_level(uneven.image, progress)
            hints = hints._replace(level=on_image, noise=(uneven.image / on_image).log())
            on_data = on_data / (on_image if uneven.data is uneven.image else self._relative_level(on_data, progress))
        penalty, closing = (per_sample(x, on_data) for x in (stage.penalty, stage.closing_penalty))
        least = _LEAST_PENALTY * per_sample(self.conditions.gain, on_data)
        return stage._replace(
            penalty=(penalty - least) * on_data**2 + least,
            closing_penalty=(closing - least) * uneven.data**2 + least,
            hints=hints,
        )

    def _base(self, progress: Tensor) -> tuple[Tensor | float, Tensor | float]:
        """Factors on the level and on the penalty, before the learned ones."""
        return 1.0, 1.0

    def _stage(self, state: RestorerState, traits: Tensor) -> Stage:
        known, iteration = self.conditions, state.iteration
        progress = (
            iteration.to(known.noise.dtype) / (self.stages - 1) if self.stages > 1 else torch.ones_like(known.noise)
        )
        progress = progress.clamp(max=1)
        level = self._level(known.noise, progress)
        noise_share = known.noise / level
        context = torch.stack(
            [
                2 * progress - 1,
                torch.full_like(progress, 4 / min(self.stages, _MOST_TRAINED) - 1).clamp(max=1),
                (iteration == 0).to(progress.dtype),
                2 * noise_share - 1,
                (level / (known.scale + level)).clamp(min=1e-3).log() / 1.5 + 2,
                torch.full_like(progress, float(self.is_colour)),
                known.is_inverse,
                known.bandwidth.clamp(min=5e-3).log() / 2 + 1,
                2 * known.flatness - 1,
            ],
            1,
        )
        factor, closing_factor, level_factor, momentum = self.steps(context, traits)
        level_base, base = self._base(progress)
        floor = _LEAST_LEVEL * known.scale + tiny(known.noise) ** 0.5
        closing_share = known.noise / (_LAST_ERROR * (known.scale + known.noise) + floor)
        stage = Stage(
            level * level_base * level_factor,
            known.gain * (_PENALTY * base * factor * noise_share**2 + _LEAST_PENALTY),
            known.gain * (_CLOSING_PENALTY * closing_factor * closing_share**2 + _LEAST_PENALTY),
            momentum,
            context,
            Hints(seams=self.seams),
        )
        uneven = self.fit.unevenness(state.image, iteration)
        return stage if uneven is None else self._under(uneven, stage, progress)

    def _planes(self, x: Tensor) -> Tensor:
        """A batch of RGB images as it is, and anything else as grey images. A real map serves both complex parts."""
        if self.is_colour:
            return x
        if self.start.is_complex():
            x = torch.cat([x.real, x.imag if x.is_complex() else x], 1)
        return x.flatten(0, 1)[:, None]


class SlicedSplitting(LearnedSplitting):
    """The splitting for volumes. A step is three stages, which see the slices across each axis in turn."""

    inner = 3

    def __init__(self, *arguments: Any, spacing: tuple[float, ...], **keywords: Any) -> None:
        super().__init__(*arguments, **keywords)
        self.stages *= self.inner
        self.traits_by_axis = {}
        # The slices with the finest pixels come first.
        for axis in sorted(range(3), key=lambda axis: -spacing[axis]):
            height, width = (math.log(step) for other, step in enumerate(spacing) if other != axis)
            geometry = {"aspect": height - width, "thickness": math.log(spacing[axis]) - (height + width) / 2}
            self.traits_by_axis[2 + axis] = self.traits + traits_like(self.start, volume=1.0, **geometry)
        *_, self.traits = self.traits_by_axis.values()

    def initial(self) -> RestorerState:
        return RestorerState(self.start, self.start, self.conditions.gain[:, None], zero_iteration(self.start))

    def step(self, state: RestorerState) -> RestorerState:
        for axis, traits in self.traits_by_axis.items():
            state = self._staged(state, traits, axis)
        return state

    def _base(self, progress: Tensor) -> tuple[Tensor | float, Tensor | float]:
        is_denoising = 1 - self.conditions.is_inverse
        return _FALL_IN_VOLUMES ** (progress * is_denoising), _SLACK_IN_VOLUMES**is_denoising

    def _removed(self, planes: list[Any], memory: Tensor, context: Tensor, axis: int) -> tuple[Tensor, Tensor]:
        volumes = [None if x is None else x.movedim(axis, 1) for x in planes]
        whole: Tensor = volumes[0]  # type: ignore[assignment]
        number = whole.shape[1]
        if is_plain(whole, context, *self.learned):
            number = max(_PIXELS_AT_ONCE // whole[:, 0].numel(), 1)
        removed = []
        for first in range(0, whole.shape[1], number):
            slices: list[Any] = [None if x is None else x[:, first : first + number].flatten(0, 1) for x in volumes]
            contexts = context.repeat_interleave(len(slices[0]) // len(context), 0)
            piece, _ = self.prior(*slices[:3], blank_memory(slices[0]), contexts, Hints(*slices[3:]))
            removed.append(piece.unflatten(0, (len(whole), -1)))
        return torch.cat(removed, 1).movedim(1, axis), memory


# The name under which stored solutions have it.
SplittingState = RestorerState
