"""Finds the few numbers of a model by trying them."""

import itertools
import math
import re
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence, Sized
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from .._utils.parameters import REAL, Slot
from ..modeling.choices import as_text
from .batches import Batches, Data, Degradation, Pair
from .choices import owners, with_choices
from .objective import Loss, Objective, fresh_seed
from .rates import is_in_data_units, learned_slots
from .record import Trial, Tuning
from .search import Point, Search

# A number may move by this factor either way. One between two ends comes this much closer to either.
_REACH = math.log(1e6)
_REACH_BETWEEN_ENDS = math.log(1e3)
# Up to this many entries, as one for each colour, are searched one by one. More get one common factor.
_MOST_ENTRIES = 4
_MOST_NUMBERS = 12
# Data of unknown length may have no end.
_MOST_BATCHES = 100
# Sums of the same data agree this well, on any device.
_SAME_DATA = 1e-5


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
        found[name] = [value.item() if isinstance(value, np.generic) else value for value in listed]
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


def _fingerprint(model: nn.Module, loss: str | Loss, pairs: list[Pair]) -> tuple[str, list[float]]:
    """A digest of all that a trial's score depends on, besides its place."""
    given = [x for pair in pairs for x in (pair.inputs, pair.targets, *pair.keywords.values())]
    numbers = [torch.as_tensor(x) for x in (*given, *model.state_dict().values()) if isinstance(x, Tensor | float)]
    sums = [float(x.detach().cpu().to(torch.cdouble).abs().nan_to_num().sum()) for x in numbers]
    return re.sub(r"0x\w+", "", f"{model!r} {as_text(loss)}"), sums


def _earlier_trials(earlier: Tuning | None, fingerprint: tuple[str, list[float]]) -> dict[str | None, Trial]:
    if earlier is None:
        return {}
    (text, sums), (then, sums_then) = fingerprint, earlier.fingerprint or ("", [])
    is_close = all(math.isclose(a, b, rel_tol=_SAME_DATA) for a, b in zip(sums, sums_then, strict=False))
    if text != then or len(sums) != len(sums_then) or not is_close:
        raise ValueError(
            "resume= holds the trials of another model, loss or data; pass those of the first call, with the model as "
            "it was then. If the degradation does not draw its noise from torch, apply it once and pass the pairs"
        )
    return {trial.place: trial for trial in earlier.trials}


class _Candidate:
    """The model under one set of choices, and the search for its numbers."""

    def __init__(
        self,
        model: nn.Module,
        chosen: dict[str, Any],
        ranges: Mapping[str, Sequence[float]],
        spread: float,
        measure: Callable[["_Candidate", str], float],
    ) -> None:
        self.model = with_choices(model, chosen)
        self.chosen = chosen
        self.text = repr(sorted((name, as_text(value)) for name, value in chosen.items()))
        # How many earlier variants have the same text, as two lambdas do.
        self.namesakes = 0
        self.numbers = _numbers(self.model, chosen, spread)
        self.starts = {number.name: number.slot.shift.detach().clone() for number in self.numbers}

        def loss_at(point: Point) -> float:
            self.go_to(point)
            return measure(self, self.place(point))

        self.search = Search(loss_at, [number.bounds(ranges.get(number.name)) for number in self.numbers])

    def place(self, point: Point) -> str:
        return f"{self.text} {self.namesakes} {point}"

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

    def run(self, after: "_Candidate | None") -> None:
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
    validation: Data | None = None,
    resume: Tuning | None = None,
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
        validation: data like `data`, with targets. Each trial also gets its mean PSNR there, which steers nothing.
        resume: an earlier result for the same model and data, perhaps interrupted or loaded. Its trials are not
            repeated. `choices` and `ranges` may have grown since.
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
    seed = fresh_seed() if resume is None or resume.seed is None else resume.seed
    # Another seed than the trials', or Stein's probe would be the very noise in the data.
    with objective.repeatable(nn.Identity(), seed + 1):
        pairs = _all_pairs(objective.batches)
        held_out = (
            [] if validation is None else _all_pairs(replace(objective.batches, data=validation, has_targets=True))
        )
    fingerprint = _fingerprint(model, loss, pairs + held_out)
    known = _earlier_trials(resume, fingerprint)
    trials = list(known.values())

    def measure(variant: _Candidate, place: str) -> float:
        if place in known:
            return known[place].loss
        # Far from the best values, solvers have much to complain of.
        with objective.repeatable(variant.model, seed), torch.no_grad(), warnings.catch_warnings(action="ignore"):
            value = objective(variant.model, pairs).item()
            trial = Trial(variant.values(), value if math.isfinite(value) else math.inf)
            trial.validation = objective.mean_psnr(variant.model, held_out) if held_out else None
        trial.place, known[place] = place, trial
        trials.append(trial)
        bar.set_postfix(best=f"{min(trial.loss for trial in trials):.4g}", refresh=False)
        bar.update()
        return trial.loss

    # All are built first, so that a wrong choice is refused before the work.
    combinations = [dict(zip(options, values, strict=True)) for values in itertools.product(*options.values())]
    variants = [_Candidate(model, chosen, ranges or {}, pairs[0].spread(), measure) for chosen in combinations]
    for index, variant in enumerate(variants):
        variant.namesakes = sum(earlier.text == variant.text for earlier in variants[:index])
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
            doubts = [f"it was interrupted, and returns the best of its first {len(trials)} trials; resume= goes on"]
    best = min(variants, key=lambda variant: variant.lowest)
    if best.lowest == math.inf:
        raise FloatingPointError("the loss is not finite for any values; check the data for NaN")
    best.go_to(best.search.best)
    for doubt in doubts or best.doubts():
        warnings.warn(f"tune: {doubt}", stacklevel=2)
    found = known[best.place(best.search.best)]
    return Tuning(best.model, best.values(), found.loss, trials, tuple(options), found.validation, seed, fingerprint)
