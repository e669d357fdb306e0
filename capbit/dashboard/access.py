"""Where the dashboard listens, which names it answers to, and who may change the site."""

import errno
import ipaddress
import os
import re
import secrets
import socket
from dataclasses import dataclass, field
from pathlib import Path
from urllib.parse import urlsplit

from capbit_common.config import read_text
from capbit_common.errors import CapbitError, ConfigError

DEFAULT_PORT = 8080

#: Nobody can register these, so no web site can point one at the dashboard.
_PRIVATE_ENDINGS = (".local", ".internal", ".home.arpa")
_HOST_AND_PORT = re.compile(r"(?:\[([0-9a-f:.]+)\]|([\w.\-]+?)\.?)(?::\d{1,5})?", re.ASCII)
_USUAL_PORTS = {"http": ":80", "https": ":443"}


@dataclass(frozen=True)
class Access:
    #: The page's address as people type it.
    url: str
    #: Without one, nothing can be changed.
    token: str | None = field(default=None, repr=False)
    #: Whether other machines can connect.
    exposed: bool = False

    @property
    def link_with_token(self) -> str:
        """Browsers never send a fragment, so this reaches no server's log."""
        return f"{self.url}#token={self.token}"

    def knows_host(self, header: str) -> bool:
        """False for any name that someone else's DNS could have pointed here."""
        if (match := _HOST_AND_PORT.fullmatch(header.lower())) is None:
            return False
        name = match[1] or match[2]
        if _is_address(name) or name in ("localhost", urlsplit(self.url).hostname):
            return True
        private = "." not in name or name.endswith(_PRIVATE_ENDINGS)
        return self.exposed and (private or name == socket.gethostname().lower())

    def knows_origin(self, origin: str, host_header: str) -> bool:
        scheme, netloc = urlsplit(self.url.lower())[:2]
        public = f"{scheme}://{netloc.removesuffix(_USUAL_PORTS[scheme])}"
        host = host_header.lower()
        return origin.lower() in (public, f"http://{host}", f"https://{host}")

    def accepts(self, authorization: str) -> bool:
        scheme, _, offered = authorization.partition(" ")
        if self.token is None or scheme.lower() != "bearer":
            return False
        return secrets.compare_digest(offered.strip().encode(), self.token.encode())


def new_token() -> str:
    return secrets.token_urlsafe(16)


def read_token(file: Path | None) -> str | None:
    token = (read_text(file) if file else os.environ.get("CAPBIT_TOKEN", "")).strip()
    if (file or token) and not re.fullmatch(r"[!-~]{1,512}", token):
        raise ConfigError(
            f"{file or 'CAPBIT_TOKEN'}: a token is one word of ASCII, at most 512 characters; "
            "make one with `openssl rand -hex 16`"
        )
    return token or None


def read_public_url(url: str) -> str:
    match = re.fullmatch(r"(https?://([^/]+))(/[^?#\s]*)?", url, re.IGNORECASE)
    try:
        if match and _HOST_AND_PORT.fullmatch(match[2].lower()) and urlsplit(url).port != 0:
            return url.rstrip("/") + "/"
    except ValueError:  # a port out of range, or no address between the brackets
        pass
    raise ConfigError(
        "--public-url: write the address that people open, like https://capbit.example.org"
    )


def listen(host: str, port: int) -> socket.socket:
    try:
        found = socket.getaddrinfo(host.strip("[]"), port, type=socket.SOCK_STREAM)
        family, *_, address = min(found, key=lambda entry: entry[0])  # IPv4 first
        return socket.create_server(address, family=family)
    except (OSError, UnicodeError) as error:
        code = getattr(error, "errno", None)
        if code in (errno.EADDRINUSE, errno.EACCES):
            cause = "is in use" if code == errno.EADDRINUSE else "needs root"
            raise CapbitError(f"port {port} {cause}; choose another with --port") from None
        raise ConfigError(
            f"--host: '{host}' is not an address of this machine; write 127.0.0.1 for this "
            "machine only, or 0.0.0.0 for every network"
        ) from None


def access_to(listener: socket.socket, token: str | None, public_url: str | None = None) -> Access:
    host, port = listener.getsockname()[:2]
    address = ipaddress.ip_address(host)
    shown = "localhost" if address.is_unspecified else f"[{host}]" if ":" in host else host
    return Access(public_url or f"http://{shown}:{port}/", token, not address.is_loopback)


def _is_address(name: str) -> bool:
    try:
        ipaddress.ip_address(name)
    except ValueError:
        return False
    return True
