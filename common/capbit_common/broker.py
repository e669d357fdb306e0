"""Where the broker is, and how to log in to it."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal

Scheme = Literal["mqtt", "mqtts", "ws", "wss"]


@dataclass(frozen=True)
class Address:
    host: str = "localhost"
    port: int = 1883
    scheme: Scheme = "mqtt"
    #: For WebSockets only.
    path: str = "/mqtt"

    @property
    def tls(self) -> bool:
        return self.scheme in ("mqtts", "wss")

    @property
    def websocket(self) -> bool:
        return self.scheme in ("ws", "wss")

    def __str__(self) -> str:
        host = f"[{self.host}]" if ":" in self.host else self.host
        return f"{self.scheme}://{host}:{self.port}"


@dataclass(frozen=True)
class Broker:
    #: Tried in turn; all of them must lead to the same topics.
    addresses: tuple[Address, ...] = (Address(),)
    username: str | None = None
    password: str | None = field(default=None, repr=False)
    ca_file: Path | None = None
    cert_file: Path | None = None
    key_file: Path | None = None
    mqtt5: bool = False
