"""A simulation over a perfect network, where every message arrives at once."""

import itertools
import math
from dataclasses import replace

from capbit.scenario.load import Scenario
from capbit.simulation.run import Observer, Run, Script
from capbit_agent.machine import AgentMachine, Outgoing
from capbit_common.messages import Claim, Report, Signal
from capbit_control.books.ledger import tidy
from capbit_control.machine import ControlMachine
from capbit_control.membership.roster import Roster
from capbit_control.operating.status import full_status


class Lockstep:
    def __init__(self, scenario: Scenario) -> None:
        self.script = Script(scenario)
        self.now = 0.0
        self.unit = ControlMachine(scenario.site, 1, Roster(site=scenario.site.name), self.now)
        self.agents: dict[str, AgentMachine] = {}
        self._ids = itertools.count(1)
        self._peaks = self._sums = [0.0] * len(scenario.site.resources)
        self.unit.on_connect(self.now)
        self.now = self.unit.deadline
        self.unit.on_timer(self.now)
        self.unit.outbox.clear()
        self._play_round(None)

    def run(self, rounds: int, observer: Observer | None = None) -> Run:
        while self.unit.round < rounds and not self.unit.finished:
            self.step(observer)
        return self.finish()

    def step(self, observer: Observer | None = None) -> None:
        """Closes one round, and gathers the reports for the next."""
        self.now = max(self.now, self.unit.deadline)
        self.unit.on_timer(self.now)
        self._play_round(observer)
        # The agents' own grants, not the control unit's books.
        grants = [agent.grant for agent in self.agents.values()]
        granted = list(map(math.fsum, zip(*grants))) or [0.0] * len(self._sums)
        self._peaks = list(map(max, self._peaks, granted))
        self._sums = [a + b for a, b in zip(self._sums, granted)]

    def finish(self) -> Run:
        self.unit.last_round = self.unit.round
        self.unit.on_timer(max(self.now, self.unit.deadline))
        status = full_status(self.unit, self.now)
        resources = tuple(
            replace(r, peak_granted=tidy(peak), mean_granted=total / max(status.rounds, 1))
            for r, peak, total in zip(status.resources, self._peaks, self._sums)
        )
        agents = tuple(replace(a, grant=self.agents[a.name].grant) for a in status.agents)
        return Run(self.script, replace(status, resources=resources, agents=agents))

    def _play_round(self, observer: Observer | None) -> None:
        for event in self.script.play(self.unit.round, self.unit):
            name = event.agent or ""
            if name in self.agents and event.leave:
                self._send(name, self.agents.pop(name).bye(keeps_min=False))
            elif name in self.agents and event.change is not None:
                self._send(name, self.agents[name].change(event.change))
        if observer is not None:
            observer(self.unit.round, self.unit, self.script)
        self._deliver()
        # Newcomers come after the signal, as they do over a real network.
        if len(self.agents) < len(self.script.present):
            for profile in self.script.cast:
                if profile.name not in self.agents:
                    agent = self.agents[profile.name] = AgentMachine(profile, next(self._ids))
                    self._send(profile.name, agent.on_connect(self.now))
            self._deliver()

    def _deliver(self) -> None:
        unit, now = self.unit, self.now
        while unit.outbox or unit.members.unsaved:
            if unit.members.unsaved:
                unit.on_saved(now)
            for to, message in unit.take_outbox():
                if isinstance(message, Signal):
                    self._broadcast(message)
                elif not isinstance(message, Claim):
                    for name in self.agents if to is None else [to] * (to in self.agents):
                        self._send(name, self.agents[name].on_reply(message, now))

    def _broadcast(self, signal: Signal) -> None:
        on_report, now = self.unit.on_report, self.now
        for name, agent in self.agents.items():
            message = agent.on_signal(signal, now)
            if type(message) is Report:  # nearly always, so it skips `_send`
                on_report(name, message, now)
            else:
                self._send(name, message)

    def _send(self, name: str, message: Outgoing) -> None:
        if isinstance(message, Report):
            self.unit.on_report(name, message, self.now)
        elif message is not None:
            self.unit.on_request(name, message, self.now)
