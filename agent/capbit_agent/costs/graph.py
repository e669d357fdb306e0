"""A formula as a flat list of steps, each of which refers only to earlier ones.

Nothing here recurses, however long the formula is. Equal steps are shared and derivatives are
taken backwards, so a whole gradient is at most a few times the size of its formula.
"""

import math
from collections.abc import Iterator, Mapping, Sequence

from capbit_agent.costs.arithmetic import OPERATIONS

#: A step's position in its graph.
Node = int
ZERO, ONE = 0, 1


class Graph:
    def __init__(self) -> None:
        self.numbers: dict[Node, float] = {}
        self.variables: dict[str, Node] = {}
        self.steps: dict[Node, tuple[str, Node, Node]] = {}
        self._known: dict[object, Node] = {}
        self.number(0.0)
        self.number(1.0)

    def _intern(self, key: object) -> Node:
        return self._known.setdefault(key, len(self._known))

    def number(self, value: float) -> Node:
        node = self._intern(value)
        self.numbers.setdefault(node, value)
        return node

    def variable(self, name: str) -> Node:
        return self.variables.setdefault(name, self._intern(name))

    def apply(self, operation: str, a: Node, b: Node = ZERO) -> Node:
        if a in self.numbers and b in self.numbers:
            return self.number(OPERATIONS[operation](self.numbers[a], self.numbers[b]))
        if (operation in "+-" and b == ZERO) or (operation in "*/^" and b == ONE):
            return a
        if (operation, a) in (("+", ZERO), ("*", ONE)):
            return b
        if operation == "*" and ZERO in (a, b):
            return ZERO
        if operation == "^" and b == ZERO:
            return ONE
        step = (operation, a, b)
        node = self._intern(step)
        self.steps[node] = step
        return node

    def needed_for(self, outputs: Sequence[Node]) -> list[Node]:
        """Every node that the outputs depend on, earliest first."""
        seen, pending = set(outputs), list(outputs)
        while pending:
            if step := self.steps.get(pending.pop()):
                for operand in step[1:]:
                    if operand not in seen:
                        seen.add(operand)
                        pending.append(operand)
        return sorted(seen)

    def derivatives(self, output: Node) -> dict[str, Node]:
        """The derivative of `output` by each variable."""
        by_node = {output: ONE}
        for node in reversed(self.needed_for([output])):
            if node in self.steps and node in by_node:
                for operand, sign, part in self._chain_rule(node, by_node[node]):
                    by_node[operand] = self.apply(sign, by_node.get(operand, ZERO), part)
        return {name: by_node.get(node, ZERO) for name, node in self.variables.items()}

    def _chain_rule(self, node: Node, outer: Node) -> Iterator[tuple[Node, str, Node]]:
        """What each operand of `node` adds to, or takes from, its own derivative."""
        operation, a, b = self.steps[node]
        apply = self.apply
        if a not in self.numbers:
            match operation:
                case "+" | "-":
                    yield a, "+", outer
                case "*":
                    yield a, "+", apply("*", outer, b)
                case "/":
                    yield a, "+", apply("/", outer, b)
                case "^":
                    lowered = apply("^", a, apply("-", b, ONE))
                    yield a, "+", apply("*", apply("*", outer, b), lowered)
                case "exp":
                    yield a, "+", apply("*", outer, node)
                case "log":
                    yield a, "+", apply("/", outer, a)
        if b not in self.numbers:
            match operation:
                case "+" | "-":
                    yield b, operation, outer
                case "*":
                    yield b, "+", apply("*", outer, a)
                case "/":
                    yield b, "-", apply("*", outer, apply("/", node, b))
                case "^":
                    yield b, "+", apply("*", apply("*", outer, apply("log", a)), node)


class Program:
    """Works out some nodes of a graph from a point. Variables without a position are 0."""

    def __init__(
        self, graph: Graph, outputs: Sequence[Node], positions: Mapping[str, int], width: int
    ) -> None:
        nodes = graph.needed_for(outputs)
        slots = {graph.variables[name]: position for name, position in positions.items()}
        fixed = [node for node in nodes if node not in graph.steps and node not in slots]
        computed = [node for node in nodes if node in graph.steps]
        slots.update((node, slot) for slot, node in enumerate(fixed + computed, start=width))
        self._fixed = [graph.numbers.get(node, 0.0) for node in fixed]
        self._steps = [
            (OPERATIONS[operation], slots[a], slots[b])
            for operation, a, b in (graph.steps[node] for node in computed)
        ]
        self.outputs = [slots[node] for node in outputs]

    def run(self, x: Sequence[float]) -> list[float]:
        """The value in every slot; `outputs` says where the results are."""
        values = [*x, *self._fixed]
        for operation, a, b in self._steps:
            values.append(operation(values[a], values[b]))
        return values

    @staticmethod
    def overflowed(values: Sequence[float]) -> bool:
        """Whether the first thing to go wrong in a run was a number growing too large."""
        return math.isinf(next((value for value in values if not math.isfinite(value)), 0.0))
