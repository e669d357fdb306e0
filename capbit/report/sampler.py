"""Follows a run of `simulate` or `demo`. It only takes notes, since a demo's leases are running."""

import numpy as np

from capbit.report.followed import choose_followed
from capbit.report.trace import Snapshot, Stage, Trace
from capbit.scenario.model import Event, Scenario
from capbit.simulation.run import Run, Script
from capbit_common.units import format_amount
from capbit_control.machine import ControlMachine


class Sampler:
    def __init__(self, scenario: Scenario) -> None:
        self._site = site = scenario.site
        names, units = zip(*((r.name, r.unit) for r in site.resources))
        self.trace = Trace(site.name, site.policy, names, units)
        self._stage = Stage(
            {profile.name: profile for profile in scenario.starters},
            tuple(resource.capacity for resource in site.resources),
        )
        self._played = 0
        self._unit: ControlMachine | None = None
        self._members: dict[str, int] = {}
        self._raised = np.zeros((0, len(names)))

    def __call__(self, rounds: int, unit: ControlMachine, script: Script) -> None:
        if (last := unit.history.last) is not None:
            self.trace.add_round(rounds, last.bits, last.demand, last.granted, last.capacity)
            self._note_agents(rounds, unit)
        # These events are for the round that has just opened, not for the one noted above.
        if script.played != self._played:
            self._played = script.played
            self._stage = Stage({p.name: p for p in script.cast}, tuple(unit.capacities.nominal))

    def finish(self, run: Run) -> Trace:
        """Ends the trace with the very figures that the command prints."""
        trace = self.trace
        agents = [agent for agent in run.status.agents if agent.name in self._stage.profiles]
        trace.uses |= {a.name: frozenset(a.uses) for a in agents if a.name not in trace.uses}
        if agents:
            average, grant = np.array([(a.average, a.grant) for a in agents]).swapaxes(0, 1)
            names = tuple(agent.name for agent in agents)
            trace.end_with(Snapshot(run.status.rounds, names, average, grant, self._stage))
        for event in run.script.scenario.events[: run.script.played]:
            trace.notes.append((event.round, self._describe(event)))
        return trace

    def _note_agents(self, rounds: int, unit: ControlMachine) -> None:
        trace, ledger, members = self.trace, unit.ledger, unit.members.by_name
        if members.keys() != self._members.keys() or unit is not self._unit:
            for name in members.keys() - trace.uses.keys():
                mins = members[name].entry.min
                trace.uses[name] = frozenset(j for j, r in enumerate(trace.resources) if r in mins)
            self._members = {name: member.seat for name, member in members.items()}
            if members:
                uses = {name: trace.uses[name] for name in members}
                trace.follow(choose_followed(uses, list(trace.demands)))

        # The books show the raises that this signal allows. The totals are from before those.
        grants = ledger.grant
        if unit is self._unit and self._raised.shape == grants.shape:
            grants = np.minimum(grants, self._raised)
        elif rounds == 1:
            grants = np.minimum(grants, ledger.floor)
        self._unit, self._raised = unit, ledger.grant.copy()

        for name in trace.demands.keys() & members.keys():
            seat = members[name].seat
            trace.demands[name].append((rounds, ledger.demand[seat].tolist()))
            trace.grants[name].append((rounds, grants[seat].tolist()))
        if trace.wants_snapshot(rounds):
            names = tuple(sorted(members.keys() & self._stage.profiles.keys()))
            if seats := [members[name].seat for name in names]:
                shares = ledger.average[seats], grants[seats]
                trace.add_snapshot(Snapshot(rounds, names, *shares, self._stage))

    def _describe(self, event: Event) -> str:
        parts = [
            f"the capacity of {r.name} becomes {format_amount(event.capacity[r.name], r.unit)}"
            for r in self._site.resources
            if r.name in event.capacity
        ]
        if event.agent is not None:
            move = "joins" if event.join else "leaves" if event.leave else "changes what it wants"
            parts.append(f"{event.agent} {move}")
        return ", and ".join(parts)
