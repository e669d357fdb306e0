"""The control unit on MQTT: the state machine with a link, a clock and the roster's file."""

import math
import secrets
from collections import deque
from collections.abc import Callable
from functools import partial

from capbit_common.errors import ConfigError
from capbit_common.link import Link
from capbit_common.log import get_logger
from capbit_common.loop import Loop, Timer, now
from capbit_common.messages import Claim, Report, Request, Signal, TaggedRequest, Terms
from capbit_common.operator_messages import WATCH_S, Command, Outcome, Query
from capbit_common.topics import Topics, is_name
from capbit_common.wire import BadMessage, Decoder, Message, encode
from capbit_control.config import ControlConfig
from capbit_control.machine import ControlMachine
from capbit_control.membership.roster import Roster, RosterFile
from capbit_control.operating.commands import carry_out
from capbit_control.operating.status import status_pages

log = get_logger("control")

#: Saving the roster and answering queries each get at most this share of the time.
_CHORE_SHARE = 0.1
_SAVE_RETRY_S = 1.0


class ControlService:
    def __init__(self, loop: Loop, config: ControlConfig, *, new: bool = False) -> None:
        """`new` vouches that no agent can hold a lease from an earlier control unit."""
        site, file = config.site, RosterFile(config.state) if config.state else None
        roster = file.open(site.name) if file else None
        if roster is None and new:
            roster = Roster(site=site.name)
        self.unit = ControlMachine(site, secrets.randbelow(10**9), roster, now())
        #: For experiments: called after each signal, and asked whether the round may close.
        self.after_round: Callable[[], None] | None = None
        self.may_close: Callable[[], bool] | None = None
        self._file = file
        self._topics = topics = Topics(site.name)
        self._reports = topics.report("")
        self._requests = topics.request("")
        self._bit_topics = [topics.capacity(resource.name) for resource in site.resources]
        self._read_report: Decoder[Report] = Decoder(Report)
        self._read_request: Decoder[Request] = Decoder(TaggedRequest)
        self._handlers: dict[str, Callable[[bytes], None]] = {
            topics.signal: self._handler(Signal, self.unit.on_signal),
            topics.claim: self._handler(Claim, self.unit.on_claim),
            topics.query: self._handler(Query, self._on_query),
            topics.command: self._handler(Command, self._on_command),
        }
        for meter in site.meters:
            self._handlers[meter.topic] = partial(self._on_reading, meter.topic)
        self._timer = Timer(loop, self.advance)
        self._queries: deque[Query] = deque(maxlen=16)
        self._command_ids: deque[str] = deque(maxlen=256)
        self._watched_until = self._save_at = self._answer_at = -math.inf
        self.link = Link(
            loop,
            config.broker,
            [topics.report("+"), topics.request("+"), *self._handlers],
            self._on_message,
            on_ready=self._on_ready,
            on_idle=self.advance,
        )

    def close(self) -> None:
        self._send()
        if self.unit.unsaved:
            self._save()
        self.link.close()
        if self._file is not None:
            self._file.close()

    def advance(self) -> None:
        """Does whatever is due. Runs after each batch of messages, and on the timer."""
        unit, time_now = self.unit, now()
        if unit.unsaved and time_now >= self._save_at:
            self._save()
        held = self.may_close is not None and unit.active and not self.may_close()
        if held:
            unit.hold_round(time_now)
        elif time_now >= unit.deadline:
            unit.on_timer(time_now)
        if unit.outbox:
            self._send()
        if self._queries and unit.active and time_now >= self._answer_at:
            self._answer()
        self._timer.by(time_now + unit.site.patience_s if held else unit.deadline)
        if unit.unsaved:
            self._timer.by(self._save_at)
        if self._queries and unit.active:
            self._timer.by(self._answer_at)

    def _on_ready(self) -> None:
        self.unit.on_connect(now())

    def _on_message(self, topic: str, payload: bytes, retained: bool) -> None:
        traffic = self.unit.traffic
        try:
            if retained:
                raise BadMessage("retained")
            if topic.startswith(self._reports):
                traffic.messages_in += 1
                traffic.bytes_in += len(payload)
                self.unit.on_report(topic[len(self._reports) :], self._read_report(payload), now())
            elif topic.startswith(self._requests):
                traffic.messages_in += 1
                traffic.bytes_in += len(payload)
                if not is_name(name := topic[len(self._requests) :]):
                    raise BadMessage("bad name")
                self.unit.on_request(name, self._read_request(payload), now())
            elif handler := self._handlers.get(topic):
                handler(payload)
        except BadMessage as bad:
            self.unit.on_dropped(bad.reason, topic)

    @staticmethod
    def _handler(kind: type, handle: Callable[..., None]) -> Callable[[bytes], None]:
        read: Decoder[Message] = Decoder(kind)
        return lambda payload: handle(read(payload), now())

    def _on_reading(self, topic: str, payload: bytes) -> None:
        self.unit.on_reading(topic, payload, now())

    def _on_query(self, query: Query, time_now: float) -> None:
        self._watched_until = time_now + WATCH_S
        self._queries.append(query)

    def _answer(self) -> None:
        started = now()
        for page in status_pages(self.unit, self._queries.popleft(), started):
            self.link.publish(self._topics.status, encode(page))
        self._answer_at = started + (now() - started) / _CHORE_SHARE

    def _on_command(self, command: Command, _now: float) -> None:
        if not self.unit.active:
            return
        if command.id and command.id in self._command_ids:
            raise BadMessage("stale")
        self._command_ids.append(command.id)
        try:
            outcome = Outcome(command.id, warning=carry_out(self.unit, command))
        except ConfigError as error:
            log.warning("refused a change: %s", error)
            outcome = Outcome(command.id, error=str(error)[:4000])
        else:
            if self.unit.unsaved and (cause := self._save()):
                outcome.warning = f"in force, but not stored ({cause}), so a restart would undo it"
        self.link.publish(self._topics.outcome, encode(outcome))

    def _save(self) -> str | None:
        """Returns the cause of a failure."""
        started = now()
        try:
            if self._file is not None:
                self._file.save(self.unit.roster())
        except OSError as error:
            cause = str(error.strerror).lower()
            self.unit.on_save_failed(cause, started)
            self._save_at = started + _SAVE_RETRY_S
            return cause
        self._save_at = started + min((now() - started) / _CHORE_SHARE, _SAVE_RETRY_S)
        self.unit.on_saved(now())
        return None

    def _send(self) -> None:
        topics, traffic = self._topics, self.unit.traffic
        for name, message in self.unit.take_outbox():
            if name is not None:
                topic = topics.reply(name)
            elif isinstance(message, Signal):
                topic = topics.signal
            else:
                topic = topics.terms if isinstance(message, Terms) else topics.claim
            payload = encode(message)
            self.link.publish(topic, payload)
            traffic.messages_out += 1
            traffic.bytes_out += len(payload)
            if isinstance(message, Signal):
                self._after_signal(message)

    def _after_signal(self, signal: Signal) -> None:
        for topic, bit in zip(self._bit_topics, signal.bits):
            self.link.publish(topic, bit.encode())
        if now() < self._watched_until and self.unit.totals is not None:
            self.link.publish(self._topics.totals, encode(self.unit.totals))
        if self.after_round is not None:
            self.after_round()
