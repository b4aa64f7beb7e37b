"""Stores a network as a NumPy archive, which loads without pickle.

The entry `header` is JSON, with the format's version and the options that rebuild the model. Every other entry
is one tensor of the network.
"""

import json
from collections.abc import Mapping
from importlib.resources import files
from typing import IO, Any

import numpy as np
import torch
from torch import Tensor

_HEADER = "header"


def save_weights(file: IO[bytes], version: int, options: Mapping[str, Any], state: Mapping[str, Tensor]) -> None:
    header = json.dumps({"version": version, "options": options})
    arrays = {name: value.numpy(force=True) for name, value in state.items()}
    np.savez_compressed(file, **{_HEADER: np.array(header)}, **arrays)  # type: ignore[arg-type]


def load_weights(file: IO[bytes], version: int) -> tuple[dict[str, Any], dict[str, Tensor]]:
    """The options and the state dict."""
    with np.load(file, allow_pickle=False) as archive:
        header = json.loads(archive[_HEADER].item())
        if header["version"] != version:
            raise ValueError(
                f"these weights have format version {header['version']}, but this tvtorch reads version "
                f"{version}; upgrade tvtorch"
            )
        return header["options"], {name: torch.from_numpy(archive[name]) for name in archive.files if name != _HEADER}


def asset(name: str) -> IO[bytes]:
    """A file that ships with the package, open for reading."""
    return (files("tvtorch") / "assets" / name).open("rb")
