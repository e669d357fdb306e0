"""Child processes that never outlive their parent."""

import contextlib
import os
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Sequence
from typing import IO, Any

from capbit_common.errors import CapbitError

Process = subprocess.Popen[bytes]

_GRACE_S = 2.0


class Children:
    """Each child has a pipe on its standard input, and is expected to end when that closes."""

    def __init__(self) -> None:
        self._processes: list[Process] = []

    def start(self, command: Sequence[str], **options: Any) -> Process:
        if sys.platform == "win32":
            raise CapbitError("the demo needs Linux or macOS; on Windows, use WSL or Docker")
        # In a session of its own, Ctrl-C reaches only the parent, which can then finish in order.
        process = subprocess.Popen(
            command, stdin=subprocess.PIPE, start_new_session=True, **options
        )
        self._processes.append(process)
        return process

    def start_module(self, module: str, *arguments: str, **options: Any) -> Process:
        # -P keeps files in the working folder from shadowing capbit's modules.
        return self.start([sys.executable, "-P", "-m", module, *arguments], **options)

    def close(self) -> None:
        for process in self._processes:
            process.terminate()
        give_up_at = time.monotonic() + _GRACE_S
        for process in self._processes:
            try:
                process.wait(max(give_up_at - time.monotonic(), 0))
            except subprocess.TimeoutExpired:
                process.kill()
                process.wait()
            for pipe in filter(None, (process.stdin, process.stdout)):
                with contextlib.suppress(OSError):
                    pipe.close()


def tell(process: Process, data: bytes) -> None:
    """Writes to a child's standard input. A child that has died shows that elsewhere."""
    stdin: IO[bytes] | None = process.stdin
    if stdin is not None:
        with contextlib.suppress(OSError):
            stdin.write(data)
            stdin.flush()


def when_parent_is_gone(action: Callable[[], object]) -> None:
    """For the child: calls `action` on another thread once standard input closes."""

    def wait() -> None:
        while os.read(0, 4096):
            pass
        action()

    threading.Thread(target=wait, daemon=True).start()
