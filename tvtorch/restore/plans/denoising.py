"""The plans of `denoise`."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from numbers import Real
from typing import Any

import torch
from torch import Tensor, nn

from ..._utils.arrays import Array, dtype_of
from ..._utils.parameters import NON_NEGATIVE, Declaration, Extent
from ..._utils.tensors import has_gaps
from ...layers.map_denoiser import MapDenoiser
from ...layers.restorer.layer import Restorer
from ...layers.reweighted_filter_bank import ReweightedFilterBank
from ...learning.noise.white import white_level as level_for_maps
from ...modeling.call import Call
from ...modeling.options import NOMINAL_NOISE
from ...problems.observation import Observation
from .. import sizes
from ..check import IMPULSES, RETURNED, examine, returned_share, with_light_kept
from ..measure.excerpts import Excerpts
from ..measure.impulses import Impulses, study_impulses
from ..measure.layouts import Layout, Mosaic, Phase, SharedNoise
from ..measure.measurement import Measurement
from ..measure.missing import filled, mirrored_into_gaps
from ..measure.noise import KINDS_OF, ExpectedNoise, NoiseModel, study_noise, white_level
from ..measure.rician import Rician, shows_rician_air, study_rician
from ..models import NETWORKS, PREDICTORS, name_of, uses_poisson_term
from ..notes import Note
from ..options import RICIAN, SPECKLE, TaskOptions
from ..plan import Plan, Result
from .classical import Classical
from .estimator import Estimator
from .fixed import DENOISING_COUNTS, ValueRange, classical_tiles, strength, without_impulses
from .restorer import WithRestorer
from .series import denoise_series
from .weight_maps import WithWeightMaps

_SIGMA = Declaration(NON_NEGATIVE, Extent.PIXEL, of_model=True)
# Each makes estimators: one `for_known_noise`, and `for_measured_noise` the best one and then more cautious ones.
_Method = Classical | WithRestorer | WithWeightMaps


def follows_noise(model: nn.Module, options: TaskOptions) -> bool:
    """Whether the model's strength is to be found, since neither the user nor a checkpoint has set it."""
    if options.has_module:
        return options.follows_noise or options.sigma is not None
    is_set = isinstance(model, PREDICTORS) or uses_poisson_term(options) or options.weight is not None
    follows = isinstance(model, NETWORKS) or not (is_set or (options.checkpoint and options.sigma is None))
    if options.noise == SPECKLE and not follows:
        template = "{path}: it sets the strength, so {noise} would be ignored; leave it out"
        raise ValueError(Note(template, path=options.checkpoint))
    return follows


def levels_over(batch: Array, sigma: Any, device: torch.device | str | None, missing_axes: int = 0) -> Tensor:
    """A given `sigma` in the rank of the batch, with one entry for each sample. The caller's input lacked some axes."""
    _SIGMA.check("sigma", sigma)
    samples = len(batch)
    if isinstance(sigma, Tensor) and sigma.numel() in (1, samples) and sigma.shape[:1].numel() == sigma.numel():
        sigma = sigma.flatten()
    # A view without data is enough to check it against.
    dtype = torch.promote_types(dtype_of(batch).to_real(), torch.float32)
    blank = torch.zeros((), dtype=dtype, device=device).expand(batch.shape)
    sigma = Call(Observation(blank, None, blank), missing_axes, dtype).parameter("sigma", sigma, _SIGMA)
    return sigma.expand(samples, *sigma.shape[1:])


def _at_fixed_strength(model: nn.Module, measured: Measurement) -> Plan:
    options, scale = measured.options, measured.source.scale
    values = ValueRange(0.0, scale, options.has_counts)
    weight, sigma = 0.0, measured.given_sigma
    if options.has_counts:
        mean, sigma = measured.count_noise(0.0)
        weight = DENOISING_COUNTS.weight(mean, sigma)
    elif sigma is None and isinstance(model, PREDICTORS):
        sigma = level_for_maps(measured.pieces)
    elif sigma is None:
        sigma = white_level(measured.pieces) if options.model == "dictionary" else NOMINAL_NOISE * scale
    chosen = strength(model, options, weight, sigma / scale)
    bounds = {} if isinstance(model, PREDICTORS) or options.has_counts else values.bounds(options)
    has_no_weight = isinstance(options.weight, Real) and options.weight == 0
    is_idle = has_no_weight or (isinstance(model, ReweightedFilterBank) and sigma == 0)

    def smooth(data: Tensor) -> Tensor:
        image = model(data, **chosen, **bounds)
        return with_light_kept(image, data, image) if options.has_counts and options.is_automatic else image

    def restore(piece: Tensor) -> Result:
        return Result(piece.clone() if is_idle else values.apply(smooth, piece))

    impulses = study_impulses(measured.pieces, "remove") if options.impulses == "remove" else None
    tiles = classical_tiles(model, options.spatial_dims)
    return Plan(restore if impulses is None else without_impulses(restore, impulses), tiles, {}, name_of(model), chosen)


