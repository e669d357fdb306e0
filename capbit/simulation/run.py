"""What `simulate` and `demo` have in common: a scenario's events, and what a run leaves behind."""

from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass

from capbit.scenario.load import Event, Scenario
from capbit_agent.profile import Profile
from capbit_common.operator_messages import AgentStatus, Status
from capbit_control.machine import ControlMachine
from capbit_control.operating.commands import set_capacity
from capbit_control.operating.status import agent_statuses

#: Called after each signal, with the count of rounds, the control unit and the script so far.
Observer = Callable[[int, ControlMachine, "Script"], None]


class Script:
    """Plays a scenario's events. One for round k comes before that round's reports."""

    def __init__(self, scenario: Scenario) -> None:
        self.scenario = scenario
        self.profiles = {profile.name: profile for profile in scenario.agents}
        self.present = {profile.name for profile in scenario.starters}
        #: The last status of each agent that has left.
        self.departed: dict[str, AgentStatus] = {}
        #: Rises with each event, so that an observer knows when the optimum may have moved.
        self.played = 0
        self._events = deque(scenario.events)

    @property
    def cast(self) -> list[Profile]:
        """The agents present now, as the events have left them."""
        return [profile for name, profile in self.profiles.items() if name in self.present]

    def play(self, round_now: int, unit: ControlMachine) -> Iterator[Event]:
        """Sets capacities itself, and yields the events that are about an agent."""
        while self._events and self._events[0].round <= round_now:
            event = self._events.popleft()
            self.played += 1
            for index, resource in enumerate(unit.site.columns):
                if resource.name in event.capacity:
                    set_capacity(unit, index, event.capacity[resource.name])
            if (name := event.agent) is None:
                continue
            if event.change is not None:
                self.profiles[name] = self.profiles[name].changed(event.change)
            if event.join:
                self.present.add(name)
            if event.leave:
                self.present.discard(name)
                self.departed |= {a.name: a for a in agent_statuses(unit) if a.name == name}
            yield event


@dataclass(frozen=True)
class Run:
    script: Script
    #: The site after the last round.
    status: Status
