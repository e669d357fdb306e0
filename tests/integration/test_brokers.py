"""Brokers as they really are: slow, strict, small, or out of reach."""

import contextlib
import signal
import socket
import threading
import time
from random import Random

import pytest
from websockets.sync.server import serve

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


def test_a_brokers_reason_for_hanging_up_is_logged(loop, caplog):
    def hang_up(server):
        with server.accept()[0] as client:
            client.recv(4096)
            client.sendall(b"\x20\x03\x00\x00\x00")
            client.sendall(b"\x90\x04" + client.recv(4096)[2:4] + b"\x00\x00")
            client.recv(4096)
            client.sendall(b"\xe0\x01\x97")

    with socket.create_server(("127.0.0.1", 0)) as server:
        threading.Thread(target=hang_up, args=(server,), daemon=True).start()
        keys = {"broker": f"mqtt://127.0.0.1:{server.getsockname()[1]}", "mqtt_version": "5"}
        one = link.Link(loop, load_connection(keys).broker, ["t"], print)
        loop.run(30, until=lambda: one.ready)
        one.publish("t", b"")
        loop.run(30, until=lambda: not one.ready)
        assert "Quota exceeded" in caplog.text
        one.close()


def test_a_strict_websocket_server_takes_the_answers_to_its_pings(loop):
    """This is the library that amqtt serves with, pinging more often than every 20 s."""
    pongs = []

    def ping(client):
        client.recv()
        client.send(b"\x20\x02\x00\x00")
        client.send(b"\x90\x03" + client.recv()[2:4] + b"\x00")
        client.recv()
        pongs.extend(client.ping().wait(30) for _ in range(3))
        client.recv()

    with serve(ping, "127.0.0.1", 0, subprotocols=["mqtt"]) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        there = load_connection({"broker": f"ws://127.0.0.1:{server.socket.getsockname()[1]}"})
        one = link.Link(loop, there.broker, ["t"], print)
        loop.every(0.05, lambda: None)
        loop.run(30, until=lambda: one.ready)
        one.publish("t", b"")
        loop.run(30, until=lambda: len(pongs) == 3 or not one.ready)
        assert (pongs, one.ready) == ([True] * 3, True)
        one.close()


def test_a_fleet_gets_past_a_first_broker_that_drops_syns(tmp_path, broker, start):
    with contextlib.ExitStack() as stack:
        full = stack.enter_context(socket.create_server(("127.0.0.1", 0), backlog=0))
        stack.enter_context(socket.create_connection(full.getsockname()))
        unit = stack.enter_context(control_unit(tmp_path, broker.url, {"link": {"capacity": 1}}))
        urls = [f"mqtt://127.0.0.1:{full.getsockname()[1]}", broker.url]
        (file := tmp_path / "fleet.toml").write_text(
            f"broker = {urls}\nresources.link.capacity = 1\n"
            'agents = [{ name = "a", count = 60 }]\n'
        )
        started = time.monotonic()
        start("fleet", file)
        eventually(lambda: unit.status()["counted"] == 60)
        print(f"all counted after {time.monotonic() - started:.1f} s")
