"""The shipped model for any linear inverse problem."""

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Literal, NamedTuple, Unpack

import torch
from torch import Tensor, nn
from torch.nn import functional

from ..._utils.parameters import Declaration
from ..._utils.tensors import is_readable, per_sample, safe_divide, sample_mean, sample_sum, squared
from ...learned.restorer import Weights, shipped
from ...modeling import (
    NON_NEGATIVE,
    Call,
    Extent,
    Outcome,
    RestorationLayer,
    RestorationOptions,
    Solver,
    Value,
)
from ...modeling.call import full_precision
from ...modeling.options import OptionalCount
from ...modeling.pretrained import LEVEL, SCALE, Pretrained, is_colour, one_per_sample
from ...modeling.prior import NoiseAware
from ...operators.sampling import Mask, block_mean, box_mean, cropped
from ...problems.observation import Observation
from ...prox.norms import safe_root
from ..tv import TV
from .conditions import Conditions, traits_like
from .data_fit import CountsFit, DataFit, NoData
from .levels import gain_of, held_out, noise_in_image, noise_of, prediction_error, scale_of
from .splitting import LearnedSplitting, SlicedSplitting

# The depth that it was trained at most often.
_STAGES = 6
# Data that is no picture takes this many stages, from the result of a short run of TV. Its weight is these
# multiples of the noise's variance and of ‖A‖², for a scale of 1. Tuned on training photographs.
_STAGES_FOR_SCANS = 12
_PILOT_WEIGHTS = (15.0, 3e-4)
# TV fills in what was not measured at a speed of its weight. Under an operator that no basis suits, such as random
# projections, that is too slow, so it first takes some steps at these multiples of ‖A‖².
_HEAVIER_PILOTS = (1e-2, 3e-3)
_HEAVIER_STEPS = 20
# Its noise level is sought among the one that is read and its halvings.
_TRIED_LEVELS = 6
# A step through a volume is three stages, so it takes this many times fewer.
_FEWER_IN_VOLUMES = 3
# They have nothing to learn or store, so they are no part of the layer.
with torch.device("cpu"), torch.inference_mode(False):
    _PILOTS = {2: TV(iterations=40), 3: TV(iterations=40, spatial_dims=3)}
# A hole is wide if a square of this side fits in. It is first filled at half the size, up to this many times over.
_WIDE = 7
_HALVINGS = 3
# The largest ratio within `spacing` that it is good for.
MOST_UNEQUAL = 6.0
_LEVELS = Declaration(NON_NEGATIVE, Extent.FREE, of_model=True)


def _splitting(
    network: Weights,
    fit: DataFit,
    start: Tensor,
    conditions: Conditions,
    steps: int,
    channels: str,
    spacing: tuple[float, ...],
) -> LearnedSplitting:
    shared = network, fit, start, conditions, steps, is_colour(start, channels)
    counts = float(isinstance(fit, CountsFit))
    if start.ndim == 5:
        return SlicedSplitting(*shared, traits_like(start, counts=counts), spacing=spacing)
    return LearnedSplitting(*shared, traits_like(start, counts=counts, aspect=math.log(spacing[0] / spacing[1])))


class DataNoise(NamedTuple):
    """The noise in the data of one call."""

    # One for each sample. For counts it is the level at a value of 1.
    sigma: Tensor
    # Each measurement's level over that, if they differ for another reason than that they are counts.
    relative: Tensor | None
    # 1 for the measurements that count, and 0 for the others.
    known: Tensor


class LearnedPrior(nn.Module, NoiseAware):
    """`Restorer`'s prior as a denoiser of `(x, sigma)`, in one step of its network. It shares the layer's weights."""

    # What modules stored without it have.
    spacing: tuple[float, ...] = (1.0, 1.0)

    def __init__(self, network: Weights, channels: str, spacing: tuple[float, ...] = (1.0, 1.0)) -> None:
        super().__init__()
        self.network = network
        self.channels = channels
        self.spacing = spacing

    def noise_in(self, call: Call) -> Tensor:
        return noise_in_image(call.observation)

    def forward(self, x: Tensor, sigma: Tensor | float) -> Tensor:
        with full_precision(x):
            call = Call.of(x, None, len(self.spacing), torch.float32)
            level = one_per_sample(call, "sigma", sigma, LEVEL) * (0.5**0.5 if x.is_complex() else 1)
            conditions = Conditions.of(call.observation, level, scale_of(call.data))
            fit, steps = (NoData(), _STAGES) if call.data.ndim == 4 else (DataFit(call.observation, None), 1)
            solver = _splitting(self.network, fit, call.data, conditions, steps, self.channels, self.spacing)
            return call.as_given(solver.step(solver.initial()).image)


