"""What the dashboard remembers. All of it is bounded; one thread writes and another reads."""

import threading
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from capbit.dashboard.snapshot import Snapshot
from capbit_common.operator_messages import Status

Floats = NDArray[np.float64]

#: How far back a chart can look.
SPANS_S = (30, 300, 3600)
_POINTS = 150
_MOST_SAMPLES = 300
_MOST_SAMPLE_BYTES = 32 * 2**20
_MOST_NEWS = 50
_RATE_OVER_S = 5.0


@dataclass(slots=True)
class _Point:
    slot: int
    sums: Floats
    count: int = 1


class Timeline:
    """A few figures over each span. A point is the mean of what arrived during it."""

    def __init__(self, width: int) -> None:
        self._width = width
        self._points = {span_s: deque[_Point](maxlen=_POINTS + 1) for span_s in SPANS_S}
        self._lock = threading.Lock()

    def add(self, at: float, figures: Sequence[float]) -> None:
        row = np.array([at, *figures], dtype=float)
        with self._lock:
            for span_s, points in self._points.items():
                slot = int(at * _POINTS / span_s)
                if points and points[-1].slot == slot:
                    points[-1].sums += row
                    points[-1].count += 1
                else:
                    points.append(_Point(slot, row.copy()))

    def add_gap(self, at: float) -> None:
        self.add(at, [np.nan] * self._width)

    def read(self, span_s: int, now: float) -> tuple[Floats, Floats]:
        """Seconds from `now`, and the figures as [width, points], with NaN for a gap."""
        with self._lock:
            rows = [point.sums / point.count for point in self._points[span_s]]
        table = np.array(rows).reshape(-1, 1 + self._width)
        # One point from before the span, so that a slow site's line reaches the edge.
        first = max(int(np.searchsorted(table[:, 0], now - span_s)) - 1, 0)
        return table[first:, 0] - now, table[first:, 1:].T


class AgentHistory:
    """Every agent's figures at each status, for as long as they fit in a fixed budget."""

    def __init__(self) -> None:
        self._samples: deque[tuple[float, NDArray[np.int64], NDArray[np.float32]]] = deque()
        self.bytes = 0

    def add(self, snapshot: Snapshot) -> None:
        # Hashes, since names that keep changing would cost more than the figures do.
        keys = np.array([hash(name) for name in snapshot.names], dtype=np.int64)
        figures = snapshot.figures.astype(np.float32)
        self._samples.append((snapshot.at, keys, figures))
        self.bytes += keys.nbytes + figures.nbytes
        while len(self._samples) > _MOST_SAMPLES or self.bytes > _MOST_SAMPLE_BYTES:
            _, keys, figures = self._samples.popleft()
            self.bytes -= keys.nbytes + figures.nbytes

    def read(self, name: str, size: int, now: float) -> tuple[Floats, Floats]:
        """Seconds from `now`, and [resources, grant, demand or average, samples]."""
        samples = self._samples.copy()
        table = np.full((size, 3, len(samples)), np.nan)
        for column, (_, keys, figures) in enumerate(samples):
            for row in np.flatnonzero(keys == hash(name))[:1]:
                table[:, :, column] = figures[:, row].T
        return np.array([at - now for at, _, _ in samples]), table


@dataclass(frozen=True)
class NewsItem:
    text: str
    round: int
    #: None for what happened before the dashboard was listening.
    at: float | None


class News:
    """Joins, leaves and changes, each once, across restarts of the control unit."""

    def __init__(self) -> None:
        self.items: deque[NewsItem] = deque(maxlen=_MOST_NEWS)
        self._epoch: int | None = None
        self._number = -1

    def add(self, status: Status, at: float) -> None:
        when = None if self._epoch is None else at
        if self._epoch not in (None, status.epoch):
            self.items.append(NewsItem("the control unit restarted", 0, at))
            self._number = -1
        self._epoch = status.epoch
        for happening in status.happenings:
            if happening.number > self._number:
                self._number = happening.number
                self.items.append(NewsItem(happening.text[:300], happening.round, when))


class Rates:
    """Rounds, messages and bytes a second, over the last few seconds."""

    def __init__(self) -> None:
        self.per_s: tuple[float, ...] | None = None
        self._epoch: int | None = None
        self._counts: deque[tuple[float, tuple[int, int, int]]] = deque(maxlen=64)

    def add(self, status: Status, at: float) -> None:
        counts = self._counts
        if status.epoch != self._epoch:
            self._epoch, self.per_s = status.epoch, None
            counts.clear()
        messages = status.messages_in + status.messages_out
        counts.append((at, (status.rounds, messages, status.bytes_in + status.bytes_out)))
        # A resting site has only a few rounds in a lease.
        over_s = max(_RATE_OVER_S, status.lease_s if status.phase != "running" else 0)
        while len(counts) > 2 and counts[1][0] <= at - over_s:
            counts.popleft()
        (then, before), (_, after) = counts[0], counts[-1]
        if at > then:
            self.per_s = tuple(max(b - a, 0) / (at - then) for a, b in zip(before, after))
