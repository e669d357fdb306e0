"""The judge of a simulation. It looks at what flows through each fuse, after every event.

It excuses only what docs/safety.md lists: a device that is starting, the time that a cut takes,
`min`s that a cut cannot take back, and a name that two devices may be sharing unseen.
"""

import math
from collections.abc import Callable, Sequence

from capbit.scenario.model import Faults, Scenario, Surroundings
from capbit.simulation.agents import AgentHost
from capbit.simulation.fuse import ROUNDING, Fuse
from capbit.simulation.load_steps import LoadStep
from capbit_common.errors import CapbitError
from capbit_control.site import CLOCK_MARGIN

#: A cut may take this many leases to reach agents behind faults: one for the partition, and more
#: if the control unit restarts meanwhile.
_LEASES_TO_SHED = 3

FactorsOf = Callable[[str], Sequence[float]]


class PromiseBroken(CapbitError):
    """A capacity was exceeded. That is a bug in capbit."""


class Promise:
    def __init__(
        self, scenario: Scenario, fuses: list[Fuse], agents: list[AgentHost], *, judge_meters: bool
    ) -> None:
        """A user's scenario may well break what a meter's promise rests on, so that is optional."""
        self._scenario, self._fuses, self._agents = scenario, fuses, agents
        site, has_load = scenario.site, any(e.load for e in scenario.events)
        has_load |= any(each.load for each in scenario.world.values())
        self._judged = [
            c
            for c, column in enumerate(site.columns)
            if column.has_capacity
            and not site.meter_only
            and (judge_meters or not (column.meter or has_load))
        ]
        #: For each column, the cuts that may still be on their way: how much, and until when.
        self._cuts: list[list[tuple[float, float]]] = [[] for _ in fuses]
        self._steps: list[list[LoadStep]] = [[] for _ in fuses]
        #: For each column, the devices whose `min` was there before its last cut.
        self._floors: list[dict[AgentHost, float]] = [{} for _ in fuses]
        #: Until when each starting device is excused, once that is known.
        self._starting: dict[AgentHost, float] = {}
        self._doubles: set[tuple[AgentHost, int]] = set()

    def allow_for_a_cut(self, c: int, amount: float, now: float, factors_of: FactorsOf) -> None:
        """A capacity has fallen, or the other load has risen."""
        column = self._fuses[c].column
        self._cuts[c] = [cut for cut in self._cuts[c] if now < cut[1]]
        if (meter := column.meter) is None:
            self._cuts[c].append((amount, now + self._shedding_s))
        elif c in self._judged:
            seen = self._scenario.world.get(column.name, Surroundings())
            period_s = (1 + meter.feed.counter) * seen.period_s
            wait_s = self._shedding_s + period_s + seen.lag_s + meter.feed.stale_s * self._is_faulty
            self._steps[c].append(LoadStep(amount, now, wait_s, period_s, meter.lag_s))
        self._floors[c] = {a: factors_of(a.name)[c] * a.low[column.resource] for a in self._agents}

    def check(self, now: float, factors_of: FactorsOf) -> None:
        for c in self._judged:
            fuse = self._fuses[c]
            if steps := self._steps[c]:
                steps[:] = [step for step in steps if step.is_excused(now)]
                for step in steps:
                    step.follow((fuse.load - fuse.capacity) * fuse.is_over, now)
            if fuse.is_over and fuse.load > self._most(c, now, factors_of) * (1 + ROUNDING):
                raise PromiseBroken(
                    f"{fuse.load:g} of {fuse.column.name} was in use at {now:.3f} s, over its "
                    f"capacity of {fuse.capacity:g}; seed {self._scenario.seed} replays this"
                )

    def watch(self, now: float) -> None:
        """Called after each signal, to see which devices are no longer starting."""
        for host in self._agents:
            machine = host.machine
            if machine is None or not any(host.low):
                continue
            if all(x >= low for x, low in zip(host.grant, host.low)):
                self._starting[host] = -math.inf
            elif machine.refused or (machine.in_session and machine.notice is None):
                self._starting.setdefault(host, now + self._shedding_s)
            is_double = machine.notice is not None and machine.notice.reason == "duplicate"
            if is_double and (host, machine.id) not in self._doubles:
                self._doubles.add((host, machine.id))
                # It began this run at its `min`, and learns only now that this is not reserved.
                until = now + host.device.release_s * (1 + CLOCK_MARGIN)
                self._starting[host] = max(self._starting.get(host, until), until)

    @property
    def _is_faulty(self) -> bool:
        return self._scenario.faults != Faults()

    @property
    def _shedding_s(self) -> float:
        site = self._scenario.site
        release_s = max((a.device.release_s for a in self._agents), default=0) * (1 + CLOCK_MARGIN)
        return release_s + (
            _LEASES_TO_SHED * (site.lease_s + site.margin_s) if self._is_faulty else 1
        )

    def _most(self, c: int, now: float, factors_of: FactorsOf) -> float:
        fuse, agents = self._fuses[c], self._agents
        column, j = fuse.column, fuse.column.resource
        if not all(host.device.is_as_declared for host in agents):
            return math.inf
        most = fuse.capacity + sum(amount for amount, until in self._cuts[c] if now < until)
        most += sum(step.amount for step in self._steps[c])
        floors = self._floors[c]
        if column.meter is not None:  # a `min` is admitted whatever the other load is
            floors = {host: factors_of(host.name)[c] * host.low[j] for host in agents}
            most += self._scenario.world.get(column.name, Surroundings()).noise * most * 2
        most = max(most, fuse.other + sum(floors.get(host, 0.0) for host in agents))
        excused = (
            host
            for host in agents
            if now < self._starting.get(host, math.inf) or self._may_be_unseen(host)
        )
        return most + sum(factors_of(a.name)[c] * min(a.device.draw[j], a.low[j]) for a in excused)

    def _may_be_unseen(self, host: AgentHost) -> bool:
        """Two devices with one name are told apart only once both have been in contact."""
        twins = [each for each in self._agents if each.name == host.name]
        return len(twins) > 1 and not any(
            (a, a.machine and a.machine.id) in self._doubles for a in twins
        )