class Restorer(Pretrained, RestorationLayer):
    """Restores a picture or a volume from any linear measurement, with a learned prior that ships with tvtorch.

    It is half-quadratic splitting, unrolled for `iterations` stages (default 6; it was trained with 3 to 8). Each stage
    fits the data, by `z = argmin ‖Az − f‖² + μ·‖z − u‖²`, and then takes `u = z − Gᵀ(g ⊙ Hz)`. `H` and `G` are banks of
    learned filters, and a small network sets the gates `g` between 0 and 1. So the prior can only remove detail that
    the picture has, and a flat picture stays flat. The picture is mirrored at its border.

    The data step is exact for a mask, `Downsample`, a periodic `Blur` and `FourierSampling`. Other operators take
    conjugate gradients. Data that is no picture, such as a scan, starts from a quick `TV` result and takes 12 stages.
    Wide holes in a `Mask` are first filled at a coarser scale.

    Under a map of noise levels or a `data_weight`, each measurement counts with the inverse of its variance, and the
    prior follows the level from place to place. Under `fidelity="poisson"` each stage takes that map from the image so
    far. The result is then not negative, and each channel keeps the light that was measured above the `background`.

    With `spatial_dims=3`, each of the `iterations` (default 2, or 4 for a scan) is three stages, which see the slices
    across each axis in turn. Each channel is then restored by itself. Only the ratios within `spacing` matter; it was
    trained with up to 4.

    Images are real or complex, and of any size, offset and scale. The stages minimise no one energy: `energy` is the
    data term plus half the squared distance by which `prior` moves the image.

    Take `TV` or its relatives for signals, for outliers, and where the result must be the minimiser of a stated model.
    The [model card](restorer.md) has the training data, figures and limits.

    Args:
        sigma: the standard deviation of the white noise in `f`: a number, one per sample, or a map that broadcasts
            against `f`, here or in the call. Learnable if given here. By default it is read from the calmest parts of
            the data, and `solve` reports it. For data that is no picture, it is the level that best predicts a
            tenth of the measurements from the rest, which takes about four times as long in all.
            For counts it is the deviation at a value of 1: that is 1 for photons, and `1 / √peak` for
            photons that were divided by `peak`.
        weight: a factor on the prior, which acts as a factor on `sigma²`. A number or one per sample. Learnable.
        channels: `"colour"` or `"coupled"` takes three real channels for RGB.
            `"independent"` restores each channel as a grey
            picture, as is done anyway for other numbers of channels.
        inner_iterations: the conjugate-gradient steps of each data step that is not exact; by default 6 under a
            blur, 12 if that reflects or the noise is uneven, and else 16.
        **options: see `GridOptions` and `DataOptions`. `learn` also takes `"network"`, which `learn=True` includes. A
            call may bring `scale=`, the spread of the picture's values, which is otherwise measured.

    Examples:
        >>> from tvtorch.operators import Mask
        >>> ramp = torch.linspace(0, 1, 32).expand(32, 32)
        >>> known = torch.rand(32, 32) > 0.5
        >>> whole = Restorer()(ramp * known, Mask(known), sigma=0.0)
        >>> bool((whole - ramp).abs().mean() < 0.005)
        True
    """

    network: Weights
    sigma_extent = Extent.FREE
    has_minimiser = False
    takes_symbolic_sizes = False
    fidelities: tuple[str, ...] = ("l2", "poisson")
    call_inputs = ("sigma", "scale")
    shown_options: tuple[str, ...] = ("channels", "inner_iterations")

    # Its `channels` has other values than that of the options.
    def __init__(  # type: ignore[misc]
        self,
        sigma: Value | None = None,
        weight: Value = 1.0,
        channels: Literal["colour", "independent"] = "colour",
        inner_iterations: OptionalCount = None,
        **options: Unpack[RestorationOptions],
    ) -> None:
        for name in {"boundary", "norm"} & options.keys():
            raise TypeError(f"{type(self).__name__} has no option {name!r}; a Blur has a boundary of its own")
        super().__init__(**options)
        self.channels = channels  # type: ignore[assignment]
        self.inner_iterations = inner_iterations
        self.declare("weight", weight, NON_NEGATIVE, Extent.SAMPLE)
        if sigma is not None:
            self.declare("sigma", sigma, NON_NEGATIVE, Extent.FREE)
        self.network = shipped().to(self.weight.device)

    @classmethod
    def narrowed_options(cls) -> Mapping[str, tuple[object, ...]]:
        return {**super().narrowed_options(), "boundary": (), "norm": (), "spatial_dims": (2, 3)}

    def __setstate__(self, state: dict[str, object]) -> None:
        # Release 0.3 had no grid.
        super().__setstate__({"spacing": (1.0, 1.0), **state})

    def apply_options(self) -> None:
        if not isinstance(self.fidelity, str):
            raise ValueError(f"the prior is trained for the data terms {self.fidelities}; for another, use TV")
        super().apply_options()

    @property
    def prior(self) -> LearnedPrior:
        """The prior alone, as a denoiser of `(x, sigma)` for `Prior` or for deepinv."""
        return LearnedPrior(self.network, self.channels, self.spacing)

    def default_iterations(self, call: Call) -> int:
        stages = _STAGES if call.observation.is_picture else _STAGES_FOR_SCANS
        return stages if self.spatial_dims == 2 else stages // _FEWER_IN_VOLUMES

    def intensity_powers(self, call: Call) -> dict[str, float]:
        return {"energy": 2}

    def _given_sigma(self, call: Call) -> Tensor | None:
        """The noise level that was given, in the rank of the data."""
        given = call.values.get("sigma", call.inputs["sigma"])
        if given is None:
            return None
        value = call.checked("sigma", given, _LEVELS)
        is_per_sample = isinstance(value, Tensor) and value.ndim > 1 and value.shape[1:].numel() == 1
        value = value.flatten() if is_per_sample and value.ndim != call.data.ndim - call.missing_axes else value
        return call.in_units(call.per_measurement("sigma", value), call.data, self._power_of_sigma)

    @property
    def _power_of_sigma(self) -> float:
        return 0.5 if self.fidelity == "poisson" else 1.0

    def noise(self, call: Call) -> DataNoise:
        """The noise in a call's data, as given or else as measured."""
        observation = call.observation
        operator, weight = observation.operator, observation.weight
        known = torch.ones_like(observation.data.real)
        known = known if operator is None else operator.zero_unmeasured(known)
        known = known if weight is None else known * (weight > 0)

        def mean(values: Tensor) -> Tensor:
            return safe_divide(sample_mean(values * known), sample_mean(known))

        given = self._given_sigma(call)
        relative = None
        if weight is not None:
            trust = safe_divide(weight, per_sample(mean(weight), weight))
            relative = torch.where(weight > 0, trust, 1).clamp(min=1e-12).rsqrt()
        if given is not None and given.shape[1:].numel() > 1:
            largest = given.detach().flatten(1).amax(1)
            unit = per_sample(torch.where(largest > 0, largest, 1), given)
            share = mean(given / unit)
            levels = safe_divide(given / unit, per_sample(share, given))
            sigma, relative = share * unit.flatten(), levels if relative is None else levels * relative
        elif given is not None:
            sigma = given.flatten().expand(len(known))
        elif self.fidelity == "poisson":
            counts = observation.data + (0 if observation.background is None else observation.background)
            sigma = safe_root(gain_of(counts, known, observation.is_picture))
        else:
            sigma = noise_of(observation.data, known, observation.is_picture)
            sigma = (
                sigma
                if observation.is_picture
                else sigma * self._held_out_factor(call, DataNoise(sigma, relative, known))
            )
        # A level that is given is that of a measurement of weight 1. One that is measured is the data's own.
        if weight is not None and given is not None:
            sigma = safe_divide(sigma, safe_root(mean(weight)))
        return DataNoise(sigma, relative, known)

    @torch.no_grad()
    def _held_out_factor(self, call: Call, reading: DataNoise) -> Tensor:
        """The factor on the level that was read, at which the rest best predict a few hidden measurements.

        In a scan, fine detail looks like noise, so a reading is mostly too high.
        """
        if "noise_factor" not in call.inputs:
            given = call.observation
            hidden = held_out(given.data, reading.known, self.spatial_dims)
            kept = Mask(reading.known - hidden)
            operator = (kept @ given.operator).prepared_for(given.data)  # type: ignore[operator]
            rest = Observation(kept(given.data), operator, operator.first_guess(kept(given.data)))
            steps = self.default_iterations(call) // 2
            errors = []
            for halvings in range(_TRIED_LEVELS):
                noise = reading._replace(sigma=reading.sigma / 2**halvings)
                image = self._solver(replace(call, observation=rest, depth=steps), noise, steps).result()
                errors.append(prediction_error(given.predict(image) - given.data, hidden, reading.sigma))
            # Levels that predict about equally well are averaged, each by its likelihood.
            shares = torch.softmax(-torch.stack(errors, 1), 1)
            best = (shares * torch.arange(_TRIED_LEVELS, device=shares.device)).sum(1)
            call.inputs["noise_factor"] = 0.5**best
        return call.inputs["noise_factor"]

    def levels(self, call: Call) -> tuple[Tensor, Tensor]:
        """The noise level and the scale of each sample, as given or else as measured."""
        return self.noise(call).sigma, self._scale(call, call.start)

    def _scale(self, call: Call, start: Tensor) -> Tensor:
        given = call.inputs["scale"]
        if given is None:
            return scale_of(start)
        return one_per_sample(call, "scale", given, SCALE)

    def make_solver(self, call: Call) -> LearnedSplitting:
        noise = self.noise(call)
        noise = noise._replace(sigma=noise.sigma * safe_root(call["weight"].flatten()))
        return self._solver(call, noise, call.depth or self.default_iterations(call))

    def _solver(self, call: Call, noise: DataNoise, steps: int) -> LearnedSplitting:
        given = call.observation
        sigma, relative, known = noise
        operator = given.operator
        if given.weight is not None:
            counted = Mask((given.weight > 0).to(known.dtype))
            operator = counted if operator is None else counted @ operator
        observation = Observation(given.data if given.weight is None else counted(given.data), operator, given.start)

        def fit_for(observation: Observation) -> DataFit:
            if self.fidelity != "poisson":
                return DataFit(observation, self.inner_iterations, relative, call.box)
            return CountsFit(observation, self.inner_iterations, sigma**2, known, given.background, relative, call.box)

        fit = fit_for(observation)
        level = fit.sigma if isinstance(fit, CountsFit) else sigma
        start, scale = given.start, self._scale(call, given.start)
        if not (observation.is_picture or call.margins):
            start = fit.feasible(self._pilot(observation, level, scale, is_open=call.depth is None))
            scale = self._scale(call, start)
        elif isinstance(operator, Mask) and self.spatial_dims == 2:
            start = self._with_wide_holes_filled(observation, level, scale, steps, _HALVINGS)
        conditions = self._conditions(observation, level, scale)
        if given.operator is None and given.weight is not None:
            # Weights without a zero leave it a denoising problem.
            conditions = conditions._replace(is_inverse=(sample_mean(known) < 1).to(known.dtype))
        return _splitting(self.network, fit, start, conditions, steps, self.channels, self.spacing)

    @staticmethod
    def _conditions(observation: Observation, sigma: Tensor, scale: Tensor) -> Conditions:
        # The network sees real and imaginary parts apart, and each has half the variance.
        return Conditions.of(observation, sigma * (0.5**0.5 if observation.data.is_complex() else 1), scale)

    def _pilot(self, observation: Observation, sigma: Tensor, scale: Tensor, is_open: bool) -> Tensor:
        """A start for data that is no picture. The stages can mend a blur, but not the artefacts of Aᴴf."""
        assert observation.operator is not None
        per_variance, least = _PILOT_WEIGHTS
        gain = observation.operator.squared_norm(observation.start)
        weight = per_variance * safe_divide(sigma**2, scale) + least * gain * scale
        pilot, start = partial(_PILOTS[self.spatial_dims], observation.data, observation.operator), None
        for share in _HEAVIER_PILOTS if is_open and observation.operator.basis_boundary is None else ():
            start = pilot(weight=torch.maximum(weight, share * gain * scale), init=start, iterations=_HEAVIER_STEPS)
        return pilot(weight=weight, init=start)

    def _with_wide_holes_filled(
        self, observation: Observation, sigma: Tensor, scale: Tensor, stages: int, halvings: int
    ) -> Tensor:
        """The first guess. A stage carries an edge only a few pixels into a hole, but twice as far at half the size."""
        assert isinstance(observation.operator, Mask)
        start = observation.start
        if not halvings or min(start.shape[2:]) <= 2 * _WIDE:
            return start
        known = (observation.operator.weights_like(start) != 0).to(start.real.dtype).expand(start.shape)
        is_wide = box_mean((box_mean(known, _WIDE) == 0).to(known.dtype), _WIDE) > 0
        if start.is_complex() or (is_readable(is_wide) and not is_wide.any()):
            return start
        shares = block_mean(known, 2, 2)
        mask = Mask((shares > 0).to(shares.dtype))
        data = safe_divide(block_mean(start * known, 2, 2), shares)
        coarse = Observation(data, mask, mask.first_guess(data))
        first = self._with_wide_holes_filled(coarse, sigma / 2, scale, stages, halvings - 1)
        conditions = self._conditions(coarse, sigma / 2, scale)
        solver = _splitting(self.network, DataFit(coarse, None), first, conditions, stages, self.channels, self.spacing)
        guess = functional.interpolate(solver.result(), scale_factor=2, mode="bicubic")
        return torch.where(is_wide, cropped(guess, start.shape[2:]), start)

    def report(self, call: Call, solver: Solver, outcome: Outcome) -> dict[str, Tensor]:
        sigma = self.noise(call).sigma
        return {"sigma": call.in_units(sigma, sigma, -self._power_of_sigma)}

    def objective(self, call: Call, image: Tensor, variables: tuple | None) -> Tensor:
        sigma = self.noise(call).sigma * safe_root(call["weight"].flatten())
        if self.fidelity == "poisson":
            sigma = sigma * safe_root(sample_mean(image.abs()))
        return self.misfit(call, image) + sample_sum(squared(image - self.prior(image, sigma))) / 2
