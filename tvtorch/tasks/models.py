"""The one place that chooses a model, and builds it."""

import math
import os
import re
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from .._utils.arrays import Array
from ..inference.denoiser import MODELS, Denoiser
from ..inference.restore.prior import LARGEST_VOLUME
from ..inference.tiling.tiles import dtype_of
from ..io import FileError
from ..layers.decomposition.hilbert import GradientConstrainedTV, TVHilbert
from ..layers.decomposition.oscillating import MeyerTV, VeseOsher, WeakTexture
from ..layers.decomposition.patch_rank import LowPatchRank
from ..layers.nonlocal_tv import NonlocalTV
from ..layers.restorer.layer import MOST_UNEQUAL, Restorer
from ..layers.reweighted_filter_bank import ReweightedFilterBank
from ..layers.segmentation.contours import AmbrosioTortorelli, FreeEndpointContours
from ..layers.segmentation.regions import ChanVese, PiecewiseSmooth
from ..learning import WeightMaps
from ..modeling.layer import Layer
from .options import LEARNED, MODEL_NAMES, POISSON, RICIAN, Options

# Models that predict their own weights.
PREDICTORS = (WeightMaps, ReweightedFilterBank, Denoiser, Restorer)
# The learned model needs a block of this side to see the noise in.
_LEAST_LEARNED_SIDE = 8
# On two cores, `Restorer` denoises so many pixels in colour in about half a minute.
_MOST_PIXELS = 6_500_000
_OF_RESTORER = re.compile(r"network\.(prior|steps|traits|levels)\..*")
_ON_ANY_GRID = ("tv", "tgv", "hybrid", "nonconvex", "chan-vese")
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


def name_of(options: Options) -> str:
    """The model that runs unless a page `suits_learned`."""
    if options.has_module:
        return type(options.model).__name__
    # Tissue is shaded, which TV would turn into steps.
    is_tissue = options.noise == RICIAN and options.is_automatic
    return options.model or ("hybrid" if is_tissue else MODEL_NAMES[options.task][0])


def is_free(options: Options) -> bool:
    """Whether no option speaks against the learned model."""
    has_level_of_counts = options.noise == POISSON and options.sigma is not None
    # A depth that suits TV's solver means nothing to the network's stages.
    has_depth = options.iterations is not None and (options.task != "denoise" or options.volume)
    is_unset = options.model is None and options.is_automatic and not options.of_layer
    return is_unset and not (has_level_of_counts or has_depth)


def has_map_denoiser(options: Options) -> bool:
    """Whether the learned model is `Denoiser("learned")`, to whose solver `iterations` and a layer's options belong."""
    is_steered = options.iterations is not None or bool(options.of_layer) or options.spatial_dims == 1
    return options.task == "denoise" and not options.volume and is_steered


def is_too_large(x: Array, where: torch.device) -> bool:
    """Whether a picture is better left to the map denoiser, which takes a third of `Restorer`'s time."""
    return x.ndim == 4 and math.prod(x.shape[2:]) > _MOST_PIXELS and where.type == "cpu"


def suits_learned(x: Array, size: int, spacing: tuple[float, ...] | None, where: torch.device) -> bool:
    """For a page `x` of data that has `size` values in all."""
    if x.ndim == 3 or min(x.shape[2:]) < _LEAST_LEARNED_SIDE or dtype_of(x).is_complex:
        return False
    if x.ndim == 5:
        return (size <= LARGEST_VOLUME or where.type != "cpu") and max(spacing or [1]) <= MOST_UNEQUAL
    return x.shape[1] in (1, 3) and spacing is None


def device(name: str | torch.device, is_here: bool = True) -> torch.device:
    try:
        chosen = torch.device("cuda", int(os.environ.get("LOCAL_RANK", 0))) if name == "cuda" else torch.device(name)
        if is_here:
            torch.zeros(1, device=chosen).item()
    except (RuntimeError, AssertionError, ImportError) as error:
        raise ValueError(f"device='{name}': not usable here ({str(error).splitlines()[0][:120]})") from error
    return chosen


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


def _trained_denoiser(state: dict[str, Tensor], options: Options) -> nn.Module | None:
    """The model of a checkpoint that holds a whole U-Net, which needs no `model=`."""
    first = next((key for key in state if key.endswith("network.first.weight")), None)
    if first is None:
        return None
    if options.task != "denoise" or options.volume:
        raise FileError(f"{options.checkpoint}: it holds a 2-D denoiser; use it with denoise, without volume=True")
    prefix = first.removesuffix("network.first.weight")
    own = {key.removeprefix(prefix): value for key, value in state.items()}
    try:
        if "filters_start" in own:
            layer = ReweightedFilterBank(filters=own["filters_start"], iterations=options.iterations)
            layer.load_state_dict(own)
            return layer
        denoiser = Denoiser(LEARNED, iterations=options.iterations)
        denoiser.learned.load_state_dict(own)
    except (RuntimeError, ValueError) as error:
        raise FileError(f"{options.checkpoint}: its network fits neither learned model") from error
    return denoiser


