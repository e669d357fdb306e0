"""Refuses a curve on which the policies would not find an optimum.

It samples fixed points of the box, so it catches mistakes but proves nothing.
"""

import contextlib
import itertools
import math
import random
from collections.abc import Iterable
from typing import NoReturn

from capbit_agent.costs.curve import Box, CostError, Point, Surface
from capbit_agent.costs.linear import cholesky
from capbit_common.errors import ConfigError

_PARTS = (0.0, 1e-6, 1e-4, 1e-3, 0.01, 0.03, 0.1, 0.2, 0.35, 0.5, 0.65, 0.8, 0.9, 1.0)
_SCATTERED_POINTS = 16
_MAX_CHORDS = 300
_ROUNDING = 1e-12


class Shape:
    def __init__(self, surface: Surface, box: Box, is_cost: bool) -> None:
        self._surface = surface
        self._box = box
        self._is_cost = is_cost
        self._noun = "cost" if is_cost else "utility"
        #: The sign that makes a valid curve convex.
        self._sign = 1.0 if is_cost else -1.0
        self._free = [j for j in box.used if box.low[j] < box.high[j]]
        self._middle = self._point([0.5] * len(box.low))

    def check(self) -> None:
        try:
            points = self._points()
            for x in points:
                self._check_defined(x)
            for j in self._free:
                self._check_increasing(j)
                self._check_bends(j)
            if self._surface.exact:
                self._check_hessians(points)
            else:
                self._check_chords(points)
        except CostError as error:
            raise ConfigError(
                f"{error}. A {self._noun} must be defined at every amount that the agent may "
                "hold: change it, or keep clear of that point with `min` or `max`."
            ) from error

    def check_mixes_bend(self) -> None:
        def is_straight(part: float) -> bool:
            hessian = self._surface.hessian(self._point([part] * len(self._box.low)))
            rows = [[self._sign * hessian[j][k] for k in self._free] for j in self._free]
            in_range = all(0 < row[i] < 1e150 for i, row in enumerate(rows))
            return in_range and cholesky(rows, -1e-5) is None

        with contextlib.suppress(CostError):  # `check` has had its say on that
            if all(map(is_straight, (0.01, 0.1, 0.5))):
                name = self._box.resources[self._free[0]]
                term = f"+ 0.1*{name}^2" if self._is_cost else f"+ 0.1*log({name})"
                raise ConfigError(
                    f"the {self._noun} is linear along a mix of resources, so under `price` no "
                    f"one amount is best. Give each resource a term of its own, such as {term}."
                )

    def peaks(self) -> bool:
        """Whether a checked utility stops growing somewhere in the box."""
        slopes = [self._surface.slope(j) for j in self._box.used]
        # sqrt(x*y) is flat in x where y is 0, but that is no peak.
        points = [x for x in self._points() if all(x[j] > 0 for j in self._free)]
        return any(slope(x) <= 0 for x in points for slope in slopes)

    def _point(self, parts: Iterable[float]) -> list[float]:
        box = self._box
        return [min(a + t * (b - a), b) for t, a, b in zip(parts, box.low, box.high)]

    def _axis(self, base: Point, j: int, parts: Iterable[float] = _PARTS) -> list[list[float]]:
        low, high = self._box.low[j], self._box.high[j]
        return [[*base[:j], min(low + t * (high - low), high), *base[j + 1 :]] for t in parts]

    def _points(self) -> list[list[float]]:
        box, draw = self._box, random.Random(0)
        points = [self._point([part] * len(box.low)) for part in _PARTS]
        # In a very wide box even a millionth of the way is past where the curve bends.
        points += [[min(a + step, b) for a, b in zip(box.low, box.high)] for step in (0.1, 1, 10)]
        if len(self._free) > 1:
            parts = _PARTS[1::2] if len(self._free) <= 4 else (0.1, 1.0)
            points += [x for j in self._free for x in self._axis(box.low, j, parts)]
            points += [
                self._point([draw.choice(_PARTS[1:]) for _ in box.low])
                for _ in range(_SCATTERED_POINTS)
            ]
        return points

    def _is_interior(self, x: Point) -> bool:
        return all(self._box.low[j] < x[j] < self._box.high[j] for j in self._free)

    def _check_defined(self, x: Point) -> None:
        value = self._surface.value(x)
        self._surface.gradient(x)
        # A cost may overflow at the far end, but not from the start.
        if (value == math.inf and (not self._is_cost or list(x) == list(self._box.low))) or (
            value == -math.inf and self._is_cost
        ):
            raise CostError(f"the {self._noun} is infinite at {self._box.describe(x)}")

    def _noise(self, *values: float) -> float:
        """How far rounding may have moved these values, even through terms that cancel."""
        box = self._box
        typical = self._surface.value([min(a + 1, (a + b) / 2) for a, b in zip(box.low, box.high)])
        return _ROUNDING * sum(abs(value) for value in (*values, typical) if math.isfinite(value))

    def _check_increasing(self, j: int) -> None:
        name, low = self._box.resources[j], self._box.low
        if self._is_cost:
            # With a negative cross term, the other resources' `min` can make a sound cost dip.
            where = self._first_fall(low, j)
            if where is not None and any(low) and self._rises_alone(j):
                return
        else:
            starts = [self._axis(base, j, [0.0, 1e-6]) for base in (self._middle, low)]
            rises = any(self._surface.slope(j)(x) > 0 for axis in starts for x in axis)
            where = None if rises else low
        if where is not None:
            fix = (
                f"A cost must rise with each resource, as {name}^2 does. "
                "Change it, keep clear of that point with `min` or `max`, "
                "or use `utility` or `weight` to say that more is better"
                if self._is_cost
                else f"A utility must rise at first, and ever more slowly, as log({name}) does"
            )
            if len(self._box.used) > 1:
                fix += f". If the agent has no use for {name}, list what it does use in `uses`"
            place = self._box.describe(where)
            raise ConfigError(f"the {self._noun} is not increasing in {name} at {place}. {fix}.")

    def _rises_alone(self, j: int) -> bool:
        try:
            return self._first_fall([0.0] * len(self._box.low), j) is None
        except CostError:
            return False

    def _first_fall(self, base: Point, j: int) -> Point | None:
        """Where the cost falls along j, or the start if it never rises."""
        axis = self._axis(base, j)
        values = [self._surface.value(x) for x in axis]
        for x, before, after in zip(axis, values, values[1:]):
            if after < before and before - after > self._noise(before, after):
                return x
        flat = values[-1] <= values[0] and self._surface.slope(j)(axis[-1]) <= 0
        return axis[0] if flat and self._surface.slope(j)(self._middle) == 0 else None

    def _check_bends(self, j: int) -> None:
        if all(self._is_straight(base, j) for base in (self._box.low, self._middle)):
            name = self._box.resources[j]
            term = f"{'+' if self._is_cost else '-'} 0.01*{name}^2"
            raise ConfigError(
                f"the {self._noun} is linear in {name}, so no one amount is best at any price. "
                f"Add a small square term, such as {term}, or use `weight`."
            )

    def _is_straight(self, base: Point, j: int) -> bool:
        ends = self._axis(base, j, (0.0, 0.5, 1.0))
        if self._surface.exact:
            bend = self._surface.curvature(j)
            return all(bend(x) == 0 for x in ends)
        if self._box.high[j] - self._box.low[j] < 1e-3 * self._box.high[j]:
            return False  # too short a stretch to tell
        first, middle, last = map(self._surface.value, ends)
        gap = abs(first + last - 2 * middle)
        return math.isfinite(gap) and gap <= 1e-14 * (abs(first) + abs(last))

    def _check_hessians(self, points: Iterable[Point]) -> None:
        for x in points:
            hessian, gradient = self._surface.hessian(x), self._surface.gradient(x)
            # On an edge, mixed derivatives are only limits, and may be taken at different points.
            groups = [self._free] if self._is_interior(x) else [[j] for j in self._free]
            for group in groups:
                rows = [[self._sign * hessian[j][k] for k in group] for j in group]
                for i, j in enumerate(group):
                    width = self._box.high[j] - self._box.low[j]
                    rows[i][i] += 1e-9 * abs(gradient[j]) / min(width, 1.0) + 1e-300
                in_range = all(abs(entry) < 1e150 for row in rows for entry in row)
                falls = any(row[i] < 0 for i, row in enumerate(rows))
                if falls or (in_range and cholesky(rows, 1e-7) is None):
                    self._refuse_bend(x)

    def _check_chords(self, points: list[list[float]]) -> None:
        """Estimated Hessians are too noisy to judge, but no chord may cut the curve."""
        values = [self._sign * self._surface.value(x) for x in points]
        pairs = list(itertools.combinations(range(len(points)), 2))
        neighbours = list(itertools.pairwise(range(len(points))))
        for a, b in neighbours + pairs[:: 1 + len(pairs) // _MAX_CHORDS]:
            x = [(p + q) / 2 for p, q in zip(points[a], points[b])]
            excess = self._sign * self._surface.value(x) - (values[a] / 2 + values[b] / 2)
            if excess > 0 and excess > 100 * self._noise(values[a], values[b]):
                self._refuse_bend(x)

    def _refuse_bend(self, x: Point) -> NoReturn:
        name = self._box.resources[self._free[0]]
        shape, pace, example = (
            ("convex", "faster", f"{name}^2")
            if self._is_cost
            else ("concave", "more slowly", f"log({name})")
        )
        fix = f"It must rise ever {pace}, as {example} does"
        if len(self._free) > 1:
            fix += ", and terms that mix resources must not outweigh the others"
        raise ConfigError(
            f"the {self._noun} is not {shape} at {self._box.describe(x)}. {fix}. "
            "Change it, or keep clear of that point with `min` or `max`."
        )
