"""Operators that differ from sample to sample: joining those of single samples, and taking some samples of a batch."""

import copy
from collections.abc import Callable, Sequence
from typing import Any, cast

import torch
from torch import Tensor, nn

from .._utils.internals import collate_with
from .base import Operator


class PerSample(Operator):
    """One operator for each sample, applied in turn. `stacked` avoids it where their tensors can be stacked."""

    def __init__(self, operators: Sequence[Operator]) -> None:
        super().__init__()
        self.parts = nn.ModuleList(operators)
        self.data_stiffness = operators[0].data_stiffness
        self.is_local = all(operator.is_local for operator in operators)
        self.takes_any_precision = all(operator.takes_any_precision for operator in operators)
        self.hidden_margins = operators[0].hidden_margins
        if any(operator.hidden_margins != self.hidden_margins for operator in operators):
            raise ValueError("under boundary='unknown', the kernels of one batch must have one size; pad them")

    @property
    def operators(self) -> list[Operator]:
        return cast(list[Operator], list(self.parts))

    def _paired(self, x: Tensor) -> list[tuple[Operator, Tensor]]:
        if len(x) != len(self.parts):
            raise ValueError(f"there are operators for {len(self.parts)} samples, but a batch of {len(x)}")
        return list(zip(self.operators, x.split(1), strict=True))

    def forward(self, x: Tensor) -> Tensor:
        return torch.cat([operator(one) for operator, one in self._paired(x)])

    def adjoint(self, y: Tensor) -> Tensor:
        return torch.cat([operator.adjoint(one) for operator, one in self._paired(y)])

    def squared_norm(self, x: Tensor) -> Tensor:
        return torch.cat([x.real.new_ones(1) * operator.squared_norm(one) for operator, one in self._paired(x)])

    def zero_unmeasured(self, y: Tensor) -> Tensor:
        return torch.cat([operator.zero_unmeasured(one) for operator, one in self._paired(y)])

    def first_guess(self, y: Tensor) -> Tensor:
        return torch.cat([operator.first_guess(one) for operator, one in self._paired(y)])

    def regularised_inverse(self, y: Tensor, shift: Tensor) -> Tensor | None:
        shifts = shift.flatten().expand(len(y)).split(1)
        found = [op.regularised_inverse(one, by) for (op, one), by in zip(self._paired(y), shifts, strict=True)]
        return None if any(one is None for one in found) else torch.cat(cast(list[Tensor], found))

    def missing_axes(self, y: Tensor, spatial_dims: int) -> int:
        if self.operators[0].missing_axes(y, spatial_dims) > 0:
            raise ValueError(
                f"a batch of shape {tuple(y.shape)} has an operator for each sample, so it needs a channel axis; "
                "give each item one, as y[None]"
            )
        return 0

    def as_measurement(self) -> Operator:
        # Operators of different kinds could not be given one border.
        kinds = {tuple(map(type, operator.modules())) for operator in self.operators}
        return PerSample([operator.as_measurement() for operator in self.operators]) if len(kinds) == 1 else self

    def prepared_for(self, y: Tensor) -> Operator:
        joined = stacked(self.operators, y.ndim)
        if not isinstance(joined, PerSample):
            return joined.prepared_for(y)
        return PerSample([operator.prepared_for(one) for operator, one in self._paired(y)])

    def __repr__(self) -> str:
        return f"PerSample({len(self.parts)} operators)"


def stacked(operators: Sequence[Operator], rank: int) -> Operator:
    """One operator for a batch with `rank` axes, from those of its samples."""
    first = operators[0]
    if all(operator is first for operator in operators):
        return first
    return first.stacked_with(operators[1:], rank) or PerSample(operators)


# So a `DataLoader` batches operators even without `learning.collate`.
collate_with(Operator, PerSample)


def with_tensors(module: nn.Module, change: Callable[[Tensor], Tensor]) -> Any:
    """A copy of any library's operator, with `change` applied to each tensor that it or its parts hold."""
    clone = copy.copy(module)

    def changed(value: object) -> object:
        if isinstance(value, nn.Module):
            return with_tensors(value, change)
        return change(value) if isinstance(value, Tensor) else value

    for name, value in vars(module).items():
        is_registry = name in ("_parameters", "_buffers", "_modules")
        vars(clone)[name] = {key: changed(part) for key, part in value.items()} if is_registry else changed(value)
    return clone


def tensors_of(module: nn.Module) -> list[Tensor]:
    """The tensors that a module or its parts hold, whether they are registered or not."""
    plain = [value for part in module.modules() for value in vars(part).values() if isinstance(value, Tensor)]
    return [*module.parameters(), *module.buffers(), *plain]


class OfSamples(Operator):
    """Some samples of an operator that can act only on its whole batch of `total`. The others are filled with zeros."""

    def __init__(self, operator: Operator, chosen: Tensor, total: int) -> None:
        super().__init__()
        self.operator = operator
        self.chosen = chosen
        self.total = total

    def _through(self, function: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
        chosen = self.chosen.to(x.device)
        return function(x.new_zeros(self.total, *x.shape[1:]).index_copy(0, chosen, x))[chosen]

    def forward(self, x: Tensor) -> Tensor:
        return self._through(self.operator, x)

    def adjoint(self, y: Tensor) -> Tensor:
        return self._through(self.operator.adjoint, y)

    def missing_axes(self, y: Tensor, spatial_dims: int) -> int:
        return 0
