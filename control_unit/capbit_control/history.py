"""What the control unit keeps only to show to operators. All of it is bounded."""

from collections import Counter, deque
from collections.abc import Sequence

from capbit_common.log import get_logger
from capbit_common.operator_messages import Happening, Totals

log = get_logger("control")

_WARNING_SHOWN_S = 30.0
_MOST_WARNINGS = 10


class History:
    def __init__(self, resources: int) -> None:
        self.last: Totals | None = None
        self.rounds = 0
        self.capacity_events = [0] * resources
        self.peak_granted = [0.0] * resources
        self.happenings: deque[Happening] = deque(maxlen=50)
        self.dropped: Counter[str] = Counter()
        self.messages_in = self.messages_out = self.bytes_in = self.bytes_out = 0
        self._granted_sums = [0.0] * resources
        self._warned_at: dict[str, float] = {}

    @property
    def mean_granted(self) -> list[float]:
        return [total / max(self.rounds, 1) for total in self._granted_sums]

    def add_signal(self, bits: Sequence[bool]) -> None:
        self.rounds += 1
        self.capacity_events = [n + bit for n, bit in zip(self.capacity_events, bits)]

    def add_totals(self, totals: Totals) -> None:
        self.last = totals
        self.peak_granted = list(map(max, self.peak_granted, totals.granted))
        self._granted_sums = [a + b for a, b in zip(self._granted_sums, totals.granted)]

    def record(self, text: str) -> None:
        number = self.happenings[-1].number + 1 if self.happenings else 0
        self.happenings.append(Happening(number, self.rounds, text))
        log.debug("%s", text)

    def drop(self, reason: str, sender: str) -> None:
        self.dropped[reason] += 1
        if reason not in ("late", "stale"):  # these two are the network's ordinary doing
            log.warning("dropped a message from %r: %s", sender[:100], reason)

    def warn(self, text: str, now: float) -> None:
        if text not in self.warnings(now):
            log.warning("%s", text)
        self._warned_at.pop(text, None)
        self._warned_at[text] = now
        if len(self._warned_at) > _MOST_WARNINGS:
            del self._warned_at[next(iter(self._warned_at))]

    def warnings(self, now: float) -> tuple[str, ...]:
        return tuple(text for text, at in self._warned_at.items() if now - at < _WARNING_SHOWN_S)
