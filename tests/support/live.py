"""Files for a small live site, and a quick look at it."""

import contextlib

from capbit.console import Console
from capbit_common.config import load_connection
from capbit_common.errors import BrokerError
from capbit_common.loop import Loop
from tests.support.waiting import eventually


def write_site(folder, broker_url, extra=""):
    folder.mkdir(exist_ok=True)
    (folder / "site.toml").write_text(
        f'site = "home"\nbroker = "{broker_url}"\npolicy = "price"\nround = "10 ms"\n'
        f'lease = "3 s"\n{extra}\n[resources.link]\ncapacity = "60 Mbps"\n'
    )
    return folder / "site.toml"


def write_agent(folder, broker_url, name, keys=""):
    path = folder / f"{name}.toml"
    path.write_text(f'site = "home"\nbroker = "{broker_url}"\nname = "{name}"\n{keys}\n')
    return path


def status(broker_url):
    """None while no control unit answers."""
    connection = load_connection({"site": "home", "broker": broker_url})
    with (
        contextlib.closing(Loop()) as loop,
        contextlib.closing(Console(loop, connection)) as console,
        contextlib.suppress(BrokerError),
    ):
        return console.status()


def wait_for_grants(broker_url, **expected):
    def grants():
        now = status(broker_url)
        return {a.name: a.grant[0] for a in now.agents if a.state == "counted"} if now else {}

    def are_as_expected():
        now = grants()
        return now.keys() == expected.keys() and all(
            abs(now[n] - x) < 0.1 for n, x in expected.items()
        )

    eventually(are_as_expected, 60, describe=lambda: str(status(broker_url)))
