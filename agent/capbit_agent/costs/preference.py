"""One agent's cost, utility or weight, checked and bound to a site's resources."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Literal

from capbit_agent.costs.curve import Box, Curve, Field, Point, Surface
from capbit_agent.costs.respond import Responder, marginal
from capbit_agent.costs.shape import Shape
from capbit_agent.costs.weight import Weighted
from capbit_common.errors import ConfigError


class Preference:
    """Every vector has one entry per site resource; an unused one has low = high = 0.

    Making one raises ConfigError if the curve has the wrong shape between `low` and `high`.
    After that it raises only CostError.
    """

    def __init__(
        self,
        curve_or_weight: Curve | float,
        objective: Literal["cost", "utility"],
        resources: Sequence[str],
        used: tuple[int, ...],
        low: Sequence[float],
        high: Sequence[float],
    ) -> None:
        self.objective = objective
        self.used = used
        self.low = tuple(map(float, low))
        self.high = tuple(map(float, high))
        self._box = box = Box(tuple(resources), used, self.low, self.high)
        is_cost = objective == "cost"
        _check_bounds(box)
        #: Whether the utility peaks inside the box, beyond which a marginal is infinite.
        self.satiable = False
        self._weight: float | None = None
        self._surface: Surface
        if isinstance(curve_or_weight, Curve):
            self._surface = curve_or_weight.over(box, is_cost)
            if not self._surface.is_plainly_valid(is_cost):
                shape = Shape(self._surface, box, is_cost)
                shape.check()
                self.satiable = not is_cost and shape.peaks()
            marginals = {j: marginal(self._surface, j, is_cost) for j in used}
        else:
            if not 0 < curve_or_weight < math.inf:
                raise ConfigError("the weight must be a number above 0, such as 1 or 2.5.")
            self._weight = float(curve_or_weight)
            self._surface = weighted = Weighted(self._weight, box, is_cost)
            marginals = {j: weighted.marginal(j) for j in used}
        #: g for each resource: the slope of a cost, or one over the slope of a utility.
        self.marginals: tuple[Field, ...] = tuple(
            marginals.get(j, _unused) for j in range(len(resources))
        )

    @cached_property
    def _responder(self) -> Responder:
        return Responder(self._surface, self._box, self.objective == "cost")

    def respond(self, prices: Point, start: Point) -> list[float]:
        """The amounts at which each marginal equals its price, searched for from `start`."""
        if (weight := self._weight) is not None:
            return [min(max(weight * p, a), b) for p, a, b in zip(prices, self.low, self.high)]
        return self._responder(prices, start)

    def require_one_response(self) -> None:
        """Raises ConfigError if the answer to a price would jump, as that of (x + y)² does."""
        if self._weight is None and len(self.used) > 1:
            Shape(self._surface, self._box, self.objective == "cost").check_mixes_bend()

    def value(self, x: Point) -> float:
        """The cost, or the utility."""
        return self._surface.value(x)

    def gradient(self, x: Point) -> list[float]:
        return self._surface.gradient(x)

    def hessian(self, x: Point) -> list[list[float]]:
        return self._surface.hessian(x)


def _unused(_: Point) -> float:
    return 0.0


def _check_bounds(box: Box) -> None:
    problems = [
        f"the `min` of {name}, {low:g}, is above the most that the agent may hold, {high:g}. "
        "Lower the `min`, or raise the `max` or the capacity."
        for name, low, high in zip(box.resources, box.low, box.high)
        if low > high
    ]
    if problems:
        raise ConfigError(*problems)
