"""How the demand for one resource answers its price.

Each seat is compared with its own last answer, so a join, a leave or a lost report bends no slope.
What comes out is a curve for each class, in which no agent shows.
"""

import math
from dataclasses import dataclass

import numpy as np

from capbit_common.price import BOUND, OCTAVE
from capbit_control.books.wiring import Flags, Floats, Places
from capbit_control.pricing.search import Answers

HIGHEST = BOUND / OCTAVE
#: Demands keep nine digits, so a smaller change than this says nothing of a slope.
_VISIBLE = 2e-5
_STEEPEST = 1e7
_FROM_THE_CEILING = 1 / 6
#: A steeper demand comes of a cost that is nearly linear, and is itself a line, not a power.
STEEP = 8.0
LN2 = math.log(2)


@dataclass(frozen=True, slots=True)
class Curves:
    """By class: near `price`, its total is `fixed` + `moving` × its `growth`."""

    price: Floats
    fixed: Floats
    moving: Floats
    slope: Floats
    #: Its total at the lowest price.
    least: Floats
    #: Whether anyone in it will answer a price.
    present: Flags

    def at(self, prices: Floats) -> Floats:
        moving = self.moving * growth(self.slope, prices - self.price)
        return np.maximum(self.fixed + moving, self.least)


def growth(slope: Floats, shift: Floats) -> Floats:
    """The factor by which a demand grows when its price moves by `shift`."""
    exponent = slope * shift
    return np.where(slope > STEEP, np.maximum(1 + LN2 * exponent, 0), np.exp2(np.clip(exponent, -99, 99)))


class Slopes:
    def __init__(self, resource: int) -> None:
        #: The share of the agents that have not answered the present price.
        self.behind = 0.0
        #: Something other than this resource's price has moved its demand in the last round.
        self.disturbed = False
        #: Someone has come or gone in the last round.
        self.has_changed = False
        #: Many demands moved against their price, as they do when another price pulls them.
        self.went_astray = False
        self._j = resource
        self._tenants: Places = np.zeros(0, np.intp)
        self._prices: Floats = np.zeros(0)  # that each last answered; NaN for none
        self._amounts: Floats = np.zeros(0)
        self._slopes: Floats = np.zeros(0)
        self._pinned: Flags = np.zeros(0, bool)  # at a bound, by its last answer to a new price

    def hear(self, answers: Answers, class_prices: Floats) -> Curves:
        class_of, amounts = answers.wiring.class_of, answers.amounts[:, self._j]
        floors = answers.floors[:, self._j]
        movable = answers.movable & answers.uses[:, self._j]
        prices = class_prices[class_of]
        self._learn(answers.tenants, answers.fresh & movable, prices, amounts, answers.ceilings[self._j])
        lag = np.where(movable, np.nan_to_num(prices - self._prices), 0)
        self.behind = np.count_nonzero(movable & (self._prices != prices)) / max(movable.sum(), 1)
        slopes = np.where(movable & ~self._pinned & (np.abs(prices) < HIGHEST), self._slopes, 0)
        # One that asks for the whole capacity will have to move, but may be far from doing so.
        at_ceiling = amounts >= answers.ceilings[self._j] * (1 - 1e-8)
        slopes = np.where(at_ceiling, np.minimum(slopes, 1) * _FROM_THE_CEILING, slopes)
        amounts = np.maximum(amounts * np.minimum(growth(slopes, lag), 256), floors)

        def by_class(figures: Floats | Flags) -> Floats:
            return np.bincount(class_of, figures, len(class_prices)).astype(float)

        moving = by_class(amounts * (slopes > 0))
        slope = by_class(amounts * slopes) / np.maximum(moving, 1e-300)
        least = by_class(np.where(movable, floors, amounts))
        fixed = by_class(amounts * (slopes == 0))
        return Curves(class_prices, fixed, moving, slope, least, by_class(movable) > 0)

    def _learn(self, tenants: Places, fresh: Flags, prices: Floats, amounts: Floats, ceiling: float) -> None:
        if more := len(tenants) - len(self._tenants):
            self._tenants, self._pinned = np.pad(self._tenants, (0, more)), np.pad(self._pinned, (0, more))
            self._prices = np.pad(self._prices, (0, more), constant_values=np.nan)
            self._amounts, self._slopes = np.pad(self._amounts, (0, more)), np.pad(self._slopes, (0, more))
        if (new := tenants != self._tenants).any():
            typical = self._slopes[~new & ~self._pinned & (self._slopes > 0)]
            self._slopes[new] = np.median(typical) if typical.size else 1.0
            self._prices[new], self._pinned[new] = np.nan, False
        before, shift = self._amounts, np.nan_to_num(prices - self._prices) * fresh
        change = amounts - before
        astray = change * shift < 0
        changed = (change != 0) & ((shift == 0) | astray)
        self.disturbed = bool(new.any() or changed.any())
        self.has_changed = bool(new.any() or ((change != 0) & ~fresh).any())
        self.went_astray = astray.sum() > 0.2 * np.count_nonzero(change * shift) and astray.sum() > 0

        telling = (np.abs(change) > _VISIBLE * amounts) & (shift != 0) & ~astray
        with np.errstate(divide="ignore", invalid="ignore"):
            as_a_power, as_a_line = np.log2(amounts / before) / shift, change / (amounts * shift * LN2)
        is_power = (before > 0) & (np.minimum(as_a_power, as_a_line) <= STEEP)
        secant = np.where(is_power, np.minimum(as_a_power, STEEP), as_a_line)
        # The way from or to a bound is partly flat, so its slope is too low.
        at_ceiling = amounts >= ceiling * (1 - 1e-8)
        was_bound = self._pinned | (np.maximum(before, amounts) >= ceiling * (1 - 1e-8)) | (before == 0)
        was_bound |= np.abs(self._prices) >= HIGHEST
        least = np.where(was_bound, self._slopes, np.minimum(self._slopes, 1) / 5)
        telling &= (np.abs(prices) < HIGHEST) & (amounts > 0)
        self._slopes = np.where(telling, np.minimum(np.fmax(secant, least), _STEEPEST), self._slopes)
        stood = (change == 0) & (np.abs(shift) * np.maximum(self._slopes, 1) > 50 * _VISIBLE)
        self._slopes = np.where(stood, np.maximum(self._slopes, 1), self._slopes)
        self._pinned = (stood | (self._pinned & (change == 0))) & ~at_ceiling
        self._tenants, self._amounts = tenants.copy(), amounts.copy()
        self._prices = np.where(fresh, prices, self._prices)
