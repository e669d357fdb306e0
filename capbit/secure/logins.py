"""One party's way in: its secret files, and the keys of a capbit file that name them."""

import json
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

from capbit.secure.passwords import new_password, password_line
from capbit_common.broker import Address, Scheme

if TYPE_CHECKING:
    from capbit.secure.certificates import KeyPair

_KEYS = {"password": "password_file", "client.crt": "cert_file", "client.key": "key_file"}


@dataclass(frozen=True, repr=False)
class Login:
    user: str
    #: For the broker's password file.
    line: str
    #: Contents by file name.
    files: dict[str, str]

    def keys(self, site: str, brokers: str, folder: str = "", *, has_ca: bool = True) -> str:
        """The connection's lines of TOML, for a file that has the secrets in `folder`."""
        settings = {"username": self.user} | ({"ca_file": "ca.crt"} if has_ca else {})
        settings |= {_KEYS[name]: folder + name for name in self.files}
        lines = [f"{key} = {quoted(value)}" for key, value in settings.items()]
        return "\n".join([f"site = {quoted(site)}", f"broker = {brokers}", *lines])


def new_login(user: str, authority: "KeyPair | None") -> Login:
    """With an authority, the login has a client certificate as well as a password."""
    password = new_password()
    files = {"password": password + "\n"}
    if authority is not None:
        from capbit.secure.certificates import client_pair

        pair = client_pair(authority, user)
        files |= {"client.crt": pair.certificate, "client.key": pair.key}
    return Login(user, password_line(user, password), files)


def broker_urls(hosts: Sequence[str], port: int, scheme: Scheme = "mqtts") -> str:
    urls = [str(Address(host, port, scheme)) for host in hosts]
    return quoted(urls[0] if len(urls) == 1 else urls)


def quoted(value: str | list[str]) -> str:
    """As TOML, which agrees with JSON on printable text."""
    return json.dumps(value, ensure_ascii=False)
