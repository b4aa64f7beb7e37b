"""Cuts a formula into stages. A difference needs its operand in memory, so one of a computed value ends a stage."""

from collections.abc import Iterator
from functools import cache, partial
from typing import Any, NamedTuple

from ...operators.taps import Chain, reach
from ..stencils.sites import REACH, TRANSFORMS, Lanes, Site, Stage
from ..stencils.stages import Field
from .graph import LEAVES, Formula

# The inputs are the fields from this number on, and the outputs follow. Summed ones share `Field.SUMS`, and what only
# later stages read is in `Field.SPARE`.
FIRST_FIELD = len(Field)
# About what an operation costs, in additions. A value that costs more than storing it is not computed a second time.
_COSTS = {"/": 4, "sqrt": 4, "rsqrt": 4, "exp": 20, "log": 20}
_COST_OF_STORING = 6

Place = tuple[int, int]  # a field and a component


class Transforms(NamedTuple):
    """A stage that transforms some spare components in place, by way of one more."""

    # Each with its name in `TRANSFORMS`.
    components: list[tuple[int, str]]
    halfway: int


class Schedule:
    """A formula's stages. A result is stored in the first that can have it, and all else is computed on demand."""

    def __init__(self, formula: Formula) -> None:
        self.formula = formula
        self.nodes = formula.nodes
        # For each difference, the value in memory that it reads and the steps from there.
        self.chains: dict[int, tuple[int, Chain]] = {}
        self.homes: dict[int, Place] = {}
        self.is_uniform: list[bool] = []
        self.earliest: list[int] = []
        self.spares = self.sums = 0
        for node in range(len(self.nodes)):
            self._survey(node)
        self.stores: list[list[tuple[Place, int]]] = [[] for _ in range(max(self.earliest) + 1)]
        transforms = [node for node, (operation, _) in enumerate(self.nodes) if operation in TRANSFORMS]
        for node in transforms:
            self.stores[self.earliest[node] - 1].append((self.homes[node], self.nodes[node][1][0]))
        # Whether a stage may start on a slab as soon as the one before has finished the next.
        self.is_pipelined = not (transforms or formula.periodic)
        self._place_outputs()
        for base, _ in self.chains.values():
            self._keep(base, self.earliest[base])
        self.first_computed: dict[int, int] = {}
        self.computed = [self._gather(stage) for stage in range(len(self.stores))]
        halfway = self._new_spare()[1] if transforms else 0
        self.stages: list[Stage | Transforms] = []
        for stage, stores in enumerate(self.stores):
            due = [(self.homes[x][1], self.nodes[x][0]) for x in transforms if self.earliest[x] == stage]
            self.stages += [Transforms(due, halfway)] if due else []
            self.stages += [partial(self._write, stage=stage)] if stores else []

    def _new_spare(self) -> Place:
        self.spares += 1
        return Field.SPARE, self.spares - 1

    def _survey(self, node: int) -> None:
        operation, given = self.nodes[node]
        if operation in LEAVES:
            self.is_uniform.append(operation == "constant" or self.formula.is_uniform[given[0]])
            self.earliest.append(0)
            if not self.is_uniform[node]:
                self.homes[node] = FIRST_FIELD + given[0], given[1]
        elif operation in TRANSFORMS:
            self.homes[node] = self._new_spare()
            self.is_uniform.append(False)
            self.earliest.append(self.earliest[given[0]] + 1)
        elif isinstance(operation, str):
            self.is_uniform.append(all(self.is_uniform[operand] for operand in given))
            self.earliest.append(max(self.earliest[operand] for operand in given))
        else:
            base, chain = self.chains.get(given[0], (given[0], ()))
            if reach((*chain, operation)) > REACH:
                base, chain = given[0], ()
            self.chains[node] = base, (*chain, operation)
            self.is_uniform.append(False)
            self.earliest.append(self.earliest[base] + (base not in self.homes))

    def _place_outputs(self) -> None:
        first = FIRST_FIELD + len(self.formula.inputs)
        for field, (output, is_summed) in enumerate(zip(self.formula.outputs, self.formula.is_summed, strict=True)):
            for component, node in enumerate(output):
                place = (Field.SUMS, self.sums) if is_summed else (first + field, component)
                self.stores[self.earliest[node]].append((place, node))
                self.sums += is_summed
                if not is_summed and node not in self.homes:
                    self.homes[node] = place

    def _keep(self, node: int, stage: int) -> None:
        if node not in self.homes:
            self.homes[node] = self._new_spare()
            self.stores[stage].append((self.homes[node], node))

    def _is_loaded(self, node: int, stage: int) -> bool:
        is_given = self.nodes[node][0] in ("input", *TRANSFORMS)
        return node in self.homes and (is_given or self.first_computed.get(node, stage) < stage)

    def _operands(self, node: int) -> tuple[int, ...]:
        operation, given = self.nodes[node]
        return () if operation in LEAVES or node in self.chains else given

    def _ancestry(self, node: int, stage: int) -> Iterator[int]:
        """What computing a node in this stage would take. Uniform values are computed ahead of the loops."""
        waiting, seen = [node], {node}
        while waiting:
            node = waiting.pop()
            if not (self._is_loaded(node, stage) or self.is_uniform[node]):
                yield node
                waiting += [operand for operand in self._operands(node) if operand not in seen]
                seen.update(self._operands(node))

    def _is_dear(self, node: int, stage: int) -> bool:
        cost = 0
        for ancestor in self._ancestry(node, stage):
            cost += _COSTS.get(self.nodes[ancestor][0], 1)
            if cost > _COST_OF_STORING:
                return True
        return False

    def _gather(self, stage: int) -> list[int]:
        """The nodes that a stage computes or loads, in order."""
        needed = {node for _, node in self.stores[stage]}
        for node in reversed(range(len(self.nodes))):
            if node not in needed:
                continue
            first = self.first_computed.setdefault(node, stage)
            # Fields hold numbers, and no conditions.
            if first < stage and self.nodes[node][0] != "<" and self._is_dear(node, stage):
                self._keep(node, first)
            if not self._is_loaded(node, stage):
                needed.update(self._operands(node))
        return sorted(needed)

    def _value(self, site: Site, node: int, stage: int, values: dict[int, Any]) -> Any:
        operation, given = self.nodes[node]
        if operation == "input" and self.is_uniform[node]:
            return site.uniform(FIRST_FIELD + given[0], given[1]).value
        if operation == "constant":
            return site.constant(*given)
        if self._is_loaded(node, stage):
            return site.load(*self.homes[node]).value
        if node in self.chains:
            base, chain = self.chains[node]
            field, component = self.homes[base]
            return site.stencil(((0, 1, chain),), field, component).value
        if operation == "detach":
            return values[given[0]]
        return site.compute(operation, *[values[operand] for operand in given])

    def _write(self, site: Site, stage: int) -> None:
        values: dict[int, Any] = {}
        for node in self.computed[stage]:
            values[node] = self._value(site, node, stage, values)
        for (field, component), node in self.stores[stage]:
            (site.add_to_sum if field == Field.SUMS else site.store)(field, component, Lanes(site, values[node]))


scheduled = cache(Schedule)
