"""The `capbit` command, run as a user runs it."""

import os
import subprocess
import sys

import psutil

from tests.support.waiting import eventually

COMMAND = [sys.executable, "-m", "capbit"]


def _environment(extra):
    clean = {key: value for key, value in os.environ.items() if not key.startswith("CAPBIT_")}
    return {**clean, **(extra or {})}


def capbit(*arguments, env=None, cwd=None, timeout_s=240):
    result = subprocess.run(
        [*COMMAND, *map(str, arguments)],
        capture_output=True,
        text=True,
        env=_environment(env),
        cwd=cwd,
        timeout=timeout_s,
    )
    assert "Traceback" not in result.stderr, result.stderr
    return result


def is_running(pid):
    try:
        return psutil.Process(int(pid)).status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


class Service:
    """A `capbit` command left running, with its output in a file."""

    def __init__(self, log_path, *arguments, env=None, prefix=()):
        self._log_path = log_path
        with log_path.open("w") as log:
            self.process = subprocess.Popen(
                [*prefix, *COMMAND, *map(str, arguments)],
                stdout=log,
                stderr=log,
                env=_environment(env),
            )

    def log(self):
        return self._log_path.read_text()

    def wait_for(self, text, timeout_s=30):
        eventually(lambda: text in self.log(), timeout_s, describe=self.log)

    def stop(self):
        self.process.terminate()
        return self.process.wait(30)

    def kill(self):
        self.process.kill()
        self.process.wait()
