"""An orthonormal colour basis that separates luminance from chroma."""

import torch
from torch import Tensor

# Luminance, red against blue, and green against magenta. Being orthonormal, it keeps white noise white.
_OPPONENT = [
    [3**-0.5, 3**-0.5, 3**-0.5],
    [2**-0.5, 0.0, -(2**-0.5)],
    [-(6**-0.5), 2 * 6**-0.5, -(6**-0.5)],
]


def mixed(matrix: Tensor, x: Tensor) -> Tensor:
    """`matrix` applied to the channels of a batch."""
    return (matrix.to(x) @ x.flatten(2)).unflatten(2, x.shape[2:])


def to_opponent(x: Tensor) -> Tensor:
    return mixed(torch.tensor(_OPPONENT, dtype=x.dtype), x)


def from_opponent(x: Tensor) -> Tensor:
    return mixed(torch.tensor(_OPPONENT, dtype=x.dtype).T, x)


def is_colour(x: Tensor) -> bool:
    """Whether a batch has three channels that all vary and all differ.

    Grey stored as colour, and one stain in an otherwise empty picture, are better restored channel by channel.
    """
    if x.shape[1] != 3 or x.is_complex():
        return False
    channels = x.transpose(0, 1).flatten(1).nan_to_num()
    all_vary = (channels != channels[:, :1]).any(1).all()
    all_differ = (channels != channels.roll(1, 0)).any(1).all()
    return bool(all_vary and all_differ)
