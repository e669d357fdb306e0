"""The agent's state machine: messages and the time go in, at most one message comes out.

Demand follows the policy untouched. The grant keeps to these rules, which with the control
unit's keep the total within capacity:

1. It is lowered to the demand before that demand is reported.
2. It is raised only to a demand that was counted, by the signal that answers that very report,
   and only where that signal allows raises.
3. It falls to `min` when the lease ends. The lease runs from when a counted report was sent,
   so it always ends before the control unit thinks that it has.
4. Once the lease has ended, signals mean nothing until a new session has been welcomed, because
   the control unit may have stopped naming this agent among those that it missed.
"""

import math
from random import Random
from typing import Protocol

from capbit_agent.costs import CostError
from capbit_agent.joining import Joining
from capbit_agent.needs import Needs
from capbit_agent.policies import POLICIES, Policy
from capbit_agent.profile import Change, Profile
from capbit_common.log import get_logger
from capbit_common.messages import (
    Ask,
    Bye,
    Fault,
    Hello,
    Notice,
    Reply,
    Report,
    Request,
    Signal,
    Terms,
    Wake,
    Welcome,
)
from capbit_common.wire import BadMessage, Figures

log = get_logger("agent")

Outgoing = Report | Request | None
#: Notices that mean that not even the agent's `min` is reserved.
REFUSALS = ("no room", "duplicate", "full")


class Device(Protocol):
    """What the machine must know of the actuators, since they let go later than the grant."""

    @property
    def release_s(self) -> float:
        """The longest that a lowering can take."""

    @property
    def failing(self) -> bool: ...

    def held(self, needs: Needs, grant: Figures) -> Figures:
        """The most that may be getting through now; the grant where there is no actuator."""


