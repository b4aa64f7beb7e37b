"""The batches, the loss and the optimiser with which `Restorer` is trained."""

import copy
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from tvtorch import Restorer
from tvtorch.layers.restorer import jpeg
from tvtorch.layers.restorer.conditions import traits_like
from tvtorch.layers.restorer.splitting import LearnedSplitting
from tvtorch.learned.prior import GatedBlocks
from tvtorch.learned.restorer import Weights
from tvtorch.problems.observation import Observation

from .jobs import Job

# The quintic Newton–Schulz iteration of Jordan et al. (2024).
_NEWTON_SCHULZ = (3.4445, -4.7750, 2.0315)
_MOMENTUM = 0.95
# Muon's steps have a fixed size, so the weights wander until decay holds them.
_WEIGHT_DECAY = 0.25
# Adam's rates, as shares of Muon's. Filters set the output directly, and their entries are small.
_ADAM_SHARES = {"analysis": 0.6, "synthesis": 0.06}
_ADAM_SHARE = 2.0


class _Trainee(Restorer):
    """It starts from the plain first guess. Filling wide holes first would take four times as long."""

    def _with_wide_holes_filled(self, observation: Observation, *others: Any) -> Tensor:  # type: ignore[override]
        return observation.start


class Loss:
    """The mean log squared error. In denoising the first stage counts a little too, so that it works alone."""

    def __init__(self, weights: Weights, device: torch.device) -> None:
        self.weights = weights
        self.device = device
        self.layers: dict[str, Restorer] = {}

    def _solver(self, job: Job, stages: int) -> LearnedSplitting:
        data = job.data.to(self.device)
        if job.compression is not None:
            compression = job.compression._replace(steps=job.compression.steps.to(self.device))
            return jpeg.splitting(self.weights, data, compression)
        if str(job.options) not in self.layers:
            self.layers[str(job.options)] = _Trainee(**job.options).to(self.device)
        layer = self.layers[str(job.options)]
        layer.network = self.weights
        keywords = {name: value.to(self.device) for name, value in job.keywords.items()}
        operator = job.operator and copy.deepcopy(job.operator).to(self.device)
        steps = stages if data.ndim == 4 else -(-stages // 5)
        solver = layer.make_solver(layer.bind(data, operator, {**keywords, "iterations": steps}))
        if job.traits:
            solver.traits = traits_like(data, **{name: value.to(self.device) for name, value in job.traits.items()})
        return solver

    def __call__(self, job: Job, stages: int) -> Tensor:
        solver = self._solver(job, stages)
        state = first = solver.step(solver.initial())
        for _ in range(solver.stages // solver.inner - 1):
            state = solver.step(state)
        clean = job.clean.to(self.device)
        early, late = (
            ((x - clean).square().flatten(1).mean(1) + job.floor).log() for x in (first.image, solver.image(state))
        )
        is_plain = job.operator is None and job.compression is None and not job.options
        return torch.lerp(late, early, 0.1 * is_plain).mean()


def use_bfloat16(weights: Weights) -> None:
    """Run the U-Net's blocks in half precision. A step then takes a quarter less time, if the processor has it."""

    def in_half(forward: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
        with torch.autocast(x.device.type, torch.bfloat16):
            return forward(x).float()

    for module in weights.modules():
        if isinstance(module, GatedBlocks):
            module.forward = partial(in_half, module.forward)  # type: ignore[method-assign]


class Muon(torch.optim.Optimizer):
    """Momentum with orthogonalised steps (Jordan et al., 2024). Torch's own needs bfloat16, which may be emulated."""

    def __init__(self, kernels: Sequence[Tensor], lr: float, weight_decay: float = _WEIGHT_DECAY) -> None:
        super().__init__(kernels, {"lr": lr, "weight_decay": weight_decay})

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
            kernel.mul_(1 - group["lr"] * group["weight_decay"]).sub_(x.view(kernel.shape), alpha=group["lr"] * size)


def optimisers(weights: Weights, lr: float) -> list[torch.optim.Optimizer]:
    """Muon for the U-Net's convolutions, and Adam for the rest."""
    hidden: list[Tensor] = []
    by_share: dict[float, list[Tensor]] = {}
    for name, value in weights.named_parameters():
        if value.ndim == 4 and name.endswith("weight") and name.split(".")[-2] not in ("gates", "hints"):
            hidden.append(value)
        else:
            by_share.setdefault(_ADAM_SHARES.get(name.rpartition(".")[2], _ADAM_SHARE), []).append(value)
    groups = [{"params": values, "lr": lr * share} for share, values in by_share.items()]
    return [Muon(hidden, lr), torch.optim.Adam(groups, betas=(0.9, 0.99), fused=True)]
