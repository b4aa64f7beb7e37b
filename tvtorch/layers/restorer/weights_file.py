"""The file of `Restorer`'s weights."""

import copy
from functools import cache
from typing import IO

import torch

from ..._utils.weights import asset, load_weights, save_weights
from .splitting import Weights

FORMAT_VERSION = 1


def save(weights: Weights, file: IO[bytes]) -> None:
    save_weights(file, FORMAT_VERSION, {}, {name: value.half() for name, value in weights.state_dict().items()})


def load(file: IO[bytes]) -> Weights:
    _, state = load_weights(file, FORMAT_VERSION)
    # The random start is overwritten, so it should not move the user's generator.
    with torch.random.fork_rng([]), torch.device("cpu"), torch.inference_mode(False):
        weights = Weights()
        weights.load_state_dict(state)
    return weights


@cache
def _shipped() -> Weights:
    with asset("restorer.npz") as file:
        return load(file)


def shipped() -> Weights:
    return copy.deepcopy(_shipped())
