"""The learned prior: banks of filters whose responses a small recurrent U-Net lets through or removes."""

import itertools
import math
from collections.abc import Callable
from operator import itemgetter
from typing import NamedTuple, TypeVar

import torch
from torch import Tensor, nn
from torch.nn import functional

from .._utils.tensors import is_plain
from ..operators.colour import from_opponent, to_opponent
from ..operators.filter_bank import cosine_atoms
from ..operators.padding import mirrored
from ..operators.sampling import box_mean
from .unet import BLOCK, channels_last

Part = TypeVar("Part", bound=nn.Module)

# Sizes are padded to a multiple of this. A tile that starts at such a multiple matches the whole picture.
STRIDE = BLOCK**2
# How many numbers describe a stage and its problem; see `LearnedSplitting`.
CONTEXT = 9

# The features of larger pieces would be fresh memory each time, which takes as long as the convolutions.
_PIECE = 512
# No pixel further away than this affects a stage's result noticeably.
_REACH = 24

_FILTER_SIDE = 6
_MARGIN = (_FILTER_SIDE - BLOCK) // 2
# The channels of the U-Net at half and at quarter resolution. Multiples of 16 fill the vector registers.
_WIDTHS = (48, 96)
# The filters for luminance at full and at half resolution. Each chroma channel has half as many.
_FILTERS = (48, 16)
# The detail of the image, the last data step's correction, and where the image was measured.
_PIXEL_FEATURES = 3
# The network sees the image less its mean over a square of this side, so an offset changes nothing.
_TREND_SIDE = 7
# Large responses reach the network as their cube root.
_SIGNED_COMPRESSION = 1 / 3
# Untrained, a gate is half shut at a response of 1.7 noise levels, which is a fair threshold.
_GATE_OFFSET = 2.0
_GATE_SLOPE = 1.5
# The share of a response that an open gate removes at first. The blocks overlap, so these add up to about one.
_FIRST_SHARES = {4: 0.17, 6: 0.05}
_FIRST_COARSE_SHARE = 0.1
# In noise levels. Beside a highlight, responses are far beyond any in training, and the gates cannot be trusted.
_MOST_REMOVED = 60.0


class Hints(NamedTuple):
    """Maps that only some problems have."""

    # The stage's level at each pixel, over the one that the image is divided by.
    level: Tensor | None = None
    # The logarithm of the noise's share of that level, less that of the whole sample.
    noise: Tensor | None = None
    # 1 beside a seam between JPEG's blocks, and 2 where two cross.
    seams: Tensor | None = None

    def mapped(self, function: Callable[[Tensor], Tensor]) -> "Hints":
        return Hints(*(None if x is None else function(x) for x in self))


def silent(layer: Part) -> Part:
    """`layer`, with all its parameters at zero."""
    for value in layer.parameters():
        nn.init.zeros_(value)
    return layer


def _starting_filters(number: int) -> tuple[Tensor, Tensor]:
    """The 4×4 DCT's atoms and then the smoothest of the 6×6 DCT's, with the share that each removes at first."""
    small = functional.pad(cosine_atoms(4), (1, 1, 1, 1))
    squares = torch.arange(_FILTER_SIDE) ** 2
    large = cosine_atoms(_FILTER_SIDE)[(squares[:, None] + squares).flatten()[1:].argsort(stable=True)]
    if number < len(small):
        small = small[:0]
    shares = torch.tensor([_FIRST_SHARES[4]] * len(small) + [_FIRST_SHARES[6]] * len(large))
    return torch.cat([small, large])[:number].float(), shares[:number]


def _folded(x: Tensor, axis: int) -> Tensor:
    """The adjoint of mirroring an axis by the filters' margin."""
    m = _MARGIN
    before, first, middle, last, after = x.split([m, m, x.shape[axis] - 4 * m, m, m], axis)
    return torch.cat([first + before.flip(axis), middle, last + after.flip(axis)], axis)


def _compressed(x: Tensor) -> Tensor:
    """`x` near zero, and like its square root far from zero, so that strong edges do not swamp the network."""
    return x * (1 + x * x / 4).sqrt().rsqrt()


