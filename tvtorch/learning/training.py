"""A small training loop for parameter-learning experiments."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from .._utils.checks import count
from .._utils.parameters import Parametrised, Slot
from .batches import Data, Degradation, Pair
from .diagnosis import Diagnosis
from .guards import CosineSchedule, undone_on_failure
from .objective import Loss, Objective
from .rates import FINE_TUNING_RATE, is_in_data_units, learned_slots, shipped_parameters

_RATE = 0.1
# Under this key, an optimiser's groups and so its checkpoints keep the factor on the loss.
_LOSS_SCALE = "loss_scale"
_EXTREME = 1e4
_SCALE_FREE = tuple(getattr(torch.optim, name) for name in ("Adam", "AdamW", "Adagrad", "RMSprop", "LBFGS"))


@dataclass
class History:
    """What `fit` saw. `torch.load` opens it, once tvtorch is imported.

    Attributes:
        loss: the training loss at each step.
        validation: the mean validation PSNR in dB, by the number of steps taken.
        values: for each learned scalar model parameter, its value after each step. For a learned patch size, the
            probability of each, under names such as `"patch_size=8"`.
    """

    loss: list[float] = field(default_factory=list)
    validation: dict[int, float] = field(default_factory=dict)
    values: dict[str, list[float]] = field(default_factory=dict)


torch.serialization.add_safe_globals([History])


def _learned_scalars(model: nn.Module) -> Iterator[tuple[str, float]]:
    for prefix, module in model.named_modules():
        for name in module.declared if isinstance(module, Parametrised) else ():
            slot = Slot(module, name)  # type: ignore[arg-type]
            if slot.is_learned and slot.value().numel() == 1:
                yield f"{prefix}.{name}".lstrip("."), slot.value().item()
    for name, slot in learned_slots(model):
        if slot.name == "patch_logits":
            shares = zip(slot.owner.patch_sizes, slot.value().softmax(0).tolist(), strict=True)  # type: ignore[arg-type]
            yield from ((f"{name.removesuffix(slot.name)}patch_size={size}", share) for size, share in shares)


def _adam(model: nn.Module, learned: list[nn.Parameter], lr: float | None, first: Pair) -> torch.optim.Optimizer:
    rates = dict.fromkeys(learned, _RATE if lr is None else lr)
    if lr is None:
        rates |= {value: FINE_TUNING_RATE for value in shipped_parameters(model) if value in rates}
    for _, slot in learned_slots(model):
        rates[slot.shift] *= first.spread() if is_in_data_units(slot) else 1  # type: ignore[index]
    groups = [
        {"params": [p for p in learned if rates[p] == rate], "lr": rate} for rate in dict.fromkeys(rates.values())
    ]
    return torch.optim.Adam(groups, betas=(0.9, 0.99))


def _loss_scale(optimizer: torch.optim.Optimizer, loss: float) -> float:
    """A factor that brings a first loss of extreme size to 1, if only the optimiser's floors would notice it.

    For data in small units, Adam's `eps` and the tolerances of L-BFGS are far above every gradient.
    """
    groups = optimizer.param_groups
    if _LOSS_SCALE not in groups[0]:
        is_decoupled = isinstance(optimizer, torch.optim.AdamW) or not any(g.get("weight_decay") for g in groups)
        is_adaptive = isinstance(optimizer, _SCALE_FREE) and is_decoupled and not optimizer.state
        groups[0][_LOSS_SCALE] = (
            1 / abs(loss) if is_adaptive and loss and not 1 / _EXTREME < abs(loss) < _EXTREME else 1.0
        )
    return groups[0][_LOSS_SCALE]


def _update(optimizer: torch.optim.Optimizer, learned: list[nn.Parameter], measure: Callable[[], Tensor]) -> float:
    """One step of the optimiser. Returns the loss before it."""
    losses = []

    def closure() -> Any:
        # Under autocast, torch would go on using casts of the old weights, or ones made without gradients.
        torch.clear_autocast_cache()
        optimizer.zero_grad()
        value = measure()
        losses.append(value.item())
        if value.isfinite():
            value = value * _loss_scale(optimizer, losses[0])
        # Keywords may have taken the place of all that is learned.
        if value.requires_grad:
            value.backward()
        if not (value.isfinite() and all(p.grad is None or p.grad.isfinite().all() for p in learned)):
            raise FloatingPointError("the loss or its gradient is not finite; check the data for NaN")
        return value

    if isinstance(optimizer, torch.optim.LBFGS):
        optimizer.step(closure)
    else:
        closure()
        optimizer.step()
    torch.clear_autocast_cache()
    if not all(p.isfinite().all() for p in learned):
        raise FloatingPointError("the update is not finite; lower the learning rate")
    return losses[0]


def fit(
    model: nn.Module,
    data: Data,
    degradation: Degradation | None = None,
    *,
    steps: int = 100,
    lr: float | None = None,
    batch_size: int = 8,
    loss: str | Loss = "mse",
    sigma: Tensor | float | None = None,
    validation: Data | None = None,
    arguments: Mapping[str, Any] | None = None,
    optimizer: torch.optim.Optimizer | None = None,
    first_step: int = 0,
    callback: Callable[[int, History], object] | None = None,
    progress: bool = True,
) -> History:
    """Train `model` in place by Adam, with a cosine decay of the learning rate.

    It warns of a layer's parameter whose gradient is zero or misleading, or which ends far from its best value. For a
    few numbers, `tune` is faster and surer. Learning does not depend on the unit of the data.

    If an error, a NaN or Ctrl-C ends it, every module keeps its mode and the values that it had after the last whole
    step, buffers included. The exception then has the `History` so far as its attribute `history`.

    Args:
        model: a layer with `learn=`, or any module.
        data: clean images `(N, C, H, W)` if there is a `degradation`, else a tuple `(inputs, targets)`, or
            measurements for a loss that needs no targets. An operator in the tuple, of any kind that layers take,
            says how they were measured. A dict has the keys `"input"` and `"target"`. Its other entries, such as
            `"operator"`, `"mask"` and `"sigma"`, go to the model or the loss, and are refused if neither takes them.
            A dataset or loader of such items also works, with pictures of any sizes. Text and a tuple's labels are
            passed over.
        degradation: makes inputs from a batch of clean images, afresh at each step. It may return `(inputs, operator)`
            or such a dict, or be an operator itself. Data that comes as pairs of pictures is left as it is.
        steps: the number of updates.
        lr: the first learning rate. By default it is 0.1, which suits layer parameters, since they learn on a log
            scale, and 1e-4 for the networks that ship with tvtorch. A new network needs about 0.003.
        batch_size: images per step, unless `data` is a loader.
        loss: `"mse"`, or a function of output and target. Three need no clean images. `"sure"` estimates the error
            from the noise level. `"splitting"` hides some measurements from the model, and scores it on those.
            `"equivariant"` asks it to restore its own results, turned and shifted, from new measurements.
        sigma: the noise level, or one for each sample, for `"sure"`, and for `"equivariant"` on noisy data. It does not
            reach the model. A `"sigma"` in the data serves both.
        validation: data like `data`, with targets. It is scored before training and ten times during it, on
            the same noise each time.
        arguments: keywords for each call of the model, such as `operator`. If `data` is tensors, a mask, kernel or
            other value with one entry for each of its samples is cut into batches with it.
        optimizer: replaces Adam. Its rate decays from what it is at the call, and is put back at the end.
        first_step: where to go on in the schedule, when resuming.
        callback: called as `callback(steps_taken, history)` after each step.
        progress: whether to show a progress bar.

    Examples:
        >>> clean = torch.rand(4, 1, 4, 4).repeat_interleave(6, 2).repeat_interleave(6, 3)
        >>> layer = TV(weight=0.5, learn=True, iterations=30)
        >>> history = fit(layer, clean, lambda x: x + 0.1 * torch.randn_like(x), steps=50, progress=False)
        >>> bool(layer.weight < 0.2)
        True
    """
    from tqdm import tqdm

    learned = [value for value in model.parameters() if value.requires_grad]
    if not learned:
        raise ValueError("the model has nothing to learn; build the layer with learn=True")
    objective = Objective.of(model, data, degradation, loss, sigma, arguments, batch_size)
    diagnosis = Diagnosis(model, objective)
    history = History()
    every = max(1, count("steps", steps) // 10)
    held_out = None if validation is None else replace(objective.batches, data=validation, has_targets=True)

    def validate(step: int) -> None:
        if held_out is not None:
            history.validation[step] = objective.mean_psnr(model, held_out)

    bar = tqdm(range(first_step, steps), initial=first_step, total=steps, disable=not progress)
    try:
        with bar, ExitStack() as stack:
            validate(first_step)
            for step, pairs in zip(bar, objective.batches.endless(), strict=False):
                if step == first_step:
                    optimizer = optimizer or _adam(model, learned, lr, pairs[0])
                    schedule = stack.enter_context(CosineSchedule(optimizer, steps, is_resumed=first_step > 0))
                assert optimizer is not None
                schedule.go_to(step)
                with undone_on_failure(model):
                    value = _update(optimizer, learned, partial(objective, model, pairs))
                history.loss.append(value)
                diagnosis.note(pairs, value * _loss_scale(optimizer, value), steps - step - 1)
                for name, scalar in _learned_scalars(model):
                    history.values.setdefault(name, []).append(scalar)
                bar.set_postfix(loss=f"{value:.3g}", refresh=False)
                if (step + 1) % every == 0 or step + 1 == steps:
                    validate(step + 1)
                if callback is not None:
                    callback(step + 1, history)
        diagnosis.warn()
    except BaseException as error:
        error.history = history  # type: ignore[attr-defined]
        error.add_note(
            f"The model keeps its values after {len(history.loss)} steps. This error's .history has those steps."
        )
        raise
    return history
