"""A weight w stands for x²/2w as a cost and w·log x as a utility, so g = x/w in both."""

import math

from capbit_agent.costs.arithmetic import divide
from capbit_agent.costs.curve import Box, Field, Point, Surface


class Weighted(Surface):
    separable = True

    def __init__(self, weight: float, box: Box, is_cost: bool) -> None:
        self._weight = weight
        self._used = box.used
        self._is_cost = is_cost

    def value(self, x: Point) -> float:
        if self._is_cost:
            return sum(x[j] * x[j] for j in self._used) / (2 * self._weight)
        return self._weight * sum(math.log(x[j]) if x[j] > 0 else -math.inf for j in self._used)

    def marginal(self, j: int) -> Field:
        weight = self._weight
        return lambda x: x[j] / weight

    def slope(self, j: int) -> Field:
        return self.marginal(j) if self._is_cost else lambda x: divide(self._weight, x[j])

    def curvature(self, j: int) -> Field:
        if self._is_cost:
            return lambda _: 1 / self._weight
        return lambda x: divide(-self._weight, x[j] * x[j])

    def gradient(self, x: Point) -> list[float]:
        return [self.slope(j)(x) if j in self._used else 0.0 for j in range(len(x))]

    def hessian(self, x: Point) -> list[list[float]]:
        rows = [[0.0] * len(x) for _ in x]
        for j in self._used:
            rows[j][j] = self.curvature(j)(x)
        return rows
