"""Finds the few numbers of a model by trying them."""

import itertools
import math
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence, Sized
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from .._utils.parameters import REAL, Slot
from .batches import Batches, Data, Degradation, Pair
from .choices import owners, with_choices
from .objective import Loss, Objective, fresh_seed
from .rates import is_in_data_units, learned_slots
from .search import Point, Search

# A number may move by this factor either way. One between two ends comes this much closer to either.
_REACH = math.log(1e6)
_REACH_BETWEEN_ENDS = math.log(1e3)
# Up to this many entries, as one for each colour, are searched one by one. More get one common factor.
_MOST_ENTRIES = 4
_MOST_NUMBERS = 12
# Data of unknown length may have no end.
_MOST_BATCHES = 100


class Trial(NamedTuple):
    """The `values` of the parameters and choices in one call, by name, and the `loss` that they gave."""

    values: dict[str, Any]
    loss: float


@dataclass
class Tuning:
    """What `tune` found.

    Attributes:
        model: a copy of the model, with the best values and choices.
        values: those, by name. A parameter with several entries is a tensor.
        loss: its loss.
        trials: all that was tried, in order. `plot.trials` draws them.
        choices: the names in `values` that were choices.
    """

    model: nn.Module
    values: dict[str, Any]
    loss: float
    trials: list[Trial] = field(repr=False)
    choices: tuple[str, ...] = field(default=(), repr=False)


class _Number(NamedTuple):
    """One axis of the search: a learned parameter, or one `entry` of it. One unit moves its shift by `unit`."""

    name: str
    slot: Slot
    entry: int | None
    unit: float

    def bounds(self, ends: Sequence[float] | None) -> tuple[float, float]:
        valid = self.slot.declaration.range
        reach = _REACH if valid.high == math.inf else _REACH_BETWEEN_ENDS
        if ends is None:
            return -reach, reach
        if len(ends) != 2 or not valid.low <= ends[0] < ends[1] <= valid.high:
            raise ValueError(f"ranges gives {self.name} {ends!r}; it needs (low, high) within {valid}")
        now = self.slot.value().detach().double().cpu().flatten()
        now = now if self.entry is None else now[self.entry : self.entry + 1]
        lows, highs = (valid.shift_between(now, torch.full_like(now, end)) / self.unit for end in ends)
        low, high = float(lows.max()), float(highs.min())
        # An end of the valid range itself is infinitely far away.
        return low if low > -math.inf else min(high, 0) - reach, high if high < math.inf else max(low, 0) + reach


def _is_searchable(slot: Slot) -> bool:
    return slot.declaration.range != REAL or (slot.name != "patch_logits" and slot.shift.numel() <= _MOST_ENTRIES)


def _numbers(model: nn.Module, chosen: Iterable[str], spread: float) -> list[_Number]:
    fixed = {f"{path}.{key.rpartition('.')[2]}".lstrip(".") for key in chosen for path in owners(model, key)}
    numbers = []
    for name, slot in learned_slots(model):
        if _is_searchable(slot) and name not in fixed:
            size = slot.shift.numel()
            entries: Iterable[int | None] = range(size) if 1 < size <= _MOST_ENTRIES else [None]
            numbers += [_Number(name, slot, entry, spread if is_in_data_units(slot) else 1.0) for entry in entries]
    if len(numbers) > _MOST_NUMBERS:
        raise ValueError(f"tune searches up to {_MOST_NUMBERS} numbers, and learn= names {len(numbers)}; use fit")
    return numbers


def _all_choices(model: nn.Module, choices: Mapping[str, Iterable[Any]]) -> dict[str, list[Any]]:
    """The user's, and the patch sizes of a layer that was to learn its own."""
    found = {}
    for name, slot in learned_slots(model):
        if slot.name == "patch_logits" and not any(key.endswith("patch_size") for key in choices):
            found[name.removesuffix("patch_logits") + "patch_size"] = list(slot.owner.patch_sizes)  # type: ignore[arg-type]
    for name, values in choices.items():
        if isinstance(values, str) or not isinstance(values, Iterable) or not (listed := list(values)):
            raise ValueError(f"choices needs a list of values for {name!r}, got {values!r}")
        found[name] = listed
    return found


