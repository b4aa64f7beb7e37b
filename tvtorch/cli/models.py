"""Builds the layer that the arguments ask for."""

import argparse
import os
import re
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from ..inference.denoiser import MODELS, Denoiser, best_for_pictures
from ..io import FileError
from ..layers.decomposition.hilbert import GradientConstrainedTV, TVHilbert
from ..layers.decomposition.oscillating import MeyerTV, VeseOsher, WeakTexture
from ..layers.decomposition.patch_rank import LowPatchRank
from ..layers.nonlocal_tv import NonlocalTV
from ..layers.restorer.layer import Restorer
from ..layers.reweighted_filter_bank import ReweightedFilterBank
from ..layers.segmentation.contours import AmbrosioTortorelli, FreeEndpointContours
from ..layers.segmentation.regions import ChanVese, PiecewiseSmooth
from ..learning import WeightMaps
from ..modeling.layer import Layer
from .arguments import LEARNED, POISSON

# Models that predict their own weights.
PREDICTORS = (WeightMaps, ReweightedFilterBank, Denoiser, Restorer)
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


def device(name: str, is_here: bool = True) -> torch.device:
    try:
        chosen = torch.device("cuda", int(os.environ.get("LOCAL_RANK", 0))) if name == "cuda" else torch.device(name)
        if is_here:
            torch.zeros(1, device=chosen).item()
    except (RuntimeError, AssertionError, ImportError) as error:
        raise ValueError(f"--device {name}: not usable here ({str(error).splitlines()[0][:120]})") from error
    return chosen


def _state_dict(path: Path) -> dict[str, Tensor]:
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


def _trained_denoiser(state: dict[str, Tensor], arguments: argparse.Namespace) -> nn.Module | None:
    """The model of a checkpoint that holds a whole U-Net, which needs no `--model`."""
    first = next((key for key in state if key.endswith("network.first.weight")), None)
    if first is None:
        return None
    if arguments.command != "denoise" or arguments.volume:
        raise FileError(f"{arguments.checkpoint}: it holds a 2-D denoiser; use it with denoise, without --volume")
    prefix = first.removesuffix("network.first.weight")
    own = {key.removeprefix(prefix): value for key, value in state.items()}
    try:
        if "filters_start" in own:
            layer = ReweightedFilterBank(filters=own["filters_start"], iterations=arguments.iterations)
            layer.load_state_dict(own)
            return layer
        denoiser = Denoiser(LEARNED, iterations=arguments.iterations)
        denoiser.learned.load_state_dict(own)
    except (RuntimeError, ValueError) as error:
        raise FileError(f"{arguments.checkpoint}: its network fits neither learned model") from error
    return denoiser


def restorer(
    arguments: argparse.Namespace, state: dict[str, Tensor] | None = None, spacing: tuple[float, ...] | None = None
) -> Restorer:
    """`denoise` measures the counts' gain and pedestal itself, and so takes no data term."""
    layer = Restorer(
        iterations=arguments.iterations,
        fidelity="poisson" if arguments.noise == POISSON and arguments.command != "denoise" else "l2",
        spatial_dims=3 if arguments.volume else 2,
        spacing=spacing or 1.0,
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
            raise FileError(f"{arguments.checkpoint}: it holds no network for --model {LEARNED}") from error
    return layer


def _loaded(build: Callable[..., Layer], state: dict[str, Tensor], path: Path, name: str) -> Layer | WeightMaps:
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
        raise FileError(f"{path}: its parameters {stored} do not fit --model {name}") from error
    return model


def uses_poisson_term(arguments: argparse.Namespace) -> bool:
    """Automatic denoising stabilises the variance of counts instead, which gives better results."""
    is_set = any(value is not None for value in (arguments.weight, arguments.sigma, arguments.checkpoint))
    return arguments.noise == POISSON and arguments.model != LEARNED and (is_set or arguments.command != "denoise")


def model(arguments: argparse.Namespace, spacing: tuple[float, ...] | None = None) -> nn.Module:
    """`spacing` is given only for pixels that are not square."""
    built = _model(arguments, {} if spacing is None else {"spacing": spacing})
    if spacing is not None and isinstance(built, ReweightedFilterBank | Denoiser):
        raise ValueError("a learned model takes square pixels; leave out --spacing, or use --model tv")
    return built


def _model(arguments: argparse.Namespace, grid: dict[str, Any]) -> nn.Module:
    state = None if arguments.checkpoint is None else _state_dict(arguments.checkpoint)
    if state is not None and any(map(_OF_RESTORER.search, state)):
        return restorer(arguments, state, **grid)
    if state is not None and (trained := _trained_denoiser(state, arguments)) is not None:
        return trained
    if arguments.model == LEARNED and (arguments.command != "denoise" or arguments.volume):
        return restorer(arguments, state, **grid)
    if arguments.model == LEARNED:
        if state is not None:
            raise FileError(f"{arguments.checkpoint}: it holds no network for --model {LEARNED}")
        return best_for_pictures(iterations=arguments.iterations)
    options: dict[str, Any] = {"iterations": arguments.iterations, **grid}
    if arguments.command != "segment" and arguments.checkpoint is None:
        options["channels"] = "coupled"
    if uses_poisson_term(arguments):
        options["fidelity"] = POISSON
    if arguments.volume:
        options["spatial_dims"] = 3
    if (arguments.volume or grid) and arguments.model not in _ON_ANY_GRID:
        limit, option = ("2-D only", "--volume") if arguments.volume else ("for square pixels", "--spacing")
        others = [name for name in _FAMILIES.get(arguments.command, MODELS) if name in _ON_ANY_GRID]
        remedy = f", or use {', '.join(others)}" if others else ""
        raise ValueError(f"--model {arguments.model} is {limit}; leave out {option}{remedy}")
    build: Any = partial(_FAMILIES.get(arguments.command, MODELS)[arguments.model], **options)
    if arguments.model == "nonlocal" and (arguments.command != "denoise" or state is not None):
        # Under an operator a first restoration is no better a guide than the data. Checkpoints have none.
        build = partial(NonlocalTV, **options)
    return build() if state is None else _loaded(build, state, arguments.checkpoint, arguments.model)
