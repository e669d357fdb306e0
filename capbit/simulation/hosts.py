"""The made-up machines of a faulty simulation: a clock, a link, and what runs on each."""

import math
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field

from capbit_agent.machine import AgentMachine
from capbit_agent.needs import Needs
from capbit_common.wire import Figures
from capbit_control.machine import ControlMachine


@dataclass(eq=False)
class Host:
    """All times are the world's, except where a clock is named."""

    clock_rate: float
    clock_offset: float
    deaf_until: float = field(default=0.0, kw_only=True)
    mute_until: float = field(default=0.0, kw_only=True)
    paused_until: float = field(default=0.0, kw_only=True)
    timer_at: float = field(default=math.inf, kw_only=True)
    #: What came while it was paused.
    backlog: deque[Callable[[], None]] = field(default_factory=deque, kw_only=True)

    def clock(self, time: float) -> float:
        return self.clock_offset + self.clock_rate * time

    def when(self, on_clock: float) -> float:
        return (on_clock - self.clock_offset) / self.clock_rate + 1e-9


@dataclass(eq=False)
class ControlHost(Host):
    #: The roster on its disk.
    disk: str | None
    machine: ControlMachine | None = None
    saving: bool = False


@dataclass(eq=False)
class AgentHost(Host):
    """Also the agent's device, which takes a raise at once and a lowering only after a delay."""

    name: str
    release_s: float
    applied: Figures
    #: What the device keeps after a crash: its `min`, if it had that.
    parked: Figures
    machine: AgentMachine | None = None
    lowering: bool = False
    leaving: bool = False
    failing: bool = False

    def held(self, _needs: Needs, _grant: Figures) -> Figures:
        return self.applied

    def reached(self, _needs: Needs, _grant: Figures) -> Figures:
        return self.applied

    def target(self, time: float) -> Figures:
        grant = self.machine.grant_at(self.clock(time)) if self.machine else ()
        if self.leaving or not grant:
            return self.parked
        return tuple(map(max, grant, self.parked))
