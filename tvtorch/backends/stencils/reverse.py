"""Reverse-mode differentiation of arithmetic on lanes, while a stage or a graph is being written."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from .sites import TRANSFORMS, Lanes, Site


class _Node(NamedTuple):
    value: Lanes
    operation: Any = ""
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

    def compute(self, operation: Any, *values: Any) -> int:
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
        if node.operation == "detach":
            return [None]
        if node.operation == "sqrt":
            return [grad / node.value * 0.5]
        if node.operation == "exp":
            return [grad * node.value]
        if node.operation == "log":
            return [grad / first]
        if node.operation in TRANSFORMS:
            adjoint = TRANSFORMS[node.operation]
            return [None if adjoint is None else grad.apply(adjoint)]
        if not isinstance(node.operation, str):
            kind, axis = node.operation
            return [grad.apply((kind.swapcase(), axis))]
        if node.operation == "*":
            return [grad * others[0], grad * first]
        if node.operation == "/":
            share = grad / others[0]
            return [share, -(share * node.value)]
        return [grad, grad if node.operation == "+" else -grad]


def pulled_back_from(
    function: Callable[..., list[Lanes]], inputs: Sequence[Lanes], given: Sequence[Lanes]
) -> list[Lanes]:
    """The gradients of the inputs of `function(*inputs)`, from those of its results."""
    site = given[0].site
    recorder = _Recorder(site)
    results = function(*[Lanes(recorder, recorder.note(_Node(value))) for value in inputs])
    grads: dict[int, Lanes] = {}

    def add(index: int, share: Lanes | None) -> None:
        if share is not None:
            grads[index] = grads[index] + share if index in grads else share

    for result, grad in zip(results, given, strict=True):
        add(result.value, grad)
    for index in reversed(range(len(recorder.nodes))):
        node = recorder.nodes[index]
        if index in grads and node.operation:
            for operand, share in zip(node.operands, recorder.shares(node, grads[index]), strict=True):
                add(operand, share)
    return [grads.get(index) or site.lanes(0) for index in range(len(inputs))]


def pulled_back(function: Callable[..., Lanes], inputs: Sequence[Lanes], grad: Lanes) -> list[Lanes]:
    """The gradients of a function's inputs, from that of its one result."""
    return pulled_back_from(lambda *values: [function(*values)], inputs, [grad])
