"""Real traffic through the tc actuator, between network namespaces that touch no other network."""

import contextlib
import json
import os
import secrets
import shutil
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
from pytest import approx

from tests.support.cli import COMMAND
from tests.support.live_site import write_toml
from tests.support.mosquitto import MOSQUITTO
from tests.support.waiting import eventually

HUB, HUB6 = "10.77.0.1", "fd77::1"
CAPACITY_MBPS = 14
SEND_FRAME = (
    "import socket, sys\n"
    "s = socket.socket(socket.AF_PACKET, socket.SOCK_RAW); s.bind(('eth0', 0))\n"
    "for _ in range(20):\n"
    "    try: s.send(bytes.fromhex('ff' * 6 + '02' * 6 + sys.argv[1]).ljust(500, b'0'))\n"
    "    except OSError: pass"
)
IP = "0800450001e6000000004{protocol}00000a4d000a0a4d0001"


class Namespace:
    def __init__(self, stack):
        self.name = f"capbit-{secrets.token_hex(4)}"
        self.prefix = ["ip", "netns", "exec", self.name]
        self._stack = stack
        if subprocess.run(["ip", "netns", "add", self.name]).returncode:
            pytest.skip("needs the right to make network namespaces")
        stack.callback(subprocess.run, ["ip", "netns", "delete", self.name])
        self.run("ip link set lo up")

    def attempt(self, command, *more):
        words = [*self.prefix, *command.split(), *more]
        return subprocess.run(words, capture_output=True, text=True, timeout=60)

    def run(self, command, *more):
        result = self.attempt(command, *more)
        assert result.returncode == 0, result.stdout + result.stderr
        return result.stdout

    def serve(self, port, *command):
        process = subprocess.Popen([*self.prefix, *command], stdout=subprocess.DEVNULL)
        self._stack.callback(process.wait)
        self._stack.callback(process.kill)
        eventually(lambda: self.run(f"ss -Hltn sport {port}"))

    def limit_mbps(self):
        rate = (
            self.run("tc class show dev eth0 classid cab1:1")
            .partition(" rate ")[2]
            .partition("bit")[0]
            or "0"
        )
        return float(rate.replace("K", "e3").replace("M", "e6")) / 1e6


@pytest.fixture
def network(tmp_path):
    """A hub with a broker, and a function that plugs a camera into it."""
    if os.geteuid() != 0 or not all(map(shutil.which, ("ip", "tc", "ss", "iperf3"))):
        pytest.skip("needs root, iproute2 and iperf3")
    with contextlib.ExitStack() as stack:
        hub = Namespace(stack)
        hub.run("ip link add switch type bridge")
        hub.run(f"ip address add {HUB}/24 dev switch")
        hub.run(f"ip address add {HUB6}/64 dev switch nodad")
        hub.run("ip link set switch up")
        conf = tmp_path / "mosquitto.conf"
        conf.write_text(
            "log_dest none\nlistener 1883\nallow_anonymous true\nset_tcp_nodelay true\n"
        )
        hub.serve(1883, MOSQUITTO, "-c", conf)

        def plug_in(number):
            camera = Namespace(stack)
            camera.address, camera.port = f"10.77.0.{10 + number}", 5201 + number
            hub.run(f"ip link add port{number} type veth peer name eth0 netns {camera.name}")
            hub.run(f"ip link set port{number} master switch up")
            camera.run(f"ip address add {camera.address}/24 dev eth0")
            camera.run(f"ip address add fd77::{10 + number}/64 dev eth0 nodad")
            camera.run("ip link set eth0 up")
            hub.serve(camera.port, "iperf3", "-s", "-p", str(camera.port))
            return camera

        yield hub, plug_in


@pytest.fixture
def control(tmp_path, network, start):
    resources = {"uplink": {"capacity": f"{CAPACITY_MBPS} Mbps"}}
    keys = {"policy": "price", "round": "50 ms", "lease": "3 s", "deadline": "750 ms"}
    file = write_toml(tmp_path / "site.toml", broker=HUB, resources=resources, **keys)
    return start("control", file, prefix=network[0].prefix)


def camera_file(folder, name, broker=HUB, replace=False, **keys):
    actuators = {"uplink": {"interface": "eth0", "replace": replace, "timeout": "3 s"}}
    return write_toml(
        folder / f"{name}.toml", name=name, broker=broker, actuators=actuators, **keys
    )


def throughputs_mbps(cameras):
    """As the receiver counts them, with all sending at once."""

    def push(camera):
        report = json.loads(camera.run(f"iperf3 -c {HUB} -p {camera.port} -t 4 -O 1 -l 8K -J"))
        return report["end"]["sum_received"]["bits_per_second"] / 1e6

    with ThreadPoolExecutor(len(cameras)) as pool:
        return list(pool.map(push, cameras))


