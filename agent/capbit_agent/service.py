"""An agent on MQTT: the state machine with a link and a clock."""

import contextlib
import json
import secrets
from collections import Counter
from dataclasses import replace
from typing import TYPE_CHECKING

from capbit_agent.config import AgentConfig, parse_change
from capbit_agent.machine import AgentMachine, Outgoing
from capbit_agent.profile import Change
from capbit_common.errors import ConfigError
from capbit_common.limits import MAX_MESSAGE_BYTES
from capbit_common.link import Link
from capbit_common.log import get_logger
from capbit_common.loop import Loop, Timer, now
from capbit_common.messages import Reply, Report, Signal, TaggedReply
from capbit_common.topics import Topics
from capbit_common.wire import BadMessage, Decoder, encode

if TYPE_CHECKING:
    from capbit_agent.actuators.callback import OnGrant
    from capbit_agent.actuators.device import Actuators

log = get_logger("agent")

_SILENCE_S = 10.0


class AgentService:
    def __init__(self, loop: Loop, config: AgentConfig, on_grant: "OnGrant | None" = None) -> None:
        self.config = config
        self.name = name = config.profile.name
        self._actuators: Actuators | None = None
        if config.actuators or on_grant is not None:
            from capbit_agent.actuators import device

            self._actuators = device.Actuators(loop, config, on_grant)
        self.machine = AgentMachine(config.profile, secrets.randbelow(10**9), self._actuators)
        self.dropped: Counter[str] = Counter()
        topics = Topics(config.site)
        self._signals, self._changes = topics.signal, topics.change(name)
        self._reports, self._requests = topics.report(name), topics.request(name)
        self._replies = (topics.reply(name), topics.terms)
        self._read_signal: Decoder[Signal] = Decoder(Signal)
        self._read_reply: Decoder[Reply] = Decoder(TaggedReply)
        self._timer = Timer(loop, self._on_timer)
        self._silence = Timer(loop, self._explain_silence)
        self._closed = False
        triggers = dict.fromkeys(trigger.topic for trigger in config.triggers)
        subscriptions = [self._signals, *self._replies, self._changes, *triggers]
        on_message = self._on_message
        if self._actuators is not None and self._actuators.topics:
            subscriptions += self._actuators.topics
            on_message = self._on_message_or_echo
        try:
            self.link = Link(
                loop, config.broker, subscriptions, on_message, on_ready=self._on_ready
            )
        except ConfigError:
            self._let_device_go()
            raise
        if self._actuators is not None:
            self._actuators.link = self.link

    @property
    def healthy(self) -> bool:
        return now() < self.machine.lease_until and self.machine.notice is None

    def grant(self) -> dict[str, float]:
        """By resource, for those that it uses; empty until the site's terms are known."""
        grant = self.machine.grant_at(now())
        needs = self.machine.needs if grant else None
        return {needs.names[j]: grant[j] for j in needs.used} if needs else {}

    def change(self, change: Change) -> None:
        """Raises ConfigError, and then nothing has changed."""
        self._send(self.machine.change(change))

    def reload(self, config: AgentConfig) -> None:
        """Takes up what can change live from a file that was read again."""
        new = config.profile
        live = replace(
            self.config.profile,
            cost=new.cost,
            utility=new.utility,
            weight=new.weight,
            uses=new.uses,
            max=new.max,
        )
        self._send(self.machine.replace_profile(live))
        log.info("%s: reloaded", self.name)
        if config != replace(self.config, profile=live):
            log.warning(
                "only cost, utility, weight, uses and max are reloaded; restart for the rest"
            )

    def close(self) -> None:
        try:
            self.leave()
        finally:
            self.link.close()

    def leave(self) -> None:
        """With actuators this runs the loop until they have let go, so call it from outside."""
        if self._closed:
            return
        self._closed = True
        self._timer.cancel()
        self._silence.cancel()
        self.machine.let_go(now())
        # Without a goodbye, the control unit hands nothing on until the lease has ended.
        if self._let_device_go():
            keeps_min = self._actuators is not None and self._actuators.keeps_min
            self.link.publish(self._requests, encode(self.machine.bye(keeps_min=keeps_min)))

    def _let_device_go(self) -> bool:
        if self._actuators is None:
            return True
        with contextlib.closing(self._actuators) as actuators:
            problems = actuators.let_go()
            for problem in problems:
                log.error("%s: %s", self.name, problem)
            return not problems and actuators.wait_until_settled()

    def _on_ready(self) -> None:
        if self._actuators is not None:
            self._actuators.on_connect()
        if not self._closed:
            self._silence.by(now() + _SILENCE_S)
            self._send(self.machine.on_connect(now()))

    def _on_message_or_echo(self, topic: str, payload: bytes, retained: bool) -> None:
        if self._actuators is not None and topic in self._actuators.topics:
            self._actuators.on_message(topic, payload, retained)
        else:
            self._on_message(topic, payload, retained)

    def _on_timer(self) -> None:
        self._send(self.machine.on_timer(now()))

    def _on_message(self, topic: str, payload: bytes, retained: bool) -> None:
        if self._closed:
            return
        try:
            if retained and not any(trigger.topic == topic for trigger in self.config.triggers):
                raise BadMessage("retained")
            if topic == self._signals:
                self._on_signal(self._read_signal(payload))
            elif topic in self._replies:
                self._send(self.machine.on_reply(self._read_reply(payload), now()))
            else:
                self._on_change(topic, payload)
        except BadMessage as bad:
            self.dropped[bad.reason] += 1
            if bad.reason != "stale":
                count = self.dropped.total()
                log.warning(
                    "%s: dropped a message on %s: %s (%d so far)", self.name, topic, bad, count
                )
            self._send(None)

    def _on_signal(self, signal: Signal) -> None:
        self._send(self.machine.on_signal(signal, now()))
        # Answering every old signal in turn would keep an agent that is behind from catching up.
        self.link.skip_to_last_of = None if signal.missed is None else self._signals

    def _on_change(self, topic: str, payload: bytes) -> None:
        if len(payload) > MAX_MESSAGE_BYTES:
            raise BadMessage("oversized")
        try:
            if topic == self._changes:
                self.change(parse_change(json.loads(payload), self.name, self.config.profile.seed))
            text = payload.decode(errors="replace").strip()
            for trigger in self.config.triggers:
                if trigger.topic == topic and trigger.payload in (None, text):
                    self.change(trigger.change)
        except (ValueError, RecursionError):
            raise BadMessage("malformed") from None
        except ConfigError as error:
            log.warning("%s: ignored a change from %s: %s", self.name, topic, error)

    def _send(self, message: Outgoing) -> None:
        if self._closed:
            return
        if message is not None:
            topic = self._reports if isinstance(message, Report) else self._requests
            self.link.publish(topic, encode(message))
        self._timer.by(self.machine.deadline)
        if self._actuators is not None:
            self._actuators.follow(self.machine)

    def _explain_silence(self) -> None:
        machine = self.machine
        if self.link.ready and not (machine.in_session or machine.notice or self.healthy):
            log.warning(
                "%s: no control unit answers for site '%s' (still waiting); check that one is "
                "running, the site's name, and that the broker's ACL lets this login use this name",
                self.name,
                self.config.site,
            )
