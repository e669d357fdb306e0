"""`capbit fleet`."""

import contextlib
import re
from pathlib import Path
from typing import Annotated

import typer

from capbit.cli.options import Brokers, SiteName
from capbit_common.config import connection_flags
from capbit_common.errors import ConfigError
from capbit_common.log import log_to_stderr
from capbit_common.loop import Loop


def fleet(
    files: Annotated[list[Path], typer.Argument(metavar="FILE...")],
    broker: Brokers = None,
    site: SiteName = None,
    part: Annotated[
        str, typer.Option(metavar="K/N", help="Run only every Nth agent, from the Kth.")
    ] = "1/1",
) -> None:
    """Run many agents in one process, each on its own connection.

    Give agents' own files, or a file that lists `agents` as a scenario does.

    \b
    Examples:
      capbit fleet porch.toml garden.toml gate.toml
      capbit fleet cameras.toml --part 1/2
    """
    from capbit.fleet import Fleet, load_fleet

    numbers = re.fullmatch(r"(\d{1,5})/(\d{1,5})", part)
    if numbers is None or not 1 <= int(numbers[1]) <= int(numbers[2]):
        raise ConfigError(f"--part: '{part}' is no part; write 1/2 for one half, 2/2 for the other")
    configs = load_fleet(files, connection_flags(site, broker))
    log_to_stderr()
    loop = Loop()
    mine = configs[int(numbers[1]) - 1 :: int(numbers[2])]
    with loop.signals(), contextlib.closing(Fleet(loop, mine)):
        loop.run()
