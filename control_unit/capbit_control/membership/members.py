"""Who belongs to the site: admission, sessions, caps, and what of these goes on the roster.

A member's `min` is reserved from its admission until it leaves or is forgotten. Nobody is
welcomed before the roster on disk holds them, or a restart could overlook their grant.
"""

import math
from collections import deque
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from capbit_common.limits import MAX_AGENTS
from capbit_common.messages import Bye, Fault, Hello
from capbit_common.units import format_amount
from capbit_common.wire import BadMessage, Figures
from capbit_control.books.ledger import ROUNDING, Floats, Ledger
from capbit_control.membership.roster import Entry, Roster
from capbit_control.site import Site, cap_of

#: For how many leases a dead agent without a `min` stays on show before it is forgotten.
_LEASES_ON_SHOW = 30


class Refusal(Exception):
    def __init__(self, reason: str, text: str) -> None:
        super().__init__(text)
        self.reason = reason
        self.text = text


@dataclass(slots=True)
class Member:
    name: str
    seat: int
    entry: Entry
    #: The agent whose reports count; None between sessions.
    agent_id: int | None = None
    session: int = 0
    cap: Figures | None = None
    fault: Fault | None = None
    stored: bool = False
    left: bool = False
    ended_at: float = 0.0
    told_at: float = -math.inf
    counted_in: int = -1
    #: Another agent that wants this name, and the round in which it first asked.
    rival: tuple[int, int] | None = None
    #: The last rival that was seen to run at the same time, and so is another device.
    double: int | None = None


