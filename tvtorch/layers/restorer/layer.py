"""The shipped model for any linear inverse problem."""

from dataclasses import replace
from typing import Any, Literal, Unpack

import torch
from torch import Tensor, nn
from torch.nn import functional

from ..._utils.parameters import Declaration, Learn, freeze, learned_names
from ..._utils.tensors import is_readable, per_sample, safe_divide, sample_sum, squared
from ...modeling import NON_NEGATIVE, POSITIVE, Call, Extent, Layer, Options, Outcome, Solver, Value
from ...modeling.call import full_precision
from ...modeling.options import OptionalCount
from ...modeling.prior import NoiseAware
from ...operators.sampling import Mask, block_mean, cropped
from ...problems.data_step import DataStep
from ...problems.observation import Observation
from ...prox.norms import safe_root
from ..tv import TV
from ..unet import box_mean
from . import weights_file
from .levels import measured_noise, noise_in_image, scale_of
from .splitting import Conditions, LearnedSplitting, Weights

# The depth that it was trained at most often.
_STAGES = 6
# Data that is no picture takes this many stages, from the result of a short run of TV. Its weight is these
# multiples of the noise's variance and of ‖A‖², for a scale of 1. Tuned on training photographs.
_STAGES_FOR_SCANS = 12
_PILOT_WEIGHTS = (15.0, 3e-4)
# It has nothing to learn or store, so it is no part of the layer.
with torch.device("cpu"), torch.inference_mode(False):
    _PILOT = TV(iterations=40)
# A hole is wide if a square of this side fits in. It is first filled at half the size, up to this many times over.
_WIDE = 7
_HALVINGS = 3
# A tile of this side takes under 1 GB. The prior's influence has faded within the overlap.
TILE = 1024
OVERLAP = 32
_LEVEL = Declaration(NON_NEGATIVE, Extent.SAMPLE, of_model=True)
_SCALE = Declaration(POSITIVE, Extent.SAMPLE, of_model=True)


def _is_colour(image: Tensor, channels: str) -> bool:
    return channels == "colour" and image.shape[1] == 3 and not image.is_complex()


def _one_per_sample(call: Call, name: str, value: Tensor | float, declaration: Declaration) -> Tensor:
    declaration.check(name, value)
    return call.parameter(name, value, declaration).flatten().expand(call.start.shape[0])


class LearnedPrior(nn.Module, NoiseAware):
    """`Restorer`'s prior as a denoiser of `(x, sigma)`, in one pass of its network. It shares the layer's weights."""

    def __init__(self, network: Weights, channels: str) -> None:
        super().__init__()
        self.network = network
        self.channels = channels

    def noise_in(self, call: Call) -> Tensor:
        return noise_in_image(call.observation)

    def forward(self, x: Tensor, sigma: Tensor | float) -> Tensor:
        with full_precision(x):
            call = Call.of(x, None, 2, torch.float32)
            level = _one_per_sample(call, "sigma", sigma, _LEVEL) * (0.5**0.5 if x.is_complex() else 1)
            conditions = Conditions.of(call.observation, level, scale_of(call.data))
            is_colour = _is_colour(call.data, self.channels)
            solver = LearnedSplitting(self.network, lambda image, _: image, call.data, conditions, _STAGES, is_colour)
            return call.as_given(solver.step(solver.initial()).image)


