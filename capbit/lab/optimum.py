"""The best allocation, as a planner who knew every cost would find it.

It is the yardstick for the policies, so it shares no code with them and asks a preference only for
its gradient, its Hessian and its bounds. The method is sequential quadratic programming, with
SciPy's root finder for each multiplier and step length. SciPy's general constrained solvers give
the same answer, but do not use the structure and are too slow for a large fleet.
"""

import math
from collections.abc import Callable, Sequence
from typing import cast

import numpy as np
from numpy.typing import ArrayLike, NDArray

from capbit_agent.costs import Preference
from capbit_common.errors import CapbitError
from capbit_common.extras import require_extra

Array = NDArray[np.float64]

_MAX_ITERATIONS = 1_000
_MAX_SWEEPS = 200
_TARGET_ERROR = 1e-9
#: Estimated derivatives cannot reach the target. This will do once progress stops.
_ACCEPTABLE_ERROR = 2e-6
#: Steps stop short of the bounds, where log(x) or a barrier has no finite slope.
_REACH = 0.99
#: A steeper slope counts as overflow.
_HUGE = 1e80


def optimum(preferences: Sequence[Preference], capacities: Sequence[float]) -> Array:
    """The optimal amounts, as [agents, resources].

    Costs share out all of each capacity, and utilities as much of it as they have a use for. A
    resource with room for every `high` gives those, and one without room for every `low` the lows.
    """
    require_extra("lab", "Comparing with the optimum")
    if not preferences:
        return np.zeros((0, len(capacities)))
    with np.errstate(over="ignore", invalid="ignore"):
        return _Problem(preferences, np.array(capacities, dtype=float)).solve()


def relative_error(allocation: ArrayLike, best: ArrayLike) -> Array:
    """The paper's Σ|x − x*| / Σx* for each resource; 0 where both are 0."""
    optimal = np.asarray(best, dtype=float)
    distance = np.abs(np.asarray(allocation, dtype=float) - optimal).sum(axis=0)
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(distance == 0, 0.0, distance / optimal.sum(axis=0))


def _root(function: Callable[[float], float], left: float, right: float, rtol: float) -> float:
    from scipy.optimize import brentq

    return float(brentq(function, left, right, xtol=1e-300, rtol=rtol, maxiter=3_000, disp=False))


