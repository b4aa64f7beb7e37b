"""Reads training and validation data, in whatever form it comes, as checked pairs of inputs and targets."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from types import MappingProxyType
from typing import Any, NamedTuple, cast

import torch
from torch import Tensor
from torch.utils.data import DataLoader, Dataset, IterableDataset, default_collate

from ..operators.base import Operator

Data = Tensor | tuple[Tensor, Tensor] | Mapping[str, Tensor] | Iterable[object]
Degradation = Callable[[Tensor], Tensor]

# The keys under which a dict may hold each part. Alone, either kind is the first.
_INPUT_KEYS = ("input", "inputs", "noisy", "image", "images")
_TARGET_KEYS = ("target", "targets", "clean")


class Pair(NamedTuple):
    inputs: Any
    targets: Any
    # The keywords of the model for just these samples.
    arguments: Mapping[str, object] = MappingProxyType({})


class _Chosen(NamedTuple):
    parts: tuple
    arguments: Mapping[str, object]


class _Items(list[object]):
    """A dataset's items, not yet stacked, since they may differ in size."""


def _operator_in(item: object) -> Operator | None:
    values = item.values() if isinstance(item, Mapping) else item if isinstance(item, tuple | list) else ()
    return next((value for value in values if isinstance(value, Operator)), None)


def _of_samples(value: object, chosen: Tensor, total: int, rank: int) -> object:
    """A keyword of the model for some samples. Whatever has a batch axis as long as the data is cut like it."""
    if isinstance(value, Operator):
        cut = value.copied()
        for name, part in [*vars(value).items(), *value.named_children()]:
            if isinstance(part, Operator) or (isinstance(part, Tensor) and part.ndim >= rank):
                setattr(cut, name, _of_samples(part, chosen, total, rank))
        return cut
    is_batched = isinstance(value, Tensor) and value.ndim in (1, rank, rank + 1) and len(value) == total > 1
    return value[chosen] if isinstance(value, Tensor) and is_batched else value


def _parts(item: object) -> tuple:
    """The pictures of one item or batch, and perhaps their targets."""
    if isinstance(item, Mapping):
        found = [next((item[key] for key in keys if key in item), None) for keys in (_INPUT_KEYS, _TARGET_KEYS)]
        if all(part is None for part in found):
            raise ValueError(f"a batch has the keys {list(item)}; name them 'input' and 'target', or give a tuple")
        return tuple(part for part in found if part is not None)
    if hasattr(item, "to"):
        return (item,)
    if not isinstance(item, Sequence) or not item or not hasattr(item[0], "to"):
        raise TypeError(
            f"a batch must be a tensor, a pair of tensors, a dict or a list of pictures, got {type(item).__name__}; "
            "turn arrays and images into tensors, for instance with torch.as_tensor"
        )
    return tuple(part for part in item if not isinstance(part, Operator))[:2]


def _stacked_by_size(items: Iterable[Any]) -> list[tuple[Any, ...]]:
    groups = defaultdict(list)
    for parts in map(_parts, items):
        groups[tuple(getattr(part, "shape", None) for part in parts)].append(parts)
    return [tuple(default_collate(group)) for group in groups.values()]


@dataclass
class Batches:
    """Each batch is a list of pairs, with one for each size of picture in it.

    Attributes:
        rank: how many axes a batch of the model's inputs has.
        has_targets: whether the loss needs any.
        arguments: the keywords of the model.
    """

    data: Data
    degradation: Degradation | None
    size: int
    device: torch.device
    rank: int
    has_targets: bool = True
    arguments: Mapping[str, object] | None = None

    def _given(self, item: object) -> dict[str, object]:
        operator = _operator_in(item)
        return {**(self.arguments or {}), **({} if operator is None else {"operator": operator})}

    def _groups(self, batch: object) -> list[_Chosen]:
        if isinstance(batch, _Chosen):
            return [batch]
        if not self._is_list_of_items(batch):
            return [_Chosen(_parts(batch), self._given(batch))]
        items = cast(list, batch)
        # Operators cannot be stacked, so an item that brings one is a batch by itself.
        batches = [[item] for item in items] if any(map(_operator_in, items)) else [items]
        return [_Chosen(parts, self._given(some[0])) for some in batches if some for parts in _stacked_by_size(some)]

    def _raw(self, shuffle: bool) -> Iterator[object]:
        data = self.data
        if isinstance(data, Dataset):
            is_shuffled = shuffle and not isinstance(data, IterableDataset) and len(data) > 0  # type: ignore[arg-type]
            yield from DataLoader(data, self.size, is_shuffled, collate_fn=_Items)
        elif isinstance(data, Tensor | tuple | Mapping):
            parts = _parts(data)
            if len({len(part) for part in parts}) != 1:
                raise ValueError(f"inputs and targets differ in number: {[len(part) for part in parts]}")
            for chosen in (torch.randperm if shuffle else torch.arange)(len(parts[0])).split(self.size):
                given = {
                    name: _of_samples(x, chosen, len(parts[0]), self.rank) for name, x in self._given(data).items()
                }
                yield _Chosen(tuple(part[chosen] for part in parts), given)
        else:
            yield from data

    def _is_list_of_items(self, batch: object) -> bool:
        """A loader gives a pair as a list too, but of tensors that have a batch axis."""
        if isinstance(batch, _Items):
            return True
        if not isinstance(batch, list) or not batch:
            return False
        if all(isinstance(item, Mapping | tuple | list) and not hasattr(item, "to") for item in batch):
            return True
        are_pictures = all(isinstance(item, Tensor) and item.is_floating_point() for item in batch)
        ranks = {item.ndim for item in batch} if are_pictures else set()
        if len(ranks) != 1 or (len(batch) == 2 and self.degradation is None and self.has_targets):
            return False
        return ranks.pop() < self.rank or (len(batch) > 2 and self.degradation is not None)

    def _pair(self, parts: tuple) -> Pair:
        first, *others = (part.to(self.device) if hasattr(part, "to") else part for part in parts)
        second: Any = others[0] if others else None
        if self.degradation is None:
            return Pair(first, second)
        # Beside clean pictures, a dataset may give labels, which are of no use here. Pictures are targets.
        is_picture = isinstance(second, Tensor) and second.ndim == first.ndim and second.dtype == first.dtype
        if is_picture and not torch.equal(first, second):
            return Pair(first, second)
        return Pair(self.degradation(first), first)

    def once(self, shuffle: bool = False) -> Iterator[list[Pair]]:
        is_empty = True
        for batch in self._raw(shuffle):
            groups = [group for group in self._groups(batch) if getattr(group.parts[0], "numel", lambda: 1)()]
            pairs = [self._pair(parts)._replace(arguments=arguments) for parts, arguments in groups]
            if pairs:
                is_empty = False
                yield pairs
        if is_empty:
            raise ValueError("the data holds no pictures, or is an iterator that has run out")

    def endless(self) -> Iterator[list[Pair]]:
        while True:
            yield from self.once(shuffle=True)
