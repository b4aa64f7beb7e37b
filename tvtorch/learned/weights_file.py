"""The one format of trained weights: a NumPy archive, which loads without pickle.

The entry `header` is JSON, with the format's version and the `options` that rebuild the model. Every other entry is
one tensor, in half precision, of the model's `network`, or of the model itself if it is only a network.
"""

import json
from collections.abc import Callable
from importlib.resources import files
from typing import IO, TypeVar

import numpy as np
import torch
from torch import nn

Trained = TypeVar("Trained", bound=nn.Module)

FORMAT_VERSION = 1
_HEADER = "header"


def save(model: nn.Module, file: IO[bytes]) -> None:
    header = json.dumps({"version": FORMAT_VERSION, "options": getattr(model, "options", {})})
    state = getattr(model, "network", model).state_dict()
    arrays = {name: value.half().numpy(force=True) for name, value in state.items()}
    np.savez_compressed(file, **{_HEADER: np.array(header)}, **arrays)  # type: ignore[arg-type]


def load(build: Callable[..., Trained], file: IO[bytes]) -> Trained:
    with np.load(file, allow_pickle=False) as archive:
        header = json.loads(archive[_HEADER].item())
        if header["version"] != FORMAT_VERSION:
            raise ValueError(
                f"these weights have format version {header['version']}, but this tvtorch reads version "
                f"{FORMAT_VERSION}; upgrade tvtorch"
            )
        arrays = {name: archive[name] for name in archive.files if name != _HEADER}
    # The random start is overwritten, so it should not move the user's generator.
    with torch.random.fork_rng([]), torch.device("cpu"), torch.inference_mode(False):
        model = build(**header["options"])
        getattr(model, "network", model).load_state_dict({name: torch.from_numpy(x) for name, x in arrays.items()})
    return model


def shipped(build: Callable[..., Trained], name: str) -> Trained:
    with (files("tvtorch") / "assets" / name).open("rb") as file:
        return load(build, file)
