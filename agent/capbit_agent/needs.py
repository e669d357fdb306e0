"""A profile put into a site's terms: one figure per resource, in the site's order and units."""

import math
from bisect import bisect_right
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from capbit_agent.costs import Curve, Preference, used_resources
from capbit_agent.profile import Profile
from capbit_common.config import nearest
from capbit_common.errors import ConfigError
from capbit_common.messages import ResourceTerms, Terms
from capbit_common.units import Amount, UnitError, format_amount

#: Demands keep this many digits of the ceiling, which keeps a report short.
_DIGITS = 9
#: So that 0.3 holds three steps of 0.1.
_SLACK = 1e-9
#: Floats this large have no fraction, so adding it rounds, three times as fast as `round`.
_WHOLE = 1.5 * 2**52


@dataclass(frozen=True)
class _Multiples:
    size: float

    def down(self, amount: float) -> float:
        return math.floor(amount / self.size + _SLACK) * self.size

    def up(self, amount: float) -> float:
        return math.ceil(amount / self.size - _SLACK) * self.size


@dataclass(frozen=True)
class _Ladder:
    #: Rising, from 0.
    rungs: tuple[float, ...]

    def down(self, amount: float) -> float:
        return self.rungs[bisect_right(self.rungs, amount * (1 + _SLACK)) - 1]

    def up(self, amount: float) -> float:
        return next((rung for rung in self.rungs if rung >= amount * (1 - _SLACK)), math.inf)


class Needs:
    """Raises ConfigError, with every problem, if the profile does not suit the site."""

    def __init__(self, profile: Profile, terms: Terms, cap: Sequence[float] | None = None) -> None:
        self.resources = terms.resources
        self.names = tuple(resource.name for resource in terms.resources)
        self.used: tuple[int, ...] = ()
        self.low = [0.0] * len(self.names)
        self.high = [0.0] * len(self.names)
        self._scales = [
            10.0 ** (_DIGITS - 1 - math.floor(math.log10(resource.ceiling)))
            for resource in terms.resources
        ]
        self._steps: list[tuple[int, _Multiples | _Ladder]] = []
        self._problems: list[str] = []

        curve = self._curve(profile, terms)
        try:
            self.used = used_resources(curve, profile.uses, self.names)
        except ConfigError as error:
            self._problems += error.problems
        for key in ("min", "max", "step"):
            self._check_names(key, getattr(profile, key))
        for index in self.used:
            self._bound(index, profile, math.inf if cap is None else cap[index])
        if self._problems:
            raise ConfigError(*self._problems)
        self._rounding = [(index, self._scales[index]) for index in self.used]
        self.preference = Preference(
            curve or profile.weight or 1.0,
            terms.objective,
            self.names,
            self.used,
            self.low,
            self.high,
        )
        if terms.policy == "price":
            self.preference.require_one_response()

    def round_down(self, amounts: Sequence[float]) -> tuple[float, ...]:
        """The nearest figures that the device can take and a report can carry."""
        figures = [*amounts]
        for index, step in self._steps:
            figures[index] = step.down(figures[index])
        for index, scale in self._rounding:
            figures[index] = (figures[index] * scale + _WHOLE - _WHOLE) / scale
        return tuple(figures)

    def _curve(self, profile: Profile, terms: Terms) -> Curve | None:
        wrong = "utility" if terms.objective == "cost" else "cost"
        if getattr(profile, wrong) is not None:
            self._problems.append(
                f"{wrong}: this site's objective is '{terms.objective}'; give a "
                f'{terms.objective} or a weight, or set objective = "{wrong}" for the whole site'
            )
        return profile.cost or profile.utility

    def _check_names(self, key: str, table: Mapping[str, object]) -> None:
        for name in table:
            if name not in self.names:
                self._problems.append(
                    f"{key}.{name}: the site has no such resource; {nearest(name, self.names)}"
                )
            elif key == "min" and self.used and self.names.index(name) not in self.used:
                self._problems.append(
                    f"min.{name}: the agent does not use {name}; name it in its formula or `uses`"
                )

    def _convert(self, key: str, amount: Amount, resource: ResourceTerms) -> float:
        try:
            return amount.to(resource.unit)
        except UnitError as error:
            self._problems.append(f"{key}.{resource.name}: {error}")
            return math.nan

    def _bound(self, index: int, profile: Profile, cap: float) -> None:
        resource = self.resources[index]
        name, unit = resource.name, resource.unit
        low = self._convert("min", profile.min[name], resource) if name in profile.min else 0.0
        top = self._convert("max", profile.max[name], resource) if name in profile.max else math.inf
        for what, limit in (("max", top), ("the capacity", resource.ceiling)):
            if low > limit:
                self._problems.append(
                    f"min.{name}: {format_amount(low, unit)} is above {what}, "
                    f"{format_amount(limit, unit)}; lower the min"
                )
                return
        if math.isnan(low) or math.isnan(top):
            return
        scale = self._scales[index]
        high = math.floor(min(top, resource.ceiling, cap) * scale + 1e-3) / scale
        if (step := self._step(profile.step.get(name), resource)) is not None:
            self._steps.append((index, step))
            low, high = step.up(low), step.down(high)
            if low > min(top, resource.ceiling) * (1 + _SLACK):
                self._problems.append(
                    f"step.{name}: no step lies between min and max; change one of the three"
                )
        self.low[index], self.high[index] = low, max(low, high)

    def _step(
        self, step: Amount | tuple[Amount, ...] | None, resource: ResourceTerms
    ) -> _Multiples | _Ladder | None:
        if isinstance(step, tuple):
            rungs = {self._convert("step", rung, resource) for rung in step}
            return _Ladder((0.0, *sorted(rung for rung in rungs if rung > 0)))
        size = 0.0 if step is None else self._convert("step", step, resource)
        return _Multiples(size) if size > 0 else None
