"""One MQTT connection that keeps itself up.

Everything goes at QoS 0 and is dropped while the link is down: a round that arrives late is
worse than one that is lost.
"""

import random
from collections.abc import Callable, Sequence
from functools import partial
from selectors import EVENT_READ, EVENT_WRITE
from typing import Any

from paho.mqtt.client import Client, MQTTMessage
from paho.mqtt.reasoncodes import ReasonCode

from capbit_common.broker import Address, Broker
from capbit_common.dial import KEEPALIVE_S, dial, dialers, explain, tls_context
from capbit_common.errors import BrokerError
from capbit_common.log import get_logger
from capbit_common.loop import Callback, Loop, Timer, now

log = get_logger("link")

#: Takes the topic, the payload, and whether the broker had retained it.
OnMessage = Callable[[str, bytes, bool], None]

_FIRST_RETRY_S = 0.2
_LAST_RETRY_S = 4.0
_SHORT_LIVED_S = 5.0
_MOST_READS = 500
_MOST_UNSENT_BYTES = 16 * 2**20
_BAD_LOGIN = (134, 135)


class Link:
    """Calls `on_ready` after each connection's subscriptions, and `on_idle` after each batch.

    A refused login raises BrokerError from the loop, unless the link has worked before. With
    `patient=False`, so does a broker that cannot be reached at first.
    """

    def __init__(
        self,
        loop: Loop,
        broker: Broker,
        subscriptions: Sequence[str],
        on_message: OnMessage,
        *,
        on_ready: Callback | None = None,
        on_idle: Callback | None = None,
        patient: bool = True,
    ) -> None:
        self.ready = False
        #: Why the link is down, in words for a person.
        self.problem: str | None = None
        #: Set this while behind: of that topic's queued messages, only the last is then heard.
        self.skip_to_last_of: str | None = None
        self._loop = loop
        self._broker = broker
        self._subscriptions = subscriptions
        self._on_message = on_message
        self._on_ready = on_ready
        self._on_idle = on_idle
        self._patient = patient
        self._client: Client | None = None
        self._socket: Any = None
        self._descriptor = -1
        self._inbox: list[MQTTMessage] = []
        self._refusal: ReasonCode | None = None
        self._subscribed = self._has_worked = self._closed = False
        self._attempt = self._failures = self._short_lives = self._unsent_bytes = 0
        self._opened_at = 0.0
        self._told: set[str] = set()  # during this outage
        self._keepalive = Timer(loop, self._keep_alive)
        if any(address.tls for address in broker.addresses):
            tls_context(broker)  # a bad file should fail here, not on a dialer's thread
        self._connect()

    @property
    def address(self) -> Address:
        return self._broker.addresses[self._attempt % len(self._broker.addresses)]

    def publish(self, topic: str, payload: bytes) -> None:
        client = self._client
        if client is None or not self.ready or self._unsent_bytes > _MOST_UNSENT_BYTES:
            return
        client.publish(topic, payload)
        if client.socket() is None:
            self._lost()
        elif client.want_write():
            if not self._unsent_bytes:
                self._watch(EVENT_READ | EVENT_WRITE)
            self._unsent_bytes += len(topic) + len(payload)

    def close(self) -> None:
        self._closed = True
        if (client := self._drop()) is not None:
            client.disconnect()

    def _connect(self) -> None:
        address = self.address

        def job() -> None:
            try:
                self._loop.post(partial(self._opened, dial(self._broker, address)))
            except (OSError, ValueError) as error:
                self._loop.post(partial(self._retry, explain(error, address)))

        if not self._closed:
            dialers.submit(job)

    def _opened(self, client: Client) -> None:
        if self._closed:
            client.disconnect()
            return
        # paho's callbacks only take notes, so that nothing of ours runs or raises inside it.
        inbox = self._inbox
        client.on_message = lambda _client, _data, message: inbox.append(message)
        client.on_connect = self._connected
        client.on_subscribe = lambda *_: setattr(self, "_subscribed", True)
        self._client, self._socket = client, client.socket()
        self._descriptor = self._socket.fileno()
        self._refusal, self._subscribed, self._opened_at = None, False, now()
        self._loop.selector.register(self._descriptor, EVENT_READ, self._on_socket)
        client.on_socket_close = self._unregister
        self._keepalive.by(now() + KEEPALIVE_S / 2)

    def _connected(
        self, client: Client, _data: Any, _flags: Any, code: ReasonCode, _properties: Any
    ) -> None:
        if code.is_failure:
            self._refusal = code
        else:
            client.subscribe([(topic, 0) for topic in self._subscriptions])

    def _on_socket(self, events: int) -> None:
        client, inbox = self._client, self._inbox
        if client is None:
            return
        if events & EVENT_WRITE:
            client.loop_write()
        # TLS may hold decrypted bytes that the selector cannot see, so those are all read.
        pending = getattr(self._socket, "pending", None)
        batch = _MOST_READS if self._on_idle or self.skip_to_last_of else 1
        while True:
            before = len(inbox)
            if client.loop_read():
                break
            if (len(inbox) == before or len(inbox) >= batch) and not (pending and pending()):
                break
        if client.socket() is None:
            self._lost()
        elif not self.ready or self._unsent_bytes:
            self._after_io(client)
        if self.skip_to_last_of and len(inbox) > 1:
            overtaken = [i for i, m in enumerate(inbox) if m.topic == self.skip_to_last_of][:-1]
            for index in reversed(overtaken):
                del inbox[index]
        try:
            for message in inbox:
                self._on_message(message.topic, bytes(message.payload), message.retain)
        finally:
            inbox.clear()
        if self._on_idle is not None:
            self._on_idle()

    def _after_io(self, client: Client) -> None:
        if client.want_write():
            self._unsent_bytes = self._unsent_bytes or 1
            self._watch(EVENT_READ | EVENT_WRITE)
        elif self._unsent_bytes:
            self._unsent_bytes = 0
            self._watch(EVENT_READ)
        if self._subscribed and not self.ready:
            if self.problem is not None:
                log.info("connected to the broker at %s", self.address)
            self.ready = self._has_worked = True
            self.problem, self._failures = None, 0
            self._told.clear()
            if self._on_ready is not None:
                self._on_ready()

    def _watch(self, events: int) -> None:
        self._loop.selector.modify(self._descriptor, events, self._on_socket)

    def _unregister(self, *_: Any) -> None:
        """Runs before paho closes the socket, after which a dialer may get the same number."""
        if self._descriptor >= 0:
            self._loop.selector.unregister(self._descriptor)
            self._descriptor = -1

    def _keep_alive(self) -> None:
        client = self._client
        if client is None:
            return
        client.loop_misc()
        if client.socket() is None or not self.ready:
            self._lost()
        else:
            self._after_io(client)
            self._keepalive.by(now() + KEEPALIVE_S / 4)

    def _drop(self) -> Client | None:
        self._unregister()
        self._keepalive.cancel()
        client, self._client, self._socket = self._client, None, None
        self.ready, self._unsent_bytes = False, 0
        if client is not None:
            client.on_socket_close = None
        return client

    def _lost(self) -> None:
        was_ready = self.ready
        if (client := self._drop()) is not None and (opened := client.socket()) is not None:
            opened.close()
        if self._refusal is not None:
            self._refused(self._refusal)
        elif was_ready:
            short = now() - self._opened_at < _SHORT_LIVED_S
            self._short_lives = self._short_lives + 1 if short else 0
            hint = "; is another client logging in as this one?" if self._short_lives >= 3 else ""
            self._retry(f"lost the broker at {self.address}{hint}")
        else:
            self._retry(
                f"the broker at {self.address} did not accept an MQTT connection; check the port, "
                "the scheme (mqtt, mqtts, ws or wss) and whether it wants a client certificate"
            )

    def _refused(self, code: ReasonCode) -> None:
        if code.value not in _BAD_LOGIN:
            self._retry(f"the broker at {self.address} refused the connection: {code}")
            return
        user = self._broker.username
        problem = (
            f"the broker at {self.address} refused the login of '{user}' (not authorized); "
            "check the username and password, and that the user has not been revoked"
            if user is not None
            else f"the broker at {self.address} wants a login (not authorized); "
            "set username and password, or CAPBIT_USERNAME and CAPBIT_PASSWORD"
        )
        if not self._has_worked:
            raise BrokerError(problem)
        self._retry(problem)

    def _retry(self, problem: str) -> None:
        if self._closed:
            return
        self._attempt += 1
        self._failures += 1
        passes, part_way = divmod(self._failures, len(self._broker.addresses))
        if not (self._patient or self._has_worked):
            if passes:
                raise BrokerError(problem)
        elif problem not in self._told:
            self._told.add(problem)
            log.warning("%s (trying again)", problem)
        self.problem = problem
        # Other addresses are tried at once. Jitter keeps a fleet from returning as one wave.
        longest_s = 0.0 if part_way else min(_FIRST_RETRY_S * 2 ** min(passes, 8), _LAST_RETRY_S)
        self._loop.call_at(now() + longest_s * random.uniform(0.25, 1), self._connect)
