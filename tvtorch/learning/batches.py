"""Turns training and validation data into batches of inputs, targets and the keywords for the model."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple, cast

import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader, Dataset, IterableDataset

from .._utils.tensors import is_continuous
from ..operators.base import Operator
from ..operators.generic import FunctionOperator, as_operator, is_operator_like
from ..operators.per_sample import OfSamples, PerSample, with_tensors
from .samples import Sample, read_batch, stacked_by_kind

Data = Tensor | tuple[Any, ...] | Mapping[str, Any] | Iterable[object]
Degradation = Callable[[Tensor], Any]

# Far above rounding, and far below the difference between two samples' operators.
_MISMATCH = 1e-3


class Pair(NamedTuple):
    inputs: Any
    targets: Any
    # What else describes just these samples, such as `operator` and `sigma`.
    keywords: Mapping[str, Any]

    def spread(self) -> float:
        """The unit of the inputs."""
        return float(self.inputs.detach().nan_to_num().std()) or 1.0 if isinstance(self.inputs, Tensor) else 1.0

    def kept(self) -> "Pair":
        """A copy for later use. A degradation may draw its next mask into the same operator, as deepinv's do."""
        operator = self.keywords.get("operator")
        if not isinstance(operator, nn.Module):
            return self
        return self._replace(keywords={**self.keywords, "operator": with_tensors(operator, Tensor.clone)})


class _Items(list[object]):
    """A dataset's items, not yet stacked, since they may differ in size."""


def _is_transparent(operator: object) -> bool:
    """Whether all that it knows about the samples is in tensors that `with_tensors` reaches."""
    parts = operator.modules() if isinstance(operator, Operator) else [operator]
    return all(type(part).__module__.startswith("tvtorch.") and type(part) is not FunctionOperator for part in parts)


@dataclass
class _TensorDataset:
    """Data that is given as tensors, to be cut into batches. So is each keyword that has an entry for each sample."""

    sample: Sample
    rank: int
    has_measurements: bool

    def __len__(self) -> int:
        return len(self.sample.parts[0])

    def _cut(self, value: Any, chosen: Tensor) -> Any:
        def cut_tensor(x: Tensor, ranks: tuple[int, ...] = (self.rank, self.rank + 1)) -> Tensor:
            return x[chosen] if x.ndim in ranks and len(x) == len(self) else x

        if isinstance(value, PerSample):
            return PerSample([value.operators[index] for index in chosen])
        if isinstance(value, nn.Module):
            return with_tensors(value, cut_tensor)
        return cut_tensor(value, (1, self.rank, self.rank + 1)) if isinstance(value, Tensor) else value

    @cached_property
    def _indivisible(self) -> Operator | None:
        """The operator, if it hides what it has for each sample, as a function does. One sample's adjoint tells."""
        operator = self.sample.keywords.get("operator")
        if not self.has_measurements or not is_operator_like(operator) or _is_transparent(operator):
            return None
        y, last = self.sample.parts[0], torch.tensor([len(self) - 1])
        # Other libraries raise all kinds.
        try:
            whole = as_operator(operator, y, self.rank - 2).prepared_for(y)
            expected = whole.adjoint(y)[last]
        except Exception:
            return None  # it is for the user's own model
        try:
            found = as_operator(self._cut(operator, last), y[last], self.rank - 2).adjoint(y[last])
        except Exception:
            return whole
        is_same = found.shape == expected.shape and not (found - expected).norm() > _MISMATCH * expected.norm()
        return None if is_same else whole

    def batches(self, size: int, shuffle: bool) -> Iterator[Sample]:
        parts, keywords = self.sample
        if len({len(part) for part in parts}) != 1:
            raise ValueError(f"inputs and targets differ in number: {[len(part) for part in parts]}")
        if len(self) <= size:
            yield self.sample
            return
        for chosen in (torch.randperm if shuffle else torch.arange)(len(self), device="cpu").split(size):
            cut = {name: self._cut(value, chosen) for name, value in keywords.items()}
            if self._indivisible is not None:
                cut["operator"] = OfSamples(self._indivisible, chosen, len(self))
            yield Sample(tuple(part[chosen] for part in parts), cut)


