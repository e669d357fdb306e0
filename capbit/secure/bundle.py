"""The one file that a device needs: a tar archive of one folder, which deploy/install.sh reads."""

import io
import shlex
import tarfile

from capbit.secure.folder import SECRET, Enrolment
from capbit.secure.logins import Login, broker_urls, quoted
from capbit_common.broker import Address

_FORMAT = "capbit bundle 1\n"
_STANDBY_FORMAT = "capbit standby 1\n"

_AGENT_FILE = """\
# This device's own file. `capbit check agent.toml` validates it.
name = {name}
{connection}
{websockets}
# What this device wants, which stays on it. Keep one of the three.
weight = 1
# cost = "3*{resource}^2"
# utility = "3*log({resource})"

# What it keeps when it is cut off, and the most that it can use.
# min = {{ {key} = {low} }}
# max = {{ {key} = {high} }}

# What makes it obey its grant, such as a rate limit on an interface. Set a min with it.
# [actuators.{key}]
# interface = "eth0"
"""


def bundle_bytes(
    enrolment: Enrolment, login: Login, ca_certificate: str | None, example: tuple[str, str, str]
) -> bytes:
    """`example` is a resource of the site, with a low and a high amount of it."""
    files = {"format": _FORMAT, "agent.toml": _agent_file(enrolment, login, *example)}
    return _packed(login.user, files | _trust(ca_certificate) | login.files)


def standby_bundle_bytes(
    enrolment: Enrolment, name: str, login: Login, ca_certificate: str | None, site_file: str
) -> bytes:
    """The site's file goes in unchanged, so that after an edit it can simply be copied again."""
    urls = [str(Address(host, enrolment.port, "mqtts")) for host in enrolment.hosts]
    variables = {
        "CAPBIT_BROKER": enrolment.own_broker or ",".join(urls),
        "CAPBIT_USERNAME": login.user,
    }
    files = {
        "format": _STANDBY_FORMAT,
        "site.toml": site_file,
        "standby.env": "".join(f"{key}={shlex.quote(text)}\n" for key, text in variables.items()),
        **{f"control/{file}": text for file, text in login.files.items()},
    }
    return _packed(name, files | _trust(ca_certificate))


def _trust(ca_certificate: str | None) -> dict[str, str]:
    return {"ca.crt": ca_certificate} if ca_certificate else {}


def _packed(top: str, files: dict[str, str]) -> bytes:
    packed = io.BytesIO()
    with tarfile.open(fileobj=packed, mode="w") as archive:
        # Dates stay at 0, since tar complains of files from what a Pi takes for the future.
        folder = tarfile.TarInfo(top)
        folder.type, folder.mode = tarfile.DIRTYPE, 0o700
        archive.addfile(folder)
        for name, text in files.items():
            entry, content = tarfile.TarInfo(f"{top}/{name}"), text.encode()
            entry.size, entry.mode = len(content), SECRET
            archive.addfile(entry, io.BytesIO(content))
    return packed.getvalue()


def _agent_file(enrolment: Enrolment, login: Login, resource: str, low: str, high: str) -> str:
    websockets = ""
    if (port := enrolment.websockets_port) is not None:
        websockets = f"# Over WebSockets: broker = {broker_urls(enrolment.hosts, port, 'wss')}\n"
    own = enrolment.own_broker
    brokers = quoted(own) if own else broker_urls(enrolment.hosts, enrolment.port)
    return _AGENT_FILE.format(
        name=quoted(login.user),
        connection=login.keys(enrolment.site, brokers, has_ca=not own),
        websockets=websockets,
        resource=resource,
        key=resource if resource.isascii() else quoted(resource),
        low=quoted(low),
        high=quoted(high),
    )
