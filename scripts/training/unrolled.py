"""The batches, the loss and the optimiser with which `Restorer` is trained."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from tvtorch.layers.restorer.network import GatedBlocks
from tvtorch.layers.restorer.splitting import Conditions, LearnedSplitting, Weights
from tvtorch.operators import Operator
from tvtorch.problems.data_step import DataStep
from tvtorch.problems.observation import Observation

from .chance import chance, log_uniform

# Added to the squared error under the logarithm, so that easy crops do not outweigh the hard ones.
_ERROR_FLOOR = 8e-4
# The quintic Newton–Schulz iteration of Jordan et al. (2024).
_NEWTON_SCHULZ = (3.4445, -4.7750, 2.0315)
_MOMENTUM = 0.95
# Muon's steps have a fixed size, so the weights wander until decay holds them.
_WEIGHT_DECAY = 0.25
# Adam's rates, as shares of Muon's. Filters set the output directly, and their entries are small.
_ADAM_SHARES = {"analysis": 0.6, "synthesis": 0.06}
_ADAM_SHARE = 2.0


class Example(NamedTuple):
    clean: Tensor
    start: Tensor
    data_step: DataStep
    conditions: Conditions


def example(clean: Tensor, operator: Operator | None, sigma: float) -> Example:
    """Measure a picture `(C, H, W)`. The model is told its noise and scale as roughly as a user would know them."""
    clean = clean[None]
    data = clean if operator is None else operator(clean)
    # Each part of a complex measurement gets noise of level sigma.
    data = data + sigma * torch.randn_like(data) * (2**0.5 if data.is_complex() else 1)
    start = data
    if operator is not None:
        operator = operator.prepared_for(data)
        data = operator.zero_unmeasured(data)
        start = operator.first_guess(data)
    observation = Observation(data, operator, start)
    told = sigma * (log_uniform(0.8, 1.25) if operator is not None and chance(0.15) else 1)
    scale = log_uniform(0.6, 1.15) if chance(0.8) else log_uniform(0.25, 2)
    conditions = Conditions.of(observation, torch.tensor([told]), torch.tensor([scale]))
    return Example(clean, start, DataStep(observation), conditions)


def restored(weights: Weights, examples: Sequence[Example], stages: int) -> tuple[Tensor, Tensor]:
    """The images after the first stage and at the end. Each example has an operator of its own."""

    def data_step(x: Tensor, penalty: Tensor) -> Tensor:
        return torch.cat(
            [one.data_step(*row) for one, *row in zip(examples, x.split(1), penalty.split(1), strict=True)]
        )

    start = torch.cat([one.start for one in examples])
    conditions = Conditions(*map(torch.cat, zip(*(one.conditions for one in examples), strict=True)))
    solver = LearnedSplitting(weights, data_step, start, conditions, stages, is_colour=start.shape[1] == 3)
    state = first = solver.step(solver.initial())
    for _ in range(stages - 1):
        state = solver.step(state)
    return first.image, solver.image(state)


def loss(weights: Weights, examples: Sequence[Example], stages: int) -> Tensor:
    """The mean log squared error. In denoising the first stage counts a little too, so that it works alone."""
    clean = torch.cat([one.clean for one in examples])
    first, last = (
        ((x - clean).square().mean((1, 2, 3)) + _ERROR_FLOOR).log() for x in restored(weights, examples, stages)
    )
    share = 0.1 * (1 - torch.cat([one.conditions.is_inverse for one in examples]))
    return torch.lerp(last, first, share).mean()


def use_bfloat16(weights: Weights) -> None:
    """Run the U-Net's blocks in half precision. A step then takes a quarter less time, if the processor has it."""

    def in_half(forward: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
        with torch.autocast("cpu", torch.bfloat16):
            return forward(x).float()

    for module in weights.modules():
        if isinstance(module, GatedBlocks):
            module.forward = partial(in_half, module.forward)  # type: ignore[method-assign]


class Muon(torch.optim.Optimizer):
    """Momentum with orthogonalised steps (Jordan et al., 2024). Torch's own needs bfloat16, which may be emulated."""

    def __init__(self, kernels: Sequence[Tensor], lr: float) -> None:
        super().__init__(kernels, {"lr": lr})

    @torch.no_grad()
    def step(self, closure: None = None) -> None:  # type: ignore[override]
        (group,) = self.param_groups
        a, b, c = _NEWTON_SCHULZ
        for kernel in group["params"]:
            gradient = kernel.grad.reshape(len(kernel), -1)
            average = self.state[kernel].setdefault("average", torch.zeros_like(gradient))
            average.lerp_(gradient, 1 - _MOMENTUM)
            direction = gradient.lerp(average, _MOMENTUM)
            x = direction / (direction.norm() + 1e-12)
            for _ in range(5):
                gram = x @ x.T
                x = torch.addmm(x, torch.addmm(gram, gram, gram, beta=b, alpha=c), x, beta=a)
            # At this size a step is about as long as one of Adam.
            size = 0.2 * max(x.shape) ** 0.5
            kernel.mul_(1 - group["lr"] * _WEIGHT_DECAY).sub_(x.view(kernel.shape), alpha=group["lr"] * size)


def optimisers(weights: Weights, lr: float) -> list[torch.optim.Optimizer]:
    """Muon for the U-Net's convolutions, and Adam for the rest."""
    hidden, groups = [], []
    for name, value in weights.named_parameters():
        if value.ndim == 4 and name.endswith("weight") and ".gates." not in name:
            hidden.append(value)
        else:
            groups.append({"params": [value], "lr": lr * _ADAM_SHARES.get(name.rpartition(".")[2], _ADAM_SHARE)})
    return [Muon(hidden, lr), torch.optim.Adam(groups, betas=(0.9, 0.99), fused=True)]
