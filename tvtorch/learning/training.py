"""A small training loop for parameter-learning experiments."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from .._utils.checks import choice, count
from .._utils.parameters import Parametrised, Slot
from .._utils.tensors import squared
from ..layers.restorer.splitting import Weights
from ..metrics import psnr
from ..modeling.layer import Layer
from .batches import Batches, Data, Degradation, Pair
from .guards import CosineSchedule, evaluating, undone_on_failure
from .self_supervised import Measurements

_LAYER_RATE = 0.1
# One step at the other rate would undo all that a shipped network has learned.
_FINE_TUNING_RATE = 1e-4

_WITHOUT_TARGETS = ("sure", "splitting", "equivariant")

Loss = Callable[[Tensor, Tensor], Tensor]


@dataclass
class History:
    """What `fit` saw.

    Attributes:
        loss: the training loss at each step.
        validation: the mean validation PSNR in dB, by the number of steps taken.
        values: for each learned scalar model parameter, its value after each step.
    """

    loss: list[float] = field(default_factory=list)
    validation: dict[int, float] = field(default_factory=dict)
    values: dict[str, list[float]] = field(default_factory=dict)


def _learned_scalars(model: nn.Module) -> Iterator[tuple[str, float]]:
    for prefix, module in model.named_modules():
        for name in module.declared if isinstance(module, Parametrised) else ():
            slot = Slot(module, name)  # type: ignore[arg-type]
            if slot.is_learned and slot.value().numel() == 1:
                yield f"{prefix}.{name}".lstrip("."), slot.value().item()


def _targets(pair: Pair, outputs: Tensor | None = None) -> Any:
    """Those of `pair`. If they are to be subtracted from `outputs`, they must not broadcast."""
    if pair.targets is None:
        raise ValueError("there are no targets; pass (inputs, targets), a degradation, or loss='sure'")
    if outputs is not None and getattr(pair.targets, "shape", None) != outputs.shape:
        raise ValueError(
            f"the targets have shape {tuple(getattr(pair.targets, 'shape', ()))}, but the model's outputs "
            f"{tuple(outputs.shape)}; give clean pictures of that shape, or for labels a function as loss="
        )
    return pair.targets


def _mean_psnr(model: nn.Module, batches: Batches) -> float:
    devices = [batches.device] if batches.device.type == "cuda" else []
    with evaluating(model), torch.no_grad(), torch.random.fork_rng(devices):
        torch.manual_seed(0)
        restored = ((model(pair.inputs, **pair.arguments), pair) for pairs in batches.once() for pair in pairs)
        return torch.cat([psnr(outputs, _targets(pair, outputs)) for outputs, pair in restored]).mean().item()


def _groups(model: nn.Module, learned: list[nn.Parameter], lr: float | None) -> list[dict[str, Any]]:
    if lr is not None:
        return [{"params": learned, "lr": lr}]
    trained = {value for part in model.modules() if isinstance(part, Weights) for value in part.parameters()}
    return [
        {"params": [value for value in learned if value not in trained], "lr": _LAYER_RATE},
        {"params": [value for value in learned if value in trained], "lr": _FINE_TUNING_RATE},
    ]


def _update(optimizer: torch.optim.Optimizer, learned: list[nn.Parameter], measure: Callable[[], Tensor]) -> float:
    """One step of the optimiser. Returns the loss before it."""
    losses = []

    def closure() -> Any:
        # Under autocast, torch would go on using casts of the old weights, or ones made without gradients.
        torch.clear_autocast_cache()
        optimizer.zero_grad()
        value = measure()
        value.backward()
        if not (value.isfinite() and all(p.grad is None or p.grad.isfinite().all() for p in learned)):
            raise FloatingPointError("the loss or its gradient is not finite; check the data for NaN")
        losses.append(value.item())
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
    sigma: float | None = None,
    validation: Data | None = None,
    arguments: Mapping[str, Any] | None = None,
    optimizer: torch.optim.Optimizer | None = None,
    first_step: int = 0,
    callback: Callable[[int, History], object] | None = None,
    progress: bool = True,
) -> History:
    """Train `model` in place by Adam, with a cosine decay of the learning rate.

    If an error, a NaN or Ctrl-C ends it, every module keeps its mode and the values that it had after the last whole
    step, buffers included. The exception then has the `History` so far as its attribute `history`.

    Args:
        model: a layer with `learn=`, or any module.
        data: clean images `(N, C, H, W)` if there is a `degradation`, else a tuple `(inputs, targets)`, or
            measurements for a loss that needs no targets. An `Operator` in the tuple says how they were taken. A
            dataset or loader of such items also works, with pictures of any sizes, and so do dicts with the
            keys `"input"` and `"target"`.
        degradation: makes inputs from a batch of clean images, afresh at each step. Data that comes as pairs of
            pictures has its inputs already, and is left as it is.
        steps: the number of updates.
        lr: the first learning rate. By default it is 0.1, which suits layer parameters, since they learn on a log
            scale, and 1e-4 for the trained network of a `Restorer`. A new network needs about 0.003.
        batch_size: images per step, unless `data` is a loader.
        loss: `"mse"`, or a function of output and target. Three need no clean images. `"sure"` estimates the error
            from the noise level. `"splitting"` hides some measurements from the model, and scores it on those.
            `"equivariant"` asks it to restore its own results, turned and shifted, from new measurements.
        sigma: the noise level, for `"sure"`, and for `"equivariant"` on noisy data.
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
    if not callable(loss) and choice("loss", loss, ("mse", *_WITHOUT_TARGETS)) == "sure" and sigma is None:
        raise ValueError("loss='sure' needs the noise level; pass sigma=")
    optimizer = optimizer or torch.optim.Adam(_groups(model, learned, lr), betas=(0.9, 0.99))
    history = History()
    every = max(1, count("steps", steps) // 10)
    dims = next((module.spatial_dims for module in model.modules() if isinstance(module, Layer)), 2)
    batches = Batches(
        data,
        degradation,
        count("batch_size", batch_size),
        learned[0].device,
        dims + 2,
        loss not in _WITHOUT_TARGETS,
        arguments,
    )

    def loss_of(pair: Pair) -> Tensor:
        if loss in _WITHOUT_TARGETS:
            measurements = Measurements(model, pair.inputs, pair.arguments, dims)
            if loss == "splitting":
                return measurements.splitting().mean()
            return (measurements.risk(sigma or 0.0) if loss == "sure" else measurements.equivariant(sigma)).mean()
        outputs = model(pair.inputs, **pair.arguments)
        return loss(outputs, _targets(pair)) if callable(loss) else squared(outputs - _targets(pair, outputs)).mean()

    def mean_loss(pairs: list[Pair]) -> Tensor:
        if len(pairs) == 1:
            return loss_of(pairs[0])
        total = torch.stack([len(pair.inputs) * loss_of(pair) for pair in pairs]).sum()
        return total / sum(len(pair.inputs) for pair in pairs)

    def validate(step: int) -> None:
        if validation is not None:
            history.validation[step] = _mean_psnr(model, replace(batches, data=validation, has_targets=True))

    bar = tqdm(range(first_step, steps), initial=first_step, total=steps, disable=not progress)
    try:
        with bar, CosineSchedule(optimizer, steps, is_resumed=first_step > 0) as schedule:
            validate(first_step)
            for step, pairs in zip(bar, batches.endless(), strict=False):
                schedule.go_to(step)
                with undone_on_failure(model):
                    history.loss.append(_update(optimizer, learned, partial(mean_loss, pairs)))
                for name, scalar in _learned_scalars(model):
                    history.values.setdefault(name, []).append(scalar)
                bar.set_postfix(loss=f"{history.loss[-1]:.3g}", refresh=False)
                if (step + 1) % every == 0 or step + 1 == steps:
                    validate(step + 1)
                if callback is not None:
                    callback(step + 1, history)
    except BaseException as error:
        error.history = history  # type: ignore[attr-defined]
        error.add_note(
            f"The model keeps its values after {len(history.loss)} steps. This error's .history has those steps."
        )
        raise
    return history
