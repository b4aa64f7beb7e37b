"""The shipped model for any linear inverse problem."""

from typing import Any, Literal, Unpack

import torch
from torch import Tensor, nn

from ..._utils.checks import choice, count
from ..._utils.parameters import Declaration, Learn, freeze, learned_names
from ..._utils.tensors import per_sample, sample_sum, squared
from ...modeling import NON_NEGATIVE, POSITIVE, Call, Extent, Layer, Options, Outcome, Solver, Value
from ...modeling.call import full_precision
from ...problems.data_step import DataStep
from ...problems.observation import Observation
from ...prox.norms import safe_root
from . import weights_file
from .levels import noise_of, scale_of
from .splitting import Conditions, LearnedSplitting, Weights

# The depth that it was trained at most often.
_STAGES = 6
# A tile of this side takes under 1 GB. The prior's influence has faded within the overlap.
TILE = 1024
OVERLAP = 32
_LEVEL = Declaration(NON_NEGATIVE, Extent.SAMPLE, of_model=True)
_SCALE = Declaration(POSITIVE, Extent.SAMPLE, of_model=True)


def _is_colour(image: Tensor, channels: str) -> bool:
    return channels == "colour" and image.shape[1] == 3 and not image.is_complex()


def _one_per_sample(call: Call, name: str, value: Any, declaration: Declaration) -> Tensor:
    declaration.check(name, value)
    return call.parameter(name, value, declaration).flatten().expand(call.start.shape[0])


class LearnedPrior(nn.Module):
    """`Restorer`'s prior as a denoiser of `(x, sigma)`, in one pass of its network. It shares the layer's weights."""

    def __init__(self, network: Weights, channels: str) -> None:
        super().__init__()
        self.network = network
        self.channels = channels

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
    conjugate gradients. Images are 2-D, real or complex, and of any size, offset and scale. The stages minimise no one
    energy: `energy` is the data term plus half the squared distance by which `prior` moves the image.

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
    shown_options = ("channels", "inner_iterations")

    def __init__(
        self,
        sigma: Value | None = None,
        weight: Value = 1.0,
        channels: Literal["colour", "independent"] = "colour",
        inner_iterations: int | None = None,
        **options: Unpack[Options],
    ) -> None:
        super().__init__(**options)
        self.channels = choice("channels", channels, ("colour", "independent"))
        self.inner_iterations = None if inner_iterations is None else count("inner_iterations", inner_iterations)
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

    def default_iterations(self, call: Call) -> int:
        return _STAGES

    def levels(self, call: Call) -> tuple[Tensor, Tensor]:
        """The noise level and the scale of each sample, as given or else as measured."""
        if "sigma" in call.values:
            sigma = call["sigma"].flatten().expand(call.start.shape[0])
        elif call.inputs["sigma"] is not None:
            sigma = _one_per_sample(call, "sigma", call.inputs["sigma"], _LEVEL)
        else:
            sigma = _measured_noise(call.observation)
        if call.inputs["scale"] is None:
            return sigma, scale_of(call.start)
        return sigma, _one_per_sample(call, "scale", call.inputs["scale"], _SCALE)

    def make_solver(self, call: Call) -> Solver:
        sigma, scale = self.levels(call)
        # The network sees real and imaginary parts apart, and each has half the variance.
        sigma = sigma * safe_root(call["weight"].flatten() * (0.5 if call.data.is_complex() else 1))
        return LearnedSplitting(
            self.network,
            DataStep(call.observation, self.inner_iterations),
            call.start,
            Conditions.of(call.observation, sigma, scale),
            self.iterations or call.depth or _STAGES,
            _is_colour(call.start, self.channels),
        )

    def report(self, call: Call, solver: Any, outcome: Outcome) -> dict[str, Tensor]:
        return {"sigma": self.levels(call)[0]}

    def objective(self, call: Call, image: Tensor, variables: Any) -> Tensor:
        sigma = per_sample(self.levels(call)[0], image) * safe_root(call["weight"])
        return call.observation.misfit(image) + sample_sum(squared(image - self.prior(image, sigma))) / 2


def _measured_noise(observation: Observation) -> Tensor:
    operator = observation.operator
    ones = torch.ones_like(observation.data.real)
    known = ones if operator is None else operator.zero_unmeasured(ones)
    return noise_of(observation.data, known, is_picture=operator is None or operator.is_local)
