"""Telling a supervisor that a service is well."""

import contextlib
from collections.abc import Callable
from pathlib import Path

from capbit_common.loop import Loop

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
