"""The control unit's state machine: messages and the time go in, `outbox` and `deadline` come out.

The bit is Algorithm 1 of Alam, Shorten, Wirth and Yu (2018). The rest keeps the grants within
capacity, given agents that keep to the rules in capbit_agent.machine:

1. Raises are allowed only when the books show room for all of them at once. The books hold a
   silent member at its last figure until its lease and a margin have passed, and then at its
   `min`. They hold whatever an actuator has not yet let go of.
2. Every member in a session is either counted or named in the signal.
3. After a start, nothing is raised until the whole roster has reported or a lease has passed.
4. When the grants exceed a lowered capacity, everyone sheds in proportion.
"""

import math

from capbit_common.errors import CapbitError
from capbit_common.messages import Bye, Claim, Hello, Report, Request, Signal, Terms, Wake
from capbit_common.operator_messages import Totals
from capbit_common.wire import BadMessage
from capbit_control.books.capacities import Capacities
from capbit_control.books.ledger import MISSES_ALLOWED, ROUNDING, Ledger
from capbit_control.books.signals import as_text, missed_members, parts_to_keep
from capbit_control.history import History
from capbit_control.membership.admission import Admission, Outbox
from capbit_control.membership.members import Member, Members
from capbit_control.membership.recovery import Recovery
from capbit_control.membership.rivals import Rivals, Verdict
from capbit_control.membership.roster import Roster
from capbit_control.pace import Pace
from capbit_control.pricing.steering import Steering
from capbit_control.site import Site

_LISTEN_S = 0.5


class RivalError(CapbitError):
    """An older control unit runs this site, so this one must stop."""


