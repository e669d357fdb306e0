"""Readings from meters on MQTT, and the capacity that they leave to share."""

import json
import math
import re
from typing import Any

from capbit_common.limits import MAX_AMOUNT, MAX_MESSAGE_BYTES
from capbit_common.wire import BadMessage
from capbit_control.site import Meter


def parse_reading(payload: bytes, path: tuple[str, ...]) -> float:
    """A bare number, or the one at `path` in JSON or among an Influx line's fields."""
    if len(payload) > MAX_MESSAGE_BYTES:
        raise BadMessage("oversized")
    try:
        text = payload.decode().strip()
        value: Any = text
        if path and text.startswith(("{", "[")):
            value = json.loads(text)
            for key in path:
                value = value[int(key)] if isinstance(value, list) else value[key]
        elif path:
            value = re.findall(rf"[ ,]{re.escape('.'.join(path))}=([-+.\deE]+)", text)[0]
        if isinstance(value, bool) or not isinstance(value, int | float | str):
            raise TypeError
        number = float(value)
    except (ValueError, LookupError, TypeError, RecursionError, OverflowError):
        raise BadMessage("no meter reading") from None
    if not abs(number) <= MAX_AMOUNT:  # NaN too
        raise BadMessage("no meter reading")
    return number


class Gauge:
    """One meter's latest word."""

    def __init__(self, meter: Meter) -> None:
        self.meter = meter
        self.measured = 0.0
        self.unmanaged = 0.0
        self.read_at = -math.inf
        self._count: tuple[float, float] | None = None
        self._use_sum, self._use_rounds = 0.0, 0

    def is_fresh(self, now: float) -> bool:
        return now - self.read_at <= self.meter.stale_s

    def note_use(self, in_use: float) -> None:
        """A counter gives the mean since its last reading, so agents' use is averaged too."""
        self._use_sum += in_use
        self._use_rounds += 1

    def read(self, payload: bytes, in_use: float, now: float) -> bool:
        """Returns whether there is a new figure; a counter's first reading gives none."""
        value = parse_reading(payload, self.meter.path)
        if self.meter.counter:
            if self._count is not None and now - self._count[1] < 0.01:
                return False  # a burst of queued readings says nothing about a rate
            before, self._count = self._count, (value, now)
            in_use = self._use_sum / self._use_rounds if self._use_rounds else in_use
            self._use_sum, self._use_rounds = 0.0, 0
            if before is None or value < before[0]:  # the counter was reset
                return False
            if now - before[1] > self.meter.stale_s:
                return False  # the mean over an outage says little about the load now
            value = (value - before[0]) / (now - before[1])
        # A meter runs backwards when a house exports. That is no reason to overload its fuse.
        self.measured = min(max(value * self.meter.scale, 0.0), MAX_AMOUNT)
        self.unmanaged = max(self.measured - in_use * self.meter.includes_agents, 0.0)
        self.read_at = now
        return True

    def left_of(self, capacity: float, now: float) -> float:
        left = max(capacity - self.unmanaged, 0.0)
        # Silence is no sign that a load last seen has gone.
        return left if self.is_fresh(now) else min(left, self.meter.fallback)