def restorer(
    options: Options, state: dict[str, Tensor] | None = None, spacing: tuple[float, ...] | None = None
) -> Restorer:
    """`denoise` measures the counts' gain and pedestal itself, and so takes no data term."""
    layer = Restorer(
        iterations=options.iterations,
        fidelity="poisson" if options.noise == POISSON and options.task != "denoise" else "l2",
        spatial_dims=3 if options.volume else 2,
        spacing=spacing or 1.0,
        **options.of_layer,
    )
    if state is not None:
        own = {
            match[0].removeprefix("network."): value
            for key, value in state.items()
            if (match := _OF_RESTORER.search(key))
        }
        try:
            layer.network.load_state_dict(own)
        except RuntimeError as error:
            raise FileError(f"{options.checkpoint}: it holds no network for model='{LEARNED}'") from error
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
        raise FileError(f"{path}: its parameters {stored} do not fit model='{name}'") from error
    return model


def uses_poisson_term(options: Options) -> bool:
    """Automatic denoising stabilises the variance of counts instead, which gives better results."""
    is_set = any(value is not None for value in (options.weight, options.sigma, options.checkpoint))
    return options.noise == POISSON and options.model != LEARNED and (is_set or options.task != "denoise")


def model(options: Options, spacing: tuple[float, ...] | None = None) -> nn.Module:
    """`spacing` is given only for pixels that are not square."""
    if options.has_module:
        return _given(options, spacing)
    built = _model(options, {} if spacing is None else {"spacing": spacing})
    if spacing is not None and isinstance(built, ReweightedFilterBank | Denoiser):
        raise ValueError("a learned model takes square pixels; leave out spacing=, or use model='tv'")
    if isinstance(built, PREDICTORS) and options.weight is not None:
        raise ValueError(f"{options.checkpoint}: it predicts its own weights; give sigma= instead of weight=")
    return built


def _given(options: Options, spacing: tuple[float, ...] | None) -> nn.Module:
    given = options.model
    if not isinstance(given, (Layer, Denoiser) if options.task == "denoise" else Layer):
        raise TypeError(f"the model must be one of {MODEL_NAMES[options.task]} or a layer, got {given!r}")
    if given.spatial_dims != options.spatial_dims:
        raise ValueError(
            f"the model has spatial_dims={given.spatial_dims}, but the image {options.spatial_dims}; "
            "check channel_axis="
        )
    if spacing is not None:
        raise ValueError("spacing= applies to a model given by name; set it on the model itself")
    if isinstance(given, Denoiser) and options.weight is not None:
        raise ValueError("weight= leaves nothing for a Denoiser to choose; leave one out")
    return given


def _model(options: Options, grid: dict[str, Any]) -> nn.Module:
    name = name_of(options)
    state = None if options.checkpoint is None else _state_dict(options.checkpoint)
    if state is not None and any(map(_OF_RESTORER.search, state)):
        return restorer(options, state, **grid)
    if state is not None and (trained := _trained_denoiser(state, options)) is not None:
        return trained
    if name == LEARNED and not has_map_denoiser(options):
        return restorer(options, state, **grid)
    keywords: dict[str, Any] = {"iterations": options.iterations}
    if options.spatial_dims != 2:
        keywords["spatial_dims"] = options.spatial_dims
    if name == LEARNED:
        if state is not None:
            raise FileError(f"{options.checkpoint}: it holds no network for model='{LEARNED}'")
        return Denoiser(LEARNED, **keywords, **options.of_layer)
    if options.task != "segment" and options.checkpoint is None:
        keywords["channels"] = "coupled"
    if uses_poisson_term(options):
        keywords["fidelity"] = POISSON
    family = _FAMILIES.get(options.task, MODELS)
    if (options.volume or grid) and name not in _ON_ANY_GRID:
        limit, option = ("2-D only", "volume=True") if options.volume else ("for square pixels", "spacing=")
        others = [other for other in family if other in _ON_ANY_GRID]
        remedy = f", or use {', '.join(others)}" if others else ""
        raise ValueError(f"model='{name}' is {limit}; leave out {option}{remedy}")
    # Under an operator a first restoration is no better a guide than the data. Checkpoints have none.
    has_no_guide = name == "nonlocal" and (options.task != "denoise" or state is not None)
    build = partial(NonlocalTV if has_no_guide else family[name], **{**keywords, **grid, **options.of_layer})
    return build() if state is None else _loaded(build, state, options.checkpoint, name)
