"""Telling a supervisor that a service is well."""

import contextlib
import os
import socket
from collections.abc import Callable
from pathlib import Path

from capbit_common.loop import Loop, now

_PERIOD_S = 2.0


def keep_health_file(loop: Loop, path: Path, is_healthy: Callable[[], bool]) -> None:
    """Touches `path` while healthy and removes it otherwise, so a check needs no Python."""

    def beat() -> None:
        with contextlib.suppress(OSError):  # the check then fails, which says enough
            if is_healthy():
                path.touch()
            else:
                path.unlink(missing_ok=True)

    beat()
    loop.every(_PERIOD_S, beat)


def notify_systemd(loop: Loop) -> None:
    """Says from the loop that it runs, so that a watchdog can end a frozen service.

    An absent broker is no reason for a restart, so this asks nothing about health.
    """
    address = os.environ.get("NOTIFY_SOCKET", "")
    if not address.startswith(("/", "@")):
        return

    def say(state: bytes) -> None:
        with contextlib.suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as out:
            out.setblocking(False)
            out.sendto(state, "\0" + address[1:] if address[0] == "@" else address)

    limit_us = os.environ.get("WATCHDOG_USEC", "")
    limit_s = int(limit_us) / 1e6 if limit_us.isdecimal() else 0.0
    loop.call_at(now(), lambda: say(b"READY=1"))
    loop.every(min(limit_s / 4 or _PERIOD_S, _PERIOD_S), lambda: say(b"WATCHDOG=1"))