class Restorer(Layer):
    """Restores a picture from any linear measurement `f = Au + noise`, with a learned prior that ships with tvtorch.

    It is half-quadratic splitting, unrolled for `iterations` stages (default 6; it was trained with 3 to 8). Each stage
    fits the data, by `z = argmin ‖Az − f‖² + μ·‖z − u‖²`, and then takes `u = z − Gᵀ(g ⊙ Hz)`. `H` and `G` are banks of
    learned filters, and a small network sets the gates `g` between 0 and 1. So the prior can only remove detail that
    the picture has, and a flat picture stays flat. The picture is mirrored at its border.

    The data step is exact for a mask, `Downsample`, a periodic `Blur` and `FourierSampling`. Other operators take
    conjugate gradients. Data that is no picture, such as a scan, starts from a quick `TV` result and takes 12 stages.
    Wide holes in a `Mask` are first filled at a coarser scale.

    Images are 2-D, real or complex, and of any size, offset and scale. The stages minimise no one energy: `energy` is
    the data term plus half the squared distance by which `prior` moves the image.

    Take `TV` or its relatives for volumes and signals, for Poisson data and bounds, and where the result must be the
    minimiser of a stated model. The [model card](restorer.md) has the training data, figures and limits.

    Args:
        sigma: the standard deviation of the white noise in `f`: a number or one per sample, here or in the call.
            Learnable if given here. By default it is read from the calmest parts of the data, and `solve` reports it.
            For data that is no picture, such as random projections, that is a guess, so give it.
        weight: a factor on the prior, which acts as a factor on `sigma²`. A number or one per sample. Learnable.
        channels: `"colour"` takes three real channels for RGB. `"independent"` restores each channel as a grey
            picture, as is done anyway for other numbers of channels.
        inner_iterations: the conjugate-gradient steps of each data step that is not exact; by default 6 under a
            blur, 12 if that reflects, and else 16.
        **options: see `Options`. `learn` also takes `"network"`, which `learn=True` includes. A call may bring
            `scale=`, the spread of the picture's values, which is otherwise measured.

    Examples:
        >>> from tvtorch.operators import Mask
        >>> ramp = torch.linspace(0, 1, 32).expand(32, 32)
        >>> known = torch.rand(32, 32) > 0.5
        >>> whole = Restorer()(ramp * known, Mask(known), sigma=0.0)
        >>> bool((whole - ramp).abs().mean() < 0.005)
        True
    """

    has_minimiser = False
    takes_symbolic_sizes = False
    call_inputs = ("sigma", "scale")
    shown_options: tuple[str, ...] = ("channels", "inner_iterations")

    def __init__(
        self,
        sigma: Value | None = None,
        weight: Value = 1.0,
        channels: Literal["colour", "independent"] = "colour",
        inner_iterations: OptionalCount = None,
        **options: Unpack[Options],
    ) -> None:
        super().__init__(**options)
        self.channels = channels
        self.inner_iterations = inner_iterations
        self.declare("weight", weight, NON_NEGATIVE, Extent.SAMPLE)
        if sigma is not None:
            self.declare("sigma", sigma, NON_NEGATIVE, Extent.SAMPLE)
        self.network = weights_file.shipped().to(self.weight.device)

    @property
    def prior(self) -> LearnedPrior:
        """The prior alone, as a denoiser of `(x, sigma)` for `Prior` or for deepinv."""
        return LearnedPrior(self.network, self.channels)

    def mark_learned(self, learn: Learn) -> None:
        names = learned_names(learn)
        if learn is not True and "network" not in names:
            freeze(self.network)
        super().mark_learned(learn if isinstance(learn, bool) else [name for name in names if name != "network"])

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *arguments: object) -> None:
        # The layer that was stored may have had a `sigma` where this one has none, or the reverse.
        stored = state.get(f"{prefix}sigma_start")
        if stored is not None and "sigma" not in self.declared:
            self.declare("sigma", stored.detach().to(self.weight.device), NON_NEGATIVE, Extent.SAMPLE)
        for name in ("sigma_start", "sigma_shift") if stored is None and "sigma" in self.declared else ():
            state[prefix + name] = getattr(self, name)
        super()._load_from_state_dict(state, prefix, *arguments)

    def default_iterations(self, call: Call) -> int:
        return _STAGES if call.observation.is_picture else _STAGES_FOR_SCANS

    def levels(self, call: Call) -> tuple[Tensor, Tensor]:
        """The noise level and the scale of each sample, as given or else as measured."""
        if "sigma" in call.values:
            sigma = call["sigma"].flatten().expand(call.start.shape[0])
        elif call.inputs["sigma"] is not None:
            sigma = _one_per_sample(call, "sigma", call.inputs["sigma"], _LEVEL)
        else:
            sigma = measured_noise(call.observation)
        if call.inputs["scale"] is None:
            return sigma, scale_of(call.start)
        return sigma, _one_per_sample(call, "scale", call.inputs["scale"], _SCALE)

    def make_solver(self, call: Call) -> Solver:
        observation = call.observation
        sigma, scale = self.levels(call)
        sigma = sigma * safe_root(call["weight"].flatten())
        if not (observation.is_picture or call.margins):
            observation = replace(observation, start=self._pilot(observation, sigma, scale))
            scale = scale_of(observation.start) if call.inputs["scale"] is None else scale
        stages = call.depth or self.default_iterations(call)
        return self._splitting(observation, sigma, scale, stages, _HALVINGS)

    def _pilot(self, observation: Observation, sigma: Tensor, scale: Tensor) -> Tensor:
        """A start for data that is no picture. The stages can mend a blur, but not the artefacts of Aᴴf."""
        assert observation.operator is not None
        per_variance, least = _PILOT_WEIGHTS
        gain = observation.operator.squared_norm(observation.start)
        weight = per_variance * safe_divide(sigma**2, scale) + least * gain * scale
        return _PILOT(observation.data, observation.operator, weight=weight)

    def _splitting(self, observation: Observation, sigma: Tensor, scale: Tensor, stages: int, halvings: int) -> Solver:
        start = observation.start
        if isinstance(observation.operator, Mask) and halvings and min(start.shape[2:]) > 2 * _WIDE:
            start = self._with_wide_holes_filled(observation, sigma, scale, stages, halvings)
        # The network sees real and imaginary parts apart, and each has half the variance.
        conditions = Conditions.of(observation, sigma * (0.5**0.5 if observation.data.is_complex() else 1), scale)
        data_step = DataStep(observation, self.inner_iterations)
        return LearnedSplitting(self.network, data_step, start, conditions, stages, _is_colour(start, self.channels))

    def _with_wide_holes_filled(
        self, observation: Observation, sigma: Tensor, scale: Tensor, stages: int, halvings: int
    ) -> Tensor:
        """The first guess. A stage carries an edge only a few pixels into a hole, but twice as far at half the size."""
        assert isinstance(observation.operator, Mask)
        start = observation.start
        known = (observation.operator.weights_like(start) != 0).to(start.real.dtype).expand(start.shape)
        is_wide = box_mean((box_mean(known, _WIDE) == 0).to(known.dtype), _WIDE) > 0
        if start.is_complex() or (is_readable(is_wide) and not is_wide.any()):
            return start
        shares = block_mean(known, 2, 2)
        mask = Mask((shares > 0).to(shares.dtype))
        data = safe_divide(block_mean(start * known, 2, 2), shares)
        coarse = self._splitting(
            Observation(data, mask, mask.first_guess(data)), sigma / 2, scale, stages, halvings - 1
        )
        state = coarse.initial()
        for _ in range(stages):
            state = coarse.step(state)
        guess = functional.interpolate(coarse.image(state), scale_factor=2, mode="bicubic")
        return torch.where(is_wide, cropped(guess, start.shape[2:]), start)

    def report(self, call: Call, solver: Solver, outcome: Outcome) -> dict[str, Tensor]:
        return {"sigma": self.levels(call)[0]}

    def objective(self, call: Call, image: Tensor, variables: tuple | None) -> Tensor:
        sigma = per_sample(self.levels(call)[0], image) * safe_root(call["weight"])
        return call.observation.misfit(image) + sample_sum(squared(image - self.prior(image, sigma))) / 2
