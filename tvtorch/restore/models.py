"""Builds a model from its name, or from a checkpoint."""

import os
import re
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from ..io import FileError
from ..layers.decomposition.hilbert import GradientConstrainedTV, TVHilbert
from ..layers.decomposition.oscillating import MeyerTV, VeseOsher, WeakTexture
from ..layers.decomposition.patch_rank import LowPatchRank
from ..layers.dictionary import DictionaryTV
from ..layers.higher_order import TGV, HybridTV
from ..layers.map_denoiser import MapDenoiser, shipped_with
from ..layers.nonconvex import NonconvexHybridTV
from ..layers.nonlocal_tv import NonlocalTV
from ..layers.restorer.layer import Restorer
from ..layers.reweighted_filter_bank import ReweightedFilterBank
from ..layers.segmentation.contours import AmbrosioTortorelli, FreeEndpointContours
from ..layers.segmentation.regions import ChanVese, PiecewiseSmooth
from ..layers.tv import TV
from ..learning import WeightMaps
from ..modeling.layer import Layer
from .notes import Note
from .options import LEARNED, MODEL_NAMES, POISSON, TaskOptions

# Models that predict their own weights from a noise level that they are told.
PREDICTORS = (WeightMaps, ReweightedFilterBank)
NETWORKS = (Restorer, MapDenoiser)
_OF_RESTORER = re.compile(r"network\.(prior|steps|traits|levels)\..*")
_ON_ANY_GRID = ("tv", "tgv", "hybrid", "nonconvex", "chan-vese")
MODELS: dict[str, Callable[..., Layer]] = {
    "tv": TV,
    "tgv": TGV,
    "hybrid": HybridTV,
    "nonconvex": NonconvexHybridTV,
    # Tuned on training photographs. A wider search finds more patches that only seem alike.
    "nonlocal": partial(
        NonlocalTV, weight=0.037, h=0.115, patch_size=11, patch_sigma=3.9, search_size=7, prefilter=1.35
    ),
    "dictionary": DictionaryTV,
    "patch-rank": partial(LowPatchRank, texture_weight=0.075),
}
_FAMILIES: dict[str, dict[str, Callable[..., Layer]]] = {
    "decompose": {
        "gradient": GradientConstrainedTV,
        "meyer": MeyerTV,
        "vese-osher": VeseOsher,
        "hilbert": TVHilbert,
        "weak": WeakTexture,
        "patch-rank": partial(LowPatchRank, weight=0.02, texture_weight=0.014),
    },
    "segment": {
        "chan-vese": ChanVese,
        "piecewise-smooth": PiecewiseSmooth,
        "ambrosio-tortorelli": AmbrosioTortorelli,
        "free-endpoints": FreeEndpointContours,
    },
}


def usable_device(name: str | torch.device) -> torch.device:
    try:
        device = torch.device("cuda", int(os.environ.get("LOCAL_RANK", 0))) if name == "cuda" else torch.device(name)
        torch.zeros(1, device=device).item()
    except (RuntimeError, AssertionError, ImportError) as error:
        cause = str(error).splitlines()[0][:120]
        raise ValueError(Note("{device:{name}}: not usable here ({cause})", name=str(name), cause=cause)) from error
    return device


def name_of(model: nn.Module) -> str:
    """What the user is told has run."""
    if isinstance(model, NETWORKS):
        return LEARNED
    builds = [item for family in (MODELS, *_FAMILIES.values()) for item in family.items()]
    names = [name for name, build in builds if getattr(build, "func", build) is type(model)]
    return [*names, type(model).__name__][0]


def _state_dict(path: str | os.PathLike) -> dict[str, Tensor]:
    try:
        saved = torch.load(path, map_location="cpu", weights_only=True)
    except OSError as error:
        raise FileError(f"{path}: {error.strerror or 'the file is truncated'}") from error
    except Exception as error:
        raise FileError(
            f"{path}: it is not a checkpoint of plain tensors; save one with torch.save(layer.state_dict(), ...)"
        ) from error
    state = saved.get("model", saved) if isinstance(saved, dict) else None
    if not isinstance(state, dict) or not all(isinstance(value, Tensor) for value in state.values()):
        raise FileError(f"{path}: it holds no state dict")
    return state


def _trained_denoiser(state: dict[str, Tensor], prefix: str, options: TaskOptions) -> nn.Module:
    """The model of a checkpoint that holds a whole U-Net under `prefix`."""
    if options.task != "denoise" or options.volume:
        template = "{path}: it holds a 2-D denoiser; use it with denoise, without {volume:True}"
        raise FileError(Note(template, path=options.checkpoint))
    own = {key.removeprefix(prefix): value for key, value in state.items()}
    try:
        model: nn.Module = shipped_with(iterations=options.iterations)
        if "filters_start" in own:
            model = ReweightedFilterBank(filters=own["filters_start"], iterations=options.iterations)
        model.load_state_dict(own)
    except (RuntimeError, ValueError) as error:
        raise FileError(f"{options.checkpoint}: its network fits neither learned model") from error
    return model


