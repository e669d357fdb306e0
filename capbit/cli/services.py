"""`capbit control` and `capbit agent`."""

import contextlib
from pathlib import Path
from typing import Annotated

import typer

from capbit.cli.options import Brokers, HealthFile, Policy, SiteName
from capbit_common.config import connection_flags
from capbit_common.health import keep_health_file, notify_systemd
from capbit_common.log import log_to_stderr
from capbit_common.loop import Loop


def control(
    file: Annotated[Path, typer.Argument(metavar="SITE.toml")],
    broker: Brokers = None,
    site: SiteName = None,
    policy: Policy = None,
    state: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Where to keep the roster; by default beside the file."),
    ] = None,
    health_file: HealthFile = None,
) -> None:
    """Run a site's control unit.

    \b
    Example:
      capbit control site.toml --broker mqtt://localhost:1883
    """
    from capbit_control.config import load_control
    from capbit_control.rim.service import ControlService
    from capbit_control.rim.summary import log_summaries

    flags = {**connection_flags(site, broker), "policy": policy, "state": state}
    config = load_control(file, flags)
    log_to_stderr()
    loop = Loop()
    with loop.signals(), contextlib.closing(ControlService(loop, config)) as service:
        log_summaries(loop, service)
        if health_file is not None:
            keep_health_file(loop, health_file, lambda: service.link.ready and service.unit.active)
        notify_systemd(loop)
        loop.run()


def agent(
    file: Annotated[Path | None, typer.Argument(metavar="AGENT.toml")] = None,
    broker: Brokers = None,
    site: SiteName = None,
    name: Annotated[
        str | None, typer.Option("--name", metavar="NAME", help="By default the host's name.")
    ] = None,
    health_file: HealthFile = None,
    release: Annotated[
        bool, typer.Option("--release", help="Set every actuator to its min, and exit.")
    ] = False,
) -> None:
    """Run one agent. SIGHUP makes it read its file again.

    \b
    Example:
      capbit agent porch.toml --broker mqtt://hub.local
    """
    from capbit.agent_command import run_agent

    run_agent(file, broker, site, name, health_file, release)
