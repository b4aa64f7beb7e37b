"""A small training loop for parameter-learning experiments."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor, nn

from .._utils.checks import choice, count
from .._utils.parameters import Parametrised, Slot
from .._utils.tensors import squared
from ..inference.restore.risk import sure
from ..metrics import psnr

Data = Tensor | tuple[Tensor, Tensor] | Iterable[Any]
Degradation = Callable[[Tensor], Tensor]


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


def _batches(data: Data, batch_size: int, shuffle: bool) -> Iterator[Any]:
    if isinstance(data, torch.utils.data.Dataset):
        data = torch.utils.data.DataLoader(
            data, batch_size, shuffle and not isinstance(data, torch.utils.data.IterableDataset)
        )
    if not isinstance(data, Tensor | tuple):
        yield from data
        return
    parts = data if isinstance(data, tuple) else (data,)
    if len({len(part) for part in parts}) != 1:
        raise ValueError(f"inputs and targets differ in number: {[len(part) for part in parts]}")
    for chosen in (torch.randperm if shuffle else torch.arange)(len(parts[0])).split(batch_size):
        yield [part[chosen] for part in parts]


def _endless(data: Data, batch_size: int) -> Iterator[Any]:
    while True:
        is_empty = True
        for batch in _batches(data, batch_size, shuffle=True):
            is_empty = False
            yield batch
        if is_empty:
            raise ValueError("the training data is empty, or is an iterator that has run out")


def _pair(batch: Any, degradation: Degradation | None, device: torch.device) -> tuple[Tensor, Tensor | None]:
    first, *others = [batch] if isinstance(batch, Tensor) else batch
    first = first.to(device)
    if degradation is not None:
        return degradation(first), first
    return first, others[0].to(device) if others else None


def _learned_scalars(model: nn.Module) -> Iterator[tuple[str, float]]:
    for prefix, module in model.named_modules():
        for name in module.declared if isinstance(module, Parametrised) else ():
            slot = Slot(module, name)  # type: ignore[arg-type]
            if slot.is_learned and slot.value().numel() == 1:
                yield f"{prefix}.{name}".lstrip("."), slot.value().item()


def fit(
    model: nn.Module,
    data: Data,
    degradation: Degradation | None = None,
    *,
    steps: int = 100,
    lr: float = 0.1,
    batch_size: int = 8,
    loss: str | Callable[[Tensor, Tensor], Tensor] = "mse",
    sigma: float | None = None,
    validation: Data | None = None,
    arguments: Mapping[str, Any] | None = None,
    optimizer: torch.optim.Optimizer | None = None,
    first_step: int = 0,
    callback: Callable[[int, History], object] | None = None,
    progress: bool = True,
) -> History:
    """Train `model` in place by Adam, with a cosine decay of the learning rate.

    Args:
        model: a layer with `learn=`, or any module.
        data: clean images `(N, C, H, W)` if there is a `degradation`, else a tuple `(inputs, targets)`, or noisy
            images for `loss="sure"`. A dataset or loader of such items also works.
        degradation: makes inputs from a batch of clean images, afresh at each step.
        steps: the number of updates.
        lr: the first learning rate. The default suits layer parameters, which learn on a log scale; networks
            need about 0.003.
        batch_size: images per step, unless `data` is a loader.
        loss: `"mse"`, `"sure"` (no clean images; needs `sigma`), or a function of output and target.
        sigma: the noise level, for `"sure"`.
        validation: data like `data`, with targets. It is scored before training and ten times during it, on
            the same noise each time.
        arguments: keywords for each call of the model, such as `operator`.
        optimizer: replaces Adam.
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
    if not callable(loss) and choice("loss", loss, ("mse", "sure")) == "sure" and sigma is None:
        raise ValueError("loss='sure' needs the noise level; pass sigma=")
    optimizer = optimizer or torch.optim.Adam(learned, lr, betas=(0.9, 0.99))
    device = learned[0].device
    history = History()
    every = max(1, count("steps", steps) // 10)

    def restore(x: Tensor) -> Tensor:
        return model(x, **(arguments or {}))

    def paired(batch: Any) -> tuple[Tensor, Tensor]:
        inputs, targets = _pair(batch, degradation, device)
        if targets is None:
            raise ValueError("there are no targets; pass (inputs, targets), a degradation, or loss='sure'")
        return inputs, targets

    def validate(step: int) -> None:
        if validation is not None:
            was_training = model.training
            with torch.no_grad(), torch.random.fork_rng([device] if device.type == "cuda" else []):
                torch.manual_seed(0)
                model.eval()
                pairs = map(paired, _batches(validation, batch_size, shuffle=False))
                history.validation[step] = torch.cat([psnr(restore(x), y) for x, y in pairs]).mean().item()
            model.train(was_training)

    validate(first_step)
    bar = tqdm(range(first_step, steps), initial=first_step, total=steps, disable=not progress)
    for step, batch in zip(bar, _endless(data, count("batch_size", batch_size)), strict=False):
        for group in optimizer.param_groups:
            group["lr"] = group.setdefault("initial_lr", group["lr"]) * (1 + math.cos(math.pi * step / steps)) / 2
        if loss == "sure":
            value = sure(restore, _pair(batch, degradation, device)[0], sigma or 0.0).mean()
        else:
            inputs, targets = paired(batch)
            value = loss(restore(inputs), targets) if callable(loss) else squared(restore(inputs) - targets).mean()
        optimizer.zero_grad()
        value.backward()
        if not all(p.grad is None or p.grad.isfinite().all() for p in learned):
            raise FloatingPointError(
                f"the gradient at step {step} is not finite; check the data for NaN. The model keeps its last values"
            )
        optimizer.step()
        history.loss.append(value.item())
        for name, scalar in _learned_scalars(model):
            history.values.setdefault(name, []).append(scalar)
        bar.set_postfix(loss=f"{history.loss[-1]:.3g}", refresh=False)
        if (step + 1) % every == 0 or step + 1 == steps:
            validate(step + 1)
        if callback is not None:
            callback(step + 1, history)
    return history
