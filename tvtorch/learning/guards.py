"""What keeps a model and its optimiser in order, however training ends."""

import math
from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import nn


@contextmanager
def evaluating(model: nn.Module) -> Iterator[None]:
    """Afterwards each module has its own mode again, so a frozen BatchNorm stays frozen."""
    modes = [(module, module.training) for module in model.modules()]
    try:
        model.eval()
        yield
    finally:
        for module, was_training in modes:
            module.training = was_training


@contextmanager
def undone_on_failure(model: nn.Module) -> Iterator[None]:
    """Gives parameters and buffers their old values back after an error or an interruption."""
    kept = [
        (module, name, value, value.detach().clone())
        for module in model.modules()
        for name, value in (*module.named_parameters(recurse=False), *module.named_buffers(recurse=False))
        if not nn.parameter.is_lazy(value)
    ]
    try:
        yield
    except BaseException:
        with torch.no_grad():
            for module, name, value, before in kept:
                value.copy_(before)
                # A module may have replaced its buffer, rather than changed it.
                setattr(module, name, value)
        raise


class CosineSchedule:
    """Lowers each group's rate from the one that it has. On leaving, it has that again."""

    def __init__(self, optimizer: torch.optim.Optimizer, steps: int, is_resumed: bool) -> None:
        self.groups = optimizer.param_groups
        self.steps = steps
        for group in self.groups:
            # A checkpoint from within a run holds the lowered rate, unless someone has changed that since.
            is_lowered = is_resumed and "initial_lr" in group and group.get("scheduled_lr", group["lr"]) == group["lr"]
            group["initial_lr"] = group["initial_lr"] if is_lowered else group["lr"]

    def __enter__(self) -> "CosineSchedule":
        return self

    def go_to(self, step: int) -> None:
        for group in self.groups:
            group["lr"] = group["scheduled_lr"] = group["initial_lr"] * (1 + math.cos(math.pi * step / self.steps)) / 2

    def __exit__(self, *error: object) -> None:
        for group in self.groups:
            group["lr"] = group["scheduled_lr"] = group["initial_lr"]
