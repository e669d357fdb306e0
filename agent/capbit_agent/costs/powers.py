"""Sums of terms c·x^p in one resource each: the usual cost, and the simulator's hot path."""

import math
from collections.abc import Mapping, Sequence
from math import inf

from capbit_agent.costs.arithmetic import power
from capbit_agent.costs.curve import Box, Field, Point, Surface
from capbit_agent.costs.graph import Graph, Node

#: Coefficients by (name, exponent). A constant has the empty name.
Terms = dict[tuple[str, float], float]
#: (coefficient, exponent) pairs in one resource.
_Series = Sequence[tuple[float, float]]

_CONSTANT = ("", 0.0)


def as_terms(graph: Graph, root: Node) -> Terms | None:
    """The formula as such a sum with positive exponents, if it is one."""
    found: dict[Node, Terms] = {node: {_CONSTANT: c} for node, c in graph.numbers.items()}
    found.update((node, {(name, 1.0): 1.0}) for name, node in graph.variables.items())
    for node, (operation, a, b) in graph.steps.items():
        terms = _combine(operation, found[a], found[b])
        if terms is None:
            return None
        found[node] = terms
    tame = all(abs(c) < 1e200 and (0 < p < 1e3 or not name) for (name, p), c in found[root].items())
    return found[root] if tame else None


def _combine(operation: str, left: Terms, right: Terms) -> Terms | None:
    if operation in "+-":
        sign = 1.0 if operation == "+" else -1.0
        return left | {key: left.get(key, 0.0) + sign * c for key, c in right.items()}
    if operation == "*" and len(left) == 1 and _CONSTANT in left:
        left, right = right, left
    if len(right) > 1 or _CONSTANT not in right:
        return None
    number = right[_CONSTANT]
    if operation == "*":
        return {key: c * number for key, c in left.items()}
    if operation == "/" and number:
        return {key: c / number for key, c in left.items()}
    if operation == "^" and len(left) == 1:
        return {(name, p * number): power(c, number) for (name, p), c in left.items()}
    return None


def _derivative(series: _Series) -> _Series:
    return [(c * p, p - 1) for c, p in series if p]


def _extreme(series: _Series, amount: float) -> float:
    """The sum where a term is infinite, at 0 or by overflow: the steepest term decides."""
    coefficient, _ = (min if amount < 1 else max)(series, key=lambda term: term[1])
    return math.copysign(inf, coefficient)


def _field(series: _Series, j: int) -> Field:
    """The series as a function. Spelling out up to three terms halves the time of a call."""
    match series:
        case [(a, p)]:

            def field(x: Point) -> float:
                try:
                    return a * math.pow(x[j], p)
                except (OverflowError, ValueError):
                    return _extreme(series, x[j])

        case [(a, p), (b, q)] if a * b > 0:

            def field(x: Point) -> float:
                amount = x[j]
                try:
                    return a * math.pow(amount, p) + b * math.pow(amount, q)
                except (OverflowError, ValueError):
                    return _extreme(series, amount)

        case [(a, p), (b, q), (c, r)] if min(a, b, c) > 0:

            def field(x: Point) -> float:
                v = x[j]
                try:
                    return a * math.pow(v, p) + b * math.pow(v, q) + c * math.pow(v, r)
                except (OverflowError, ValueError):
                    return _extreme(series, v)

        case _:

            def field(x: Point) -> float:
                total = 0.0
                for coefficient, exponent in series:
                    total += coefficient * power(x[j], exponent)
                return total if total == total else _extreme(series, x[j])

    return field


class PowerSum(Surface):
    separable = True

    def __init__(self, terms: Mapping[tuple[str, float], float], box: Box) -> None:
        self._constant = terms.get(_CONSTANT, 0.0)
        self._series = [
            [(c, p) for (name, p), c in terms.items() if name == resource and c and j in box.used]
            for j, resource in enumerate(box.resources)
        ]
        self._used = box.used
        firsts = [_derivative(series) for series in self._series]
        self._slopes = [_field(first, j) for j, first in enumerate(firsts)]
        self._curvatures = [_field(_derivative(first), j) for j, first in enumerate(firsts)]

    def value(self, x: Point) -> float:
        total = self._constant + sum(_field(self._series[j], j)(x) for j in self._used)
        return total if total == total else inf

    def slope(self, j: int) -> Field:
        return self._slopes[j]

    def curvature(self, j: int) -> Field:
        return self._curvatures[j]

    def gradient(self, x: Point) -> list[float]:
        return [slope(x) for slope in self._slopes]

    def hessian(self, x: Point) -> list[list[float]]:
        rows = [[0.0] * len(x) for _ in x]
        for j in self._used:
            rows[j][j] = self._curvatures[j](x)
        return rows

    def is_plainly_valid(self, is_cost: bool) -> bool:
        return is_cost and all(
            all(c > 0 and p >= 1 for c, p in self._series[j])
            and any(p > 1 for _, p in self._series[j])
            for j in self._used
        )