def test_cameras_get_their_shares_follow_motion_and_fall_to_min_when_cut_off(
    tmp_path, network, control, start
):
    hub, plug_in = network
    cameras = [plug_in(number) for number in range(3)]
    for number, camera in enumerate(cameras):
        triggers = [{"topic": f"motion/{number}", "payload": "ON", "weight": 8}]
        keys = {"weight": 2**number, "min": {"uplink": "1 Mbps"}, "triggers": triggers}
        start("agent", camera_file(tmp_path, f"cam-{number}", **keys), prefix=camera.prefix)

    def expect(*shares):
        def limits():
            return [camera.limit_mbps() for camera in cameras]

        def all_get_their_share():
            measured = throughputs_mbps(cameras)
            print(f"shares {shares}, measured {[round(mbps, 2) for mbps in measured]}")
            assert sum(measured) <= CAPACITY_MBPS
            assert all(mbps <= 1.1 * share for mbps, share in zip(measured, shares))
            return measured == approx(shares, rel=0.1)

        eventually(lambda: limits() == approx(shares, rel=0.015), 60, describe=limits)
        # A busy machine starves the senders now and then, so only too little may be tried again.
        eventually(all_get_their_share, 45)

    expect(2, 4, 8)
    hub.run(f"mosquitto_pub -h {HUB} -t motion/0 -m ON")
    expect(8, 2, 4)
    hub.run(f"ip rule add to {cameras[0].address} ipproto tcp sport 1883 blackhole")
    expect(1, 13 / 3, 26 / 3)


@pytest.mark.parametrize("broker", [HUB, f"mqtt://[{HUB6}]", "unresolved.invalid"])
def test_at_a_grant_of_zero_only_the_way_to_the_broker_is_open(tmp_path, network, broker):
    camera = network[1](0)
    file = camera_file(tmp_path, "cam", broker=[f"{HUB}:1884", broker])
    for _ in range(2):  # the second run finds the qdisc of the first
        camera.run("", *COMMAND, "agent", file, "--release")
    camera.run("ip neighbour flush all")
    (payload := tmp_path / "payload").write_bytes(bytes(2_000_000))
    host = HUB if broker == HUB else HUB6
    camera.run(f"mosquitto_pub -h {host} -q 1 -t large -f {payload}")
    blocked = camera.attempt(f"iperf3 -c {host} -p {camera.port} -t 1 --connect-timeout 1000")
    assert "timed out" in blocked.stderr


def test_at_a_grant_of_zero_a_device_keeps_its_wifi_its_groups_and_its_vpn(tmp_path, network):
    hub, camera = network[0], network[1](0)
    camera.run("", *COMMAND, "agent", camera_file(tmp_path, "cam"), "--release")

    def bytes_heard():
        return int(hub.run("cat /sys/class/net/port0/statistics/rx_bytes"))

    def passes(frame):
        before = bytes_heard()
        camera.run("", sys.executable, "-c", SEND_FRAME, frame)
        return bytes_heard() - before >= 1500

    udp, tag = IP.format(protocol="011") + "1000", "81000014"
    assert not passes(udp + "1389")
    assert not passes(tag + udp + "1389")
    open_ways = {
        "EAPOL": "888e",
        "IGMP": IP.format(protocol="002"),
        "MLD": "86dd6000000001be0001" + "00" * 32 + "3a00",
        "tagged DHCP": tag + udp + "0043",
        "WireGuard": udp + "ca6c",
    }
    assert [name for name, frame in open_ways.items() if not passes(frame)] == []


def test_a_brokers_answers_are_not_shaped_on_its_own_machine(tmp_path, network):
    hub, camera = network[0], network[1](0)
    actuators = {"uplink": {"interface": "switch"}}
    file = write_toml(tmp_path / "hub.toml", name="hub", broker="localhost", actuators=actuators)
    hub.run("", *COMMAND, "agent", file, "--release")
    hub.run("mosquitto_pub -r -t word -m heard")
    assert camera.run(f"mosquitto_sub -h {HUB} -t word -C 1 -W 20") == "heard\n"


def test_an_idle_camera_lends_its_share_and_gets_it_back(tmp_path, network, control, start):
    cameras = idle, *busy = [network[1](number) for number in range(3)]
    keys = {"min": {"uplink": "200 kbps"}, "usage": {"uplink": {}}}
    for number, camera in enumerate(cameras):
        start("agent", camera_file(tmp_path, f"cam-{number}", **keys), prefix=camera.prefix)

    def is_full(senders):
        measured = throughputs_mbps(senders)
        print(f"{len(senders)} sending: {[round(mbps, 2) for mbps in measured]}")
        assert sum(measured) <= CAPACITY_MBPS
        return sum(measured) >= 0.9 * CAPACITY_MBPS

    eventually(lambda: all(camera.limit_mbps() for camera in cameras))
    eventually(lambda: is_full(busy), 90)
    assert idle.limit_mbps() < 1
    with ThreadPoolExecutor() as pool:
        woke_at = time.monotonic()
        pool.submit(throughputs_mbps, cameras)
        eventually(lambda: idle.limit_mbps() >= 0.9 * CAPACITY_MBPS / 3)
        print(f"it had its share after {time.monotonic() - woke_at:.1f} s")


def test_a_qdisc_that_another_made_is_replaced_only_when_told(tmp_path, network):
    camera = network[1](0)
    camera.run("tc qdisc add dev eth0 root tbf rate 1mbit burst 5k latency 50ms")
    refused = camera.attempt("", *COMMAND, "agent", camera_file(tmp_path, "cam"), "--release")
    assert refused.returncode == 1 and "set replace = true" in refused.stderr
    assert "tbf" in camera.run("tc qdisc show dev eth0")
    file = camera_file(tmp_path, "cam", replace=True, min={"uplink": "3 Mbps"})
    camera.run("", *COMMAND, "agent", file, "--release")
    assert camera.limit_mbps() == 3
