"""`capbit dashboard`."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from capbit.cli.operate import SiteFile
from capbit.cli.options import Brokers, ConnectionFile, SiteName, connection_of
from capbit_common.config import open_table
from capbit_common.extras import require_extra
from capbit_common.log import log_to_stderr
from capbit_common.loop import Loop

_SHORT_TOKEN = 16


def dashboard(
    file: SiteFile = None,
    config: ConnectionFile = None,
    broker: Brokers = None,
    site: SiteName = None,
    host: Annotated[
        str, typer.Option(metavar="ADDRESS", help="0.0.0.0 lets other machines see the page.")
    ] = "127.0.0.1",
    port: Annotated[
        int, typer.Option(min=0, max=65535, metavar="N", help="0 takes any free one.")
    ] = 8080,
    public_url: Annotated[
        str | None,
        typer.Option(metavar="URL", help="The address that people open, if it has a DNS name."),
    ] = None,
    token_file: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Holds the operator token, as CAPBIT_TOKEN can."),
    ] = None,
    demo: Annotated[
        bool,
        typer.Option(
            "--demo",
            help="The agents are the paper's cameras: show the optimum, and make up a token.",
        ),
    ] = False,
) -> None:
    """Serve a site's live page, /api/state and /metrics.

    It is read-only unless it has an operator token.

    \b
    Example:
      capbit dashboard site.toml --port 8080
    """
    require_extra("dashboard", "capbit dashboard")
    from capbit.dashboard.access import access_to, listen, new_token, read_public_url, read_token
    from capbit.dashboard.distance import Yardstick, camera_costs
    from capbit.dashboard.server import serve

    connection = connection_of(file or config, site, broker)
    url = None if public_url is None else read_public_url(public_url)
    token = read_token(token_file)
    yardstick = Yardstick(camera_costs(_seed())) if demo else None
    log_to_stderr()
    loop = Loop()
    with loop.signals(), listen(host, port) as listener:
        access = access_to(listener, token or (new_token() if demo else None), url)
        # A token of the user's own is a secret, and stays out of the log.
        link = access.link_with_token if demo and not token else access.url
        print(f"live page{'' if access.token else ' (read-only)'}: {link}", file=sys.stderr)
        if token and len(token) < _SHORT_TOKEN:
            print(f"warning: a token under {_SHORT_TOKEN} characters is weak", file=sys.stderr)
        serve(loop, connection, listener, access, yardstick)


def _seed() -> int:
    from capbit_agent.config import read_seed

    table = open_table(None, ["seed"])
    seed = table.get("seed", read_seed, 0)
    table.check()
    return seed
