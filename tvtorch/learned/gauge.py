"""The network that measures noise: its kind, its level, how that varies over the picture, and its grain."""

from collections.abc import Sequence
from typing import Literal, NamedTuple, get_args

import torch
from torch import Tensor, nn
from torch.nn import functional

from .cells import FEATURES

Kind = Literal["none", "even", "counts", "speckle", "uneven"]
KINDS: tuple[Kind, ...] = get_args(Kind)

_WIDTH = 48
_SUMMARY = 128
_HEADS = 6
# Cells are also pooled in this many classes of brightness, with so many features each.
_CLASSES = 8
_CLASS_WIDTH = 12
# A class counts fully from about this share of the attention.
_LEAST_SHARE = 1e-3


class Reading(NamedTuple):
    """What the gauge reads of each picture. Levels are those of the luminance, in the cells' `unit`."""

    # The logits of the `KINDS`, and of the noise being correlated.
    kinds: Tensor
    is_correlated: Tensor
    # Logarithms: of the deviation at the `middle` brightness, and of how fast the variance grows there.
    level: Tensor
    gain: Tensor
    # Restorer's `grain`, `chroma_grain` and `chroma_level`.
    traits: Tensor
    # Between neighbours: in luminance down and across, and in chroma.
    correlations: Tensor
    # The logarithm of each colour's level over the luminance's.
    colours: Tensor
    # The logarithms of the expected errors in `level` and `gain`.
    doubts: Tensor


_SIZES = (len(KINDS), 1, 1, 1, 3, 3, 3, 2)


def _perceptron(inputs: int, hidden: int, outputs: int) -> nn.Module:
    return nn.Sequential(nn.Linear(inputs, hidden), nn.SiLU(), nn.Linear(hidden, outputs))


class _NeighbourMixing(nn.Module):
    """Mixes each cell of `(B, P, h, w, width)` with its neighbours."""

    def __init__(self, dilation: int) -> None:
        super().__init__()
        self.dilation = dilation
        self.narrow = nn.Linear(_WIDTH, _WIDTH // 2)
        self.neighbours = nn.Conv2d(_WIDTH // 2, _WIDTH, 3, dilation=dilation)
        self.mix = _perceptron(_WIDTH, 2 * _WIDTH, _WIDTH)

    def forward(self, x: Tensor) -> Tensor:
        planes = functional.silu(self.narrow(x)).flatten(0, 1).movedim(-1, 1)
        around = self.neighbours(functional.pad(planes, (self.dilation,) * 4, "replicate"))
        x = x + around.movedim(1, -1).reshape(x.shape)
        return x + self.mix(x)


class _Pooling(nn.Module):
    """Sums up a picture's cells by attention, as a whole and in each class of brightness."""

    def __init__(self) -> None:
        super().__init__()
        self.scores = nn.Linear(_WIDTH, _HEADS + 1)
        self.values = nn.Linear(_WIDTH, _WIDTH + _CLASS_WIDTH)
        self.entry = nn.Linear(2 * _WIDTH + _CLASSES * (_CLASS_WIDTH + 1), _SUMMARY)
        self.mix = _perceptron(_SUMMARY, _SUMMARY, _SUMMARY)
        self.to_all = nn.Linear(_SUMMARY, _WIDTH + _CLASSES * _CLASS_WIDTH)
        self.to_class = nn.Linear(2 * _CLASS_WIDTH, _WIDTH)

    def forward(self, x: Tensor, classes: Tensor, is_seen: Tensor, summary: Tensor | float) -> tuple[Tensor, Tensor]:
        """The summary, and what the cells of each class are told of it. `x` is `(B, cells, width)`."""
        attention = self.scores(x).masked_fill(~is_seen, -torch.inf).mT.softmax(2)
        values, class_values = self.values(x).split([_WIDTH, _CLASS_WIDTH], 2)
        by_head = (attention[:, 1:] @ values).unflatten(2, (_HEADS, -1)).diagonal(dim1=1, dim2=2).flatten(1)
        mean = (is_seen.mT.to(x.dtype) @ x)[:, 0] / is_seen.sum(1)
        weights = attention[:, :1] * classes.mT
        shares = weights.sum(2, keepdim=True) + _LEAST_SHARE
        by_class = weights @ class_values / shares
        pooled = [by_head, mean, by_class.flatten(1), shares.log().flatten(1) / 2 + 2]
        summary = summary + self.entry(torch.cat(pooled, 1))
        summary = summary + self.mix(summary)
        common, own = self.to_all(summary).split([_WIDTH, _CLASSES * _CLASS_WIDTH], 1)
        return summary, common[:, None] + self.to_class(torch.cat([own.view(by_class.shape), by_class], 2))


class Gauge(nn.Module):
    """Reads the `features` of a picture's cells, as `(B, P, h, w, FEATURES)` for P pieces of each of B pictures.

    Twice in turn, cells are mixed with their neighbours, and told what all the others hold. Given those `messages`,
    the level of a cell depends on nearby cells alone, so the tiles of a large picture agree.
    """

    def __init__(self) -> None:
        super().__init__()
        self.entry = nn.Linear(FEATURES, _WIDTH)
        self.first = _perceptron(FEATURES, 2 * _WIDTH, _WIDTH)
        self.locals = nn.ModuleList(_NeighbourMixing(dilation) for dilation in (1, 2))
        self.poolings = nn.ModuleList(_Pooling() for _ in self.locals)
        self.of_cells = _perceptron(_WIDTH, _WIDTH, 1)
        self.of_picture = nn.Linear(_SUMMARY, sum(_SIZES))

    @staticmethod
    def _classes(features: Tensor) -> Tensor:
        places = features[..., :1].flatten(1, 3) * (_CLASSES - 1)
        return (1 - (places - torch.arange(_CLASSES).to(places)).abs()).relu()

    def forward(self, features: Tensor, is_seen: Tensor) -> tuple[Reading, list[Tensor], Tensor]:
        """The reading, the messages, and the logarithm of each cell's level."""
        x = self.entry(features) + self.first(features)
        classes = self._classes(features)
        summary: Tensor | float = 0.0
        messages = []
        for local, pooling in zip(self.locals, self.poolings, strict=True):
            x = local(x)
            summary, message = pooling(x.flatten(1, 3), classes, is_seen.flatten(1)[..., None], summary)
            x = x + (classes @ message).view(x.shape)
            messages.append(message)
        fields = self.of_picture(summary).split(_SIZES, 1)
        return Reading(*(field.squeeze(1) for field in fields)), messages, self.of_cells(x)[..., 0]

    def levels(self, features: Tensor, messages: Sequence[Tensor]) -> Tensor:
        """The logarithm of each cell's level, for any part of the picture that the messages are of."""
        x = self.entry(features) + self.first(features)
        classes = self._classes(features)
        for local, message in zip(self.locals, messages, strict=True):
            x = local(x) + (classes @ message).view(x.shape)
        return self.of_cells(x)[..., 0]
