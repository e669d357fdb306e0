"""The amounts at which an agent's marginals equal the prices. Every loop here is bounded."""

import math
from math import inf

from capbit_agent.costs.curve import Box, Field, Point, Surface
from capbit_agent.costs.linear import cholesky, solve

_MAX_AXIS_STEPS = 120
_MAX_SWEEPS = 40
_MAX_LINE_STEPS = 30
#: Newton's error is about the square of its step, so one this small is the last.
_LAST_STEP = 1e-7
#: Less than this part of a resource's range is as good as none.
_NEGLIGIBLE = 1e-50


def marginal(surface: Surface, j: int, is_cost: bool) -> Field:
    """g: the slope of a cost, or one over the slope of a utility."""
    slope = surface.slope(j)
    if is_cost:
        return slope

    def inverse(x: Point) -> float:
        gain = slope(x)
        return 1 / gain if gain > 0 else inf

    return inverse


class _Axis:
    """One resource, while the others stay where they are."""

    def __init__(self, surface: Surface, box: Box, j: int, is_cost: bool) -> None:
        self._j = j
        self._low, self._high = box.low[j], box.high[j]
        self._is_cost = is_cost
        self._marginal = marginal(surface, j, is_cost)
        self._curvature = surface.curvature(j)
        # A function may change its mind or fail later, so only a formula's ends are kept.
        self._fixed_ends = (
            self._ends(list(box.low)) if surface.separable and surface.exact else None
        )

    def _ends(self, x: list[float]) -> tuple[float, float]:
        x[self._j] = self._low
        at_low = self._marginal(x)
        x[self._j] = self._high
        return at_low, self._marginal(x)

    def settle(self, x: list[float], price: float) -> None:
        """Moves x[j] to where its marginal is the price, or to the bound nearest to that.

        Measured from the low end and in logarithms, most marginals are nearly straight lines, so
        Newton's method crosses many orders of magnitude in a step. Bisection is the safeguard.
        """
        j, low, high = self._j, self._low, self._high
        reach = x[j] - low
        at_low, at_high = self._fixed_ends or self._ends(x)
        if price <= at_low or price >= at_high:
            x[j] = low if price <= at_low else high
            return
        above = high - low
        below = max(above * _NEGLIGIBLE, low * 1e-16)
        if not below < reach < above:
            reach = above / 2
        last_step = step_before = inf
        for _ in range(_MAX_AXIS_STEPS):
            x[j] = low + reach
            g = self._marginal(x)
            if g == price:
                return
            if g < price:
                below = reach
            else:
                above = reach
            rate = self._curvature(x) if self._is_cost else -self._curvature(x) * g * g
            rise, step = g - at_low, inf
            if rise > 0 and 0 < rate * reach < inf and 0 < (price - at_low) / rise < inf:
                miss = math.log((price - at_low) / rise)
                step = miss * rise / (rate * reach)
                if abs(step) < _LAST_STEP and abs(miss) < 1e-3:
                    x[j] = min(low + reach * (1 + step), high)
                    return
            if above - below <= 1e-14 * (low + above):
                return
            guess = reach * math.exp(step) if abs(step) < min(step_before / 2, 700) else inf
            if not below < guess < above:
                guess = math.sqrt(below) * math.sqrt(above)
            step_before, last_step = last_step, abs(math.log(guess / reach))
            reach = guess


