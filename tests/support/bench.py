"""Real state machines joined in memory, with every message in the test's hands."""

from collections import defaultdict

from capbit.scenario.load import load_scenario
from capbit_agent.machine import AgentMachine
from capbit_common.messages import Claim, Report, Signal
from capbit_common.wire import BadMessage
from capbit_control.machine import ControlMachine
from capbit_control.membership.roster import Roster


class Bench:
    def __init__(self, table):
        self.scenario = load_scenario(table)
        self.now = 0.0
        self.cut_off = set()
        self.signals, self.replies, self.reports = [], defaultdict(list), {}
        self.agents = {p.name: AgentMachine(p, n) for n, p in enumerate(self.scenario.agents, 1)}
        self.unit = None
        self.restart(Roster(site=self.scenario.site.name))

    def restart(self, roster):
        epoch = self.unit.epoch + 1 if self.unit else 1
        self.unit = ControlMachine(self.scenario.site, epoch, roster, self.now)
        self.unit.on_connect(self.now)
        self.rounds(1)

    def rounds(self, count):
        for _ in range(count):
            self.now = max(self.now, self.unit.deadline)
            self.unit.on_timer(self.now)
            self.deliver()
            for name, agent in self.agents.items():
                self.send(name, agent.on_timer(self.now))
            self.deliver()

    def rounds_for(self, seconds):
        until = self.now + seconds
        while self.now < until:
            self.rounds(1)

    def grants(self):
        return [agent.grant_at(self.now)[0] for agent in self.agents.values()]

    def send(self, name, message):
        if isinstance(message, Report):
            self.reports[name] = message
        if message is not None and name not in self.cut_off:
            handle = self.unit.on_report if isinstance(message, Report) else self.unit.on_request
            try:
                handle(name, message, self.now)
            except BadMessage as bad:
                self.unit.history.drop(bad.reason, name)

    def deliver(self):
        while self.unit.outbox or self.unit.members.unsaved:
            self.unit.on_saved(self.now)
            for to, message in self.unit.take_outbox():
                is_signal = isinstance(message, Signal)
                (self.signals if is_signal else self.replies[to]).append(message)
                for name, agent in self.agents.items():
                    if (
                        to in (None, name)
                        and name not in self.cut_off
                        and type(message) is not Claim
                    ):
                        hear = agent.on_signal if is_signal else agent.on_reply
                        self.send(name, hear(message, self.now))
