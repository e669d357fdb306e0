"""What `capbit agent` does, and a way to reach it without loading typer.

typer would be half of an agent's start and a quarter of its memory. It still gives the help and
explains every command line that is not plainly right.
"""

import argparse
import contextlib
import os
import sys
import warnings
from pathlib import Path
from typing import Any

from capbit_agent.config import load_agent
from capbit_agent.service import AgentService
from capbit_common.config import connection_flags
from capbit_common.errors import ConfigError
from capbit_common.health import keep_health_file, notify_systemd
from capbit_common.log import get_logger, log_to_stderr
from capbit_common.loop import Loop

log = get_logger("cli")


def read_arguments(words: list[str]) -> dict[str, Any] | None:
    """The arguments of `run_agent`, or None if typer should read the words."""
    parser = argparse.ArgumentParser(add_help=False, allow_abbrev=False, exit_on_error=False)
    parser.add_argument("file", nargs="?", type=Path)
    parser.add_argument("--broker", action="append")
    parser.add_argument("--site")
    parser.add_argument("--name")
    parser.add_argument("--health-file", type=Path, default=os.getenv("CAPBIT_HEALTH_FILE") or None)
    parser.add_argument("--release", action="store_true")
    try:
        arguments, unknown = parser.parse_known_args(words)
    except argparse.ArgumentError:
        return None
    return None if unknown else vars(arguments)


def run_agent(
    file: Path | None,
    broker: list[str] | None,
    site: str | None,
    name: str | None,
    health_file: Path | None,
    release: bool,
) -> None:
    def reload() -> None:
        try:
            service.reload(load_agent(file, flags))
        except ConfigError as error:
            log.error("not reloaded, so nothing has changed: %s", error)

    _leave_out_charset_guessing()
    flags = {**connection_flags(site, broker), "name": name}
    config = load_agent(file, flags)
    log_to_stderr()
    if release:
        from capbit_agent.actuators import device

        device.release(config)
        return
    loop = Loop()
    with loop.signals(reload), contextlib.closing(AgentService(loop, config)) as service:
        if health_file is not None:
            keep_health_file(loop, health_file, lambda: service.healthy)
        notify_systemd(loop)
        try:
            loop.run()
        except ConfigError as error:  # the profile does not suit the site's terms
            raise ConfigError(*(f"{file or service.name}: {p}" for p in error.problems)) from None


def _leave_out_charset_guessing() -> None:
    """The Docker SDK's `requests` spends 2.6 MB on that if it can, and Docker speaks UTF-8."""
    sys.modules.setdefault("charset_normalizer", None)  # type: ignore[arg-type]
    warnings.filterwarnings("ignore", "Unable to find acceptable character detection")
