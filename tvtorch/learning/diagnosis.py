"""Finds the parameters that gradient descent cannot be trusted with."""

import math
import warnings
from collections.abc import Sequence

import torch
from torch import nn

from .._utils.parameters import REAL, Slot
from ..modeling.layer import Layer
from .batches import Pair
from .objective import Objective, fresh_seed
from .rates import learned_slots

# A slope of the loss's logarithm below this is rounding.
_FLAT = 1e-8
# After training, each number is tried at these factors and their inverses.
_FACTORS = (2.0, 6.0)
# That is on the last batches, with this many samples, and not after a run so short that it would add much to it.
_SAMPLES = 8
_SHORTEST_PROBED = 20
_MOST_PROBED = 8
# A loss this much lower, 0.2 dB, should have shown in the gradient: with this share at least.
_MISSED = 0.045
_FORESEEN = 0.1
# If it did show, 1 dB means that the run was too short. Less may be chance, on so few samples.
_UNFINISHED = 0.2
_REMEDY = "tvtorch.learning.tune searches without gradients"


class Diagnosis:
    """Watches the steps of a run, and warns at its end."""

    def __init__(self, model: nn.Module, objective: Objective) -> None:
        self.model = model
        self.objective = objective
        self.slots = dict(learned_slots(model))
        self.unmoved = set(self.slots)
        self.recent: list[Pair] = []
        self.steps = 0

    def note(self, pairs: Sequence[Pair], loss: float, steps_left: int) -> None:
        """Looks at a step while its gradients are there. `loss` is what they are the gradients of."""
        self.steps += 1
        for name in list(self.unmoved):
            gradient = self.slots[name].shift.grad
            # A loss of zero leaves nothing to learn.
            if not loss or (gradient is not None and gradient.abs().max() > _FLAT * abs(loss)):
                self.unmoved.remove(name)
        if self.slots and steps_left * sum(len(pair.inputs) for pair in pairs) < _SAMPLES:
            self.recent += [pair.kept() for pair in pairs]

    def _discrete(self) -> list[str]:
        layers = [module for module in self.model.modules() if isinstance(module, Layer)]
        slots = [layer.parameter_slots()[name] for layer in layers for name in layer.discrete_parameters]
        return [name for name, slot in self.slots.items() if slot in slots]

    def _loss(self, seed: int) -> torch.Tensor:
        with self.objective.repeatable(self.model, seed):
            return self.objective(self.model, self.recent)

    def _best_probe(self, slot: Slot, seed: int) -> tuple[float, float, float]:
        """The lowest loss at another value of this parameter alone, the shift to it, and the value."""
        found = []
        before = slot.shift.detach().clone()
        with torch.no_grad():
            try:
                for shift in (sign * math.log(factor) for factor in _FACTORS for sign in (-1, 1)):
                    slot.shift.copy_(before + shift)
                    found.append((self._loss(seed).nan_to_num(math.inf).item(), shift, slot.value().item()))
            finally:
                slot.shift.copy_(before)
        return min(found)

    def _missed(self, names: list[str]) -> list[str]:
        seed = fresh_seed()
        loss = self._loss(seed)
        shifts = [self.slots[name].shift for name in names]
        slopes = torch.autograd.grad(loss, shifts, allow_unused=True, materialize_grads=True)
        findings = []
        for name, slope in zip(names, slopes, strict=True):
            lowest, shift, value = self._best_probe(self.slots[name], seed)
            gain, size = loss.item() - lowest, abs(loss.item())
            is_foreseen = -slope.item() * shift > _FORESEEN * gain
            if size and gain > (_UNFINISHED if is_foreseen else _MISSED) * size:
                cause = "so take more steps" if is_foreseen else "and the gradient does not lead there"
                findings.append(
                    f"{name} ends at {self.slots[name].value().item():.3g}, but at {value:.3g} the loss is "
                    f"{gain / size:.0%} lower, {cause}"
                )
        return findings

    def warn(self) -> None:
        if not self.steps:
            return
        discrete = self._discrete()
        findings = [f"{name} acts through discrete choices, which its gradient does not see" for name in discrete]
        findings += [
            f"the gradient of {name} was zero at every step, so it has not moved: the result does not depend on it "
            "there, as when a weight is too large for the depth, or the data brings a value of its own"
            for name in self.slots
            if name in self.unmoved and name not in discrete
        ]
        numbers = [name for name, x in self.slots.items() if x.shift.ndim == 0 and x.declaration.range != REAL]
        numbers = [name for name in numbers if name not in (*discrete, *self.unmoved)]
        # A process that called a shared model more often than the others would wait for ever.
        is_shared = torch.distributed.is_available() and torch.distributed.is_initialized()
        if 0 < len(numbers) <= _MOST_PROBED and self.steps >= _SHORTEST_PROBED and not is_shared:
            with warnings.catch_warnings(action="ignore"), torch.random.fork_rng([]):
                findings += self._missed(numbers)
        for finding in findings:
            warnings.warn(f"fit: {finding}; {_REMEDY}", stacklevel=3)
