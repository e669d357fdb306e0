"""Finding a second control unit on the site, and settling which of the two goes on.

A signal from another epoch proves nothing, since it may be late or replayed. An answer that
names our own epoch does.
"""

import math
from enum import Enum, auto

from capbit_common.messages import Claim


class Verdict(Enum):
    ALONE = auto()
    #: The other stops, and has signalled nothing.
    STAY = auto()
    #: The other stops, but agents may hold grants from it.
    START_OVER = auto()
    STOP = auto()


class Rivals:
    def __init__(self, epoch: int) -> None:
        self.epoch = epoch
        self.active_since: float | None = None
        self._asked_at = -math.inf
        self._beaten: int | None = None

    def ask(self, now: float, spacing_s: float = 0.0) -> Claim | None:
        if now < self._asked_at + spacing_s:
            return None
        self._asked_at = now
        return Claim(self.epoch, self._active_s(now))

    def on_claim(self, claim: Claim, now: float) -> tuple[Verdict, Claim | None]:
        if claim.epoch == self.epoch or claim.to not in (None, self.epoch):
            return Verdict.ALONE, None
        active_s = self._active_s(now)
        answer = Claim(self.epoch, active_s, to=claim.epoch)
        if claim.to is None:
            return Verdict.ALONE, answer
        if (claim.active_s, claim.epoch) > (active_s, self.epoch):
            return Verdict.STOP, answer
        if claim.epoch == self._beaten:
            return Verdict.ALONE, None
        self._beaten = claim.epoch
        return (Verdict.START_OVER if claim.active_s else Verdict.STAY), answer

    def _active_s(self, now: float) -> float:
        return 0.0 if self.active_since is None else now - self.active_since