def _warn_of_the_rest(model: nn.Module) -> None:
    covered = {id(x.shift) for _, x in learned_slots(model) if _is_searchable(x) or x.name == "patch_logits"}
    rest = [name for name, value in model.named_parameters() if value.requires_grad and id(value) not in covered]
    if rest:
        names = ", ".join(name.removesuffix("_shift") for name in rest[:3]) + (" and more" if len(rest) > 3 else "")
        warnings.warn(
            f"tune leaves {names} as they are, since they are not a layer's few numbers; fit learns them", stacklevel=3
        )


def _all_pairs(batches: Batches) -> list[Pair]:
    """The data, degraded once and for all."""
    stream = batches.once()
    limit = None if isinstance(batches.data, Sized) else _MOST_BATCHES
    with torch.no_grad():
        pairs = [pair.kept() for batch in itertools.islice(stream, limit) for pair in batch]
        if next(stream, None) is not None:
            warnings.warn(f"tune takes only the first {limit} batches of data whose length is unknown", stacklevel=3)
    return pairs


class _Variant:
    """The model under one set of choices, and the search for its numbers."""

    def __init__(
        self,
        model: nn.Module,
        chosen: dict[str, Any],
        ranges: Mapping[str, Sequence[float]],
        spread: float,
        measure: Callable[["_Variant"], float],
    ) -> None:
        self.model = with_choices(model, chosen)
        self.chosen = chosen
        self.numbers = _numbers(self.model, chosen, spread)
        self.starts = {number.name: number.slot.shift.detach().clone() for number in self.numbers}

        def loss_at(point: Point) -> float:
            self.go_to(point)
            return measure(self)

        self.search = Search(loss_at, [number.bounds(ranges.get(number.name)) for number in self.numbers])

    @torch.no_grad()
    def go_to(self, point: Point) -> None:
        for number, position in zip(self.numbers, point, strict=True):
            where = slice(None) if number.entry is None else number.entry
            number.slot.shift.view(-1)[where] = self.starts[number.name].view(-1)[where] + number.unit * position

    def values(self) -> dict[str, Any]:
        found = {number.name: number.slot.value().detach() for number in self.numbers}
        return {name: value.item() if value.numel() == 1 else value for name, value in found.items()} | self.chosen

    @property
    def lowest(self) -> float:
        return min(self.search.seen.values(), default=math.inf)

    def run(self, after: "_Variant | None") -> None:
        """Search, from the best numbers of an earlier variant if there is one."""
        known = {} if after is None else dict(zip((n[::2] for n in after.numbers), after.search.best, strict=True))
        self.search.run([known.get(number[::2], 0.0) for number in self.numbers], is_warm=after is not None)

    def doubts(self) -> list[str]:
        names = sorted({number.name for number in self.numbers})
        if self.search.is_flat:
            return [f"the loss is the same for every {' and '.join(names)}; check the data, and the model's output"]
        return [
            f"{self.numbers[index].name} is best at the {'upper' if end == self.search.bounds[index][1] else 'lower'} "
            "end of its range, so a better value may lie beyond; widen it with ranges=, or check the targets"
            for index, end in self.search.ends_reached().items()
        ]