def _restorer(options: TaskOptions, state: dict[str, Tensor] | None, spacing: tuple[float, ...] | None) -> Restorer:
    """`denoise` measures the counts' gain and pedestal itself, and so takes no data term."""
    layer = Restorer(
        iterations=options.iterations,
        fidelity=POISSON if options.has_counts and options.task != "denoise" else "l2",
        spatial_dims=options.spatial_dims,  # type: ignore[arg-type]
        spacing=spacing or 1.0,
        **options.layer_options,
    )
    if state is not None:
        matches = {key: _OF_RESTORER.search(key) for key in state}
        own = {match[0].removeprefix("network."): state[key] for key, match in matches.items() if match}
        try:
            layer.network.load_state_dict(own)
        except RuntimeError as error:
            template = "{path}: it holds no network for {model:learned}"
            raise FileError(Note(template, path=options.checkpoint)) from error
    return layer


def _loaded(build: Callable[..., Layer], state: dict[str, Tensor], path: object, name: str) -> Layer | WeightMaps:
    # Options are not stored, but those of a map predictor show in its shapes.
    convolutions = [
        value for key, value in state.items() if key.startswith("convolutions.") and key.endswith(".weight")
    ]
    try:
        if convolutions:
            directions = len(convolutions[-1]) > 4
            layer = build(norm="anisotropic") if directions else build()
            model: Layer | WeightMaps = WeightMaps(
                layer, directions=directions, width=len(convolutions[0]), depth=len(convolutions)
            )
        else:
            model = build()
        model.load_state_dict(state)
    except (RuntimeError, ValueError, TypeError) as error:
        stored = sorted(key.removesuffix("_start") for key in state if key.endswith("_start"))
        template = "{path}: its parameters {stored} do not fit {model:{name}}"
        raise FileError(Note(template, path=path, stored=stored, name=name)) from error
    return model


def uses_poisson_term(options: TaskOptions) -> bool:
    """Automatic denoising stabilises the variance of counts instead, which gives better results."""
    is_set = any(value is not None for value in (options.weight, options.sigma, options.checkpoint))
    return options.has_counts and (is_set or options.task != "denoise")


def _classical(name: str, options: TaskOptions, spacing: tuple[float, ...] | None) -> Callable[..., Layer]:
    family = _FAMILIES.get(options.task, MODELS)
    if (options.volume or spacing) and name not in _ON_ANY_GRID:
        limit = "2-D only; leave out {volume:True}" if options.volume else "for square pixels; leave out {spacing}"
        others = ", ".join(other for other in family if other in _ON_ANY_GRID)
        raise ValueError(Note("{model:{name}} is " + limit + f", or use {others}" * bool(others), name=name))
    keywords: dict[str, Any] = {"iterations": options.iterations}
    if options.spatial_dims != 2:
        keywords["spatial_dims"] = options.spatial_dims
    if spacing is not None:
        keywords["spacing"] = spacing
    if options.task != "segment" and options.checkpoint is None:
        keywords["channels"] = "coupled"
    if uses_poisson_term(options):
        keywords["fidelity"] = POISSON
    # Under an operator a first restoration is no better a guide than the data. Checkpoints have none.
    has_no_guide = name == "nonlocal" and (options.task != "denoise" or options.checkpoint is not None)
    return partial(NonlocalTV if has_no_guide else family[name], **keywords | dict(options.layer_options))


def _built(name: str, options: TaskOptions, spacing: tuple[float, ...] | None) -> nn.Module:
    state = None if options.checkpoint is None else _state_dict(options.checkpoint)
    first = next((key for key in state or () if key.endswith("network.first.weight")), None)
    if state is not None and first is not None and not any(map(_OF_RESTORER.search, state)):
        return _trained_denoiser(state, first.removesuffix("network.first.weight"), options)
    if name == LEARNED or any(map(_OF_RESTORER.search, state or ())):
        return _restorer(options, state, spacing)
    build = _classical(name, options, spacing)
    return build() if state is None else _loaded(build, state, options.checkpoint, name)


def named(name: str, options: TaskOptions, spacing: tuple[float, ...] | None = None) -> nn.Module:
    """The model of this name, on the CPU. A checkpoint that holds a whole network needs no name."""
    model = _built(name, options, spacing)
    if spacing is not None and isinstance(model, ReweightedFilterBank | MapDenoiser):
        raise ValueError(Note("a learned model takes square pixels; leave out {spacing}, or use {model:tv}"))
    if isinstance(model, PREDICTORS + NETWORKS) and options.weight is not None:
        template = "{path}: it predicts its own weights; give {sigma} instead of {weight}"
        raise ValueError(Note(template, path=options.checkpoint))
    if isinstance(model, PREDICTORS) and options.has_counts:
        template = "{path}: its network was trained for another data term; leave out {noise}"
        raise ValueError(Note(template, path=options.checkpoint))
    return model


def given(options: TaskOptions, spacing: tuple[float, ...] | None = None) -> nn.Module:
    """The caller's own module. It stays on its device, and follows its input."""
    model = options.model
    layer = getattr(model, "layer", model) if options.follows_noise else model
    if not isinstance(layer, Layer):
        raise TypeError(f"the model must be one of {MODEL_NAMES[options.task]} or a layer, got {model!r}")
    if layer.spatial_dims != options.spatial_dims:
        raise ValueError(
            f"the model has spatial_dims={layer.spatial_dims}, but the image {options.spatial_dims}; "
            "check channel_axis="
        )
    if spacing is not None:
        raise ValueError("spacing= applies to a model given by name; set it on the model itself")
    return model