class AgentMachine:
    terms: Terms
    needs: Needs
    policy: Policy

    def __init__(self, profile: Profile, agent_id: int, device: Device | None = None) -> None:
        """`agent_id` must differ for each run, to tell apart two agents with one name."""
        self.profile = profile
        #: Until the terms have come, `grant` is empty and `terms`, `needs` and `policy` unset.
        self.grant: Figures = ()
        self.demand: Figures = ()
        self.lease_until = -math.inf
        #: Why the control unit last said that this agent gets nothing.
        self.notice: Notice | None = None
        self._id = agent_id
        self._device = device
        self._rng = Random(agent_id if profile.seed is None else f"{profile.seed}/{profile.name}")
        self._joining = Joining(Random(agent_id))
        self._epoch: int | None = None  # of the session, while its lease runs
        self._left_epoch: int | None = None
        self._welcome: Welcome | None = None
        self._revision: int | None = None
        self._levels: tuple[int, ...] | None = None
        self._lease_s = 0.0
        self._round = 0
        self._sent_at = 0.0

    @property
    def deadline(self) -> float:
        """When `on_timer` is next due."""
        retry_at = self._joining.retry_at
        return self.lease_until if -math.inf < self.lease_until < retry_at else retry_at

    @property
    def in_session(self) -> bool:
        return self._epoch is not None

    @property
    def _cap(self) -> Figures | None:
        return self._welcome.cap if self._welcome else None

    def grant_at(self, now: float) -> Figures:
        """The grant, also when the timer is overdue, as it is after a pause."""
        if now < self.lease_until or not self.grant:
            return self.grant
        return tuple(map(min, self.grant, self.needs.low))

    def on_connect(self, now: float) -> Outgoing:
        self._joining.hurry(now)
        return self.on_timer(now)

    def on_timer(self, now: float) -> Outgoing:
        self._check_lease(now)
        if now < self._joining.retry_at:
            return None
        if not self.grant or self.terms.meter_only:
            self._joining.asked(now, again=not self.grant)
            return Ask()
        if self.terms.epoch == self._epoch:
            self._joining.asked(now, again=False)
            return Ask()
        return self._hello(now)

    def on_reply(self, reply: Reply, now: float) -> Outgoing:
        """Raises ConfigError if the profile does not suit the site's terms."""
        self._check_lease(now)
        if isinstance(reply, Terms):
            return self._on_terms(reply, now)
        if reply.agent_id != self._id or not self.grant:
            return None
        if isinstance(reply, Welcome):
            return self._on_welcome(reply, now)
        if reply != self.notice:
            log.warning("%s: %s", self.profile.name, reply.text)
        self.notice = reply
        if reply.reason in REFUSALS and not self.in_session:
            self.grant = (0.0,) * len(self.grant)
        return None

    def on_signal(self, signal: Signal, now: float) -> Outgoing:
        """Like `on_reply`, raises BadMessage for a message that it drops."""
        if signal.epoch != self._epoch or now >= self.lease_until:
            return self._on_unexpected_signal(signal, now)
        if signal.round < self._round:
            raise BadMessage("stale")
        grant, closed, missed = self.grant, signal.bits, signal.missed
        plain = signal.levels is None and signal.wait is None and signal.shed is None
        if len(closed) != len(grant) or not (plain or _fits(signal, len(grant))):
            raise BadMessage("malformed")
        if signal.revision != self._revision:
            self._joining.soon(now)
        if not plain:
            closed, self._levels = signal.wait or closed, signal.levels or self._levels
            if signal.shed is not None:
                grant = self._shed(signal.shed)
        counted = signal.round == self._round and (missed is None or not self._is_among(missed))
        if counted:
            self.lease_until, self.notice = self._sent_at + self._lease_s, None
        else:
            closed = "1" * len(grant)

        reported = self.demand
        fault: Fault | None = None
        try:
            self.demand = demand = self.needs.round_down(self.policy.step(signal))
        except CostError as error:
            self.demand = demand = self._without_cost(error)
            fault = "cost"
        kept = [*demand]  # rule 1; a plain loop, since this is most of a simulation's time
        for j in self.needs.used:
            allowed = grant[j] if closed[j] == "1" else reported[j]  # rule 2
            if allowed < kept[j]:
                kept[j] = allowed
        self.grant = tuple(kept)
        self._round, self._sent_at = signal.round + 1, now
        if counted and signal.shed is None and fault is None and self._device is None:
            return Report(signal.epoch, self._id, self._round, demand)
        return self._report(signal.epoch, not counted or signal.shed is not None, fault)

    def change(self, change: Change) -> Wake:
        """Raises ConfigError, and then nothing has changed."""
        return self.replace_profile(self.profile.changed(change))

    def replace_profile(self, profile: Profile) -> Wake:
        """As `change`, for a profile with the same name, `min` and `step`."""
        if self.grant:
            self.needs = Needs(profile, self.terms, self._cap)
            self.policy.adapt(self.needs, self.terms)
        self.profile = profile
        return Wake(self._id)

    def let_go(self, now: float) -> None:
        """Falls to `min` ahead of `bye`. The machine must be given no message after this."""
        self._end_session(now)
        self._joining.done()

    def bye(self, *, keeps_min: bool) -> Bye:
        """To be sent only when the device has really let go."""
        if not keeps_min:
            self.grant = (0.0,) * len(self.grant)
        return Bye(self._id, keeps_min)

    def _on_terms(self, terms: Terms, now: float) -> Outgoing:
        known = self.terms if self.grant else None
        if terms.epoch == self._left_epoch or (
            known and terms.epoch == known.epoch and terms.revision < known.revision
        ):
            raise BadMessage("stale")
        if known is None or _layout(terms) != _layout(known):
            self._end_session(now)
            self.needs = Needs(self.profile, terms)
            self.policy = POLICIES[terms.policy](self.needs, terms, self._rng)
            self.grant, self.demand = (0.0,) * len(terms.resources), tuple(self.needs.low)
            self._welcome = self._levels = None
        elif terms != known:
            if any(a.ceiling != b.ceiling for a, b in zip(terms.resources, known.resources)):
                self.needs = Needs(self.profile, terms, self._cap)
            self.policy.adapt(self.needs, terms)
        self.terms, self._revision = terms, terms.revision or None
        if terms.meter_only and not (known and known.epoch == terms.epoch):
            self._round = 0
        if terms.meter_only or terms.epoch == self._epoch:
            self._joining.done()
            return None
        if known and known.epoch == terms.epoch and self._joining.applying:
            return None
        self._joining.hurry(now)
        return self._hello(now)

    def _hello(self, now: float) -> Hello:
        needs, device = self.needs, self._device
        return Hello(
            self.terms.epoch,
            self._id,
            self._joining.apply(self.terms, now),
            {needs.names[j]: needs.low[j] for j in needs.used},
            self.grant,
            device.held(needs, self.grant) if device else None,
            device.release_s if device else 0.0,
            self._levels,
        )

    def _on_welcome(self, welcome: Welcome, now: float) -> Outgoing:
        if welcome.cap is not None and len(welcome.cap) != len(self.grant):
            raise BadMessage("malformed")
        last = self._welcome
        applied_at = self._joining.accept(welcome, now)
        repeated = last and (last.epoch, last.session) == (welcome.epoch, welcome.session)
        if applied_at is None and not repeated:
            raise BadMessage("stale")
        self._welcome = welcome
        if welcome.cap != (last and last.cap):
            self.replace_profile(self.profile)
        if applied_at is None:
            return None
        log.info("%s: admitted", self.profile.name)
        self._left_epoch, self._epoch = self._epoch, welcome.epoch
        self._lease_s = self.terms.lease_s
        self._round, self._sent_at = welcome.round, applied_at
        self.lease_until = applied_at + self._lease_s
        return self._report(welcome.epoch, True, None)

    def _on_unexpected_signal(self, signal: Signal, now: float) -> Outgoing:
        if not self.grant or signal.epoch not in (self.terms.epoch, self._left_epoch):
            self._joining.soon(now)
        elif self.terms.meter_only and signal.epoch == self.terms.epoch:
            self._follow_meter(signal, now)
        return self.on_timer(now)

    def _follow_meter(self, signal: Signal, now: float) -> None:
        """With nobody counting, the meter can only see a demand that is put to use."""
        if signal.round < self._round or not _fits(signal, len(self.grant)):
            raise BadMessage("stale" if signal.round < self._round else "malformed")
        try:
            self.grant = self.demand = self.needs.round_down(self.policy.step(signal))
        except CostError as error:
            self.grant = self.demand = self._without_cost(error)
        self._round, self.lease_until = signal.round + 1, now + self.terms.lease_s

    def _without_cost(self, error: CostError) -> Figures:
        log.warning("%s: %s; it asks for its min meanwhile", self.profile.name, error)
        return tuple(self.needs.low)

    def _report(self, epoch: int, with_grant: bool, fault: Fault | None) -> Report:
        held = None
        if self._device is not None:
            held = self._device.held(self.needs, self.grant)
            fault = "actuator" if self._device.failing else fault
            resources = self.terms.resources
            if not any(
                h > g or (h < g and r.metered) for h, g, r in zip(held, self.grant, resources)
            ):
                held = None
        grant = self.grant if with_grant else None
        return Report(epoch, self._id, self._round, self.demand, grant, held, fault)

    def _is_among(self, missed: tuple[str, ...] | str) -> bool:
        if isinstance(missed, tuple):
            return self.profile.name in missed
        return self._welcome is None or bool(int(missed, 16) >> self._welcome.seat & 1)

    def _shed(self, keep: tuple[float, ...]) -> Figures:
        kept = [
            min(grant, low + part * (grant - low))
            for grant, low, part in zip(self.grant, self.needs.low, keep)
        ]
        return self.needs.round_down(kept)

    def _check_lease(self, now: float) -> None:
        if -math.inf < self.lease_until <= now:
            log.warning("%s: the lease has ended, so the grant falls to min", self.profile.name)
            self._end_session(now)

    def _end_session(self, now: float) -> None:
        self._epoch = self._left_epoch = None
        self.lease_until = -math.inf
        self.grant = self.grant_at(now)
        if not self._joining.applying:
            self._joining.hurry(now)


def _fits(signal: Signal, size: int) -> bool:
    parts = (signal.bits, signal.levels, signal.wait, signal.shed)
    return all(part is None or len(part) == size for part in parts)


def _layout(terms: Terms) -> object:
    """What a policy's state and a grant's figures depend on."""
    resources = [(resource.name, resource.unit) for resource in terms.resources]
    return terms.policy, terms.objective, terms.meter_only, resources
