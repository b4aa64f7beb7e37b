"""The adjoint iteration at a fixed point of a formula, as a formula. Its Jacobian is the same in every step."""

from functools import cache

from ..stencils.reverse import pulled_back_from
from ..stencils.sites import Lanes
from .graph import LEAVES, NUMBERS, ExpressionGraph, Formula, evaluated, parse_formula


def _adjoint_step(formula: Formula, count: int, has_momentum: bool) -> Formula:
    graph = ExpressionGraph(formula.dims)
    graph.periodic = formula.periodic
    *numbers, momentum = graph.new_input(formula.inputs[NUMBERS] + 1, True)
    sizes = formula.inputs[1 : count + 1]
    current, *before, totals = ([graph.new_input(size, False) for size in sizes] for _ in range(2 + has_momentum))
    fields = [x for size in formula.inputs[1:] for x in graph.new_input(size, False)]
    ahead = sum(current[: len(formula.outputs)], [])
    if has_momentum:
        ahead = [new + (new - old) * momentum for new, old in zip(ahead, sum(before[0], []), strict=False)]
    pulled = iter(pulled_back_from(lambda *x: evaluated(formula, x), numbers + fields, ahead)[len(numbers) :])
    outputs = [[total + next(pulled) for total in field] for field in totals] + current * has_momentum
    return graph.formula(outputs, [False] * len(outputs))


@cache
def series_texts(text: str, count: int, has_momentum: bool) -> tuple[str, str]:
    """The formulas of the Jacobian's coefficients and of a step, for the gradients of `count` fields.

    The first takes the inputs of `text`. The second takes the numbers with the momentum after them, the sums so far,
    with momentum those before, the gradients, the fields of `text`, and the coefficients.
    """
    formula = parse_formula(text)
    step = _adjoint_step(formula, count, has_momentum)
    added = count * (2 + has_momentum)
    once, again = ExpressionGraph(formula.dims), ExpressionGraph(formula.dims)
    once.periodic = again.periodic = formula.periodic
    once.inputs, once.is_uniform = list(formula.inputs), list(formula.is_uniform)
    again.inputs, again.is_uniform = list(step.inputs), list(step.is_uniform)
    # The places of the nodes that are the same in every step, and of the others.
    fixed: dict[int, int] = {}
    moving: dict[int, int] = {}
    varying: set[int] = set()
    coefficients: list[Lanes] = []

    def in_step(node: int) -> int:
        operation, given = step.nodes[node]
        if node in moving:
            return moving[node]
        if operation in LEAVES or node not in varying:
            moving[node] = again.compute(operation, *(given if operation in LEAVES else map(in_step, given)))
            return moving[node]
        # Fields hold numbers, and no conditions.
        value = Lanes(once, fixed[node])
        coefficients.append(once.select(value.value, once.lanes(1), 0) if operation == "<" else value)
        stored = Lanes(again, again.compute("input", len(step.inputs), len(coefficients) - 1))
        moving[node] = again.lanes(0).below(stored) if operation == "<" else stored.value
        return moving[node]

    for node, (operation, given) in enumerate(step.nodes):
        if operation == "input" and (0 < given[0] <= added or given == (NUMBERS, formula.inputs[NUMBERS])):
            in_step(node)
        elif operation in LEAVES:
            is_field = operation == "input" and given[0] != NUMBERS
            fixed[node] = once.compute(operation, *((given[0] - added, given[1]) if is_field else given))
            varying |= {node} if is_field else set()
        elif all(operand in fixed for operand in given):
            fixed[node] = once.compute(operation, *[fixed[operand] for operand in given])
            varying |= {node} if varying.intersection(given) else set()
        else:
            moving[node] = again.compute(operation, *map(in_step, given))
    outputs = [[Lanes(again, in_step(node)) for node in output] for output in step.outputs]
    coefficients = coefficients or [once.lanes(0)]
    again.new_input(len(coefficients), False)
    return once.formula([coefficients], [False]).text, again.formula(outputs, [False] * len(outputs)).text