class Responder:
    """Minimises f(x) − Σ p·x, or Σ x/p − u(x), over the box.

    Settling one resource at a time copes with any scale, but crawls when resources are strongly
    coupled. Newton steps on all of them together make up for that.
    """

    def __init__(self, surface: Surface, box: Box, is_cost: bool) -> None:
        self._surface = surface
        self._box = box
        self._is_cost = is_cost
        self._sign = 1.0 if is_cost else -1.0
        self._axes = {
            j: _Axis(surface, box, j, is_cost) for j in box.used if box.low[j] < box.high[j]
        }
        self._coupled = not surface.separable and len(self._axes) > 1
        self._slope_noise, self._amount_noise = (1e-14, 1e-11) if surface.exact else (1e-9, 1e-7)

    def __call__(self, prices: Point, start: Point) -> list[float]:
        box = self._box
        x = [a if not v > a else b if v > b else v for v, a, b in zip(start, box.low, box.high)]
        self._sweep(x, prices)
        if not self._coupled:
            return x
        slopes = [0.0] * len(x)
        for j in self._axes:
            slopes[j] = prices[j] if self._is_cost else 1 / prices[j]
        for _ in range(_MAX_SWEEPS):
            before = list(x)
            if self._descend(x, slopes):
                break
            self._sweep(x, prices)
            if all(
                abs(x[j] - before[j]) <= self._amount_noise * x[j] + _NEGLIGIBLE * box.high[j]
                for j in self._axes
            ):
                break
        return x

    def _sweep(self, x: list[float], prices: Point) -> None:
        for j, axis in self._axes.items():
            axis.settle(x, prices[j])

    def _excess(self, x: Point, slopes: Point) -> list[float]:
        """The gradient of what is being minimised."""
        return [self._sign * (found - s) for found, s in zip(self._surface.gradient(x), slopes)]

    def _descend(self, x: list[float], slopes: Point) -> bool:
        """Takes a Newton step, and another after each bound that it meets. True if `x` is best."""
        low, high = self._box.low, self._box.high
        met_bound = True
        for _ in range(len(self._axes) + 1):
            excess = self._excess(x, slopes)
            if all(
                abs(excess[j]) <= self._slope_noise * slopes[j]
                or x[j] == (low[j] if excess[j] > 0 else high[j])
                for j in self._axes
            ):
                return True
            free = [j for j in self._axes if low[j] < x[j] < high[j]]
            if not met_bound or not free:
                break
            direction = self._direction(x, free, excess)
            met_bound = self._search(x, direction, excess, slopes)
        return False

    def _direction(self, x: Point, free: list[int], excess: Point) -> dict[int, float]:
        hessian = self._surface.hessian(x)
        rows = [[self._sign * hessian[j][k] for k in free] for j in free]
        # Where the Hessian is singular, the ridge sends the step down the flat valley.
        for ridge in (1e-13, 1e-9, 1e-6, 1e-3, 1.0):
            if factor := cholesky(rows, ridge):
                steps = solve(factor, [-excess[j] for j in free])
                return {j: step for j, step in zip(free, steps) if 0 < abs(step) < inf}
        return {}

    def _search(
        self, x: list[float], direction: dict[int, float], excess: Point, slopes: Point
    ) -> bool:
        """Moves `x` to about the lowest point along `direction`. True if a bound stopped it.

        It goes by slopes, because values lose the last digits that the answer depends on.
        """
        low, high = self._box.low, self._box.high
        descent = sum(excess[j] * step for j, step in direction.items())
        if not -inf < descent < 0:
            return False
        walls = {j: high[j] if step > 0 else low[j] for j, step in direction.items()}
        room = {j: (walls[j] - x[j]) / step for j, step in direction.items()}
        limit = min(room.values())
        start, length, reached, overshot = list(x), min(1.0, limit), 0.0, False
        for _ in range(_MAX_LINE_STEPS):
            trial = list(start)
            for j, step in direction.items():
                moved = min(max(start[j] + length * step, low[j]), high[j])
                trial[j] = walls[j] if length >= room[j] else moved
            there = self._excess(trial, slopes)
            left = sum(there[j] * step for j, step in direction.items()) / descent
            if left >= -1e-3:
                x[:], reached = trial, length
                if overshot or length == limit or left < 0.25:
                    break
                length = min(length * (4 if left < 0.9 else 1000), limit)
            elif reached:
                break
            else:
                overshot = True
                length *= min(1 / (1 - left), 0.9) if left > -9 else 0.1
        return reached == limit
