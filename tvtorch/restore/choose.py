"""The one place that picks a model."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from .._utils.arrays import dtype_of
from ..layers.map_denoiser import shipped_with
from ..layers.restorer.layer import MOST_UNEQUAL, Restorer
from ..layers.tv import TV
from . import models, sizes
from .measure.blur import named_kernels
from .measure.layouts import Phase, has_labels
from .measure.measurement import Measurement
from .measure.missing import far_inside
from .options import LEARNED, MODEL_NAMES, RICIAN, SPLINE, TaskOptions
from .plan import Plan
from .plans import deblurring, denoising, inverse, parts
from .plans.classical import Classical
from .plans.labels import labels_plan
from .plans.spline import spline_plan
from .trials import most_predictive

_PLANNERS: dict[str, Callable[[Any, Measurement], Iterator[Plan]]] = {
    "denoise": denoising.plans,
    "deblur": deblurring.plans,
    "decompose": parts.decomposition_plans,
    "segment": parts.segmentation_plans,
}
# The share of white noise that a kernel passes. The prior has learned on volumes down to about this. Under the cones
# of a wide-field microscope, which pass less, TV does better.
_LEAST_BANDWIDTH = 1e-3


def _is_left_open(options: TaskOptions) -> bool:
    """Whether no option speaks against the learned model. A depth that suits a solver means nothing to its stages."""
    has_level_of_counts = options.has_counts and options.sigma is not None
    is_steered = options.model is not None or options.iterations is not None or bool(options.layer_options)
    return LEARNED in MODEL_NAMES[options.task] and options.is_automatic and not (is_steered or has_level_of_counts)


def _is_on_cpu(options: TaskOptions) -> bool:
    return torch.device(options.device).type == "cpu"


def _suits_restorer(measured: Measurement) -> bool:
    page, options, source = measured.page, measured.options, measured.source
    if page.ndim == 3 or min(page.shape[2:]) < sizes.LEAST_LEARNED_SIDE:
        return False
    if dtype_of(page).is_complex and not isinstance(measured.layout, Phase):
        return False
    if page.ndim == 4:
        return (options.series or page.shape[1] in (1, 3)) and source.spacing is None
    if options.task == "deblur" and (kernel := measured.blur.kernel) is not None:
        bandwidth = len(kernel) * kernel.square().sum() / kernel.sum() ** 2
        if bandwidth < _LEAST_BANDWIDTH:
            return False
    is_quick = source.size <= sizes.LARGEST_LEARNED_VOLUME or not _is_on_cpu(options)
    return is_quick and max(source.spacing or [1]) <= MOST_UNEQUAL


def _classical_name(options: TaskOptions) -> str:
    # Tissue is shaded, which TV would turn into steps.
    is_tissue = options.noise == RICIAN and options.is_automatic
    return options.model or ("hybrid" if is_tissue else MODEL_NAMES[options.task][0])


def models_for(measured: Measurement) -> Iterator[nn.Module | Classical]:
    """The model for a page, and then a more cautious one for the case that its result fails the check."""
    options, source = measured.options, measured.source
    is_automatic_restorer = _is_left_open(options) and _suits_restorer(measured)
    is_large_on_cpu = _is_on_cpu(options) and math.prod(measured.page.shape[2:]) > sizes.LARGEST_FOR_RESTORER
    model: Any
    if options.has_module:
        model = models.given(options, source.spacing)
    elif is_automatic_restorer and is_large_on_cpu and options.task == "denoise" and not options.volume:
        model = shipped_with()
    else:
        name = LEARNED if is_automatic_restorer else _classical_name(options)
        model = models.named(name, options, source.spacing).to(options.device)

    is_shipped = isinstance(model, Restorer) and not options.has_module and options.checkpoint is None
    if is_shipped and options.task == "denoise" and options.iterations is None:
        size = source.size if options.volume else measured.excerpts.pixels
        model.iterations = next(n for most, n in sizes.DENOISING_STAGES[options.spatial_dims].items() if size <= most)
    yield model

    measures_noise = options.task == "denoise" and options.sigma is None and options.noise != RICIAN
    if measures_noise and isinstance(model, models.NETWORKS):
        spacing = getattr(model, "spacing", 1.0)
        dims: Any = options.spatial_dims
        yield Classical(TV(channels="coupled", spatial_dims=dims, spacing=spacing).to(options.device))
    elif is_automatic_restorer and options.task == "deblur":
        yield models.named("tv", options, source.spacing).to(options.device)


def _by_evidence(model: nn.Module, measured: Measurement) -> Plan:
    """The plan of `inpaint` or `upscale`, with the model and the noise level that best predict held-out pixels."""
    options, page = measured.options, measured.page
    assert isinstance(page, Tensor)
    is_open = _is_left_open(options) and options.sigma is None and not options.has_counts
    if options.task == "upscale" and (
        options.labels or (options.labels is None and is_open and has_labels(measured.pieces))
    ):
        return labels_plan(measured)

    sigma = inverse.noise_of(measured)
    rivals: list[tuple[Any, float]] = [(model, sigma)]
    if options.task == "inpaint" and options.is_automatic and options.sigma is None and sigma > 0:
        rivals.append((model, 0.0))
    if is_open and page.ndim == 4 and not page.is_complex() and measured.source.spacing is None:
        if options.task == "upscale" or not far_inside(~page.isfinite(), sizes.SPLINE_TILES.overlap // 2).any():
            rivals.append((SPLINE, 0.0))
        if isinstance(model, Restorer):
            rivals.append((models.named("tv", options).to(options.device), sigma))

    fills = [
        spline_plan(measured, "inpaint") if rival is SPLINE else inverse.inpainting_plan(rival, measured, level)
        for rival, level in rivals
    ]
    best = most_predictive(fills, measured)
    if options.task == "inpaint":
        return fills[best]
    winner = rivals[best][0]
    return spline_plan(measured, "upscale") if winner is SPLINE else inverse.upscaling_plan(winner, measured)


def choose(measured: Measurement) -> Iterator[Plan]:
    """The best plan for a page, and then more cautious ones. Each is worked out only when it is asked for."""
    planner = _PLANNERS.get(measured.options.task)
    for model in models_for(measured):
        for plan in planner(model, measured) if planner else [_by_evidence(model, measured)]:  # type: ignore[arg-type]
            yield replace(plan, scale=measured.source.scale)


def check_options(options: TaskOptions) -> None:
    """Raises what every page would, so that a command can fail before it reads a file."""
    # A cluster's workers have the device, and this process need not.
    if options.scheduler is None:
        models.usable_device(options.device)
    if options.kernel is not None:
        named_kernels(options)
    if not options.has_module:
        denoising.follows_noise(models.named(_classical_name(options), options), options)
