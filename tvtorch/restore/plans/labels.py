"""Enlarges a picture of labels as regions: each new pixel takes the label that wins a vote of the old ones near it."""

import itertools

import torch
from torch import Tensor

from ...io.resizing import nearest
from ..measure.measurement import Measurement
from ..measure.missing import mirrored_into_gaps
from ..options import LABELS
from ..plan import Plan, Result

# Votes fall off as a Gaussian of this width, which rounds off the steps of a border. They count up to this far.
_WIDTH = 0.8
_REACH = 2
# A pixel that is outvoted at its own centre, as on a thin line or a corner, gets this much more say, so many times.
_BOOST = 1.5
_ROUNDS = 5
_PLACES_AT_ONCE = 1 << 16


def _winners(labels: Tensor, say: Tensor, places: Tensor) -> Tensor:
    """For places `(N, 2)` among the pixels of a plane, the index of a pixel whose label wins there."""
    offsets = torch.tensor(list(itertools.product(range(-_REACH, _REACH + 1), repeat=2)), device="cpu")
    last = offsets.new_tensor(labels.shape) - 1
    winners = []
    for some in places.split(_PLACES_AT_ONCE):
        voters = some.round().long()[:, None] + offsets
        distances = (voters - some[:, None]).square().sum(2)
        rows, columns = voters.clamp(min=0).minimum(last).unbind(2)
        votes = torch.exp(-distances / (2 * _WIDTH**2)) * say[rows, columns]
        names = labels[rows, columns]
        totals = ((names[:, :, None] == names[:, None]) * votes[:, None]).sum(2)
        winners.append((rows * labels.shape[1] + columns).gather(1, totals.argmax(1, keepdim=True))[:, 0])
    return torch.cat(winners)


def _enlarged(page: Tensor, size: list[int]) -> Tensor:
    values = mirrored_into_gaps(page.cpu())[0].flatten(1)
    labels = torch.zeros_like(values[0], dtype=torch.long)
    for channel in values:
        labels = (labels * len(channel) + channel.unique(return_inverse=True)[1]).unique(return_inverse=True)[1]
    labels = labels.view(page.shape[2:])
    largest, least = (sign * torch.max_pool2d(sign * labels[None, None].double(), 3, 1, 1) for sign in (1, -1))
    is_border = largest != least

    say = torch.ones_like(labels, dtype=torch.float32)
    centres = is_border[0, 0].nonzero()
    for _ in range(_ROUNDS):
        rows, columns = centres.T
        is_outvoted = labels.flatten()[_winners(labels, say, centres.float())] != labels[rows, columns]
        say[rows[is_outvoted], columns[is_outvoted]] *= _BOOST

    indices = torch.arange(labels.numel(), dtype=torch.float64, device="cpu").view(is_border.shape)
    sources = nearest(indices, size)[0, 0].long()
    places = nearest(is_border, size)[0, 0].nonzero()
    scales = places.new_tensor(labels.shape) / places.new_tensor(size)
    sources[tuple(places.T)] = _winners(labels, say, (places + 0.5) * scales - 0.5)
    return values[:, sources][None].to(page.device)


def labels_plan(measured: Measurement) -> Plan:
    options = measured.options
    return Plan(lambda page: Result(_enlarged(page, options.enlarged(page.shape[2:]))), model=LABELS)