@dataclass
class Batches:
    """The training data in batches. A batch is a list of pairs, with one for each size of picture.

    Attributes:
        rank: how many axes a batch of the model's images has.
        has_targets: whether the loss needs any.
        keywords: those for all the data. An item's own take their place.
        is_for_layer: whether the model holds a layer, so that `rank` is known.
    """

    data: Data
    degradation: Degradation | None
    size: int
    device: torch.device
    rank: int
    has_targets: bool = True
    keywords: Mapping[str, object] = field(default_factory=dict)
    is_for_layer: bool = True

    @cached_property
    def _whole(self) -> _TensorDataset:
        parts, keywords = read_batch(self.data)
        keywords = {**self.keywords, **keywords}
        # One picture is one sample, and not a batch of rows. Measurements alone may have any number of axes.
        shows_picture = len(parts) > 1 or "operator" not in keywords or self.degradation is not None
        is_single = all(getattr(part, "ndim", self.rank) <= self.rank - 2 for part in parts)
        is_picture = getattr(parts[-1], "ndim", None) == self.rank - 2 and is_continuous(parts[-1])
        is_paired = "operator" in keywords or len({part.shape for part in parts if is_single}) == 1
        if self.is_for_layer and shows_picture and is_single and is_picture and is_paired:
            parts = tuple(part[None, None] for part in parts)
        sample = Sample(parts, keywords)
        return _TensorDataset(sample, self.rank, has_measurements=not self._is_clean(sample))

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

    def _samples(self, shuffle: bool) -> Iterator[list[Sample]]:
        data = self.data
        if isinstance(data, Tensor | tuple | Mapping):
            yield from ([sample] for sample in self._whole.batches(self.size, shuffle))
            return
        if isinstance(data, Dataset):
            is_shuffled = shuffle and not isinstance(data, IterableDataset) and len(data) > 0  # type: ignore[arg-type]
            data = DataLoader(data, self.size, is_shuffled, collate_fn=_Items)
        for batch in data:
            groups = stacked_by_kind(cast(list, batch)) if self._is_list_of_items(batch) else [read_batch(batch)]
            yield [Sample(parts, {**self.keywords, **keywords}) for parts, keywords in groups]

    def _is_clean(self, sample: Sample) -> bool:
        """Whether it is for the degradation. A second part may be labels, but if it is pictures they are targets."""
        first, second = sample.parts[0], sample.parts[-1]
        if self.degradation is None or not (isinstance(second, Tensor) and is_continuous(second)) or second is first:
            return self.degradation is not None
        if first.shape == second.shape and first.dtype == second.dtype:
            return torch.equal(first, second)
        is_picture = second.ndim == self.rank or (second.ndim == first.ndim and second.dtype == first.dtype)
        return not is_picture

    def _degraded(self, clean: Tensor) -> Pair:
        assert self.degradation is not None
        # It may work in place.
        made = self.degradation(clean.clone() if isinstance(clean, Tensor) else clean)
        if not isinstance(made, Mapping | tuple | list) or hasattr(made, "to"):
            return Pair(made, clean, {})
        parts, keywords = read_batch(made)
        if len(parts) > 1 and not isinstance(made, Mapping):
            raise ValueError(
                "the degradation returned two values, and the second is no operator; return (y, Mask(known)), "
                "or a dict such as {'input': y, 'sigma': 0.1}"
            )
        return Pair(parts[0], parts[1] if len(parts) > 1 else clean, keywords)

    def _pair(self, sample: Sample) -> Pair:
        parts = [part.to(self.device) if hasattr(part, "to") else part for part in sample.parts]
        keywords = {name: x.to(self.device) if type(x) is Tensor else x for name, x in sample.keywords.items()}
        if not self._is_clean(sample):
            return Pair(parts[0], parts[1] if len(parts) > 1 else None, keywords)
        pair = self._degraded(parts[0])
        return pair._replace(keywords={**keywords, **pair.keywords})

    def once(self, shuffle: bool = False) -> Iterator[list[Pair]]:
        is_empty = True
        for samples in self._samples(shuffle):
            samples = [sample for sample in samples if getattr(sample.parts[0], "numel", lambda: 1)()]
            pairs = [self._pair(sample).kept() if len(samples) > 1 else self._pair(sample) for sample in samples]
            if pairs:
                is_empty = False
                yield pairs
        if is_empty:
            raise ValueError("the data holds no pictures, or is an iterator that has run out")

    def endless(self) -> Iterator[list[Pair]]:
        while True:
            yield from self.once(shuffle=True)
