"""A made-up computer: a clock of its own, and a link that can be cut."""

import math
from collections import deque
from collections.abc import Callable
from random import Random


class Host:
    """All times are the world's, except where a clock is named."""

    def __init__(self, drift: float, rng: Random) -> None:
        self.clock_rate, self.clock_offset = 1 + rng.uniform(-drift, drift), rng.uniform(0, 1000)
        self.deaf_until = self.mute_until = self.paused_until = 0.0
        self.timer_at = math.inf
        #: What came while it was paused.
        self.backlog: deque[Callable[[], None]] = deque()

    def clock(self, time: float) -> float:
        return self.clock_offset + self.clock_rate * time

    def when(self, on_clock: float) -> float:
        return (on_clock - self.clock_offset) / self.clock_rate + 1e-9