@dataclass(frozen=True)
class _Denoising:
    """Restores a batch of pieces of one page. `noise` is its model, or else the one level that stands for it."""

    layout: Layout
    impulses: Impulses
    noise: NoiseModel | Rician | float
    estimator: Estimator

    def __call__(self, x: Tensor, sigma: Tensor | None = None) -> Result:
        planes = self.layout.apart(x)
        is_impulse = self.impulses.find(planes)
        data = mirrored_into_gaps(filled(planes, is_impulse))

        if isinstance(self.noise, NoiseModel):
            expected = self.noise.expectation(data.detach())
            sigma = expected.variance.sqrt()
        else:
            if isinstance(self.noise, Rician):
                sigma = self.noise.deviation(data)
            elif sigma is None:
                sigma = data.real.new_full((1,) * data.ndim, self.noise)
            elif sigma.numel() > 1 and self.layout.period > 1:
                sigma = self.layout.apart(sigma.expand(x.shape))
            sigma = sigma.to(data.real)
            expected = ExpectedNoise(sigma.detach() ** 2)

        restored, solutions = self.estimator.restore(data, sigma)

        removed = data - restored
        share = returned_share(removed, expected)
        if share is not None:
            restored = torch.where(share < 1, restored + share * removed, data)
        is_returned = torch.zeros_like(is_impulse) if share is None else share > 0.5

        if isinstance(self.noise, Rician):
            restored = self.noise.unbiased(restored)

        image = self.layout.together(restored, x)
        image = torch.where(x.isfinite(), image, x) if has_gaps(x) else image
        marks = {IMPULSES: is_impulse, RETURNED: is_returned}
        marks = {name: self.layout.spread(mark, x).any(1, keepdim=True) for name, mark in marks.items()}
        return Result(image, marks, solutions, lambda: examine(removed, planes.isfinite() & ~is_impulse, expected))


@torch.no_grad()
def _estimators(
    method: _Method, measured: Measurement, sigma: Tensor | None
) -> Iterator[tuple[NoiseModel | Rician | float, Estimator | None]]:
    """The noise with its best estimator, and then with more cautious ones. None stands for no noise."""
    options, layout = measured.options, measured.layout
    seen = measured.excerpts.map(layout.apart).map(measured.impulses.patched)
    # One NaN would spread over a whole piece, and leave no risk to compare.
    seen = seen._replace(for_trials=mirrored_into_gaps(seen.for_trials))

    is_open = options.noise == "gaussian" and sigma is None
    if options.noise == RICIAN or (is_open and shows_rician_air(seen.for_statistics)):
        if sigma is not None and sigma.numel() > 1:
            raise ValueError("noise='rician' takes one sigma for each picture, that of the real and imaginary parts")
        rician = study_rician(seen.for_statistics, options.coils)
        rician = rician if sigma is None else rician._replace(sigma=float(sigma))
        if rician.sigma > 0:
            yield rician, method.for_known_noise(seen, seen.map(lambda x: rician.deviation(mirrored_into_gaps(x))))
        else:
            yield 0.0, None
    elif sigma is not None or seen.for_trials.is_complex():
        level_of = Phase.level if isinstance(layout, Phase) else white_level
        sigma = seen.for_trials.real.new_tensor(level_of(seen.for_statistics)) if sigma is None else sigma.detach()
        levels = Excerpts.constant(sigma)
        if sigma.numel() > 1:
            levels = Excerpts.of(sigma.expand(1, -1, *measured.page.shape[2:])).map(layout.apart)
        typical = float(levels.for_statistics.square().mean().sqrt())
        yield typical, method.for_known_noise(seen, levels) if typical > 0 or options.sigma is not None else None
    else:
        noise = study_noise(seen.for_statistics, KINDS_OF[options.noise])
        for estimator in method.for_measured_noise(seen, noise) if noise.sigma > 0 else [None]:
            yield noise, estimator


def plans(model: Any, measured: Measurement) -> Iterator[Plan]:
    options, scale = measured.options, measured.source.scale
    if not (isinstance(model, Classical) or follows_noise(model, options)):
        yield _at_fixed_strength(model, measured)
        return
    method: _Method
    if isinstance(model, MapDenoiser):
        method, tiles = WithWeightMaps(model), sizes.WEIGHT_MAP_TILES
    elif type(model) is Restorer:
        method, tiles = WithRestorer(model), sizes.DENOISING_TILES[model.spatial_dims]
    else:
        method = model if isinstance(model, Classical) else Classical(model)
        model, tiles = method.layer, classical_tiles(method.layer, options.spatial_dims)
    sigma = None if options.sigma is None else levels_over(measured.page, measured.given_sigma, options.device)
    if options.series:
        yield Plan(partial(denoise_series, method, name_of(model), sigma, options, scale))
        return

    layout = measured.layout
    for noise, estimator in _estimators(method, measured, sigma):
        name = "none" if estimator is None else name_of(model)
        estimator = estimator or Estimator()
        chosen = {"sigma": (noise.sigma if isinstance(noise, NoiseModel | Rician) else noise) / scale}
        if isinstance(method, Classical):
            chosen["weight"] = (estimator.weight or 0.0) / scale
        found = {"noise": getattr(noise, "kind", "white")}
        if isinstance(layout, Phase | SharedNoise):
            found["noise"] = "phase" if isinstance(layout, Phase) else "shared"
        if isinstance(layout, Mosaic):
            found["mosaic"] = str(layout.period)
        # Mosaics and coarse speckle are restored on every second or fourth pixel.
        period = max(layout.period, estimator.period)
        overlap = tiles.overlap * (1 if isinstance(method, Classical) else period)
        yield Plan(
            _Denoising(layout, measured.impulses, noise, estimator),
            tiles._replace(overlap=overlap, multiple=period * tiles.multiple),
            maps={} if sigma is None else {"sigma": sigma},
            model=name,
            chosen=chosen,
            found=found,
            notes=getattr(noise, "notes", ()),
        )
