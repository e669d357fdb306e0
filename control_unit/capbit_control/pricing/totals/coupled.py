"""Moves the prices together, where agents' costs tie resources to each other.

The excess demands, each times its price, are the gradient of one convex function: the dual of the
allocation. So its Hessian is symmetric, BFGS can learn it from the totals alone, and a step that
went too far shows as a gradient that points back along it.
"""

from collections import deque

import numpy as np

from capbit_control.books.wiring import Flags, Floats

_KEPT, _KEPT_WHILE_WATCHING = 40, 2
_FIRST_SLOPE = 4.0
#: In octaves. It doubles for as long as steps are cut short by it.
_FIRST_REACH = 0.5
#: A step is taken back if the gradient along it ends this many times as steep the other way.
_TOO_FAR = 2.0
_FAR_BELOW = 0.25


class Coupled:
    """Every vector has an entry for each column."""

    def __init__(self, *, is_cost: bool) -> None:
        self._sign = 1.0 if is_cost else -1.0
        #: Changes of the prices, and of the loads that followed.
        self._pairs: deque[tuple[Floats, Floats]] = deque(maxlen=_KEPT)
        #: The prices and loads that the present step set out from.
        self._base: tuple[Floats, Floats] | None = None
        self._watched = False
        self._reach = _FIRST_REACH

    def watch(self, prices: Floats, loads: Floats, *, disturbed: bool) -> None:
        """While others choose the prices, so as to have a first slope when taking over."""
        if self._base is not None and not disturbed:
            self._pairs.append((prices - self._base[0], loads - self._base[1]))
        while len(self._pairs) > _KEPT_WHILE_WATCHING:
            self._pairs.popleft()
        self._base, self._watched = (prices.copy(), loads), True

    def start_afresh(self) -> None:
        """The site has changed, so the last loads say nothing of the next."""
        self._base = None

    def step(self, prices: Floats, loads: Floats, aims: Floats, free: Flags) -> Floats:
        """The next prices of the `free` columns."""
        weights = np.exp2(self._sign * np.where(free, prices - prices[free].mean(), 0)) * free
        if self._base is not None:
            base, base_loads = self._base
            fullness = (base_loads[free] / aims[free]).mean()
            if 0 < fullness < _FAR_BELOW and self._watched:
                # Prices that rose each by its own total undercut one another. Rise as one instead.
                self._watched, self._base = False, None
                self._pairs.clear()
                return base[free] - np.log2(fullness)
            moved, self._watched = prices - base, False
            self._pairs.append((moved, loads - base_loads))
            before, after = (moved @ (weights * (x - aims)) for x in (base_loads, loads))
            if before < 0 and after > -_TOO_FAR * before:
                self._reach = _FIRST_REACH
                return (base + moved * max(before / (before - after), 0.1))[free]
        self._base = prices.copy(), loads
        pairs = [(du[free], (weights * dy)[free]) for du, dy in self._pairs]
        hessian = _hessian(pairs, (weights * np.maximum(aims, 1e-300))[free])
        step = np.linalg.solve(hessian, (weights * (aims - loads))[free])
        part = min(1, self._reach / max(np.abs(step).max(), 1e-300))
        self._reach = 2 * self._reach if part < 1 else _FIRST_REACH
        return prices[free] + part * step


def _hessian(pairs: list[tuple[Floats, Floats]], sizes: Floats) -> Floats:
    pairs = [(du, gain) for du, gain in pairs if du @ gain > 0]
    slope = _FIRST_SLOPE
    if pairs:
        du, gain = pairs[-1]
        slope = float(gain @ (gain / sizes) / (du @ gain))
    hessian = np.diag(sizes * slope)
    for du, gain in pairs:
        pushed = hessian @ du
        hessian += np.outer(gain, gain) / (du @ gain) - np.outer(pushed, pushed) / (du @ pushed)
    return hessian
