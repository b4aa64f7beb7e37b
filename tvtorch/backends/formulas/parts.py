"""Cuts a formula at its transforms, so that a library can take those between the kernels of the parts."""

from collections import defaultdict
from functools import cache
from typing import NamedTuple

from ..stencils.sites import SUMS, TRANSFORMS, Lanes
from .graph import LEAVES, NUMBERS, ExpressionGraph, parse_formula


class LocalFormula(NamedTuple):
    """A formula without transforms. It may have no outputs.

    Tensors are known by their slots, of which the whole's inputs are the first.
    """

    text: str
    # Beside the numbers, which come first.
    inputs: tuple[int, ...]
    outputs: tuple[int, ...]
    # The numbers that it reads.
    columns: frozenset[int]
    # What follows it: transforms of one kind, by component, with the slots of their operand and their result.
    transforms: tuple[tuple[tuple[str, ...], int, int], ...]


class Partition:
    """A value is computed by the first part that needs it, and stored if a later one does too."""

    def __init__(self, text: str) -> None:
        formula = self.formula = parse_formula(text)
        self.nodes = formula.nodes
        # The nodes of each slot's components, and where each stored node is found.
        self.slots: list[tuple[int, ...]] = [()] * len(formula.inputs)
        self.homes: dict[int, tuple[int, int]] = {}
        self.sums: set[int] = set()
        self.varies: list[bool] = []
        # How many transforms lie before each node. Those that are due together are one batch.
        depths: list[int] = []
        batches = defaultdict(list)
        for node, (operation, given) in enumerate(self.nodes):
            operands = () if operation in LEAVES else given
            depths.append(max([0, *[depths[x] for x in operands]]) + (operation in TRANSFORMS))
            if operation == "input":
                self.homes[node] = given
                self.varies.append(given[0] != NUMBERS)
            elif operation in TRANSFORMS:
                batches[depths[node] - 1, operation.split()[0]].append(node)
                self.varies.append(operation not in SUMS)
            else:
                self.varies.append(not isinstance(operation, str) or any(self.varies[x] for x in operands))

        self.stores: list[list[int]] = [[] for _ in range(max(depths) + 1)]
        transforms = defaultdict(list)
        for (depth, operation), batch in batches.items():
            operand = self._stored(depth, tuple(self.nodes[node][1][0] for node in batch))
            names = tuple(self.nodes[node][0] for node in batch)
            transforms[depth].append((names, operand, self._new_slot(tuple(batch))))
            self.homes |= {node: (len(self.slots) - 1, component) for component, node in enumerate(batch)}
            self.sums |= {len(self.slots) - 1} if operation in SUMS else set()
        self.results = [self._stored(max(depths[node] for node in output), output) for output in formula.outputs]

        self.computed_in: dict[int, int] = {}
        needed = [self._needed(index) for index in range(len(self.stores))]
        for index, stores in enumerate(self.stores):
            later = {node for nodes in needed[index + 1 :] for node in nodes if self.computed_in.get(node) == index}
            carried = later - {node for slot in stores for node in self.slots[slot]}
            stores += [self._new_slot(tuple(sorted(carried)))] if carried else []
            self.homes |= {x: (slot, i) for slot in stores for i, x in enumerate(self.slots[slot]) if x in later}
        self.parts = [self._part(i, nodes, tuple(transforms[i])) for i, nodes in enumerate(needed)]

    def _new_slot(self, nodes: tuple[int, ...]) -> int:
        self.slots.append(nodes)
        return len(self.slots) - 1

    def _components(self, slot: int) -> int:
        return len(self.slots[slot]) or self.formula.inputs[slot]

    def _stored(self, part: int, nodes: tuple[int, ...]) -> int:
        """The slot of a field with these components, which that part fills unless one has them already."""
        slot = self.homes.get(nodes[0], (NUMBERS,))[0]
        is_given = self.nodes[nodes[0]][0] in ("input", *TRANSFORMS) and self.varies[nodes[0]]
        if is_given and [self.homes.get(node) for node in nodes] == [(slot, i) for i in range(self._components(slot))]:
            return slot
        self.stores[part].append(self._new_slot(nodes))
        return self.stores[part][-1]

    def _is_loaded(self, node: int, part: int) -> bool:
        return self.nodes[node][0] in ("input", *TRANSFORMS) or self.computed_in.get(node, part) < part

    def _needed(self, part: int) -> list[int]:
        """The nodes that a part computes or loads, in order."""
        needed = {node for slot in self.stores[part] for node in self.slots[slot]}
        for node in reversed(range(len(self.nodes))):
            operation, given = self.nodes[node]
            if node in needed and operation != "constant" and not self._is_loaded(node, part):
                needed.update(given)
                # Fields hold no conditions, and what is the same over a plane costs nothing.
                if self.varies[node] and operation != "<":
                    self.computed_in[node] = part
        return sorted(needed)

    def _part(self, index: int, nodes: list[int], transforms: tuple) -> LocalFormula:
        graph = ExpressionGraph(self.formula.dims)
        graph.periodic = self.formula.periodic
        loaded = [self.homes[node] for node in nodes if self._is_loaded(node, index)]
        slots = sorted({NUMBERS, *[slot for slot, _ in loaded]})
        inputs = {slot: graph.new_input(self._components(slot), slot == NUMBERS or slot in self.sums) for slot in slots}
        values: dict[int, int] = {}
        for node in nodes:
            operation, given = self.nodes[node]
            if self._is_loaded(node, index):
                slot, component = self.homes[node]
                values[node] = inputs[slot][component].value
            else:
                values[node] = graph.compute(operation, *(given if operation in LEAVES else [values[x] for x in given]))
        outputs = [[Lanes(graph, values[node]) for node in self.slots[slot]] for slot in self.stores[index]]
        columns = frozenset(component for slot, component in loaded if slot == NUMBERS)
        text = graph.formula(outputs, [False] * len(outputs)).text
        return LocalFormula(text, tuple(slots[1:]), tuple(self.stores[index]), columns, transforms)


partitioned = cache(Partition)
