"""The file of a `MapDenoiser`: its options, and its network in half precision."""

from typing import IO

import torch

from ..._utils.weights import asset, load_weights, save_weights
from .map_denoiser import MapDenoiser

FORMAT_VERSION = 1


def save(model: MapDenoiser, file: IO[bytes]) -> None:
    state = {name: value.half() for name, value in model.network.state_dict().items()}
    save_weights(file, FORMAT_VERSION, model.options, state)


def load(file: IO[bytes]) -> MapDenoiser:
    options, state = load_weights(file, FORMAT_VERSION)
    # The random start is overwritten, so it should not move the user's generator.
    with torch.random.fork_rng([]):
        model = MapDenoiser(**options)
    model.network.load_state_dict(state)
    return model


def shipped() -> MapDenoiser:
    with asset("denoiser.npz") as file:
        return load(file)
