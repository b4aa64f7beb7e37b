"""A traced function as a list of operations on the components of its inputs, and its adjoint in the same form."""

import ast
from collections.abc import Sequence
from functools import cache
from typing import Any, NamedTuple

from ..stencils.reverse import pulled_back_from
from ..stencils.sites import Lanes, Site

# An operation of `Site.compute` and the places of its operands. The leaves are ("input", (tensor, component)) and
# ("constant", (value,)). A `taps.Step` in place of the name is a difference, and `TRANSFORMS` act on the whole plane.
Node = tuple[Any, tuple]
LEAVES = ("input", "constant")
# The first input has the numbers that are the same over a plane.
NUMBERS = 0


class Formula(NamedTuple):
    """Tensors `(plane, component, *space)` go in and come out. One that `is_uniform` or `is_summed` has no space."""

    dims: int
    periodic: bool
    nodes: tuple[Node, ...]
    # How many components each input has.
    inputs: tuple[int, ...]
    is_uniform: tuple[bool, ...]
    # The node of each component of each output.
    outputs: tuple[tuple[int, ...], ...]
    # Which outputs are summed over each plane.
    is_summed: tuple[bool, ...]

    @property
    def text(self) -> str:
        return repr(tuple(self))


@cache
def parse_formula(text: str) -> Formula:
    return Formula(*ast.literal_eval(text))


class ExpressionGraph(Site):
    """A site that only lists operations, each once. Its values are places in that list."""

    def __init__(self, dims: int, itemsize: int = 4) -> None:
        super().__init__(dims, False, itemsize)
        self.places: dict[Node, int] = {}
        self.inputs: list[int] = []
        self.is_uniform: list[bool] = []

    def constant(self, value: float) -> int:
        return self.compute("constant", value)

    def compute(self, operation: Any, *values: Any) -> int:
        return self.places.setdefault((operation, values), len(self.places))

    def new_input(self, components: int, is_uniform: bool) -> list[Lanes]:
        self.inputs.append(components)
        self.is_uniform.append(is_uniform)
        return [Lanes(self, self.compute("input", len(self.inputs) - 1, index)) for index in range(components)]

    def more_numbers(self, count: int) -> list[Lanes]:
        first = self.inputs[NUMBERS]
        self.inputs[NUMBERS] += count
        return [Lanes(self, self.compute("input", NUMBERS, first + index)) for index in range(count)]

    def formula(self, outputs: Sequence[Sequence[Lanes]], is_summed: Sequence[bool]) -> Formula:
        """What the outputs depend on, and nothing else."""
        nodes = list(self.places)
        needed = {lanes.value for output in outputs for lanes in output}
        for place in reversed(range(len(nodes))):
            if place in needed and nodes[place][0] not in LEAVES:
                needed.update(nodes[place][1])
        moved = {old: new for new, old in enumerate(sorted(needed))}
        kept = [nodes[place] for place in moved]
        return Formula(
            len(self.axes),
            self.periodic,
            tuple((name, given if name in LEAVES else tuple(moved[x] for x in given)) for name, given in kept),
            tuple(self.inputs),
            tuple(self.is_uniform),
            tuple(tuple(moved[lanes.value] for lanes in output) for output in outputs),
            tuple(is_summed),
        )


def evaluated(formula: Formula, inputs: Sequence[Lanes]) -> list[Lanes]:
    """All components of the outputs from all of the inputs, on a site that can take a difference of any value."""
    site = inputs[0].site
    values: list[Any] = []
    for operation, given in formula.nodes:
        if operation == "input":
            values.append(inputs[sum(formula.inputs[: given[0]]) + given[1]].value)
        elif operation == "constant":
            values.append(site.constant(*given))
        else:
            values.append(site.compute(operation, *[values[place] for place in given]))
    return [Lanes(site, values[place]) for output in formula.outputs for place in output]


@cache
def adjoint_text(text: str, wanted: tuple[int, ...], shared: tuple[int, ...], idle: frozenset[int]) -> str:
    """The formula from the inputs and the outputs' gradients to the gradients of the `wanted` inputs.

    For each of those that is `shared` it takes one more input, a total that the gradient is added to. The numbers
    that are `idle` get zero.
    """
    formula = parse_formula(text)
    graph = ExpressionGraph(formula.dims)
    graph.periodic = formula.periodic
    inputs = sum(map(graph.new_input, formula.inputs, formula.is_uniform), [])
    grads = sum(map(graph.new_input, map(len, formula.outputs), formula.is_summed), [])
    found = pulled_back_from(lambda *values: evaluated(formula, values), inputs, grads)
    found = [graph.lanes(0) if index in idle else grad for index, grad in enumerate(found)]
    outputs = []
    for index in wanted:
        parts = found[sum(formula.inputs[:index]) : sum(formula.inputs[: index + 1])]
        if index in shared:
            parts = [total + part for total, part in zip(graph.new_input(len(parts), False), parts, strict=True)]
        outputs.append(parts)
    return graph.formula(outputs, [formula.is_uniform[index] for index in wanted]).text
