"""A small training loop for parameter-learning experiments."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import chain
from typing import Any

import torch
from torch import Tensor, nn
from torch.autograd.graph import get_gradient_edge

from .._utils.checks import count
from .._utils.parameters import Parametrised, Slot
from ..operators.per_sample import tensors_of
from .batches import Data, Degradation, Pair
from .diagnosis import Diagnosis
from .guards import CosineSchedule, undone_on_failure
from .objective import Loss, Objective
from .rates import default_rates, is_in_data_units, learned_slots, relative_rate

# Under this key, an optimiser's groups and so its checkpoints keep the factor on the loss.
_LOSS_SCALE = "loss_scale"
_EXTREME = 1e4
_SCALE_FREE = tuple(
    getattr(torch.optim, name) for name in ("Adam", "AdamW", "NAdam", "Adamax", "Adagrad", "RMSprop", "LBFGS")
)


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


def _in_operators(pairs: Sequence[Pair]) -> list[nn.Parameter]:
    """The parameters that the batch's operators and masks hold, or were computed from."""
    given = [pair.keywords[name] for pair in pairs for name in ("operator", "mask") if name in pair.keywords]
    tensors = [x for value in given for x in (tensors_of(value) if isinstance(value, nn.Module) else [value])]
    waiting: list[Any] = [get_gradient_edge(x).node for x in tensors if isinstance(x, Tensor) and x.requires_grad]
    nodes: dict[Any, None] = {}
    while waiting:
        if (node := waiting.pop()) is not None and node not in nodes:
            nodes[node] = None
            waiting += [earlier for earlier, _ in node.next_functions]
    return [node.variable for node in nodes if isinstance(getattr(node, "variable", None), nn.Parameter)]


def _groups(model: nn.Module, learned: list[nn.Parameter], lr: float | None, first: Pair) -> list[dict[str, Any]]:
    usual = default_rates(model)
    rates = {value: usual.get(value) or relative_rate(value) if lr is None else lr for value in learned}
    for _, slot in learned_slots(model):
        if slot.shift in rates and is_in_data_units(slot):
            rates[slot.shift] *= first.spread()  # type: ignore[index]
    return [{"params": [p for p in learned if rates[p] == rate], "lr": rate} for rate in dict.fromkeys(rates.values())]


def _loss_scale(optimizer: torch.optim.Optimizer, loss: float) -> float:
    """A factor that brings a first loss of extreme size to 1, if only the optimiser's floors would notice it.

    For data in small units, Adam's `eps` and the tolerances of L-BFGS are far above every gradient.
    """
    groups = optimizer.param_groups
    if _LOSS_SCALE not in groups[0]:
        is_decoupled = isinstance(optimizer, torch.optim.AdamW) or all(
            group.get("decoupled_weight_decay") or not group.get("weight_decay") for group in groups
        )
        # Adagrad has a state before its first step.
        is_fresh = not any(state.get("step", True) for state in optimizer.state.values())
        is_extreme = isinstance(optimizer, _SCALE_FREE) and not 1 / _EXTREME < abs(loss) < _EXTREME
        # RAdam's first steps are proportional to the gradient, so it notices any unit.
        is_scaled = is_decoupled and is_fresh and (is_extreme or isinstance(optimizer, torch.optim.RAdam))
        groups[0][_LOSS_SCALE] = 1 / abs(loss) if is_scaled and loss else 1.0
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
    few numbers, `tune` is faster and surer. Learning does not depend on the unit of the data. An
    `nn.Parameter` in the data's operator or mask is trained too.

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
        lr: one first learning rate for all. By default each kind has its own: 0.1 for a layer's numbers and maps,
            which learn on a log scale, and for a `SamplingPattern`; 0.002 for networks, and 1e-4 for those that ship
            with tvtorch; and 3% of their size for filters, an operator's tensors and your own `nn.Parameter`s.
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
    is_own_optimizer = optimizer is None
    objective = Objective.of(model, data, degradation, loss, sigma, arguments, batch_size)
    diagnosis = Diagnosis(model, objective)
    history = History()
    every = max(1, count("steps", steps) // 10)
    held_out = None if validation is None else replace(objective.batches, data=validation, has_targets=True)

    def validate(step: int) -> None:
        if held_out is not None:
            history.validation[step] = objective.mean_psnr(model, chain.from_iterable(held_out.once()))

    bar = tqdm(range(first_step, steps), initial=first_step, total=steps, disable=not progress)
    try:
        with bar, ExitStack() as stack:
            validate(first_step)
            for step, pairs in zip(bar, objective.batches.endless(), strict=False):
                known = set(map(id, learned))
                # Each batch may bring operators of its own.
                new = [value for value in _in_operators(pairs) if id(value) not in known]
                learned += new
                if not learned:
                    raise ValueError("the model has nothing to learn; build the layer with learn=True")
                if optimizer is None:
                    optimizer = torch.optim.Adam(_groups(model, learned, lr, pairs[0]), betas=(0.9, 0.99))
                elif is_own_optimizer and new:
                    for group in _groups(model, new, lr, pairs[0]):
                        optimizer.add_param_group(group | {"initial_lr": group["lr"]})
                if step == first_step:
                    schedule = stack.enter_context(CosineSchedule(optimizer, steps, is_resumed=first_step > 0))
                schedule.go_to(step)
                with undone_on_failure(nn.ModuleList([model, nn.ParameterList(learned)])):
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