class _Problem:
    """Minimises the total cost, or minus the total utility."""

    def __init__(self, preferences: Sequence[Preference], capacities: Array) -> None:
        self.preferences = preferences
        self.capacities = capacities
        self.is_cost = preferences[0].objective == "cost"
        self.sign = 1.0 if self.is_cost else -1.0
        low: Array = np.array([preference.low for preference in preferences])
        high: Array = np.array([preference.high for preference in preferences])
        self.high: Array = np.where(low.sum(axis=0) >= capacities, low, high)
        all_fit = self.high.sum(axis=0) <= capacities
        self.low: Array = np.where(all_fit & self.is_cost, self.high, low)
        self.free: NDArray[np.bool_] = self.low < self.high
        self.open = [j for j in range(len(capacities)) if self.free[:, j].any()]

    def solve(self) -> Array:
        x = self._start()
        gradient, best_error = self._gradient(x), math.inf
        for _ in range(_MAX_ITERATIONS):
            diagonal, coupling = self._curvature(x, gradient)
            step, multipliers = self._newton_step(x, gradient, diagonal, coupling)
            error = self._kkt_error(x, gradient - multipliers, diagonal, multipliers)
            if error <= _TARGET_ERROR or best_error <= error <= _ACCEPTABLE_ERROR:
                if np.abs(multipliers).max() > _HUGE / 2:
                    raise CapbitError(
                        "the optimum could not be found, because the slopes overflow there. "
                        "Give the resource a larger `unit`, or use gentler costs."
                    )
                return self._snapped(x, gradient - multipliers, diagonal)
            best_error = min(best_error, error)
            x, gradient = self._advance(x, gradient, step, multipliers)
        raise CapbitError(
            "the optimum could not be found accurately. This happens with costs that have a kink, "
            "are noisy, or hardly tell two resources apart; a small square term in each helps."
        )

    def _start(self) -> Array:
        """Everyone takes the same part of its range, so that capacity is just filled."""
        width = self.high - self.low
        spare = self.capacities - self.low.sum(axis=0)
        part = np.clip(spare / np.maximum(width.sum(axis=0), 1e-300), 0, 1)
        return cast(Array, np.minimum(self.low + part * width, self.high))

    def _gradient(self, x: Array) -> Array:
        rows = np.array([p.gradient(row) for p, row in zip(self.preferences, x.tolist())])
        return np.where(self.free, np.clip(self.sign * rows, -_HUGE, _HUGE), 0.0)

    def _curvature(self, x: Array, gradient: Array) -> tuple[Array, Array]:
        """Each agent's Hessian, split into a positive diagonal and the rest."""
        blocks = self.sign * np.array([p.hessian(r) for p, r in zip(self.preferences, x.tolist())])
        diagonal = np.diagonal(blocks, axis1=1, axis2=2)
        overflowed = (np.abs(gradient) >= _HUGE) | ~np.isfinite(diagonal)
        # With this curvature, a slope alone would move an amount by its own size.
        natural = np.abs(gradient) / np.maximum(x, 1e-30)
        diagonal = np.where(overflowed, 2 * natural, np.maximum(diagonal, 1e-8 * natural))
        sound = self.free & ~overflowed
        mixed = sound[:, :, None] & sound[:, None, :] & ~np.eye(x.shape[1], dtype=bool)
        return np.maximum(diagonal, 1e-300), np.where(mixed & np.isfinite(blocks), blocks, 0.0)

    def _newton_step(
        self, x: Array, gradient: Array, diagonal: Array, coupling: Array
    ) -> tuple[Array, Array]:
        """Minimises the quadratic model, one resource at a time, since each has one constraint."""
        step, multipliers = np.zeros_like(x), np.zeros_like(self.capacities)
        # Keep a hair off the corner, where the slopes of sqrt(x*y) depend on the way in.
        floor = self.low + 1e-11 * self.capacities / len(x)
        least, most = _REACH * np.minimum(floor - x, 0.0), _REACH * (self.high - x)
        spare = self.capacities - x.sum(axis=0)
        for _ in range(_MAX_SWEEPS if coupling.any() else 1):
            before = step.copy()
            for j in self.open:
                free = self.free[:, j]
                slope = gradient[:, j] + (coupling[:, j] * step).sum(axis=1)
                step[free, j], multipliers[j] = self._share_out(
                    spare[j], slope[free], diagonal[free, j], least[free, j], most[free, j]
                )
            if np.abs(step - before).sum() <= 1e-4 * np.abs(step).sum() + 1e-14 * x.sum():
                break
        return step, multipliers

    def _share_out(
        self, spare: float, slope: Array, curvature: Array, least: Array, most: Array
    ) -> tuple[Array, float]:
        """The steps that add up to `spare` and leave slopes equal, and that common slope."""

        def steps(multiplier: float) -> Array:
            return np.clip((multiplier - slope) / curvature, least, most)

        def excess(multiplier: float) -> float:
            return float(steps(multiplier).sum() - spare)

        left = float((slope + curvature * least).min())
        right = float((slope + curvature * most).max()) if self.is_cost else 0.0
        if excess(right) <= 0:
            return steps(right), right
        found = left if excess(left) >= 0 else _root(excess, left, right, rtol=1e-15)
        return steps(found), found

    def _advance(
        self, x: Array, gradient: Array, step: Array, multipliers: Array
    ) -> tuple[Array, Array]:
        """Takes the whole step, unless that goes well past the lowest point along it."""

        def along(at: Array) -> float:
            return float(((at - multipliers) * step).sum())

        ahead = self._gradient(x + step)
        if along(gradient) >= 0 or along(ahead) <= -0.1 * along(gradient):
            return x + step, ahead
        length = _root(lambda t: along(self._gradient(x + t * step)), 0.0, 1.0, rtol=0.01)
        return x + length * step, self._gradient(x + length * step)

    def _gap(self, x: Array, residual: Array) -> Array:
        """How far each amount is from the bound that its slope pushes it to."""
        return np.where(residual > 0, x - self.low, self.high - x)

    def _kkt_error(self, x: Array, residual: Array, diagonal: Array, multipliers: Array) -> float:
        """The worst breach of the optimality conditions, as a relative error in an amount."""
        to_balance = np.abs(residual) / diagonal / np.maximum(x, 1e-300)
        to_bound = self._gap(x, residual) * len(x) / np.maximum(self.capacities, 1e-300)
        errors = [np.minimum(to_balance, to_bound).max()]
        for j in self.open:
            excess = x[:, j].sum() / self.capacities[j] - 1
            errors.append(abs(excess) if self.is_cost or multipliers[j] < 0 else excess)
        return float(np.max(errors))

    def _snapped(self, x: Array, residual: Array, diagonal: Array) -> Array:
        """Closes the last hair between an amount and the bound that holds it."""
        held = self._gap(x, residual) * diagonal < np.abs(residual)
        return np.where(held, np.where(residual > 0, self.low, self.high), x)
