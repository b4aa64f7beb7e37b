"""Checks a stored solver state against a new call, and goes on from it."""

import torch
from torch import Tensor

from .._utils.devices import wide
from .._utils.tensors import leaves, sample_sum, squared, tree_map
from ..engine.solver import Solver
from ..solution import State
from .call import Call


def fingerprint(call: Call) -> Tensor:
    """One number per sample that changes when its data or parameters do."""
    mark = wide(sample_sum(squared(call.data.detach())))
    for value in call.values.values():
        mark = mark + (sample_sum(value.detach()) if value.ndim >= call.start.ndim else value.detach().sum())
    return mark


def _shapes(variables: tuple) -> list[tuple[int, ...]]:
    return [tuple(x.shape) for x in leaves(variables)]


def resumed(state: State, solver: Solver, mark: Tensor) -> tuple:
    """The variables of `state`, with their `iteration` back at zero for samples whose fingerprint is not `mark`."""
    if not isinstance(state, State):
        raise TypeError(f"state must be the .state of an earlier Solution, got {type(state).__name__}")
    with torch.no_grad():
        fresh = solver.initial()
    name = solver.at(-1).state_name
    if state.solver != name or _shapes(fresh) != _shapes(state.variables):
        raise ValueError(
            f"state comes from {state.solver} with shapes {_shapes(state.variables)}, but this call runs {name} "
            f"with shapes {_shapes(fresh)}; pass a state from the same kind of layer and the same input shape"
        )
    variables = tree_map(lambda given, like: given.to(like), state.variables, fresh)
    if hasattr(variables, "iteration"):
        is_unchanged = state.fingerprint.to(mark) == mark
        variables = variables._replace(iteration=variables.iteration * is_unchanged)
    return variables
