"""An orthonormal colour basis that separates luminance from chroma."""

import torch
from torch import Tensor

_THIRD, _HALF, _SIXTH = 3**-0.5, 2**-0.5, 6**-0.5


def to_opponent(x: Tensor) -> Tensor:
    """Luminance, red against blue, and green against magenta. Being orthonormal, it keeps white noise white."""
    # A matrix product would need an upload, and a GPU may round it to TF32.
    red, green, blue = x.unbind(1)
    magenta = red + blue
    return torch.stack([_THIRD * (magenta + green), _HALF * (red - blue), _SIXTH * (2 * green - magenta)], 1)


def from_opponent(x: Tensor) -> Tensor:
    luminance, redness, greenness = _THIRD * x[:, 0], _HALF * x[:, 1], _SIXTH * x[:, 2]
    magenta = luminance - greenness
    return torch.stack([magenta + redness, luminance + 2 * greenness, magenta - redness], 1)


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
