"""The parts of a signal that appear only when something is amiss."""

import math

import numpy as np

from capbit_control.books.ledger import ROUNDING, Ledger
from capbit_control.membership.members import Members

_MOST_NAMED = 16


def as_text(bits: list[bool]) -> str:
    return "".join(["1" if bit else "0" for bit in bits])


def missed_members(ledger: Ledger, members: Members) -> tuple[str, ...] | str | None:
    """Names while they are few. After an outage a list of names would swamp the broker."""
    missed = ledger.in_session & ~ledger.counted
    seats = missed.nonzero()[0]
    if len(seats) > _MOST_NAMED:
        return np.packbits(missed, bitorder="little")[::-1].tobytes().hex()
    return tuple([members.by_seat[seat].name for seat in seats.tolist()]) or None


def parts_to_keep(
    ledger: Ledger, granted: list[float], capacities: list[float]
) -> tuple[float, ...] | None:
    """The share of each grant above `min` that still fits, or None if all of it does."""
    over = [total > capacity * ROUNDING for total, capacity in zip(granted, capacities)]
    if not any(over):
        return None
    parts = [1.0] * len(over)
    for j, fixed in enumerate(ledger.immovable().tolist()):
        if over[j]:
            part = (capacities[j] - fixed) / (granted[j] - fixed) if capacities[j] > fixed else 0.0
            # A little less, because agents round what they keep to the nearest figure.
            parts[j] = max(math.floor(part * 1e4 - 0.5), 0) / 1e4
    return tuple(parts)
