"""A trained regulariser that has an energy."""

from collections.abc import Mapping
from typing import Literal, Unpack

import torch
from torch import Tensor

from .._utils.tensors import per_sample, rows, safe_divide, sample_mean, tiny
from ..learned.ridge import RidgeEnergy, RidgeWeights, shipped
from ..modeling import (
    NON_NEGATIVE,
    Call,
    ConvexLayer,
    Extent,
    Norm,
    Observation,
    Outcome,
    RestorationOptions,
    SmoothTerm,
    Solver,
    StencilTerm,
    Term,
    Value,
)
from ..modeling.options import Fixed, Flag
from ..modeling.pretrained import LEVEL, SCALE, Pretrained, is_colour, one_per_sample
from ..prox.norms import safe_root
from ..solvers.smooth.forward_backward import ForwardBackward
from .restorer.levels import measured_noise, scale_of

# Under an operator, the energy is that for denoising at a level of at least this share of the picture's scale, and
# counts this much less. No data is trusted beyond this share of the scale. All three are tuned on training photographs.
_LEVEL_IN_INVERSE = 0.15
_WEIGHT_IN_INVERSE = 0.7
_LEAST_NOISE = 0.008
# TV comes closest to the minimiser with this multiple of the level as its weight.
_PILOT_WEIGHT = 0.72


def _mean_weight(observation: Observation) -> Tensor:
    """The mean weight of the measurements that count."""
    weight = observation.data.real.new_ones(1, 1) if observation.weight is None else observation.weight
    return safe_divide(sample_mean(weight), sample_mean((weight > 0).to(weight.dtype)))


