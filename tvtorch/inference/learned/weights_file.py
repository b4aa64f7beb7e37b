"""Stores a `MapDenoiser` as a NumPy archive, which loads without pickle.

The entry `header` is JSON, with the format's version and the options that rebuild the model. Every other entry
is one tensor of the network, in half precision.
"""

import json
from importlib.resources import files
from typing import IO

import numpy as np
import torch

from .map_denoiser import MapDenoiser

FORMAT_VERSION = 1
_HEADER = "header"


def save(model: MapDenoiser, file: IO[bytes]) -> None:
    header = json.dumps({"version": FORMAT_VERSION, "options": model.options})
    arrays = {name: value.half().numpy(force=True) for name, value in model.network.state_dict().items()}
    np.savez_compressed(file, **{_HEADER: np.array(header)}, **arrays)  # type: ignore[arg-type]


def load(file: IO[bytes]) -> MapDenoiser:
    with np.load(file, allow_pickle=False) as archive:
        header = json.loads(archive[_HEADER].item())
        if header["version"] != FORMAT_VERSION:
            raise ValueError(
                f"these weights have format version {header['version']}, but this tvtorch reads version "
                f"{FORMAT_VERSION}; upgrade tvtorch"
            )
        state = {name: torch.from_numpy(archive[name]) for name in archive.files if name != _HEADER}
    # The random start is overwritten, so it should not move the user's generator.
    with torch.random.fork_rng([]):
        model = MapDenoiser(**header["options"])
    model.network.load_state_dict(state)
    return model


def shipped() -> MapDenoiser:
    with (files("tvtorch") / "assets" / "denoiser.npz").open("rb") as file:
        return load(file)
