"""A simulation with a scenario's `[faults]`. It checks the promise after every event."""

import math
from dataclasses import replace
from functools import partial

from capbit.scenario.load import Faults, Scenario
from capbit.simulation.hosts import AgentHost, ControlHost
from capbit.simulation.run import Observer, Run, Script
from capbit.simulation.world import World
from capbit_common.messages import Signal
from capbit_common.operator_messages import AgentStatus
from capbit_control.books.ledger import tidy
from capbit_control.history import History
from capbit_control.machine import ControlMachine
from capbit_control.membership.roster import Roster
from capbit_control.operating.status import full_status

#: A partition, a pause or an outage lasts up to this many leases.
_LONGEST_FAULT = 2.5


class BadNetwork:
    def __init__(self, scenario: Scenario) -> None:
        self.script = Script(scenario)
        self.world = World(self.script, self._after_signal)
        #: Of the whole run, whereas each control unit's own starts with its epoch.
        self.history = History(len(scenario.site.resources))
        self._averages: dict[str, tuple[int, list[float]]] = {}
        self._observer: Observer | None = None
        self._unit = self.world.add_unit(Roster(site=scenario.site.name)).machine
        for profile in scenario.starters:
            self.world.add_agent(profile.name)
        if self._unit is not None:
            self._play_events(self._unit)

    def run(self, rounds: int, observer: Observer | None = None) -> Run:
        """Raises PromiseBroken. Can be called again, with more rounds, to go on."""
        self._observer = observer
        while self.history.rounds < rounds:
            self.world.step()
        return self._result()

    def _after_signal(self, unit: ControlMachine, signal: Signal) -> None:
        history, network = self.history, self.world.network
        self._unit = unit
        history.add_signal([bit == "1" for bit in signal.bits])
        if unit.history.last is not None:
            history.add_totals(replace(unit.history.last, granted=tuple(self.world.promise.totals)))
        self._average_demands()
        self._play_events(unit)
        if self._observer is not None:
            self._observer(history.rounds, unit, self.script)
        if network.faults.until is not None and history.rounds >= network.faults.until:
            network.faults = Faults()
        network.at(network.now, self._make_trouble)

    def _average_demands(self) -> None:
        window = self.script.scenario.site.window or math.inf
        for host in self.world.agents:
            if host.machine is not None and host.machine.in_session:
                demand = host.machine.demand
                count, means = self._averages.get(host.name, (0, list(demand)))
                weight = 1 / min(count + 1, window)
                means = [mean + (x - mean) * weight for mean, x in zip(means, demand)]
                self._averages[host.name] = (count + 1, means)

    def _play_events(self, unit: ControlMachine) -> None:
        world, before = self.world, unit.capacities.nominal.copy()
        for event in self.script.play(self.history.rounds, unit):
            if event.agent is not None and event.join:
                world.add_agent(event.agent)
                continue
            for host in [h for h in world.agents if h.name == event.agent and not h.leaving]:
                if event.leave:
                    world.leave(host)
                elif event.change is not None:
                    world.change(host, event.change)
        if unit.capacities.nominal != before:
            floors = unit.ledger.floor.sum(axis=0).tolist()
            world.promise.set_capacities(unit.capacities.nominal, floors, world.network.now)
            for control in world.units:
                if control.machine is unit:
                    world.save(control)

    def _make_trouble(self) -> None:
        world, network, rng = self.world, self.world.network, self.world.rng

        def victims() -> tuple[list[AgentHost | ControlHost], float]:
            share = rng.choice((0.0, 0.1, 0.5))
            hosts: list[AgentHost | ControlHost] = [a for a in world.agents if rng.random() < share]
            lease_s = self.script.scenario.site.lease_s
            until = network.now + lease_s * _LONGEST_FAULT * rng.random() ** 2
            everyone: list[AgentHost | ControlHost] = [*world.agents]
            return hosts or [
                rng.choice(everyone if share and everyone else [world.units[0]])
            ], until

        if rng.random() < network.faults.partitions:
            (hosts, until), way = victims(), rng.choice(("in", "out", "both"))
            for host in hosts:
                host.deaf_until = until if way != "out" else host.deaf_until
                host.mute_until = until if way != "in" else host.mute_until
                network.at(until, partial(world.connect, host))
        if rng.random() < network.faults.pauses:
            hosts, until = victims()
            for host in hosts:
                host.paused_until = max(host.paused_until, until)
                if isinstance(host, AgentHost):
                    world.watch_lease(host)
        if rng.random() < network.faults.crashes:
            hosts, until = victims()
            if rng.random() < 0.25:
                network.broker_down_until = max(network.broker_down_until, until)
                everyone: list[AgentHost | ControlHost] = [*world.units, *world.agents]
                for host in everyone:
                    network.at(until + rng.random(), partial(world.connect, host))
                return
            for host in hosts:
                if host.machine is not None:
                    world.crash(host)
                    network.at(until, partial(world.boot, host))

    def _result(self) -> Run:
        assert self._unit is not None
        world, history = self.world, self.history
        status = full_status(self._unit, self._unit.pace.opened_at)
        figures = zip(history.capacity_events, world.promise.peaks, history.mean_granted)
        resources = tuple(
            replace(r, capacity_events=events, peak_granted=tidy(peak), mean_granted=mean)
            for r, (events, peak, mean) in zip(status.resources, figures)
        )
        nothing = (0.0,) * len(resources)
        known = {agent.name: agent for agent in status.agents}
        applied = {host.name: host.applied for host in world.agents if not host.leaving}
        agents = tuple(
            replace(
                known.get(name, AgentStatus(name, "left", (), nothing, nothing, nothing)),
                grant=applied.get(name, nothing),
                average=tuple(means),
            )
            for name, (_, means) in self._averages.items()
        )
        status = replace(status, rounds=history.rounds, resources=resources, agents=agents)
        return Run(self.script, status)
