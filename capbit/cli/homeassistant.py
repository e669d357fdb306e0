"""`capbit homeassistant`."""

import contextlib
from pathlib import Path
from typing import Annotated

import typer

from capbit.cli.operate import SiteFile
from capbit.cli.options import Brokers, ConnectionFile, SiteName, connection_of
from capbit.homeassistant.topics import DEFAULT_PREFIX
from capbit_common.config import load_connection, values
from capbit_common.errors import ConfigError
from capbit_common.log import log_to_stderr
from capbit_common.loop import Loop


def homeassistant(
    file: SiteFile = None,
    config: ConnectionFile = None,
    broker: Brokers = None,
    site: SiteName = None,
    allow_changes: Annotated[
        bool, typer.Option("--allow-changes", help="Let it change capacities and weights.")
    ] = False,
    home: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE", help="Has Home Assistant's broker and login, if those differ."
        ),
    ] = None,
    prefix: Annotated[
        str, typer.Option(metavar="TOPIC", help="Home Assistant's discovery prefix.")
    ] = DEFAULT_PREFIX,
) -> None:
    """Show a site in Home Assistant, by MQTT discovery.

    \b
    Example:
      capbit homeassistant operator.toml --allow-changes
    """
    from capbit.homeassistant.bridge import Bridge

    try:
        prefix = values.topic(prefix.rstrip("/"))
    except ValueError as error:
        raise ConfigError(f"--prefix: {error}") from None
    connection = connection_of(file or config, site, broker)
    there = load_connection(home, environ={}) if home else connection
    log_to_stderr()
    loop = Loop()
    bridge = Bridge(loop, connection, there.broker, prefix, changeable=allow_changes)
    with loop.signals(), contextlib.closing(bridge):
        loop.run()
