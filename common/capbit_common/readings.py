"""Figures that other gear publishes on MQTT: a meter's reading, or a device's usage."""

import json
import math
import re
from dataclasses import dataclass
from typing import Any

from capbit_common.limits import MAX_AMOUNT, MAX_MESSAGE_BYTES
from capbit_common.wire import BadMessage


@dataclass(frozen=True)
class Feed:
    """An MQTT topic that carries a figure."""

    topic: str
    #: Keys that lead to the number in a JSON payload; empty for a bare number.
    path: tuple[str, ...] = ()
    #: Wanted units for 1 in the payload, or for a counter, for a growth of 1 a second.
    scale: float = 1.0
    counter: bool = False
    stale_s: float = 30.0


@dataclass(frozen=True)
class Reading:
    #: In the wanted unit. It may be negative.
    value: float
    #: A counter gives the mean over this long; 0 for a figure of one moment.
    span_s: float = 0.0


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


class Reader:
    """Follows one feed."""

    def __init__(self, feed: Feed, now: float) -> None:
        self.feed = feed
        self.read_at = -math.inf
        self._count: tuple[float, float] | None = None

    def is_fresh(self, now: float) -> bool:
        return now - self.read_at <= self.feed.stale_s

    def problem(self, now: float) -> str | None:
        """What is wrong with the feed, and the fix, in words for a person."""
        return None if self.is_fresh(now) else f"no reading on {self.feed.topic}"

    def read(self, payload: bytes, now: float) -> Reading | None:
        """None if it gives no new figure, as a counter's first does not. Raises BadMessage."""
        value, span_s = parse_reading(payload, self.feed.path), 0.0
        if self.feed.counter:
            if self._count is not None and now - self._count[1] < 0.01:
                return None  # a burst of queued readings says nothing about a rate
            before, self._count = self._count, (value, now)
            if before is None or value < before[0]:  # the counter was reset
                return None
            span_s = now - before[1]
            if span_s > self.feed.stale_s:
                return None  # the mean over an outage says little about the load now
            value = (value - before[0]) / span_s
        self.read_at = now
        return Reading(max(min(value * self.feed.scale, MAX_AMOUNT), -MAX_AMOUNT), span_s)
