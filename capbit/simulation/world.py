"""The shipped state machines on hosts that crash, pause and drift, joined by a bad network."""

import math
from collections.abc import Callable
from functools import partial
from random import Random

from capbit.simulation.hosts import AgentHost, ControlHost, Host
from capbit.simulation.network import Network
from capbit.simulation.promise import Promise
from capbit.simulation.run import Script
from capbit_agent.machine import AgentMachine, Outgoing
from capbit_agent.profile import Change
from capbit_common.messages import Claim, Reply, Report, Request, Signal
from capbit_common.wire import BadMessage
from capbit_control.machine import ControlMachine, RivalError
from capbit_control.membership.roster import Roster

_SAVE_S = 0.005


class World:
    def __init__(self, script: Script, on_signal: Callable[[ControlMachine, Signal], None]) -> None:
        scenario = script.scenario
        self.rng = Random(scenario.seed)
        self.network = Network(scenario.faults, self.rng)
        self.promise = Promise(scenario.site, scenario.seed)
        self.agents: list[AgentHost] = []
        self.units: list[ControlHost] = []
        self._script = script
        self._on_signal = on_signal
        self._nothing = (0.0,) * len(scenario.site.resources)

    def step(self) -> None:
        self.network.step()
        self.promise.check(self.network.now)

    def add_unit(self, roster: Roster | None) -> ControlHost:
        host = ControlHost(*self._new_clock(), roster.model_dump_json() if roster else None)
        self.units.append(host)
        self.boot(host)
        return host

    def add_agent(self, name: str) -> AgentHost:
        delay_s = self._script.scenario.faults.actuator_delay_s
        host = AgentHost(*self._new_clock(), name, delay_s, self._nothing, self._nothing)
        self.agents.append(host)
        self.boot(host)
        return host

    def boot(self, host: AgentHost | ControlHost) -> None:
        run_id, clock = self.rng.randrange(10**9), host.clock(self.network.now)
        if isinstance(host, ControlHost):
            roster = Roster.model_validate_json(host.disk) if host.disk else None
            host.machine = ControlMachine(self._script.scenario.site, run_id, roster, clock)
        elif not host.leaving:
            profile = self._script.profiles[host.name]
            host.machine = AgentMachine(profile, run_id, host if host.release_s else None)
        self.connect(host)

    def connect(self, host: AgentHost | ControlHost) -> None:
        if isinstance(host, ControlHost):
            work = partial(self._unit_does, host, ControlMachine.on_connect)
        else:
            work = partial(self._agent_does, host, AgentMachine.on_connect)
        self.network.run_on(host, work)

    def crash(self, host: AgentHost | ControlHost) -> None:
        if isinstance(host, AgentHost) and host.machine is not None and host.machine.grant:
            host.parked = tuple(map(min, host.target(self.network.now), host.machine.needs.low))
        host.machine, host.paused_until = None, 0.0
        host.backlog.clear()
        if isinstance(host, AgentHost):
            self._drive_device(host)

    def change(self, host: AgentHost, change: Change) -> None:
        work = partial(self._agent_does, host, lambda agent, _now: agent.change(change))
        self.network.run_on(host, work)

    def leave(self, host: AgentHost) -> None:
        def say_bye() -> None:
            if host.machine is not None:
                self._from_agent(host, host.machine.bye(keeps_min=False))
            self.agents.remove(host)

        host.leaving, host.parked = True, self._nothing
        self._drive_device(host)
        self.network.at(self.network.now + host.release_s, say_bye)

    def save(self, host: ControlHost) -> None:
        host.saving = False
        if (unit := host.machine) is not None and unit.members.unsaved:
            host.disk = unit.roster().model_dump_json()
            self._unit_does(host, ControlMachine.on_saved)

    def _new_clock(self) -> tuple[float, float]:
        drift = self.network.faults.drift
        return 1 + self.rng.uniform(-drift, drift), self.rng.uniform(0, 1000)

    def _set_timer(self, host: Host, deadline: float, work: Callable[[], None]) -> None:
        def fire() -> None:
            if host.timer_at == due:
                host.timer_at = math.inf
                self.network.run_on(host, work)

        if (due := host.when(deadline)) < host.timer_at:
            host.timer_at = due
            self.network.at(due, fire)

    def _agent_does(self, host: AgentHost, act: Callable[[AgentMachine, float], Outgoing]) -> None:
        if (agent := host.machine) is None or host.leaving:
            return
        try:
            message = act(agent, host.clock(self.network.now))
        except BadMessage:
            message = None
        self._drive_device(host)
        if message is not None:
            self._from_agent(host, message)
        self._set_timer(
            host, agent.deadline, partial(self._agent_does, host, AgentMachine.on_timer)
        )

    def watch_lease(self, host: AgentHost) -> None:
        """A supervisor takes a paused agent's device down to `min` when its lease ends."""
        if host.machine is not None and host.machine.lease_until > -math.inf:
            self.network.at(host.when(host.machine.lease_until), partial(self._drive_device, host))

    def _drive_device(self, host: AgentHost, *, lowered: bool = False) -> None:
        target = host.target(self.network.now)
        host.lowering &= not lowered
        if target == host.applied:
            return
        applied = target if lowered or not host.release_s else tuple(map(max, target, host.applied))
        self.promise.move(host.applied, applied)
        host.applied = applied
        if applied != target and not host.lowering:
            host.lowering = True
            done_at = self.network.now + self.rng.uniform(0, host.release_s)
            self.network.at(done_at, partial(self._drive_device, host, lowered=True))

    def _from_agent(self, sender: AgentHost, message: Report | Request) -> None:
        def hear(unit: ControlMachine, now: float) -> None:
            if isinstance(message, Report):
                unit.on_report(sender.name, message, now)
            else:
                unit.on_request(sender.name, message, now)

        for host in self.units:
            self.network.send(sender, host, partial(self._unit_does, host, hear))

    def _unit_does(self, host: ControlHost, act: Callable[[ControlMachine, float], None]) -> None:
        if (unit := host.machine) is None:
            return
        try:
            act(unit, host.clock(self.network.now))
        except BadMessage as bad:
            unit.history.drop(bad.reason, "the network")
        except RivalError:
            host.machine = None
        for to, message in unit.take_outbox():
            self._from_unit(host, to, message)
            if isinstance(message, Signal):
                self._on_signal(unit, message)
        if unit.members.unsaved and unit.active and not host.saving:
            host.saving = True
            self.network.at(self.network.now + _SAVE_S, partial(self.save, host))
        self._set_timer(
            host, unit.deadline, partial(self._unit_does, host, ControlMachine.on_timer)
        )

    def _from_unit(
        self, sender: ControlHost, to: str | None, message: Signal | Reply | Claim
    ) -> None:
        def agent_hears(agent: AgentMachine, now: float) -> Outgoing:
            if isinstance(message, Signal):
                return agent.on_signal(message, now)
            return None if isinstance(message, Claim) else agent.on_reply(message, now)

        def unit_hears(unit: ControlMachine, now: float) -> None:
            if isinstance(message, Signal):
                unit.on_signal(message, now)
            elif isinstance(message, Claim):
                unit.on_claim(message, now)

        for agent in self.agents:
            if to is None or to == agent.name:
                self.network.send(sender, agent, partial(self._agent_does, agent, agent_hears))
        for other in self.units:
            if to is None and other is not sender:
                self.network.send(sender, other, partial(self._unit_does, other, unit_hears))
