"""Opening one connection to a broker, and saying why it failed."""

import math
import queue
import secrets
import socket
import ssl
import threading
from collections.abc import Callable
from functools import cache

from paho.mqtt.client import Client, MQTTv5, MQTTv311, WebsocketConnectionError
from paho.mqtt.enums import CallbackAPIVersion

from capbit_common.broker import Address, Broker
from capbit_common.errors import ConfigError
from capbit_common.loop import now

KEEPALIVE_S = 20
_MOST_THREADS = 4
_SHUN_S = 10.0
_WRONG_DATE = "check this device's date, and the certificate's"
_WRONG_HOST = "call the broker by a name or address that its certificate holds"
#: By OpenSSL's code for a failed verification.
_TLS_FIXES = {9: _WRONG_DATE, 10: _WRONG_DATE, 62: _WRONG_HOST, 64: _WRONG_HOST}


class _Dialers:
    """Connecting blocks, so it runs beside the loop, on daemons that never delay an exit."""

    def __init__(self) -> None:
        self._jobs: queue.SimpleQueue[Callable[[], None]] = queue.SimpleQueue()
        self._threads = 0

    def submit(self, job: Callable[[], None]) -> None:
        if self._threads == 0 or (self._threads < _MOST_THREADS and not self._jobs.empty()):
            self._threads += 1
            threading.Thread(target=self._work, name="capbit-dial", daemon=True).start()
        self._jobs.put(job)

    def _work(self) -> None:
        while True:
            self._jobs.get()()


dialers = _Dialers()
#: When each address last let a connection time out, for all the links of this process.
_timed_out_at: dict[Address, float] = {}


@cache
def tls_context(broker: Broker) -> ssl.SSLContext:
    """Always verifies the broker, against `ca_file` or else the system's authorities."""

    def refuse_passphrase() -> str:  # or OpenSSL would wait for one on the terminal
        raise ConfigError(
            f"{broker.key_file or broker.cert_file}: this key has a passphrase; "
            "store it without one (openssl pkey), at mode 0600"
        )

    try:
        context = ssl.create_default_context(cafile=broker.ca_file)
        if broker.cert_file is not None:
            context.load_cert_chain(broker.cert_file, broker.key_file, refuse_passphrase)
    except OSError as error:
        files = ", ".join(str(f) for f in (broker.ca_file, broker.cert_file, broker.key_file) if f)
        raise ConfigError(
            f"cannot load the TLS files ({files}): {error.strerror}; "
            "ca_file, cert_file and key_file must be readable PEM files"
        ) from None
    return context


def dial(broker: Broker, address: Address, will: tuple[str, bytes] | None = None) -> Client:
    """Returns a client that has sent its CONNECT. Blocks, and raises OSError or ValueError."""
    silent = {at for at in broker.addresses if now() < _timed_out_at.get(at, -math.inf) + _SHUN_S}
    if address in silent and not silent.issuperset(broker.addresses):
        raise TimeoutError("timed out")  # a fleet must not queue up to find that out one by one
    client = Client(
        CallbackAPIVersion.VERSION2,
        # Random, so that no two clients evict each other, by accident or on purpose.
        client_id=f"capbit{secrets.token_hex(8)}",
        protocol=MQTTv5 if broker.mqtt5 else MQTTv311,
        transport="websockets" if address.websocket else "tcp",
        reconnect_on_failure=False,
    )
    client.connect_timeout = 3.0
    if broker.username is not None:
        client.username_pw_set(broker.username, broker.password)
    if will is not None:
        client.will_set(*will, retain=True)
    if address.tls:
        client.tls_set_context(tls_context(broker))
    if address.websocket:
        client.ws_set_options(path=address.path)
    try:
        client.connect(address.host, address.port, KEEPALIVE_S)
    except TimeoutError:
        _timed_out_at[address] = now()
        raise
    opened = client.socket()
    if opened is None:
        raise ConnectionResetError
    # With Nagle's algorithm on, rounds run at a quarter of the speed. A WebSocket has no
    # setsockopt, so go through the descriptor.
    raw = socket.socket(fileno=opened.fileno())
    try:
        raw.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    finally:
        raw.detach()
    return client


def explain(error: Exception, address: Address) -> str:
    """The cause of a failed connection, and its usual fix."""
    if isinstance(error, ssl.SSLCertVerificationError):
        fix = _TLS_FIXES.get(error.verify_code, "set ca_file to this site's ca.crt")
        return f"cannot verify the broker at {address}: {error.verify_message.rstrip('.')}; {fix}"
    if isinstance(error, WebsocketConnectionError):
        return (
            f"the broker at {address} did not open a WebSocket; check the port, the path, the "
            "scheme (ws or wss) and whether it wants a client certificate"
        )
    # Under TLS 1.3, a broker that misses a client certificate hangs up after the handshake.
    hung_up = address.tls and isinstance(error, ConnectionResetError | BrokenPipeError)
    if hung_up or isinstance(error, ssl.SSLError):
        reason = getattr(error, "reason", None) or "connection closed"
        return (
            f"TLS with the broker at {address} failed ({reason}); check that this port "
            "speaks TLS, and whether it wants a client certificate"
        )
    if isinstance(error, socket.gaierror | UnicodeError):
        return f"cannot reach the broker at {address}: no such host; check the name in --broker"
    cause = getattr(error, "strerror", None) or str(error) or "connection closed"
    return (
        f"cannot reach the broker at {address}: {cause.lower()}; "
        "start it, or give its address with --broker"
    )
