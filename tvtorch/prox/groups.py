"""Images as matrices of overlapping patches: one of all of them, or one for each group of similar ones."""

import torch
from torch import Tensor
from torch.nn.functional import fold, pad, unfold

# Similar patches are sought this many pixels up, down and to either side.
_REACH = 10
MOST_SIMILAR = (2 * _REACH + 1) ** 2


def _starts(length: int, size: int, stride: int, like: Tensor) -> Tensor:
    """Every `stride` pixels, and flush with the far border."""
    return torch.arange(0, length - size + stride, stride, device=like.device).clamp(max=length - size)


def _window(starts: Tensor, places: int) -> Tensor:
    """The places around each start. At a border the window moves inwards."""
    width = min(2 * _REACH + 1, places)
    return (starts - _REACH).clamp(0, places - width)[:, None] + torch.arange(width, device=starts.device)


class Groups:
    """The patches of side `size` every `stride` pixels of images like `guide`.

    With `similar`, each of them heads a matrix of that many patches nearby that resemble it most in `guide`.
    """

    def __init__(self, guide: Tensor, size: int, stride: int, similar: int | None, coupled: bool) -> None:
        self.size = size
        self.channels = guide.shape[1] if coupled else 1
        self.shape = tuple(max(n, size) for n in guide.shape[2:])
        rows, columns = (_starts(n, size, stride, guide) for n in self.shape)
        down, across = (n - size + 1 for n in self.shape)
        heads = (rows[:, None] * across + columns).flatten()
        patches = self._patches(guide.detach())
        if similar is None:
            self.members = heads.expand(len(patches), 1, -1)
        else:
            nearby = _window(rows, down)[:, None, :, None] * across + _window(columns, across)[:, None]
            self.members = self._most_similar(patches, heads, nearby.flatten(0, 1), similar)
        self.coverage = self._summed(patches.new_ones(*self.members.shape, patches.shape[2]))

    @staticmethod
    def _most_similar(patches: Tensor, heads: Tensor, nearby: Tensor, count: int) -> Tensor:
        own = patches[:, heads, None]
        # A row of the window at a time, to bound the memory.
        distances = torch.cat([(patches[:, row] - own).square().sum(3) for row in nearby.unbind(1)], 2)
        candidates = nearby.flatten(1)
        # The heads cover the image, so they must be members even where all patches are alike.
        distances = torch.where(candidates == heads[:, None], -1, distances.nan_to_num())
        best = distances.topk(min(count, candidates.shape[1]), largest=False).indices
        return candidates.expand(len(patches), -1, -1).gather(2, best)

    def _patches(self, x: Tensor) -> Tensor:
        """All patches, as (images, places, values)."""
        x = pad(x, (0, self.shape[1] - x.shape[3], 0, self.shape[0] - x.shape[2]))
        return unfold(x.reshape(-1, self.channels, *self.shape), self.size).mT.contiguous()

    def _index(self, values: int) -> Tensor:
        return self.members.flatten(1)[..., None].expand(-1, -1, values)

    def _summed(self, patches: Tensor) -> Tensor:
        places = (self.shape[0] - self.size + 1) * (self.shape[1] - self.size + 1)
        values = patches.shape[3]
        sums = patches.new_zeros(len(patches), places, values).scatter_add(
            1, self._index(values), patches.flatten(1, 2)
        )
        return fold(sums.mT, self.shape, self.size)

    @property
    def overlap(self) -> float:
        """In how many of the matrices' patches a pixel lies, on average."""
        return self.members[0].numel() * self.size**2 / (self.shape[0] * self.shape[1])

    def matrix(self, x: Tensor) -> Tensor:
        """(B, C, H, W) to (B, C, groups, size², patches), or to (B, 1, groups, C·size², patches) if coupled."""
        patches = self._patches(x)
        chosen = patches.gather(1, self._index(patches.shape[2]))
        return chosen.reshape(len(x), -1, *self.members.shape[1:], patches.shape[2]).mT

    def image(self, matrix: Tensor, like: Tensor) -> Tensor:
        """The mean of the patches at each pixel."""
        mean = self._summed(matrix.mT.flatten(0, 1)) / self.coverage
        return mean.reshape(*like.shape[:2], *self.shape)[..., : like.shape[2], : like.shape[3]]
