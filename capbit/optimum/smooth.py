"""The best allocation, as a planner who knew every cost would find it.

It is the yardstick for the policies, so it shares no code with them: SciPy does the searching, and
a preference gives only its value, its derivatives and its bounds. Separable curves go to SciPy's
root finder, on the optimality (KKT) conditions. Coupled ones go to its L-BFGS-B, with the
capacities in an augmented Lagrangian. No answer is returned that fails the KKT check.
"""

from collections.abc import Sequence
from typing import cast

import numpy as np
from numpy.typing import ArrayLike, NDArray

from capbit_agent.costs import Preference
from capbit_common.errors import CapbitError
from capbit_common.extras import require_extra

Array = NDArray[np.float64]
Indices = NDArray[np.intp]

_MAX_PASSES = 60
_TARGET_ERROR = 1e-8
#: Rounding and estimated derivatives can hide the target. This will do once progress stops.
_ACCEPTABLE_ERROR = 2e-6
#: How much stiffer the penalty on a missed capacity is than the curves themselves.
_STIFFNESS = 30.0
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
        # A hair off the corner, where log(x) has no slope and sqrt(x*y) has many.
        self.floor: Array = np.minimum(self.low + 1e-11 * capacities / len(low), self.high)

    def solve(self) -> Array:
        x = self._start()
        hessians = self._hessians(x)
        if (hessians != 0)[:, ~np.eye(x.shape[1], dtype=bool)].any():
            multipliers = np.array([np.median(s) if s.size else 0.0 for s in self._free_slopes(x)])
        else:
            x, multipliers = self._equalise_slopes(x)
        last_error = np.inf
        for _ in range(_MAX_PASSES):
            if np.abs(multipliers).max() > _HUGE / 2:
                raise CapbitError(
                    "the optimum could not be found, because the slopes overflow there. "
                    "Give the resource a larger `unit`, or use gentler costs."
                )
            gradient = self._gradient(x)
            residual, diagonal = gradient - multipliers, self._curvature(x, gradient)
            error = self._kkt_error(x, residual, diagonal, multipliers)
            if error <= _TARGET_ERROR or last_error / 2 <= error <= _ACCEPTABLE_ERROR:
                return self._snapped(x, residual, diagonal)
            last_error = error
            x, multipliers = self._minimise(x, multipliers, residual, diagonal)
        raise CapbitError(
            "the optimum could not be found accurately. This happens with costs that have a kink, "
            "are noisy, or hardly tell two resources apart; a small square term in each helps."
        )

    def _equalise_slopes(self, start: Array) -> tuple[Array, Array]:
        """For each resource, the common slope at which the amounts add up to its capacity."""
        from scipy.optimize.elementwise import find_root

        # The nearest allocations so far on each side of capacity, which bracket all later ones.
        under, over = self.floor.copy(), self.high.copy()

        def excess(multipliers: Array, columns: Indices) -> Array:
            x = self._amounts_at(multipliers, columns, under, over)
            above = x.sum(axis=0) - self.capacities[columns]
            under[:, columns] = np.where(above <= 0, x, under[:, columns])
            over[:, columns] = np.where(above >= 0, x, over[:, columns])
            return cast(Array, above)

        multipliers = np.zeros_like(self.capacities)
        columns = np.array(self.open, dtype=np.intp)
        if self.open and not self.is_cost:
            columns = columns[excess(multipliers[columns], columns) > 0]
        if columns.size:
            # The start fills capacity, so the common slope lies among the slopes there.
            slopes = self._free_slopes(start)
            left, right = np.array([(slopes[j].min(), slopes[j].max()) for j in columns]).T
            hair = 1e-6 * np.abs([left, right]) + 1e-300
            bracket = left - hair[0], right + hair[1]
            multipliers[columns] = find_root(excess, bracket, args=(columns,)).x
        # Where a slope is flat the two sides never meet, and any mix of them is optimal.
        spare, span = self.capacities - under.sum(axis=0), (over - under).sum(axis=0)
        part = np.zeros_like(spare)
        part[columns] = np.clip(spare / np.maximum(span, 1e-300), 0, 1)[columns]
        return under + part * (over - under), multipliers

    def _amounts_at(self, slopes: Array, columns: Indices, least: Array, most: Array) -> Array:
        """Where each agent's curve has these slopes, or the nearer end of its bracket."""
        from scipy.optimize.elementwise import find_root

        x = least.copy()

        def steeper_by(amounts: Array, rows: Indices, cells: Indices, slope: Array) -> Array:
            x[rows, cells] = amounts
            asked, places = np.unique(rows, return_inverse=True)
            return self._gradient(x, asked)[places, cells] - slope

        left, right = least[:, columns], most[:, columns]
        cells = np.broadcast_arrays(np.arange(len(x))[:, None], columns, slopes)
        flat = [np.ravel(part) for part in (left, right, *cells)]
        found = find_root(steeper_by, flat[:2], args=tuple(flat[2:]), tolerances={"xrtol": 1e-13})
        end = np.where(found.f_bracket[0] > 0, flat[0], flat[1])
        return np.where(found.success, found.x, end).reshape(left.shape)

    def _minimise(
        self, x: Array, multipliers: Array, residual: Array, diagonal: Array
    ) -> tuple[Array, Array]:
        """One L-BFGS-B run from `x`, in units that make each curvature 1."""
        from scipy.optimize import Bounds, minimize

        typical = np.where(multipliers != 0, np.abs(multipliers), np.abs(residual).max(axis=0))
        natural = typical * len(x) / np.maximum(self.capacities, 1e-300)
        scale = np.maximum(diagonal, 1e-6 * natural) ** -0.5
        curved = self.free & (diagonal > 1e-300)
        loose = curved & ~self._is_held(x, residual, diagonal)
        give = (scale**2 * np.where(loose.any(axis=0), loose, curved)).sum(axis=0)
        stiffness = _STIFFNESS / np.where(give > 0, give, np.inf)
        before, spare = self._values(x), self.capacities - x.sum(axis=0)

        def point(steps: Array) -> Array:
            return cast(Array, np.clip(x + scale * steps.reshape(x.shape), self.floor, self.high))

        def correction(at: Array) -> Array:
            shift = stiffness * (spare - (at - x).sum(axis=0))
            return cast(Array, shift if self.is_cost else np.minimum(shift, -multipliers))

        def lagrangian(steps: Array) -> tuple[float, Array]:
            at = point(steps)
            shift = correction(at)
            penalty = (shift * (shift / 2 + multipliers) / np.maximum(stiffness, 1e-300)).sum()
            gradient = self._gradient(at)
            # Over a tiny step, rounding drowns the change in a value but not that in a slope.
            tiny = (np.abs(at - x) <= 1e-4 * x).all(axis=1) | (np.abs(before) >= _HUGE)
            by_slopes = ((residual + multipliers + gradient) / 2 * (at - x)).sum(axis=1)
            rise = np.where(tiny, by_slopes, self._values(at) - before).sum()
            return rise + penalty, ((gradient - multipliers - shift) * self.free * scale).ravel()

        bounds = Bounds(((self.floor - x) / scale).ravel(), ((self.high - x) / scale).ravel())
        # Each pass only has to gain two digits, since the next starts from better multipliers.
        unbalanced = np.minimum(np.abs(residual) * scale, self._gap(x, residual) / scale)
        options = {"ftol": 0, "gtol": 0.01 * unbalanced.max(), "maxfun": 300}
        found = minimize(
            lagrangian,
            np.zeros(x.size),
            jac=True,
            method="L-BFGS-B",
            bounds=bounds,
            options=options,
        )
        return point(found.x), multipliers + correction(point(found.x))

    def _start(self) -> Array:
        """Everyone takes the same part of its range, so that capacity is just filled."""
        width = self.high - self.low
        spare = self.capacities - self.low.sum(axis=0)
        part = np.clip(spare / np.maximum(width.sum(axis=0), 1e-300), 0, 1)
        return cast(Array, np.minimum(self.low + part * width, self.high))

    def _values(self, x: Array) -> Array:
        values = np.array([p.value(row) for p, row in zip(self.preferences, x.tolist())])
        return np.where(self.free.any(axis=1), np.clip(self.sign * values, -_HUGE, _HUGE), 0.0)

    def _gradient(self, x: Array, rows: Indices | None = None) -> Array:
        rows = np.arange(len(x)) if rows is None else rows
        points = zip(rows.tolist(), x[rows].tolist())
        slopes = self.sign * np.array([self.preferences[i].gradient(at) for i, at in points])
        return np.where(self.free[rows], np.clip(slopes, -_HUGE, _HUGE), 0.0)

    def _free_slopes(self, x: Array) -> list[Array]:
        return [slopes[free] for slopes, free in zip(self._gradient(x).T, self.free.T)]

    def _hessians(self, x: Array) -> Array:
        blocks: Array = np.array([p.hessian(r) for p, r in zip(self.preferences, x.tolist())])
        return self.sign * blocks

    def _curvature(self, x: Array, gradient: Array) -> Array:
        """The Hessians' diagonals, kept finite and above 0."""
        diagonal = np.diagonal(self._hessians(x), axis1=1, axis2=2)
        # With this curvature, a slope alone would move an amount by its own size.
        natural = np.abs(gradient) / np.maximum(x, 1e-30)
        diagonal = np.where(np.isfinite(diagonal), np.maximum(diagonal, 1e-8 * natural), natural)
        return cast(Array, np.maximum(diagonal, 1e-300))

    def _gap(self, x: Array, residual: Array) -> Array:
        """How far each amount is from the bound that its slope pushes it to."""
        return np.where(residual > 0, x - self.low, self.high - x)

    def _is_held(self, x: Array, residual: Array, diagonal: Array) -> NDArray[np.bool_]:
        return self._gap(x, residual) * diagonal < np.abs(residual)

    def _kkt_error(self, x: Array, residual: Array, diagonal: Array, multipliers: Array) -> float:
        """The worst breach of the optimality conditions, as a relative error in an amount."""
        share, move = np.maximum(self.capacities, 1e-300) / len(x), np.abs(residual) / diagonal
        to_balance, to_bound = move / np.maximum(x, 1e-300), self._gap(x, residual) / share
        # An amount that balances just at 0 has no relative error to speak of, but its slope has.
        in_slope = np.abs(residual) / np.maximum(np.abs(multipliers), 1e-200)
        errors = [np.min([to_balance, to_bound, np.maximum(in_slope, move / share)], axis=0).max()]
        for j in self.open:
            excess = x[:, j].sum() / self.capacities[j] - 1
            errors.append(abs(excess) if self.is_cost or multipliers[j] < 0 else excess)
        return float(np.max(errors))

    def _snapped(self, x: Array, residual: Array, diagonal: Array) -> Array:
        """Closes the last hair between an amount and the bound that holds it."""
        held = self._is_held(x, residual, diagonal)
        return np.where(held, np.where(residual > 0, self.low, self.high), x)
