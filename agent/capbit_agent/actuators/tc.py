"""Limits what an interface sends, with an HTB qdisc.

Everything goes through one class, except what the agent needs to reach its broker. Filters send
that to the qdisc's own handle, which HTB passes on first and unshaped.
"""

import contextlib
import ipaddress
import json
import math
import os
import shutil
import socket
import subprocess
import threading
from collections.abc import Iterator, Sequence
from typing import Any

from capbit_agent.actuators.driver import Failure
from capbit_common.broker import Address
from capbit_common.loop import now

#: The handle by which the agent knows its own qdisc, also after a restart.
_ROOT = "cab1:"
_CLASS = "cab1:1"
#: Another handle makes another queue, so closing drops what was waiting.
_OPEN_QUEUE, _CLOSED_QUEUE = "cab2:", "cab3:"
#: Below this, one packet would stall the class for seconds after the next raise.
_LEAST_BPS = 8000
_PACKET_BYTES = 1514
_BURST_S, _QUEUE_S = 0.02, 0.05
_TCP, _UDP, _ICMP6 = 6, 17, 58
#: DNS, DHCP, DHCPv6 and mDNS: without an address and a name there is no way back to the broker.
_HOUSEKEEPING_PORTS = (53, 67, 547, 5353)
_NEIGHBOUR_DISCOVERY = (133, 134, 135, 136)
_LOOK_UP_EVERY_S, _LOOK_UP_WAIT_S = 5.0, 0.2
_MOST_ADDRESSES = 32


class _BrokerHost:
    """The addresses that a broker's name has had. A slow resolver never holds up a lowering."""

    def __init__(self, address: Address) -> None:
        self.port = address.port
        self._name = address.host
        self._known: tuple[str, ...] = ()
        self._look_up_at = -math.inf

    def addresses(self) -> tuple[str, ...]:
        if now() >= self._look_up_at:
            self._look_up_at = math.inf
            thread = threading.Thread(target=self._look_up, name="capbit-resolve", daemon=True)
            thread.start()
            thread.join(_LOOK_UP_WAIT_S)
        return self._known

    def _look_up(self) -> None:
        with contextlib.suppress(OSError, ValueError):
            found = socket.getaddrinfo(self._name, self.port, type=socket.SOCK_STREAM)
            fresh = [_plain_address(str(entry[4][0])) for entry in found]
            # The open connection may still be to an older one.
            self._known = tuple(dict.fromkeys((*fresh, *self._known)))[:_MOST_ADDRESSES]
        self._look_up_at = now() + _LOOK_UP_EVERY_S


class Shaper:
    def __init__(
        self, interface: str, brokers: Sequence[Address], timeout_s: float, *, replace: bool
    ) -> None:
        self._interface = interface
        self._brokers = [_BrokerHost(address) for address in brokers]
        self._timeout_s = timeout_s
        self._replace = replace
        self._filters: list[str] = []

    def __call__(self, rate_bps: float) -> None:
        give_up_at = now() + self._timeout_s
        device = f"dev {self._interface}"
        qdiscs = json.loads(_tc(f"qdisc show {device}", give_up_at) or "[]")
        filters, lines = sorted(self._exemptions()), []
        if not any(q.get("root") and (q["kind"], q["handle"]) == ("htb", _ROOT) for q in qdiscs):
            self._check_is_free(qdiscs)
            lines.append(f"qdisc replace {device} root handle {_ROOT} htb default 1")
            self._filters = []
        if filters != self._filters:
            self._filters = []
            lines.append(f"filter del {device} parent {_ROOT}")
            lines += [f"filter add {device} parent {_ROOT} {f} flowid {_ROOT}" for f in filters]
        _tc("\n".join([*lines, *_limit(device, int(rate_bps))]), give_up_at)
        self._filters = filters

    def _check_is_free(self, qdiscs: list[dict[str, Any]]) -> None:
        for qdisc in qdiscs:
            is_default, is_ingress = qdisc["handle"] == "0:", qdisc["kind"] in ("ingress", "clsact")
            if not (is_default or is_ingress or self._replace):
                raise Failure(
                    f"{self._interface} has a {qdisc['kind']} qdisc that capbit did not make; "
                    "remove it, or set replace = true"
                )

    def _exemptions(self) -> Iterator[str]:
        yield "prio 1 protocol arp u32 match u32 0 0"
        for kind in _NEIGHBOUR_DISCOVERY:
            yield f"{_match('ip6', _ICMP6)} match u8 {kind} 0xff at 40"
        for family in ("ip", "ip6"):
            for port in _HOUSEKEEPING_PORTS:
                yield _match(family, _UDP, port)
        for broker in self._brokers:
            addresses = broker.addresses()
            for address in addresses:
                family = "ip6" if ":" in address else "ip"
                yield f"{_match(family, _TCP, broker.port)} match {family} dst {address}"
            if not addresses:  # until its name resolves, it could be anywhere
                yield from (_match(family, _TCP, broker.port) for family in ("ip", "ip6"))


def _plain_address(text: str) -> str:
    address = ipaddress.ip_address(text.partition("%")[0])
    return str(getattr(address, "ipv4_mapped", None) or address)


def _match(family: str, protocol: int, port: int | None = None) -> str:
    chain = "prio 2 protocol ip" if family == "ip" else "prio 3 protocol ipv6"
    to_port = "" if port is None else f" match {family} dport {port} 0xffff"
    return f"{chain} u32 match {family} protocol {protocol} 0xff{to_port}"


def _limit(device: str, rate_bps: int) -> list[str]:
    burst = int(rate_bps / 8 * _BURST_S) + _PACKET_BYTES
    packets = max(int(rate_bps / 8 * _QUEUE_S / _PACKET_BYTES), 16)
    queue, packets = (_OPEN_QUEUE, packets) if rate_bps >= _LEAST_BPS else (_CLOSED_QUEUE, 0)
    return [
        f"class replace {device} parent {_ROOT} classid {_CLASS} htb "
        f"rate {max(rate_bps, _LEAST_BPS)}bit burst {burst} cburst {burst} quantum {_PACKET_BYTES}",
        f"qdisc replace {device} parent {_CLASS} handle {queue} pfifo limit {packets}",
    ]


def _tc(batch: str, give_up_at: float) -> str:
    program = shutil.which("tc", path=f"{os.environ.get('PATH', os.defpath)}:/usr/sbin:/sbin")
    if program is None:
        raise Failure("there is no tc on this system; install iproute2")
    try:
        result = subprocess.run(
            [program, "-json", "-batch", "-"],
            input=batch + "\n",
            capture_output=True,
            text=True,
            timeout=give_up_at - now(),
            start_new_session=True,
        )
    except subprocess.TimeoutExpired:
        raise Failure("tc did not finish in time; raise `timeout`") from None
    if result.returncode != 0:
        cause = result.stderr.strip().partition("\n")[0].rstrip(".")
        fix = "check the interface's name, and that the kernel has sch_htb and cls_u32"
        if "not permitted" in cause:
            fix = "run the agent as root, or with CAP_NET_ADMIN"
        raise Failure(f"tc failed ({cause}); {fix}")
    return result.stdout.strip()