def _padded_shape(image: Tensor) -> tuple[int, int]:
    """The shape to pad an image to, so that half of each side holds both margins of the filters."""
    height, width = (max(n + -n % STRIDE, 2 * _MARGIN * BLOCK) for n in image.shape[-2:])
    return height, width


def blank_memory(image: Tensor) -> Tensor:
    """What the first stage remembers."""
    height, width = _padded_shape(image)
    return image.new_zeros(image.shape[0], height // BLOCK, width // BLOCK, _WIDTHS[0]).movedim(-1, 1)


def _pieces(length: int) -> list[tuple[slice, slice, slice]]:
    """The pieces along one axis: each with its margins, the part of the image that it gives, and its core."""
    step = STRIDE * math.ceil(length / math.ceil(length / _PIECE) / STRIDE)
    pieces = []
    for start in range(0, length, step):
        first = max(start - _REACH, 0)
        stop = start + step if start + step < length else None
        pieces.append(
            (slice(first, stop and stop + _REACH), slice(start, stop), slice(start - first, stop and stop - first))
        )
    return pieces


def _halved(where: tuple[slice, ...]) -> tuple[slice, ...]:
    return tuple(slice(span.start and span.start // BLOCK, span.stop and span.stop // BLOCK) for span in where)


class GatedBlocks(nn.Module):
    """Residual blocks of two convolutions, with a gated linear unit between them (Dauphin et al., 2017)."""

    def __init__(self, width: int, blocks: int) -> None:
        super().__init__()
        # At this width a block costs as much as two plain convolutions.
        hidden = 2 * width // 3
        self.first = nn.ModuleList(nn.Conv2d(width, 2 * hidden, 3, padding=1) for _ in range(blocks))
        self.second = nn.ModuleList(nn.Conv2d(hidden, width, 3, padding=1) for _ in range(blocks))

    def forward(self, x: Tensor) -> Tensor:
        for first, second in zip(self.first, self.second, strict=True):
            x = second(functional.glu(first(x).movedim(1, -1)).movedim(-1, 1)).add_(x)
        return x


class Analysis(NamedTuple):
    responses: Tensor
    # log(1 + responses²).
    energies: Tensor
    # What the U-Net reads from both.
    features: Tensor
    # What the responses were divided by, if the level is a map.
    level: Tensor | None


class GatedFilters(nn.Module):
    """Analysis filters `H` and synthesis filters `G` at stride 2, with a gate in [0, 1] for each response.

    The analysis filters have zero mean, so nothing is removed from a flat image. Grey images use the luminance
    filters alone, which come first.
    """

    def __init__(self, luminance: int, width: int, share: float = 1.0) -> None:
        super().__init__()
        analysis, synthesis = [], []
        for channel, number in enumerate((luminance, luminance // 2, luminance // 2)):
            atoms, shares = _starting_filters(number)
            placed = functional.pad(atoms[:, None], (0, 0, 0, 0, channel, 2 - channel))
            analysis.append(placed)
            synthesis.append(share * shares[:, None, None, None] * placed)
        self.analysis = nn.Parameter(torch.cat(analysis))
        self.synthesis = nn.Parameter(torch.cat(synthesis))
        self.slope = nn.Parameter(torch.full((2 * luminance, 1, 1), _GATE_SLOPE))
        self.reader = nn.Conv2d(2 * luminance, width, 1, bias=False)
        self.signed_reader = nn.Conv2d(2 * luminance, width, 1, bias=False)
        self.gates = nn.Conv2d(width, 2 * luminance, 1)
        nn.init.zeros_(self.gates.weight)
        nn.init.constant_(self.gates.bias, _GATE_OFFSET)  # type: ignore[arg-type]

    def analyse(self, image: Tensor, level: Tensor | None) -> Analysis:
        channels = image.shape[1]
        number = len(self.analysis) if channels == 3 else len(self.analysis) // 2
        filters = self.analysis[:number, :channels]
        filters = filters - filters.mean((2, 3), keepdim=True)
        # On 2×2 blocks the strided filters are 3×3 convolutions, which are much faster.
        blocks = functional.pixel_unshuffle(mirrored(image, ((_MARGIN, _MARGIN),) * 2), BLOCK)
        responses = functional.conv2d(channels_last(blocks), functional.pixel_unshuffle(filters, BLOCK))
        # Dividing the image by a map would turn the map's own edges into responses.
        responses = responses if level is None else responses / level
        # These are the largest tensors of a call, so fresh ones are worth avoiding.
        is_in_place = is_plain(responses)
        energies = (responses * responses).add_(1)
        energies = energies.log_() if is_in_place else energies.log()
        # Energies alone cannot tell an edge from its mirror image.
        signed = (energies * -_SIGNED_COMPRESSION).exp_()
        signed = signed.mul_(responses) if is_in_place else signed * responses
        features = functional.conv2d(energies, self.reader.weight[:, :number])
        features.add_(functional.conv2d(signed, self.signed_reader.weight[:, :number]))
        return Analysis(responses, energies, features, level)

    def synthesise(self, analysis: Analysis, features: Tensor, channels: int) -> Tensor:
        """`Gᵀ(g ⊙ Hu)`: what to remove from the image."""
        responses, energies, _, level = analysis
        number = responses.shape[1]
        scores = functional.conv2d(features, self.gates.weight[:number], self.gates.bias[:number])  # type: ignore[index]
        if is_plain(scores, responses):
            gated = scores.addcmul_(self.slope[:number], energies, value=-1).sigmoid_().mul_(responses)
        else:
            gated = torch.addcmul(scores, self.slope[:number], energies, value=-1).sigmoid() * responses
        gated = functional.hardtanh(gated, -_MOST_REMOVED, _MOST_REMOVED, inplace=True)
        gated = gated if level is None else gated * level
        filters = functional.pixel_unshuffle(self.synthesis[:number, :channels], BLOCK)
        removed = functional.pixel_shuffle(functional.conv_transpose2d(gated, filters).contiguous(), BLOCK)
        return _folded(_folded(removed, 2), 3)


class PriorNetwork(nn.Module):
    """One stage's prior, for grey or RGB images in units of the stage's noise level.

    It removes `Gᵀ(g ⊙ Hu)` at full and at half resolution. The gates `g` come from a two-level U-Net, whose last
    features are the memory that the next stage starts from. Nothing is pooled over the image.
    """

    def __init__(self) -> None:
        super().__init__()
        fine, coarse = _WIDTHS
        self.fine_filters = GatedFilters(_FILTERS[0], fine)
        self.coarse_filters = GatedFilters(_FILTERS[1], coarse, _FIRST_COARSE_SHARE)
        self.pixels = nn.Conv2d(3 * _PIXEL_FEATURES * BLOCK**2, fine, 1)
        self.recall = nn.Parameter(torch.full((fine, 1, 1), 0.3))
        self.context = nn.Sequential(nn.Linear(CONTEXT, coarse), nn.SiLU(), nn.Linear(coarse, 2 * fine + coarse))
        self.encoder = GatedBlocks(fine, 1)
        self.down = nn.Conv2d(fine, coarse, BLOCK, stride=BLOCK)
        self.bottom = GatedBlocks(coarse, 2)
        self.up = nn.ConvTranspose2d(coarse, fine, BLOCK, stride=BLOCK)
        self.decoder = GatedBlocks(fine, 1)

    def add_later_parts(self, traits: int) -> None:
        fine, coarse = _WIDTHS
        self.traits = silent(nn.Linear(traits, coarse, bias=False))
        self.hints = silent(nn.Conv2d((3 + 1) * BLOCK**2, fine, 1, bias=False))

    def forward(
        self, image: Tensor, correction: Tensor, coverage: Tensor, memory: Tensor, context: Tensor, hints: Hints
    ) -> tuple[Tensor, Tensor]:
        """What to remove from `image`, and the next memory. Without gradients, a large image goes in pieces."""
        if not is_plain(image, memory, context, *self.parameters()) or image.shape[2:].numel() <= _PIECE**2:
            return self._whole(image, correction, coverage, memory, context, hints)
        removed, next_memory = torch.empty_like(image), torch.empty_like(memory)
        for spans in itertools.product(*map(_pieces, image.shape[2:])):
            wide, kept, inner = ((slice(None), slice(None), *part) for part in zip(*spans, strict=True))
            maps = image[wide], correction[wide], coverage[wide], memory[_halved(wide)]
            piece, recalled = self._whole(*maps, context, hints.mapped(itemgetter(wide)))
            removed[kept] = piece[inner]
            next_memory[_halved(kept)] = recalled[_halved(inner)]
        return removed, next_memory

    def _hinted(self, hints: Hints) -> Tensor | float:
        """The features for the seams, which come first, and for the noise in each channel."""
        # Distributed training waits for a gradient to every parameter.
        features: Tensor | float = 0.0 if is_plain(self.hints.weight) else 0 * self.hints.weight.sum()
        noise = hints.noise if hints.noise is None or hints.noise.shape[1] == 1 else to_opponent(hints.noise) / 3**0.5
        for first, values in ((0, None if hints.seams is None else hints.seams[:, :1]), (BLOCK**2, noise)):
            if values is not None:
                blocks = channels_last(functional.pixel_unshuffle(values, BLOCK))
                features = features + functional.conv2d(blocks, self.hints.weight[:, first : first + blocks.shape[1]])
        return features

    def _whole(
        self, image: Tensor, correction: Tensor, coverage: Tensor, memory: Tensor, context: Tensor, hints: Hints
    ) -> tuple[Tensor, Tensor]:
        channels, height, width = image.shape[1:]
        if channels == 3:
            image, correction, coverage = to_opponent(image), to_opponent(correction), to_opponent(coverage) / 3**0.5
        padded_height, padded_width = _padded_shape(image)
        margins = ((0, padded_height - height), (0, padded_width - width))
        if (padded_height, padded_width) != (height, width):
            image, correction, coverage = (mirrored(x, margins) for x in (image, correction, coverage))
            hints = hints.mapped(lambda x: mirrored(x, margins))

        level = hints.level
        halved, quartered = (None if level is None else functional.avg_pool2d(level, n) for n in (BLOCK, STRIDE))
        fine = self.fine_filters.analyse(image, halved)
        # The factor keeps white noise at level one.
        coarse = self.coarse_filters.analyse(BLOCK * functional.avg_pool2d(image, BLOCK), quartered)
        detail = image - box_mean(image, _TREND_SIDE)
        if level is not None:
            detail, correction = detail / level, correction / level
        pixels = torch.stack([_compressed(detail), _compressed(correction), coverage], 2).flatten(1, 2)
        pixels = channels_last(functional.pixel_unshuffle(pixels, BLOCK))
        pixel_features = functional.conv2d(pixels, self.pixels.weight[:, : pixels.shape[1]], self.pixels.bias)
        pixel_features += self._hinted(hints)
        reader, activation, writer = self.context
        biases = writer(activation(reader(context[:, :CONTEXT]) + self.traits(context[:, CONTEXT:])))
        first, second, third = biases[:, :, None, None].split([*_WIDTHS, _WIDTHS[0]], 1)

        upper = self.encoder(torch.addcmul(fine.features, self.recall, memory).add_(pixel_features).add_(first))
        lower = self.bottom(self.down(upper).add_(coarse.features).add_(second))
        upper = self.decoder(self.up(lower).add_(upper).add_(third))

        removed = self.fine_filters.synthesise(fine, upper, channels)
        broad = self.coarse_filters.synthesise(coarse, lower, channels)
        removed = removed + functional.interpolate(broad, scale_factor=BLOCK, mode="bilinear")
        removed = removed[:, :, :height, :width]
        # Bounded, so that no number of stages can make it grow.
        memory = upper * (1 + (upper * upper).mean(1, keepdim=True) / 4).rsqrt()
        return from_opponent(removed) if channels == 3 else removed, memory
