"""What every cost or utility offers, however it was written."""

import difflib
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from capbit_common.errors import CapbitError, ConfigError

#: One amount per site resource, in site order.
Point = Sequence[float]
Field = Callable[[Point], float]

_JUST_ABOVE_ZERO = 1e-60


class CostError(CapbitError):
    """A curve raised, or gave something other than a number, while in use."""


@dataclass(frozen=True, slots=True)
class Box:
    """The amounts that one agent may hold."""

    resources: tuple[str, ...]
    used: tuple[int, ...]
    low: tuple[float, ...]
    high: tuple[float, ...]

    def inside(self, x: Point) -> list[float]:
        """`x` moved just off the edges, where log(x) or sqrt(x*y) has only a limit."""
        moved = list(x)
        for j in self.used:
            if x[j] == 0 or x[j] == self.low[j]:
                moved[j] = x[j] * (1 + 1e-14) + _JUST_ABOVE_ZERO
            elif x[j] == self.high[j]:
                moved[j] = x[j] * (1 - 1e-14)
        return moved

    def describe(self, x: Point) -> str:
        return ", ".join(f"{self.resources[j]} = {x[j]:.4g}" for j in self.used)


class Surface(ABC):
    """A curve laid over one agent's box. It raises only CostError, and never gives NaN."""

    #: The derivatives are right to the last digits, not estimated.
    exact = True
    #: No resource's slope depends on the amount of another.
    separable = False

    @abstractmethod
    def value(self, x: Point) -> float: ...

    @abstractmethod
    def slope(self, j: int) -> Field:
        """The first derivative along the used resource j."""

    @abstractmethod
    def curvature(self, j: int) -> Field:
        """The second derivative along the used resource j."""

    @abstractmethod
    def gradient(self, x: Point) -> list[float]: ...

    @abstractmethod
    def hessian(self, x: Point) -> list[list[float]]: ...

    def is_plainly_valid(self, is_cost: bool) -> bool:
        """Whether its form alone proves the right shape, so that it needs no probing."""
        return False


class Curve(ABC):
    """A cost or a utility. It is private, so it never shows itself in a log."""

    #: The resources that it names.
    names: tuple[str, ...]

    def names_at(self, resources: Sequence[str]) -> tuple[str, ...] | None:
        """The resources that it names at this site, or None if it takes any."""
        return self.names

    @abstractmethod
    def over(self, box: Box, is_cost: bool) -> Surface: ...

    def __repr__(self) -> str:
        return f"<private {type(self).__name__}>"


def used_resources(
    curve: Curve | None, uses: tuple[str, ...] | None, resources: Sequence[str]
) -> tuple[int, ...]:
    """The positions of the resources that an agent takes. An empty `uses` counts as none given."""
    named = None if curve is None else curve.names_at(resources)
    listing = f"The resources are: {', '.join(resources)}."
    problems = []
    if named == ():
        problems.append(f"the formula names no resource; it needs at least one. {listing}")
    for source, names in (("the formula names", named), ("`uses` lists", uses)):
        problems += [
            f"{source} '{name}', which is not a resource.{_suggestion(name, resources)} {listing}"
            for name in names or ()
            if name not in resources
        ]
    if named and uses:
        problems += [
            f"`uses` lists '{name}', but the formula does not name it. "
            f"Add a term such as {name}^2 or log({name}), or take it out of `uses`."
            for name in uses
            if name in resources and name not in named
        ]
    if problems:
        raise ConfigError(*problems)
    taken = uses or named or resources
    return tuple(j for j, name in enumerate(resources) if name in taken)


def _suggestion(name: str, resources: Sequence[str]) -> str:
    by_folded = {resource.casefold(): resource for resource in resources}
    nearest = difflib.get_close_matches(name.casefold(), by_folded, n=1)
    return f" Did you mean '{by_folded[nearest[0]]}'?" if nearest else ""
