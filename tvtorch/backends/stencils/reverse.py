"""Reverse-mode differentiation of a pointwise formula, while a stage is being written."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from .sites import Lanes, Site


class _Node(NamedTuple):
    value: Lanes
    operation: str = ""
    operands: tuple = ()


class _Recorder(Site):
    """Passes arithmetic on to a real site, and notes it. Its values are places in that list."""

    def __init__(self, site: Site) -> None:
        super().__init__(len(site.axes), site.periodic, site.itemsize)
        self.site = site
        self.nodes: list[_Node] = []

    def note(self, node: _Node) -> int:
        self.nodes.append(node)
        return len(self.nodes) - 1

    def constant(self, value: float) -> int:
        return self.note(_Node(self.site.lanes(value)))

    def compute(self, operation: str, *values: Any) -> int:
        result = self.site.compute(operation, *[self.nodes[index].value.value for index in values])
        return self.note(_Node(Lanes(self.site, result), operation, values))

    def shares(self, node: _Node, grad: Lanes) -> list[Lanes | None]:
        """The gradient of each operand."""
        first, *others = (self.nodes[index].value for index in node.operands)
        if node.operation == "select":
            zero = self.site.lanes(0)
            return [None, self.site.select(first.value, grad, zero), self.site.select(first.value, zero, grad)]
        if node.operation == "rsqrt":
            return [grad * node.value * node.value * node.value * -0.5]
        if node.operation == "*":
            return [grad * others[0], grad * first]
        if node.operation == "/":
            share = grad / others[0]
            return [share, -(share * node.value)]
        return [grad, grad if node.operation == "+" else -grad]


def pulled_back(formula: Callable[..., Lanes], inputs: Sequence[Lanes], grad: Lanes) -> list[Lanes]:
    """The gradients of the inputs of `formula(*inputs)`, from that of its result."""
    recorder = _Recorder(grad.site)
    result = formula(*[Lanes(recorder, recorder.note(_Node(value))) for value in inputs])
    grads = {result.value: grad}
    for index in reversed(range(len(recorder.nodes))):
        node = recorder.nodes[index]
        if index in grads and node.operation:
            for operand, share in zip(node.operands, recorder.shares(node, grads[index]), strict=True):
                if share is not None:
                    grads[operand] = grads[operand] + share if operand in grads else share
    return [grads.get(index) or grad.site.lanes(0) for index in range(len(inputs))]
