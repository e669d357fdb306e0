"""What the control unit keeps only to show to operators. All of it is bounded."""

import re
from collections import Counter, deque
from collections.abc import Sequence
from dataclasses import dataclass

from capbit_common.log import get_logger
from capbit_common.operator_messages import Happening, Totals

log = get_logger("control")

_WARNING_SHOWN_S = 30.0
_MOST_WARNINGS = 10


@dataclass(slots=True)
class Traffic:
    """Messages and payload bytes since the start, without operators' own."""

    messages_in: int = 0
    messages_out: int = 0
    bytes_in: int = 0
    bytes_out: int = 0

    def count_in(self, size: int) -> None:
        self.messages_in += 1
        self.bytes_in += size

    def count_out(self, size: int) -> None:
        self.messages_out += 1
        self.bytes_out += size


class History:
    def __init__(self, columns: int) -> None:
        self.last: Totals | None = None
        self.rounds = 0
        self.capacity_events = [0] * columns
        self.peak_granted = [0.0] * columns
        self.happenings: deque[Happening] = deque(maxlen=50)
        self.dropped: Counter[str] = Counter()
        self._granted_sums = [0.0] * columns
        self._standing: dict[object, str] = {}
        self._warned_at: dict[str, float] = {}

    @property
    def mean_granted(self) -> list[float]:
        return [total / max(self.rounds, 1) for total in self._granted_sums]

    @property
    def has_standing(self) -> bool:
        return bool(self._standing)

    def add_signal(self, bits: Sequence[bool]) -> None:
        self.rounds += 1
        self.capacity_events = [n + bit for n, bit in zip(self.capacity_events, bits)]

    def add_totals(self, totals: Totals) -> None:
        self.last = totals
        granted = (*totals.granted, *totals.limits.granted) if totals.limits else totals.granted
        self.peak_granted = list(map(max, self.peak_granted, granted))
        self._granted_sums = [a + b for a, b in zip(self._granted_sums, granted)]

    def record(self, text: str) -> None:
        number = self.happenings[-1].number + 1 if self.happenings else 0
        self.happenings.append(Happening(number, self.rounds, text))
        log.debug("%s", text)

    def drop(self, reason: str, sender: str) -> None:
        self.dropped[reason] += 1
        # The first two are the network's ordinary doing, and a meter has a warning of its own.
        if reason not in ("late", "stale", "no meter reading"):
            log.warning("dropped a message from %r: %s", sender[:100], reason)

    def warn(self, text: str, now: float) -> None:
        if text not in self.warnings(now):
            log.warning("%s", text)
        self._warned_at.pop(text, None)
        self._warned_at[text] = now
        if len(self._warned_at) > _MOST_WARNINGS:
            del self._warned_at[next(iter(self._warned_at))]

    def stand(self, subject: object, text: str | None) -> None:
        """A warning that lasts until its subject has another, or None."""
        if text is None:
            self._standing.pop(subject, None)
            return
        if subject not in self._standing or _wording(text) != _wording(self._standing[subject]):
            log.warning("%s", text)
        self._standing[subject] = text

    def warnings(self, now: float) -> tuple[str, ...]:
        recent = (text for text, at in self._warned_at.items() if now - at < _WARNING_SHOWN_S)
        standing = list(dict.fromkeys(self._standing.values()))
        return (*standing[: 2 * _MOST_WARNINGS], *recent)


def _wording(text: str) -> str:
    """Without its figures, so that a warning is not logged again for each new reading."""
    return re.sub(r"[\d.]+", "", text)