class Members:
    def __init__(self, site: Site, ledger: Ledger, record: Callable[[str], None]) -> None:
        self.by_name: dict[str, Member] = {}
        self.by_seat: dict[int, Member] = {}
        #: Names on the stored roster that have not reported since the start.
        self.unheard: set[str] = set()
        self.live_caps: dict[str, dict[str, float | None]] = {}
        #: How many members use each resource.
        self.users = [0] * len(site.resources)
        self.unsaved = False
        self._site = site
        self._names = [resource.name for resource in site.resources]
        self.ledger = ledger
        self._record = record
        self._gone: deque[int] = deque(maxlen=256)

    def restore(self, roster: Roster, now: float) -> None:
        def converted(figures: Mapping[str, float]) -> dict[str, float]:
            pairs = ((name, roster.convert(x, name, self._site)) for name, x in figures.items())
            return {name: figure for name, figure in pairs if figure is not None}

        for name, caps in roster.caps.items():
            amounts = converted({key: cap for key, cap in caps.items() if cap is not None})
            self.live_caps[name] = {key: amounts.get(key) for key in caps if key in self._names}
        for name, entry in roster.members.items():
            member = self._enrol(name, entry.model_copy(update={"min": converted(entry.min)}), now)
            # A longer lease must be on disk before anyone holds it.
            member.stored = roster.wait_s >= self._site.lease_s + self._site.margin_s
            self.ledger.grant[member.seat] = self.ledger.floor[member.seat]
            self.unheard.add(name)
        self.unsaved = False

    def consider(
        self, name: str, hello: Hello, limits: list[float], round_now: int, now: float
    ) -> Member:
        """Puts the agent on the roster. Raises Refusal, or BadMessage for a bad hello."""
        size = len(self._names)
        parts = (hello.grant, hello.held)
        if hello.min.keys() - self._names or any(p is not None and len(p) != size for p in parts):
            raise BadMessage("malformed")
        member = self.by_name.get(name)
        known = member is not None and member.entry.agent_id == hello.agent_id
        if member and (member.agent_id, member.session) == (hello.agent_id, hello.session):
            return member
        if self.has_left(hello.agent_id) or (member and known and hello.session <= member.session):
            raise BadMessage("stale")
        if member is not None and not known:
            self._check_name_is_free(member, hello.agent_id, round_now)
        entry = Entry(agent_id=hello.agent_id, min=hello.min, release_s=hello.release_s)
        if member is not None and entry == member.entry:
            return member
        if member is None and len(self.by_name) >= MAX_AGENTS:
            raise Refusal("full", f"not admitted: the site already has {MAX_AGENTS} agents")
        self._check_mins_fit(name, hello.min, limits)
        return self._enrol(name, entry, now)

    def open_session(self, member: Member, hello: Hello, now: float) -> None:
        ledger, seat = self.ledger, member.seat
        # Trust what it says that it holds, up to its cap or what it was known to hold.
        believable = np.maximum(ledger.grant[seat], member.cap or math.inf)
        grant, held = (
            np.minimum(part or 0.0, believable) for part in (hello.grant, hello.held or hello.grant)
        )
        if member.session == 0:  # a slow agent, by contrast, must show that it can keep up
            ledger.misses[seat] = 0
        if member.agent_id is None:
            self._record(f"{member.name} {'is back' if member.session else 'joined'}")
        member.agent_id, member.session, member.left = hello.agent_id, hello.session, False
        grace_s = self._site.lease_s + self._site.margin_s + hello.release_s
        ledger.open(seat, grant, held, grace_s, now)

    def on_bye(self, name: str, bye: Bye, now: float) -> Member:
        member = self.by_name.get(name)
        if member is None or member.entry.agent_id != bye.agent_id or self.has_left(bye.agent_id):
            raise BadMessage("stale")
        self._gone.append(bye.agent_id)
        self._record(f"{name} left")
        self._end_session(member, now)
        self.unheard.discard(name)
        member.left = True
        if not (bye.keeps_min and any(member.entry.min.values())):
            self.forget(member)
        return member

    def has_left(self, agent_id: int) -> bool:
        return agent_id in self._gone

    def expire(self, now: float) -> bool:
        seats = self.ledger.expired(now)
        for seat in seats:
            self._record(f"the lease of {self.by_seat[seat].name} expired")
            self._end_session(self.by_seat[seat], now)
        return bool(seats)

    def forget_the_long_dead(self, now: float) -> None:
        before = now - _LEASES_ON_SHOW * self._site.lease_s
        for member in list(self.by_name.values()):
            dead = member.agent_id is None and member.ended_at < before
            if dead and member.name not in self.unheard and not any(member.entry.min.values()):
                self.forget(member)

    def forget(self, member: Member) -> None:
        self._count_users(member.entry, -1)
        del self.by_name[member.name], self.by_seat[member.seat]
        self.ledger.free_seat(member.seat)
        self.unsaved = True

    def cap_of(self, name: str) -> Figures | None:
        return cap_of(self._site, name, self.live_caps.get(name))

    def _enrol(self, name: str, entry: Entry, now: float) -> Member:
        member = self.by_name.get(name)
        if member is None:
            member = Member(name, self.ledger.take_seat(), entry, cap=self.cap_of(name))
            self.by_name[name] = self.by_seat[member.seat] = member
        else:
            self._count_users(member.entry, -1)
            if entry.agent_id != member.entry.agent_id:
                member.session, member.rival, member.fault = 0, None, None
        member.entry, member.stored, member.ended_at, self.unsaved = entry, False, now, True
        self._count_users(entry, +1)
        self.ledger.floor[member.seat] = self.ledger.demand[member.seat] = self._figures(entry.min)
        return member

    def _end_session(self, member: Member, now: float) -> None:
        member.agent_id, member.ended_at = None, now
        self.ledger.close(member.seat)

    def _count_users(self, entry: Entry, change: int) -> None:
        self.users = [n + change * (name in entry.min) for n, name in zip(self.users, self._names)]

    def _figures(self, by_name: Mapping[str, float]) -> Floats:
        return np.array([by_name.get(name, 0.0) for name in self._names])

    def _check_name_is_free(self, member: Member, agent_id: int, round_now: int) -> None:
        # A silent member may still be using its `min`, and that is reserved only once.
        shares_min = member.double == agent_id and any(member.entry.min.values())
        if member.agent_id is None and member.name not in self.unheard and not shares_min:
            return
        if member.rival is None or member.rival[0] != agent_id:
            member.rival = (agent_id, round_now)
        # Only an answer to a later signal shows that it lives; any other message may be old.
        if member.counted_in > member.rival[1]:
            member.double = agent_id
        if member.double == agent_id:
            raise Refusal(
                "duplicate",
                f"not admitted: the name '{member.name}' is in use by another running agent; "
                "give each agent a name of its own",
            )
        raise Refusal(
            "name held",
            f"not admitted yet: the name '{member.name}' is in use, by another agent or by this "
            "one's last run; waiting for that lease to end",
        )

    def _check_mins_fit(self, name: str, mins: Mapping[str, float], limits: list[float]) -> None:
        member, cap = self.by_name.get(name), self.cap_of(name)
        for j, resource in enumerate(self._site.resources):
            low = mins.get(resource.name, 0.0)
            reserved = member.entry.min.get(resource.name, 0.0) if member else 0.0
            if low <= reserved:
                continue
            mine = f"not admitted: its min of {format_amount(low, resource.unit)} {resource.name}"
            if cap is not None and low > cap[j]:
                most = format_amount(cap[j], resource.unit)
                raise Refusal("no room", f"{mine} is above its cap of {most}; change one of them")
            others = float(self.ledger.floor[:, j].sum()) - reserved
            if others + low > limits[j] * ROUNDING:
                taken, limit = (format_amount(x, resource.unit) for x in (others, limits[j]))
                raise Refusal(
                    "no room",
                    f"{mine} does not fit, as other agents' mins take {taken} of {limit}; "
                    "lower a min or raise the capacity",
                )
