"""Brokers as they really are: slow, strict, small, or out of reach."""

import contextlib
import signal
import socket
import threading
from random import Random

import pytest

from capbit import Agent
from capbit.demo.local_broker import free_port
from capbit.secure.certificates import new_authority, server_pair
from capbit_common import link
from capbit_common.config import load_connection
from capbit_common.loop import Loop
from tests.support.live import status, write_site
from tests.support.live_site import control_unit
from tests.support.mosquitto import Mosquitto
from tests.support.waiting import eventually


@pytest.fixture
def loop():
    with contextlib.closing(Loop()) as loop:
        yield loop


@pytest.mark.parametrize("version", ["3.1.1", "5"])
@pytest.mark.parametrize("scheme", ["mqtt", "mqtts", "ws", "wss"])
def test_long_messages_arrive_whole_under_back_pressure(tmp_path, loop, scheme, version):
    port, keys = free_port(), {"mqtt_version": version}
    lines = [
        "allow_anonymous true",
        f"listener {port} 127.0.0.1",
        "socket_domain ipv4",
    ]
    lines.append(f"protocol {'websockets' if scheme.startswith('ws') else 'mqtt'}")
    if scheme in ("mqtts", "wss"):
        server = server_pair(authority := new_authority("test"), ["127.0.0.1"])
        files = {
            "cafile": authority.certificate,
            "certfile": server.certificate,
            "keyfile": server.key,
        }
        for option, text in files.items():
            (tmp_path / option).write_text(text)
            lines.append(f"{option} {tmp_path / option}")
        keys["ca_file"] = tmp_path / "cafile"
    sent, heard = [Random(n).randbytes(200_000) for n in range(8)], []
    with Mosquitto(tmp_path, "\n".join(lines)) as broker:
        there = load_connection({"broker": f"{scheme}://127.0.0.1:{port}", **keys}).broker
        one = link.Link(loop, there, ["t"], lambda _topic, payload, _: heard.append(payload))
        loop.run(30, until=lambda: one.ready)
        with socket.fromfd(one._descriptor, socket.AF_INET, socket.SOCK_STREAM) as same:
            same.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, 65_536)
        broker.process.send_signal(signal.SIGSTOP)
        for payload in sent:
            one.publish("t", payload)
        assert one._stream.unsent
        broker.process.send_signal(signal.SIGCONT)
        loop.run(60, until=lambda: len(heard) == len(sent) or not one.ready)
        one.close()
    assert heard == sent


def test_status_and_rounds_go_on_under_a_small_max_packet_size(tmp_path, start):
    with Mosquitto(tmp_path, "allow_anonymous true\nmax_packet_size 8192") as broker:
        site = write_site(tmp_path, broker.url)
        site.write_text(site.read_text() + '[[agents]]\nname = "camera"\ncount = 80\n')
        start("control", site)
        start("fleet", site)
        eventually(lambda: (now := status(broker.url)) and now.counted == len(now.agents) == 80, 90)


def test_a_servers_keepalive_is_kept_to(tmp_path, loop):
    with Mosquitto(tmp_path, "allow_anonymous true\nmax_keepalive 10") as broker:
        there = load_connection({"broker": broker.url, "mqtt_version": "5"}).broker
        quiet = link.Link(loop, there, ["none"], print)
        loop.run(30, until=lambda: quiet.ready)
        loop.run(21, until=lambda: not quiet.ready)  # Mosquitto drops a silent client by 18 s
        assert quiet.ready
        quiet.close()


def test_a_refused_subscription_is_named(loop, caplog):
    """Mosquitto takes any subscription and sends nothing, so this broker is a script."""

    def refuse(server):
        with server.accept()[0] as client:
            client.recv(4096)
            client.sendall(b"\x20\x02\x00\x00")
            packet_id = client.recv(4096)[2:4]
            client.sendall(b"\x90\x04" + packet_id + b"\x00\x80")
            client.recv(4096)

    with socket.create_server(("127.0.0.1", 0)) as server:
        threading.Thread(target=refuse, args=(server,), daemon=True).start()
        there = load_connection({"broker": f"mqtt://127.0.0.1:{server.getsockname()[1]}"}).broker
        one = link.Link(loop, there, ["open", "frigate/door/motion"], print)
        loop.run(30, until=lambda: one.ready)
        assert one.refused == ("frigate/door/motion",)
        assert "refused to send frigate/door/motion" in caplog.text
        one.close()


def test_a_fleet_gets_past_a_first_broker_that_drops_syns(tmp_path, broker):
    with contextlib.ExitStack() as stack:
        full = stack.enter_context(socket.create_server(("127.0.0.1", 0), backlog=0))
        stack.enter_context(socket.create_connection(full.getsockname()))
        unit = stack.enter_context(control_unit(tmp_path, broker.url, {"link": {"capacity": 1}}))
        urls = [f"mqtt://127.0.0.1:{full.getsockname()[1]}", broker.url]
        stack.enter_context(Agent(broker=urls, name="a"))
        eventually(lambda: unit.status()["counted"] == 1)
