"""The control unit's books: one row per seat, one column per resource.

The invariant is that `grant` is never below what the agent at that seat really has. It is
exact while no message is lost.
"""

import math
from collections.abc import Sequence
from itertools import chain
from typing import Any

import numpy as np
from numpy.typing import NDArray

from capbit_common.messages import Report

Floats = NDArray[np.float64]
Flags = NDArray[np.bool_]

#: A member that has missed this many rounds in a row is not waited for.
MISSES_ALLOWED = 3
#: Sums of decimals are off by an ulp or so: three times 0.1 must fit in 0.3.
ROUNDING = 1 + 1e-12


def tidy(total: float) -> float:
    """Without the last digits that adding up decimals leaves."""
    return float(f"{total:.12g}")


class Ledger:
    def __init__(self, resources: int, window: int | None) -> None:
        self._window = window or math.inf
        self.floor: Floats = np.zeros((0, resources))  # its `min`, which is always reserved
        self.demand: Floats = np.zeros((0, resources))
        self.grant: Floats = np.zeros((0, resources))
        self.held: Floats = np.zeros((0, resources))  # by its actuators; 0 if not reported
        self.average: Floats = np.zeros((0, resources))
        self.rounds: Floats = np.zeros(0)  # in the average
        self.grace_s: Floats = np.zeros(0)  # lease, margin and release time
        self.expires_at: Floats = np.zeros(0)
        self.misses: NDArray[np.int64] = np.zeros(0, np.int64)
        self.in_session: Flags = np.zeros(0, bool)
        self.counted: Flags = np.zeros(0, bool)  # in the last closed round
        self.behind: Flags = np.zeros(0, bool)  # not counted since the price last moved
        #: Seats whose last report said `held`, and since when that has been above the demand.
        self._holding: dict[int, float] = {}
        self._free: list[int] = []

    @property
    def live(self) -> Flags:
        return self.in_session & (self.misses < MISSES_ALLOWED)

    def take_seat(self) -> int:
        if not self._free:
            size = len(self.rounds)
            more = max(size // 4, 4)
            for name, column in self._columns():
                setattr(
                    self,
                    name,
                    np.concatenate(
                        [column, np.zeros_like(column, shape=(more, *column.shape[1:]))]
                    ),
                )
            self._free = list(range(size + more - 1, size - 1, -1))
        return self._free.pop()

    def free_seat(self, seat: int) -> None:
        for _, column in self._columns():
            column[seat] = 0
        self._holding.pop(seat, None)
        self._free.append(seat)

    def open(self, seat: int, grant: Floats, held: Floats, grace_s: float, now: float) -> None:
        self.grant[seat], self.held[seat] = grant, held
        self.demand[seat] = np.maximum(grant, self.floor[seat])
        self.grace_s[seat], self.expires_at[seat] = grace_s, now + grace_s
        self.in_session[seat] = self.behind[seat] = True
        self._holding[seat] = now

    def close(self, seat: int) -> None:
        """The lease is over, so at most `min` is left."""
        self.grant[seat] = np.minimum(self.grant[seat], self.floor[seat])
        self.demand[seat], self.held[seat] = self.floor[seat], 0
        self.in_session[seat] = self.counted[seat] = False
        self._holding.pop(seat, None)

    def expired(self, now: float) -> list[int]:
        seats: list[int] = (self.in_session & (self.expires_at <= now)).nonzero()[0].tolist()
        return seats

    def enter(self, reports: dict[int, Report], last_at: float) -> None:
        """Books one round's reports, the last of which came at `last_at`."""
        seats = np.fromiter(reports, np.intp, len(reports))
        self.counted = counted = np.zeros(len(self.counted), bool)
        counted[seats] = True
        self.misses += 1
        if reports:
            figures = chain.from_iterable([report.demand for report in reports.values()])
            self.demand[seats] = np.fromiter(figures, float).reshape(len(seats), -1)
            self.misses[seats] = self.behind[seats] = 0
            self.expires_at[seats] = last_at + self.grace_s[seats]
            self.rounds += counted
            weight = counted / np.minimum(np.maximum(self.rounds, 1), self._window)
            self.average += (self.demand - self.average) * weight[:, None]
            for seat, report in reports.items():
                if report.grant is not None:
                    self.grant[seat] = report.grant
                if report.held is not None or seat in self._holding:
                    self._enter_holding(seat, report, last_at)
            np.minimum(self.grant, self.demand, out=self.grant, where=counted[:, None])
        if len(reports) < np.count_nonzero(self.in_session):
            # A demand never granted must not hold the others down once its owner is silent.
            silent = self.in_session & (self.misses == MISSES_ALLOWED)
            self.demand[silent] = np.maximum(self.grant, self.held)[silent]

    def _enter_holding(self, seat: int, report: Report, now: float) -> None:
        if report.held is None:
            self.held[seat] = 0
            del self._holding[seat]
        else:
            self.held[seat] = report.held
            above = any(held > asked for held, asked in zip(report.held, report.demand))
            self._holding[seat] = self._holding.get(seat, now) if above else now

    def wanted(self, stuck_before: float) -> Floats:
        """Each member's part of the total demand. What an actuator will not release is too."""
        wanted = np.maximum(self.demand, self.floor)
        if stuck := [seat for seat, since in self._holding.items() if since < stuck_before]:
            wanted[stuck] = np.maximum(wanted[stuck], self.held[stuck])
        return wanted

    def granted(self) -> list[float]:
        return [tidy(total) for total in self.grant.sum(axis=0).tolist()]

    def exposure(self) -> Floats:
        """The most that can be in use if every counted member now raises its grant."""
        most = np.where(self.counted[:, None], self.demand, self.grant)
        total: Floats = np.maximum(np.maximum(most, self.held), self.floor).sum(axis=0)
        return total

    def in_use(self) -> Floats:
        """The best guess at what agents' devices let through."""
        use = self.grant.copy()
        seats = list(self._holding)
        use[seats] = self.held[seats]
        total: Floats = use.sum(axis=0)
        return total

    def immovable(self) -> Floats:
        """The part of the grants that no signal can lower: `min`s, and all of a silent member's."""
        fixed = np.where(self.live[:, None], np.minimum(self.grant, self.floor), self.grant)
        total: Floats = fixed.sum(axis=0)
        return total

    def allow_raises(self, closed: Sequence[bool]) -> None:
        raised = self.counted[:, None] & ~np.array(closed)
        np.copyto(self.grant, self.demand, where=raised)

    def _columns(self) -> list[tuple[str, NDArray[Any]]]:
        return [
            (name, value) for name, value in vars(self).items() if isinstance(value, np.ndarray)
        ]
