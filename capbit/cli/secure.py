"""`capbit init`, `enroll` and `revoke`."""

import shlex
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, TypeVar

import typer

from capbit_common.config import values
from capbit_common.errors import ConfigError
from capbit_common.extras import require_extra

if TYPE_CHECKING:
    from capbit.secure.folder import SiteFolder

Raw = TypeVar("Raw")
Checked = TypeVar("Checked")

DeviceName = Annotated[str, typer.Argument(metavar="NAME")]
Folder = Annotated[
    Path, typer.Option("--dir", metavar="DIR", help="The folder that `capbit init` wrote.")
]


def init(
    folder: Annotated[Path, typer.Argument(metavar="[DIR]")] = Path(),
    site: Annotated[str, typer.Option(metavar="NAME", help="The site's name.")] = "city",
    host: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME",
            help="A name or address by which devices reach this machine; may be repeated. "
            "By default its host name, with and without .local.",
        ),
    ] = None,
    port: Annotated[
        int, typer.Option(metavar="N", min=1, max=65535, help="The port for MQTT over TLS.")
    ] = 8883,
    websockets_port: Annotated[
        int | None,
        typer.Option(metavar="N", min=1, max=65535, help="Also take WebSockets over TLS, here."),
    ] = None,
    client_certificates: Annotated[
        bool,
        typer.Option("--client-certificates", help="Demand a certificate as well as a password."),
    ] = False,
) -> None:
    """Write a secure site: its file, Mosquitto's, a CA, passwords and ACLs.

    \b
    Example:
      capbit init shop --site shop --host hub.local
    """
    require_extra("secure", "capbit init")
    from capbit.secure.folder import Enrolment, SiteFolder
    from capbit.secure.new_site import broker_hosts, create_site

    if websockets_port == port:
        raise ConfigError(f"--websockets-port: MQTT has port {port}; choose another")
    enrolment = Enrolment(
        site=_checked("--site", values.name, site),
        hosts=_checked("--host", broker_hosts, host or []),
        port=port,
        websockets_port=websockets_port,
        client_certificates=client_certificates,
    )
    broker_user = create_site(folder, enrolment)
    files = SiteFolder(folder)
    print(
        f"Wrote the site '{enrolment.site}' to {folder.absolute()}.\n"
        f"Devices will look for its broker at {' or '.join(enrolment.hosts)}, port {port}.\n"
        f"Put what you share in {files.site_file}. Then (the first two keep running):\n"
        f"  mosquitto -c {_word(files.mosquitto_conf)}\n"
        f"  capbit control {_word(files.site_file)}\n"
        f"  capbit enroll cam-01{'' if folder == Path() else f' --dir {_word(folder)}'}\n"
        f"  capbit status -c {_word(files.operator_file)}"
    )
    if broker_user == "root":
        print(
            "Mosquitto will stay root, as no user 'mosquitto' can reach this folder. To avoid "
            "that, run init as a plain user, or in a folder such as /etc/capbit/site."
        )


def enroll(
    name: DeviceName,
    folder: Folder = Path(),
    out: Annotated[
        Path | None, typer.Option(metavar="FILE", help="The bundle; by default NAME.tar.")
    ] = None,
    read: Annotated[
        list[str] | None,
        typer.Option(metavar="TOPIC", help="Let it read this too, for a trigger; may be repeated."),
    ] = None,
    write: Annotated[
        list[str] | None,
        typer.Option(metavar="TOPIC", help="Let it write and read this, as a meter or actuator."),
    ] = None,
) -> None:
    """Let a device in, and make the one bundle to copy to it.

    For a device that is already enrolled, --read and --write add topics.

    \b
    Examples:
      capbit enroll door --read frigate/door/motion
      capbit enroll mains --write tele/mains/SENSOR
    """
    from capbit.secure import devices
    from capbit.secure.acl import Access, outside_topic
    from capbit.secure.folder import SiteFolder

    name = _checked("NAME", values.name, name)
    access = Access(
        tuple(_checked("--read", outside_topic, topic) for topic in read or ()),
        tuple(_checked("--write", outside_topic, topic) for topic in write or ()),
    )
    files, bundle = SiteFolder(folder), out or Path(f"{name}.tar")
    if not devices.enroll(files, name, access, bundle):
        print(f"Added the topics to {name}, whose bundle stays as it is. {_reload(files)}")
        return
    agent_file = _word(f"{name}/agent.toml")
    print(
        f"Enrolled {name}. {_reload(files)}\n"
        f"{bundle} holds its secret: move it to the device. There, either install a service:\n"
        f"  sudo deploy/install.sh {_word(bundle.name)}\n"
        f"or unpack it, put the device's weight or cost in {agent_file}, and run it:\n"
        f"  tar xf {_word(bundle.name)} && capbit agent {agent_file}"
    )


def revoke(name: DeviceName, folder: Folder = Path()) -> None:
    """Shut a device out, even one that is connected.

    \b
    Example:
      capbit revoke door
    """
    from capbit.secure import devices
    from capbit.secure.folder import SiteFolder

    name, files = _checked("NAME", values.name, name), SiteFolder(folder)
    devices.revoke(files, name)
    print(
        f"Revoked {name}. {_reload(files)}\n"
        "Its min stays reserved. Once the device is off, free that with:\n"
        f"  capbit set --agent {_word(name)} --forget -c {_word(files.operator_file)}"
    )


def _reload(files: "SiteFolder") -> str:
    from capbit.secure.mosquitto import reload

    if reload(files):
        return "Told Mosquitto to reload."
    return (
        "Found no running Mosquitto to tell. If there is one, nothing changes until you send it "
        "SIGHUP (kill -HUP PID) or restart it."
    )


def _checked(argument: str, read: Callable[[Raw], Checked], raw: Raw) -> Checked:
    try:
        return read(raw)
    except ValueError as error:
        raise ConfigError(f"{argument}: {error}") from None


def _word(text: object) -> str:
    return shlex.quote(str(text))