class Ridge(Pretrained, ConvexLayer):
    """A trained sum of potentials of filter responses (Goujon, Neumayer and Unser, 2024), for grey and RGB pictures.

    It minimises `weight·σ²·Σᵢ ψᵢ(Wᵢu / σ) + ½‖u − f‖²`, over 64 filters `Wᵢ` of 9×9 pixels and a mirrored border. The
    regulariser is weakly convex: its curvature is at least −1, so denoising with `weight ≤ 1` is a convex problem.

    Under an operator it is taken at a level `r` of at least 15% of the picture's scale, times `0.7·σ²/r²`. The result
    is then the local minimum that descent reaches from a quick `TV` result, or from `init=`. With `convex=True` every
    minimum under a linear operator is a global one. The [model card](ridge.md) has the training data and figures.

    Args:
        sigma: the standard deviation of the white noise in `f`: a number or one per sample, here or in the call.
            Learnable if given here. By default it is read from the calmest parts of the data, and `solve` reports it.
            That reading is too high for a scan, whose fine detail looks like noise.
        weight: a factor on the regulariser. A number or one per sample. Learnable.
        convex: whether to take the convex regulariser.
        channels: `"colour"` takes three channels for RGB. `"independent"` restores each channel as a grey picture, as
            is done anyway for other numbers of channels.
        **options: see `DataOptions`. `learn` also takes `"network"`, the filters and potentials, which `learn=True`
            includes. A call may bring `scale=`, the spread of the picture's values. It is otherwise measured, or 1
            under a `Nonlinear` operator.

    Examples:
        >>> ramp = torch.linspace(0, 1, 32).expand(32, 32)
        >>> clean = Ridge(sigma=0.1)(ramp + 0.1 * torch.randn(32, 32))
        >>> bool((clean - ramp).std() < 0.03)
        True
    """

    network: RidgeWeights
    depths = {"forward-backward": 60}
    inverse_depth = 60
    takes_complex = False
    takes_symbolic_sizes = False
    fidelities = ("l2", "huber")
    call_inputs = ("sigma", "scale")
    fixed_options = ("boundary", "norm", "spatial_dims", "spacing")
    shown_options = ("convex",)

    # Its `channels` has other values than that of the options.
    def __init__(  # type: ignore[misc]
        self,
        sigma: Value | None = None,
        weight: Value = 1.0,
        convex: Fixed[Flag] = False,
        channels: Literal["colour", "independent"] = "colour",
        **options: Unpack[RestorationOptions],
    ) -> None:
        super().__init__(**options)
        self.convex = convex
        self.channels = channels  # type: ignore[assignment]
        self.declare("weight", weight, NON_NEGATIVE, Extent.SAMPLE)
        if sigma is not None:
            self.declare("sigma", sigma, NON_NEGATIVE, Extent.SAMPLE)
        self.network = shipped(self.convex).to(self.weight.device)

    @classmethod
    def narrowed_options(cls) -> Mapping[str, tuple[object, ...]]:
        return {**super().narrowed_options(), "solver": ("auto", "forward-backward")}

    def has_smooth_terms(self) -> bool:
        return True

    def takes_nonlinear(self) -> bool:
        return True

    def intensity_powers(self, call: Call) -> dict[str, float]:
        return {"sigma": 1, "data_threshold": 1, "energy": 2}

    def _sigma(self, call: Call) -> Tensor:
        """The noise level of a measurement of weight 1."""
        if "sigma" in call.values:
            return call["sigma"].flatten().expand(len(call.start))
        if call.inputs["sigma"] is None:
            return measured_noise(call.observation) * safe_root(_mean_weight(call.observation))
        return one_per_sample(call, "sigma", call.inputs["sigma"], LEVEL)

    def _scale(self, call: Call) -> Tensor:
        if call.inputs["scale"] is not None:
            return one_per_sample(call, "scale", call.inputs["scale"], SCALE)
        return scale_of(call.start) if call.observation.is_linear else call.start.new_ones(len(call.start))

    def _level_and_weight(self, call: Call) -> tuple[Tensor, Tensor]:
        """The level at which the energy is taken, and the factor on it, for each sample."""
        observation, operator = call.observation, call.observation.operator
        trust = _mean_weight(observation)
        sigma, weight = self._sigma(call) / (trust + tiny(trust)).sqrt(), call["weight"].flatten() * trust
        if operator is None and observation.weight is None:
            return sigma, weight
        scale = self._scale(call)
        gain = operator.squared_norm(call.start) if operator is not None and operator.is_linear else 1.0
        variance = sigma**2 + gain * (_LEAST_NOISE * scale) ** 2
        squared_level = torch.maximum(variance / (gain + tiny(sigma)), (_LEVEL_IN_INVERSE * scale) ** 2)
        level, share = safe_root(squared_level), _WEIGHT_IN_INVERSE * safe_divide(variance, squared_level)
        if operator is not None or observation.weight is None:
            return level, share * weight
        # Weights without a zero leave it a denoising problem.
        has_holes = rows(observation.weight == 0).any(1)
        return torch.where(has_holes, level, sigma), torch.where(has_holes, share, 1) * weight

    def terms(self, call: Call) -> list[Term]:
        return []

    def smooth_terms(self, call: Call) -> list[SmoothTerm]:
        level, weight = self._level_and_weight(call)
        energy = RidgeEnergy(
            self.network, call.start, level, is_colour(call.start, self.channels), self.backend != "torch"
        )
        return [SmoothTerm(energy, weight)]

    def _pilot(self, call: Call) -> Tensor:
        """A smoothed start. From noise, the energy falls so slowly that descent would take five times the steps."""
        level, weight = self._level_and_weight(call)
        radius = per_sample(_PILOT_WEIGHT * weight * level, call.start[:, :, None])
        return self.rough_minimiser(call, [StencilTerm(self.gradient, Norm(radius, (2,)))])

    def make_solver(self, call: Call) -> Solver:
        self.method(call)  # refuses the options of other solvers
        return ForwardBackward(self.problem(call), lambda: self._pilot(call))

    def report(self, call: Call, solver: Solver, outcome: Outcome) -> dict[str, Tensor]:
        return {"sigma": self._sigma(call)}
