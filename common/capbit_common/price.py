"""The shared price of one resource, as a function of its capacity bits and of nothing else.

A clear bit raises the log of the price by a step and a set bit lowers it. The step halves on a
reversal and doubles after three equal bits, or grows faster while it is still tiny. The level is
a whole number, so anyone who follows the bits arrives at exactly the same price; each signal
repeats it for those who missed some.
"""

from dataclasses import dataclass

#: The levels in one doubling of the price. One level is fine enough for nearly flat costs.
OCTAVE = 2**26
BOUND = 64 * OCTAVE
#: Not a price of 1, at which an agent's demand would spell out its weight.
FIRST_LEVEL = OCTAVE // 3
FIRST_STEP = 4 * OCTAVE
LARGEST_STEP = 8 * OCTAVE
#: The step near a price that was right before: too small for its overshoot to hurt anyone.
GENTLE_STEP = OCTAVE // 16
#: At this step the price is right to about five digits.
FINE_STEP = OCTAVE >> 16


def price_at(level: int) -> float:
    return float(2.0 ** (level / OCTAVE))


@dataclass(slots=True)
class PriceSearch:
    level: int = FIRST_LEVEL
    step: int = FIRST_STEP
    largest_step: int = LARGEST_STEP
    _bit: bool | None = None
    _run: int = 0
    #: Reversals in a row at the smallest step.
    _still: int = 0
    _last_reversal: int = FIRST_LEVEL
    _pinned: bool = False

    @property
    def settled(self) -> bool:
        return self.step <= FINE_STEP or self._pinned

    def follow(self, bit: bool) -> None:
        reversal = self._bit is not None and bit != self._bit
        self._bit = bit
        self._run = 1 if reversal else self._run + 1
        if reversal and self._pinned:
            # Coming down from the bound in large steps would overshoot and starve everyone.
            self.level, self.step = self._last_reversal, 4 * GENTLE_STEP
            self._bit, self._run, self._pinned = None, 0, False
            return
        if reversal:
            self._last_reversal = self.level
            self._still = self._still + 1 if self.step == 1 else 0
            self.step = max(self.step // 2, 1)
        elif self.step < GENTLE_STEP // 2 and self._run >= (3 if self._still >= 3 else 6):
            # The world has changed, and doubling up from one level would take 22 rounds.
            self.step = min(self.step * 32, GENTLE_STEP)
        elif self._run >= 3:
            self.step = min(self.step * 2, self.largest_step)
        level = max(-BOUND, min(BOUND, self.level + (-self.step if bit else self.step)))
        self._pinned = level == self.level
        self.level = level
