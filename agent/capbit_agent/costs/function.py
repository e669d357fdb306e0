"""A Python function in place of a formula, differentiated by finite differences."""

import inspect
import math
from collections.abc import Callable, Sequence
from math import inf

from capbit_agent.costs.curve import Box, CostError, Curve, Field, Point, Surface
from capbit_common.errors import ConfigError

_SLOPE_STEP = 2e-5
_CURVATURE_STEP = 1e-3
#: A difference smaller than this part of the value is mostly rounding, so the step grows.
_CLEAR_DIFFERENCE = 1e-9
_MAX_STEP_GROWTHS = 8


class FunctionCurve(Curve):
    """A function whose parameters are resources: `lambda storage, uplink: ...`.

    A lone parameter that is not a resource gets a dict of amounts by name, as does `**amounts`.
    A parameter with a default keeps it, unless it is a resource.
    """

    def __init__(self, function: Callable[..., float]) -> None:
        try:
            parameters = list(inspect.signature(function).parameters.values())
        except (TypeError, ValueError):
            raise ConfigError(
                "the function's parameters cannot be read. "
                "Wrap it in one that names the resources: lambda storage: ..."
            ) from None
        self.function = function
        self._takes_any = any(p.kind is p.VAR_KEYWORD for p in parameters)
        self._parameters = [
            p for p in parameters if p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL)
        ]
        required = tuple(p.name for p in self._parameters if p.default is p.empty)
        self._required = required
        self.names = () if self._takes_any else required

    def _declared(self, resources: Sequence[str]) -> tuple[str, ...]:
        return tuple(p.name for p in self._parameters if p.name in (*self._required, *resources))

    def _takes_dict(self, resources: Sequence[str]) -> bool:
        declared = self._declared(resources)
        return len(declared) == 1 and declared[0] not in resources

    def names_at(self, resources: Sequence[str]) -> tuple[str, ...] | None:
        takes_any = self._takes_any or self._takes_dict(resources)
        # Only a site can tell what a parameter is, so `names` was a guess until now.
        self.names = () if takes_any else self._declared(resources)
        return None if takes_any else self.names

    def over(self, box: Box, is_cost: bool) -> Surface:
        function, resources = self.function, box.resources
        declared = self._declared(resources)
        by_order = [
            p.name for p in self._parameters if p.kind is p.POSITIONAL_ONLY and p.name in declared
        ]
        takes_dict = self._takes_dict(resources)
        passed = resources if self._takes_any or takes_dict else declared
        positions = [(name, j) for j, name in enumerate(resources) if name in passed]

        def call(x: Point) -> object:
            amounts: dict[str, object] = {name: x[j] for name, j in positions}
            if takes_dict:
                amounts = {declared[0]: amounts}
            ordered = [amounts.pop(name) for name in by_order]
            return function(*ordered, **amounts)

        return _Sampled(call, box)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, FunctionCurve) and other.function == self.function

    def __hash__(self) -> int:
        return hash(self._required)


class _Sampled(Surface):
    exact = False

    def __init__(self, call: Callable[[Point], object], box: Box) -> None:
        self._call = call
        self._box = box
        self.separable = len(box.used) == 1

    def value(self, x: Point) -> float:
        try:
            value = self._number(x)
            if math.isfinite(value):
                return value
        except CostError:
            if self._box.inside(x) == list(x):
                raise
        return self._number(self._box.inside(x))

    def _number(self, x: Point) -> float:
        try:
            result = self._call(x)
            is_real = hasattr(result, "__float__") and not isinstance(result, complex | bool)
            number = float(result) if is_real else None  # type: ignore[arg-type]
        except OverflowError:
            return inf
        except Exception as error:
            where = self._box.describe(x)
            raise CostError(
                f"the function raised {type(error).__name__} ({error}) at {where}"
            ) from error
        if number is None or math.isnan(number):
            found = f"a {type(result).__name__}" if number is None else "NaN"
            raise CostError(f"the function gave {found}, not a number, at {self._box.describe(x)}")
        return number

    def _range(self, x: Point, j: int) -> tuple[float, float]:
        """Where samples may fall: in the box, unless that has no room or `x` is outside it."""
        low, high = self._box.low[j], self._box.high[j]
        if low <= x[j] <= high and high - low > 1e-6 * high:
            return low, high
        return 0.0, max(x[j], high) or 1.0

    def _step(self, x: Point, j: int, part: float) -> float:
        # Steps shrink with x for the sake of log(x), but only so far, for that of log(1 + x).
        low, high = self._range(x, j)
        return min(part * max(x[j], 1e-3 * min(high, 1.0)), (high - low) / 4)

    def _slope(self, x: Point, j: int) -> float:
        low, high = self._range(x, j)
        here, step = self.value(x), self._step(x, j, _SLOPE_STEP)
        for _ in range(_MAX_STEP_GROWTHS):
            central = low <= x[j] - step and x[j] + step <= high
            toward = step if central or x[j] + 2 * step <= high else -step
            near = self.value(_shifted(x, j, toward)) - here
            far = self.value(_shifted(x, j, -toward if central else 2 * toward)) - here
            if not math.isfinite(near + far):
                return inf
            if abs(near) + abs(far) > _CLEAR_DIFFERENCE * abs(here) or 32 * step > high - low:
                break
            step *= 8
        if central:
            return (near - far) / (2 * toward)
        slope = (4 * near - far) / (2 * toward)
        # Where the curve starts flat, as x^6 does, the correction overshoots past zero.
        return slope if slope * near * toward > 0 else 0.0

    def _rate(self, field: Field, x: Point, j: int) -> float:
        low, high = self._range(x, j)
        step = self._step(x, j, _CURVATURE_STEP)
        up, down = min(step, high - x[j]), min(step, x[j] - low)
        rate = (field(_shifted(x, j, up)) - field(_shifted(x, j, -down))) / (up + down)
        return inf if math.isnan(rate) else rate

    def slope(self, j: int) -> Field:
        return lambda x: self._slope(x, j)

    def curvature(self, j: int) -> Field:
        return lambda x: self._rate(self.slope(j), x, j)

    def gradient(self, x: Point) -> list[float]:
        return [self._slope(x, j) if j in self._box.used else 0.0 for j in range(len(x))]

    def hessian(self, x: Point) -> list[list[float]]:
        rows = [[0.0] * len(x) for _ in x]
        for j in self._box.used:
            for k in self._box.used:
                if j <= k:
                    rows[j][k] = rows[k][j] = self._rate(self.slope(j), x, k)
        return rows


def _shifted(x: Point, j: int, by: float) -> list[float]:
    moved = list(x)
    moved[j] = max(moved[j] + by, 0.0)
    return moved
