"""An operator's view of a live site, over MQTT."""

import json
import secrets
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

from capbit_common.config import Connection, nearest
from capbit_common.errors import BrokerError, ConfigError
from capbit_common.limits import MAX_AGENTS, MAX_STATUS_BYTES
from capbit_common.link import Link
from capbit_common.log import get_logger
from capbit_common.loop import Loop, now
from capbit_common.operator_messages import AgentStatus, Command, Outcome, Query, Status, Totals
from capbit_common.topics import Topics
from capbit_common.wire import BadMessage, Decoder, encode

log = get_logger("console")

_ANSWER_S = 5.0
_ASK_AGAIN_S = 1.0


class Console:
    """Asks the control unit and hears its answers. Set the `on_…` attributes to follow them."""

    def __init__(
        self, loop: Loop, connection: Connection, *, totals: bool = False, patient: bool = False
    ) -> None:
        self.on_status: Callable[[Status], None] | None = None
        self.on_totals: Callable[[Totals], None] | None = None
        self.on_outcome: Callable[[Outcome], None] | None = None
        self.site = connection.site
        self.topics = topics = Topics(connection.site)
        self._loop = loop
        self._id = secrets.token_hex(6)
        self._agents: list[AgentStatus] = []
        self._next_page = 0
        self._read_status: Decoder[Status] = Decoder(Status, MAX_STATUS_BYTES)
        self._read_totals: Decoder[Totals] = Decoder(Totals)
        self._read_outcome: Decoder[Outcome] = Decoder(Outcome)
        subscriptions = [topics.status, topics.outcome, *[topics.totals] * totals]
        self.link = Link(loop, connection.broker, subscriptions, self._on_message, patient=patient)

    def ask(self, *, agents: bool = True) -> None:
        self.link.publish(self.topics.query, encode(Query(self._id, agents)))

    def send(self, command: Command) -> str:
        """Returns the id that the outcome will carry."""
        command = replace(command, id=secrets.token_hex(6))
        self.link.publish(self.topics.command, encode(command))
        return command.id

    def status(self, *, agents: bool = True) -> Status:
        """Runs the loop until the control unit has answered. Raises BrokerError."""
        answers: list[Status] = []
        self.on_status = answers.append
        self._loop.run(3 * _ANSWER_S, until=lambda: self.link.ready)
        give_up_at = now() + _ANSWER_S
        while not answers and now() < give_up_at:
            self.ask(agents=agents)
            self._loop.run(_ASK_AGAIN_S, until=lambda: bool(answers))
        if not answers:
            raise BrokerError(self.link.problem or self.silence())
        return answers[0]

    def carry_out(self, command: Command) -> str | None:
        """Runs the loop until the outcome has come, and returns its warning, if any."""
        self.status(agents=False)
        outcomes: dict[str, Outcome] = {}
        self.on_outcome = lambda outcome: outcomes.update({outcome.id: outcome})
        command_id = self.send(command)
        self._loop.run(_ANSWER_S, until=lambda: command_id in outcomes)
        if command_id not in outcomes:
            raise BrokerError(
                "the control unit did not confirm the change; check that the broker's ACL lets "
                f"this login publish to {self.topics.command}"
            )
        if error := outcomes[command_id].error:
            raise ConfigError(error)
        return outcomes[command_id].warning

    def tell_agent(self, name: str, change: Mapping[str, object]) -> None:
        """Sends a change to the agent's own topic, past the control unit."""
        names = [agent.name for agent in self.status().agents]
        if names and name not in names:  # a meter-only site knows no names
            raise ConfigError(f"{name} is not on the roster; {nearest(name, names)}")
        self.link.publish(self.topics.change(name), json.dumps(change).encode())

    def silence(self) -> str:
        return (
            f"no control unit answers for site '{self.site}' at {self.link.address}; check that "
            "one is running, the name in --site, and that this is an operator's login"
        )

    def close(self) -> None:
        self.link.close()

    def _on_message(self, topic: str, payload: bytes, retained: bool) -> None:
        try:
            if retained:
                raise BadMessage("retained")
            if topic == self.topics.status:
                if self._id.encode() in payload[:64]:  # others' answers can be megabytes long
                    self._on_page(self._read_status(payload))
            elif topic == self.topics.totals and self.on_totals is not None:
                self.on_totals(self._read_totals(payload))
            elif topic == self.topics.outcome and self.on_outcome is not None:
                self.on_outcome(self._read_outcome(payload))
        except BadMessage as bad:
            log.warning("dropped a message on %s: %s", topic, bad.reason)

    def _on_page(self, page: Status) -> None:
        if page.page == 0:
            self._agents, self._next_page = [], 0
        if page.page != self._next_page or len(self._agents) > MAX_AGENTS:
            return
        self._agents += page.agents
        self._next_page += 1
        if self._next_page == page.pages and self.on_status is not None:
            self.on_status(replace(page, agents=tuple(self._agents)))


def state_of(status: Status) -> dict[str, Any]:
    """The JSON that `status`, the dashboard, `demo` and `simulate` all share."""
    names = [resource.name for resource in status.resources]
    return {
        "rounds": status.rounds,
        "policy": status.policy,
        "phase": status.phase,
        "counted": status.counted,
        "resources": {
            r.name: {
                "unit": r.unit,
                "capacity": r.capacity,
                "capacity_events": r.capacity_events,
                "demand": r.demand,
                "granted": r.granted,
                "peak_granted": r.peak_granted,
                "mean_granted": r.mean_granted,
            }
            for r in status.resources
        },
        "agents": {
            agent.name: {
                "state": agent.state,
                "average": dict(zip(names, agent.average)),
                "demand": dict(zip(names, agent.demand)),
                "grant": dict(zip(names, agent.grant)),
            }
            for agent in status.agents
        },
        "warnings": list(status.warnings),
        "dropped": status.dropped,
    }
