"""Applies a value by running a program."""

import contextlib
import os
import signal
import subprocess
import sys
from collections.abc import Sequence
from pathlib import Path

from capbit_agent.actuators.driver import Failure
from capbit_agent.actuators.figures import fill_in

_NOT_INHERITED = ("CAPBIT_PASSWORD", "NOTIFY_SOCKET")


def run_command(
    template: Sequence[str], directory: Path | None, timeout_s: float, value: str
) -> None:
    arguments = [fill_in(word, value) for word in template]
    try:
        # Its errors go straight to the agent's log: a pipe would stay open in any daemon that
        # it starts. Its own session keeps Ctrl-C from cutting a lowering short.
        process = subprocess.Popen(
            arguments,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.DEVNULL,
            cwd=directory,
            env={key: text for key, text in os.environ.items() if key not in _NOT_INHERITED},
            start_new_session=True,
        )
    except OSError as error:
        raise Failure(
            f"cannot run {arguments[0]}: {str(error.strerror).lower()}; "
            "check its path, and that it is executable"
        ) from None
    try:
        status = process.wait(timeout_s)
    except subprocess.TimeoutExpired:
        with contextlib.suppress(OSError):  # just ended, or run as another user
            process.kill() if sys.platform == "win32" else os.killpg(process.pid, signal.SIGKILL)
        process.wait()
        raise Failure(
            f"{arguments[0]} was killed after {timeout_s:g} s; mend it or raise `timeout`"
        ) from None
    if status != 0:
        raise Failure(f"{arguments[0]} ended with status {status}; it must end with 0")