def tune(
    model: nn.Module,
    data: Data,
    degradation: Degradation | None = None,
    *,
    choices: Mapping[str, Iterable[Any]] | None = None,
    ranges: Mapping[str, Sequence[float]] | None = None,
    loss: str | Loss = "mse",
    sigma: Tensor | float | None = None,
    arguments: Mapping[str, Any] | None = None,
    batch_size: int = 8,
    progress: bool = True,
) -> Tuning:
    """Find the best values of the parameters that `learn=` names, and the best of some `choices`, without gradients.

    For a few numbers this is faster and surer than `fit`, and it works where their gradients are zero or misleading.
    A coarse scan finds the valley, and a trust-region search its bottom. Weights move on a log scale, and exponents and
    shares on a logit scale. Every trial restores all the data, with the same noise, so a few crops are enough.

    `model` stays as it is: use the result's `model`. Ctrl-C ends the search, which then returns its best so far, with a
    warning. It also warns if the best value lies at the end of its range.

    Args:
        model: a layer, or any module that holds layers. A parameter with more than four entries, such as a map, gets
            one common factor. Filters and networks stay as they are.
        data: as for `fit`, like `degradation`, `loss`, `sigma` and `arguments`.
        choices: for options of the layers, such as `patch_size`, `norm` or `iterations`, the values to try. Each
            combination gets a search of its own. In a network, `"2.norm"` means that of the layer at path `2`.
        ranges: `(low, high)` for some parameters. By default each may move by a factor of a million.
        batch_size: images per call, unless `data` is a loader.
        progress: whether to show a progress bar.

    Examples:
        >>> clean = torch.rand(4, 1, 4, 4).repeat_interleave(6, 2).repeat_interleave(6, 3)
        >>> noisy = clean + 0.1 * torch.randn_like(clean)
        >>> norms = {"norm": ["isotropic", "anisotropic"]}
        >>> found = tune(TV(5.0, learn=True, iterations=30), (noisy, clean), choices=norms, progress=False)
        >>> found.values["norm"], 0.05 < found.values["weight"] < 0.2
        ('anisotropic', True)
    """
    from tqdm import tqdm

    options = _all_choices(model, choices or {})
    if not options and not _numbers(model, (), 1.0):
        raise ValueError("the model has no numbers to search; build the layer with learn=True, or pass choices=")
    objective = Objective.of(model, data, degradation, loss, sigma, arguments, batch_size)
    pairs = _all_pairs(objective.batches)
    seed = fresh_seed()
    trials: list[Trial] = []

    def measure(variant: _Variant) -> float:
        # Far from the best values, solvers have much to complain of.
        with objective.repeatable(variant.model, seed), torch.no_grad(), warnings.catch_warnings(action="ignore"):
            value = objective(variant.model, pairs).item()
        trials.append(Trial(variant.values(), value if math.isfinite(value) else math.inf))
        bar.set_postfix(best=f"{min(trial.loss for trial in trials):.4g}", refresh=False)
        bar.update()
        return trials[-1].loss

    # All are built first, so that a wrong choice is refused before the work.
    combinations = [dict(zip(options, values, strict=True)) for values in itertools.product(*options.values())]
    variants = [_Variant(model, chosen, ranges or {}, pairs[0].spread(), measure) for chosen in combinations]
    for name in set(ranges or {}) - {number.name for variant in variants for number in variant.numbers}:
        raise ValueError(
            f"ranges names {name!r}, which is not searched; learn= names {list(dict(learned_slots(model)))}"
        )
    _warn_of_the_rest(model)

    doubts = None
    with tqdm(unit=" trials", disable=not progress) as bar:
        try:
            for index, variant in enumerate(variants):
                variant.run(after=min(variants[:index], key=lambda earlier: earlier.lowest, default=None))
        except KeyboardInterrupt:
            if not trials:
                raise
            doubts = [f"it was interrupted, and returns the best of its first {len(trials)} trials"]
    best = min(variants, key=lambda variant: variant.lowest)
    if best.lowest == math.inf:
        raise FloatingPointError("the loss is not finite for any values; check the data for NaN")
    best.go_to(best.search.best)
    for doubt in doubts or best.doubts():
        warnings.warn(f"tune: {doubt}", stacklevel=2)
    return Tuning(best.model, best.values(), best.search.loss(best.search.best), trials, tuple(options))
