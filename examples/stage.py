"""Runs an example's files on this machine, with a broker of their own on loopback.

On real devices, site.toml is for `capbit control` and each other file for `capbit agent`.
"""

import contextlib
import signal
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path

from paho.mqtt.client import Client
from paho.mqtt.enums import CallbackAPIVersion

from capbit import Agent, CapbitError, ControlUnit
from capbit.demo.local_broker import local_broker

_PATIENCE_S, _STAYS_S, _LOOK_S = 60, 3, 0.1


@contextlib.contextmanager
def running(folder: Path, heard: dict[str, str]) -> Iterator[tuple[ControlUnit, Client]]:
    """Yields the control unit and an MQTT client. `heard` gets each topic's last message."""
    with contextlib.ExitStack() as stack:
        address = stack.enter_context(local_broker())[1].addresses[0]
        client = Client(CallbackAPIVersion.VERSION2)
        client.on_message = lambda _c, _d, m: heard.update({m.topic: m.payload.decode()})
        client.connect(address.host, address.port)
        client.subscribe("#")
        client.loop_start()
        stack.callback(client.disconnect)
        state = Path(stack.enter_context(tempfile.TemporaryDirectory()), "roster.json")
        unit = ControlUnit(folder / "site.toml", broker=str(address), state=state)
        stack.enter_context(unit)
        for file in sorted(folder.glob("*.toml")):
            if file.name != "site.toml":
                stack.enter_context(Agent(file, broker=str(address)))
        yield unit, client


def show(title: str, look: Callable[[], dict[str, float]], unit: str, **expected: float) -> None:
    """Prints what the devices are set to, once each has stayed within 3% of what is expected."""

    def is_right(seen: dict[str, float]) -> bool:
        return all(abs(seen.get(name, -1) - x) <= 0.03 * x for name, x in expected.items())

    give_up_at = time.monotonic() + _PATIENCE_S
    while not is_right(seen := look()):
        if time.monotonic() > give_up_at:
            raise CapbitError(f"{title}: expected {expected}, but the devices have {seen}")
        time.sleep(_LOOK_S)
    for _ in range(round(_STAYS_S / _LOOK_S)):
        time.sleep(_LOOK_S)
        if not is_right(seen := look()):
            raise CapbitError(f"{title}: the devices reached {expected}, and swung on to {seen}")
    print(
        f"{title}:", ", ".join(f"{name} {seen[name]:.4g} {unit}" for name in expected), flush=True
    )


def run(example: Callable[[], None]) -> None:
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        example()
    except CapbitError as error:
        sys.exit(f"error: {error}")
    except KeyboardInterrupt:
        sys.exit(1)
