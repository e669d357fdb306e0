"""Arguments that several commands share. The config readers check their values."""

from pathlib import Path
from typing import Annotated

import typer

from capbit_common.config import Connection, connection_flags, load_connection

Brokers = Annotated[
    list[str] | None,
    typer.Option(
        "--broker",
        metavar="URL",
        help="Such as mqtt://host:1883. Give several, or separate them with commas, to fail over.",
    ),
]
SiteName = Annotated[str | None, typer.Option("--site", metavar="NAME", help="The site's name.")]
ConnectionFile = Annotated[
    Path | None,
    typer.Option(
        "--config",
        "-c",
        metavar="FILE",
        envvar="CAPBIT_CONFIG",
        help="Any capbit file, for its site, broker and login.",
    ),
]
Policy = Annotated[str | None, typer.Option(metavar="NAME", help="aimd, daimd or price.")]
Seed = Annotated[int | None, typer.Option(metavar="N", help="Fixes the cameras and coin flips.")]
AsJson = Annotated[bool, typer.Option("--json", help="Print JSON for a program to read.")]
HealthFile = Annotated[
    Path | None,
    typer.Option(
        metavar="FILE",
        envvar="CAPBIT_HEALTH_FILE",
        help="Touch this file every 2 s while healthy, for a container's health check.",
    ),
]


def connection_of(file: Path | None, site: str | None, brokers: list[str] | None) -> Connection:
    return load_connection(file, connection_flags(site, brokers))