class ControlMachine:
    def __init__(self, site: Site, epoch: int, roster: Roster | None, now: float) -> None:
        """`epoch` must differ for each run. Without a roster, anyone may still hold a lease."""
        self.site = site
        self.epoch = epoch
        self.round = 0
        #: Each message with the agent that it is for, or None for everyone.
        self.outbox: Outbox = []
        #: An experiment ends once this round's reports are in.
        self.last_round: int | None = None
        self.finished = False
        self.history = History(len(site.resources))
        self.ledger = Ledger(len(site.resources), site.window)
        self.members = Members(site, self.ledger, self.history.record)
        self.capacities = Capacities(site, roster)
        self.steering = Steering(site, epoch)
        self.pace = Pace(site, now)
        self.admission = Admission(site, epoch, self.members, self.history, self.outbox)
        self._by_name = self.members.by_name
        self._size = len(site.resources)
        self._rivals = Rivals(epoch)
        self._listening_until = math.inf
        self._announced: Terms | None = None
        self._reports: dict[int, Report] = {}
        self._awaited: set[int] = set()
        self._swept_at = now
        if roster is not None:
            self.members.restore(roster, now)
        self.recovery = Recovery(site, roster, self.members, now)
        self.steering.resize(self.capacities.nominal, None)

    @property
    def active(self) -> bool:
        return self._rivals.active_since is not None

    @property
    def deadline(self) -> float:
        """When `on_timer` is next due."""
        if not self.active:
            return self._listening_until
        if self.finished or self.site.meter_only:
            return math.inf
        return self.pace.closes_at(complete=bool(self._reports) and not self._awaited)

    def take_outbox(self) -> Outbox:
        messages = self.outbox.copy()
        self.outbox.clear()
        return messages

    def on_connect(self, now: float) -> None:
        self._broadcast(self._rivals.ask(now))
        if not self.active:
            self._listening_until = now + min(_LISTEN_S, self.site.patience_s)

    def on_timer(self, now: float) -> None:
        if now < self.deadline:
            return
        if self.active:
            self._close_round(now)
        else:
            self._rivals.active_since = now
            self.pace.restart(now)
            self._announce()

    def on_report(self, name: str, report: Report, now: float) -> None:
        """Like every handler of a peer's message, raises BadMessage for one that it drops."""
        member = self._by_name.get(name)
        if member is None or report.agent_id != member.agent_id or report.epoch != self.epoch:
            raise BadMessage("stale")
        seat = member.seat
        if report.round != self.round or seat in self._reports:
            raise self._not_counted(member, report, now)
        if len(report.demand) != self._size:
            raise BadMessage("malformed")
        self._awaited.discard(seat)
        if not (member.cap is None and report.grant is None and report.held is None):
            self.admission.vet(member, report, self.round, now)
        member.fault, member.counted_in = report.fault, self.round
        self._reports[seat] = report
        self.pace.last_report_at = now

    def on_request(self, name: str, request: Request, now: float) -> None:
        if not self.active:
            return
        if isinstance(request, Wake):
            self.pace.wake()
        elif isinstance(request, Bye):
            self._vacate(self.members.on_bye(name, request, now).seat)
        elif isinstance(request, Hello) and request.epoch == self.epoch:
            limits = self.capacities.limits(self.capacities.nominal)
            if member := self.admission.on_hello(name, request, limits, self.round, now):
                self._welcome(member, request, now)
        else:
            self.outbox.append((name, self.steering.terms))
            self.admission.welcome(self._by_name.get(name), self.round)

    def on_saved(self, now: float) -> None:
        """What `roster()` last gave is on disk, so those who waited for that may come in."""
        for member, hello in self.admission.on_saved():
            self._welcome(member, hello, now)

    def on_signal(self, signal: Signal, now: float) -> None:
        if signal.epoch != self.epoch:
            self._broadcast(self._rivals.ask(now, self.site.patience_s))
            raise BadMessage("stale")

    def on_claim(self, claim: Claim, now: float) -> None:
        """Raises RivalError if this unit must stop; `outbox` then holds its last word."""
        verdict, answer = self._rivals.on_claim(claim, now)
        self._broadcast(answer)
        if verdict is Verdict.STOP:
            raise RivalError(
                f"another control unit is already running site '{self.site.name}' on this "
                "broker; a site has only one, so stop the other or rename this site"
            )
        if verdict is not Verdict.ALONE:
            self.history.warn("a second control unit was started for this site, and stops", now)
        if verdict is Verdict.START_OVER:
            self.recovery.distrust_roster(now)

    def on_reading(self, resource: int, payload: bytes, now: float) -> None:
        gauges = self.capacities.gauges
        before = gauges[resource].left_of(self.capacities.nominal[resource], now)
        if not gauges[resource].read(payload, float(self.ledger.in_use()[resource]), now):
            return
        if gauges[resource].left_of(self.capacities.nominal[resource], now) != before:
            self.pace.wake()
        all_read = all(gauge.read_at > self.pace.opened_at for gauge in gauges.values())
        if self.site.meter_only and self.active and all_read:
            self._close_metered_round(now)

    def roster(self) -> Roster:
        return Roster.model_construct(
            site=self.site.name,
            complete=self.recovery.roster_is_complete,
            wait_s=self.recovery.wait_s,
            units={resource.name: resource.unit for resource in self.site.resources},
            members={name: member.entry for name, member in self._by_name.items()},
            capacities=self.capacities.changed_live(),
            caps=self.members.live_caps,
        )

    def _welcome(self, member: Member, hello: Hello, now: float) -> None:
        if member.agent_id is None or hello.session != member.session:
            self.members.open_session(member, hello, now)
            self._vacate(member.seat)
            if self.ledger.misses[member.seat] < MISSES_ALLOWED:
                self._awaited.add(member.seat)
                self.pace.last_report_at = now
            if hello.levels is not None:
                self.steering.resume_at(hello.levels)
        self.admission.welcome(member, self.round)

    def _close_round(self, now: float) -> None:
        ledger, site = self.ledger, self.site
        ledger.enter(self._reports, self.pace.last_report_at)
        self._keep_house(now)
        capacities = self.capacities.available(now)
        limits = self.capacities.limits(capacities)
        demand = ledger.wanted(stuck_before=now - site.lease_s / 4).sum(axis=0).tolist()
        granted = ledger.granted()
        bits = [total > limit * ROUNDING for total, limit in zip(demand, limits)]
        self._note_totals(bits, demand, granted, capacities)
        if self.round == self.last_round:
            self.finished = True
            return

        closed = [
            bit or self.recovery.under_way or most > capacity * ROUNDING
            for bit, most, capacity in zip(bits, ledger.exposure().tolist(), capacities)
        ]
        shed = parts_to_keep(ledger, granted, capacities)
        missed = missed_members(ledger, self.members)
        self.steering.resize(self.capacities.nominal, self.members.users)
        if self._reports:
            self.steering.follow(bits, ledger, limits, recovering=self.recovery.under_way)
        if self.steering.settled and closed == bits and not (shed or self._awaited):
            self.pace.note_settled(demand, capacities)
        else:
            self.pace.wake()
        ledger.allow_raises(closed)
        self._announce()
        self._signal(bits, now, missed, None if closed == bits else as_text(closed), shed)
        self._reports = {}
        self._awaited = set(ledger.live.nonzero()[0].tolist())

    def _close_metered_round(self, now: float) -> None:
        capacities = self.capacities.nominal
        measured = [gauge.measured for gauge in self.capacities.gauges.values()]
        bits = [x > limit for x, limit in zip(measured, self.capacities.limits(capacities))]
        self._note_totals(bits, measured, measured, capacities)
        self.steering.follow_meters(bits)
        self._broadcast(self.steering.terms)  # every time, so that no agent ever has to ask
        self._signal(bits, now, None, None, None)

    def _signal(
        self,
        bits: list[bool],
        now: float,
        missed: tuple[str, ...] | str | None,
        wait: str | None,
        shed: tuple[float, ...] | None,
    ) -> None:
        revision = self.steering.terms.revision or None
        levels = None if self.recovery.under_way else self.steering.levels
        self._broadcast(
            Signal(self.epoch, self.round, as_text(bits), revision, levels, missed, wait, shed)
        )
        self.history.add_signal(bits)
        self.round += 1
        self.pace.next_round(now, len(self._by_name), len(self._reports))

    def _note_totals(
        self, bits: list[bool], demand: list[float], granted: list[float], capacities: list[float]
    ) -> None:
        figures = (tuple(demand), tuple(granted), tuple(capacities))
        counts = (len(self._reports), len(self._by_name))
        self.history.add_totals(Totals(self.epoch, self.round, as_text(bits), *figures, *counts))

    def _keep_house(self, now: float) -> None:
        if self.members.expire(now):
            self.pace.wake()
        if self.recovery.under_way:
            self.recovery.update(self._reports, now)
        if now > self._swept_at + self.site.lease_s:
            self._swept_at = now
            self.members.forget_the_long_dead(now)
        for j, gauge in self.capacities.gauges.items():
            gauge.note_use(float(self.ledger.in_use()[j]))
            if not gauge.is_fresh(now):
                topic = gauge.meter.topic
                self.history.warn(f"no reading on {topic}, so its fallback capacity holds", now)

    def _not_counted(self, member: Member, report: Report, now: float) -> BadMessage:
        if report.round >= self.round:
            return BadMessage("stale")
        misses, timely = (
            self.ledger.misses,
            self.pace.on_late_report(self.round - report.round, now),
        )
        if misses[member.seat] >= MISSES_ALLOWED:
            if timely:
                misses[member.seat] = MISSES_ALLOWED - 2
            else:
                self.admission.tell_it_is_slow(member, self.pace.patience_s, now)
        return BadMessage("late")

    def _vacate(self, seat: int) -> None:
        self._reports.pop(seat, None)
        self._awaited.discard(seat)
        self.pace.wake()

    def _announce(self) -> None:
        if self.steering.terms is not self._announced:
            self._announced = self.steering.terms
            self._broadcast(self._announced)

    def _broadcast(self, message: Signal | Terms | Claim | None) -> None:
        if message is not None:
            self.outbox.append((None, message))
