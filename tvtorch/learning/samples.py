"""Reads one item or batch, in whatever form it comes, as pictures and the keywords that go with them."""

from collections.abc import Mapping, Sequence
from os import PathLike
from typing import Any, NamedTuple

from torch import Tensor
from torch.utils.data import default_collate

from .._utils.tensors import is_continuous
from ..operators.base import Operator
from ..operators.generic import as_operator, is_operator_like
from ..operators.per_sample import PerSample, stacked

# The keys under which a dict may hold each part. Alone, either kind is the first.
_INPUT_KEYS = ("input", "inputs", "noisy", "image", "images")
_TARGET_KEYS = ("target", "targets", "clean")
# deepinv's word.
_SYNONYMS = {"physics": "operator"}


class Sample(NamedTuple):
    """An item or a batch."""

    # The pictures, and perhaps their targets.
    parts: tuple
    # All else that came with them, such as `operator` and `sigma`.
    keywords: dict[str, Any]


def _is_text(value: object) -> bool:
    """Such as the name of a file, which says nothing about a measurement."""
    values = value if isinstance(value, list | tuple) else [value]
    return all(isinstance(one, str | PathLike) for one in values)


def _is_label(value: object) -> bool:
    is_index = isinstance(value, Tensor) and value.ndim <= 1 and not is_continuous(value)
    return is_index or isinstance(value, int) or _is_text(value)


def _keywords(entries: Mapping[str, object]) -> dict[str, Any]:
    return {_SYNONYMS.get(key, key): x for key, x in entries.items() if x is not None and not _is_text(x)}


def _from_dict(item: Mapping[str, object]) -> Sample:
    keys = [next((key for key in names if key in item), None) for names in (_INPUT_KEYS, _TARGET_KEYS)]
    if keys == [None, None]:
        raise ValueError(f"a batch has the keys {list(item)}; name them 'input' and 'target', or give a tuple")
    others = {key: value for key, value in item.items() if key not in keys}
    return Sample(tuple(item[key] for key in keys if key is not None), _keywords(others))


def _from_tuple(item: Sequence[Any]) -> Sample:
    parts = [item[0]]
    keywords: dict[str, Any] = {}
    for index, entry in enumerate(item[1:], 1):
        if is_operator_like(entry) and "operator" not in keywords:
            keywords["operator"] = entry
        elif isinstance(entry, Mapping) and (len(parts) > 1 or keywords):
            keywords |= _keywords(entry)
        elif len(parts) == 1 and not is_operator_like(entry):
            parts.append(entry)
        elif entry is not None and not _is_label(entry):
            raise ValueError(
                f"nothing says what entry {index} of a batch is, a {type(entry).__name__}; name it in a dict, "
                "as {'input': y, 'target': x, 'mask': known} or with 'sigma' or 'operator'"
            )
    return Sample(tuple(parts), keywords)


def read(item: object) -> Sample:
    if isinstance(item, Sample):
        return item
    if isinstance(item, Mapping):
        return _from_dict(item)
    if hasattr(item, "to"):
        return Sample((item,), {})
    if not isinstance(item, Sequence) or not item or not hasattr(item[0], "to"):
        raise TypeError(
            f"a batch must be a tensor, a pair of tensors, a dict or a list of pictures, got {type(item).__name__}; "
            "turn arrays and images into tensors, for instance with torch.as_tensor"
        )
    return _from_tuple(item)


def read_batch(batch: object) -> Sample:
    """Maps `(B, H, W)` get their channel axis, or they would be taken for one map with a plane for each channel."""
    parts, keywords = read(batch)
    pictures = parts[0]

    def batched(value: object) -> object:
        if not (isinstance(value, Tensor) and isinstance(pictures, Tensor)):
            return value
        lacks_channels = value.ndim == pictures.ndim - 1 > 2 and len(value) == len(pictures)
        return value[:, None] if lacks_channels else value

    keywords = {name: batched(value) for name, value in keywords.items()}
    operator = keywords.get("operator")
    if isinstance(operator, PerSample):
        keywords["operator"] = stacked(operator.operators, pictures.ndim)
    return Sample(parts, keywords)


def _joined(values: Sequence[Any], pictures: Sequence[Any]) -> Any:
    first = values[0]
    if is_operator_like(first):
        if all(value is first for value in values):
            return first
        operators: list[Operator] = [as_operator(value, y[None]) for value, y in zip(values, pictures, strict=True)]
        return stacked(operators, pictures[0].ndim + 1)
    if isinstance(first, Mapping):
        return {key: _joined([value[key] for value in values], pictures) for key in first}
    if type(first) in (tuple, list):
        return type(first)(_joined(column, pictures) for column in zip(*values, strict=True))
    return None if first is None else default_collate(list(values))


def _first_tensor(item: object) -> Tensor | None:
    if isinstance(item, Mapping):
        entries = [item[key] for key in _INPUT_KEYS if key in item] + list(item.values())
    else:
        entries = list(item) if isinstance(item, tuple | list) else [item]
    return next((entry for entry in entries if isinstance(entry, Tensor)), None)


def collate(items: Sequence[Any]) -> Any:
    """A `collate_fn` for a `DataLoader` whose items hold operators. The rest is batched as torch does it.

    The items' operators become one `Operator`, which gives each sample its own. Masks, kernels of any sizes, coil maps
    and products of these are stacked, so the batch runs as fast as under one shared operator. Any others, such as
    another library's, are applied in turn. An operator that all items share stays as it is.

    Examples:
        >>> from torch.utils.data import DataLoader
        >>> masks = [operators.Mask(torch.rand(8, 8) > 0.5) for _ in range(4)]
        >>> items = [(mask(torch.rand(1, 8, 8)), mask) for mask in masks]
        >>> y, mask = next(iter(DataLoader(items, 4, collate_fn=collate)))
        >>> mask, TV()(y, mask).shape
        (Mask(<(4, 1, 8, 8)>), torch.Size([4, 1, 8, 8]))
    """
    return _joined(items, [_first_tensor(item) for item in items])


def _kind(value: object) -> object:
    """What items must share to be stacked. Another library's operator reaches the model as it is, so it stays alone."""
    if is_operator_like(value):
        return type(value) if isinstance(value, Operator) else id(value)
    return getattr(value, "shape", None)


def _stacked(group: list[Sample]) -> Sample:
    pictures = [sample.parts[0] for sample in group]

    def in_its_rank(value: object) -> object:
        """A sample's keyword with the axes that make it broadcast in the batch as it did alone."""
        is_map = isinstance(value, Tensor) and value.ndim > 0 and not is_operator_like(value)
        return value[(None,) * (pictures[0].ndim - value.ndim)] if is_map else value  # type: ignore[index, attr-defined]

    keywords = [{name: in_its_rank(value) for name, value in sample.keywords.items()} for sample in group]
    return Sample(_joined([sample.parts for sample in group], pictures), _joined(keywords, pictures))


def stacked_by_kind(items: Sequence[object]) -> list[Sample]:
    """One batch for each size of picture, and each set of keywords, among some items."""
    groups: dict[object, list[Sample]] = {}
    for sample in map(read, items):
        kinds = frozenset((name, _kind(value)) for name, value in sample.keywords.items())
        groups.setdefault((*map(_kind, sample.parts), kinds), []).append(sample)
    return [_stacked(group) for group in groups.values()]
