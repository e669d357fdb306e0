"""Many agents in one process, and one site across several brokers."""

import contextlib
import shutil
import subprocess

import pytest

from capbit.demo.local_broker import free_port
from tests.support.cli import capbit
from tests.support.live import status, wait_for_grants, write_agent, write_site
from tests.support.mosquitto import Mosquitto, is_listening
from tests.support.waiting import eventually

NATS = shutil.which("nats-server") or shutil.which("/usr/sbin/nats-server")


def test_a_fleet_carries_more_connections_than_select_could(tmp_path, broker, start):
    site = write_site(tmp_path, broker.url)
    site.write_text(
        site.read_text().replace('"3 s"', '"20 s"') + '[[agents]]\nname = "a"\ncount = 1100'
    )
    start("control", site)
    fleet = start("fleet", site)
    eventually(lambda: (now := status(broker.url)) and now.counted == 1100, 120, fleet.log)
    assert fleet.stop() == 0
    eventually(lambda: status(broker.url).members == 0)


def test_one_wrong_agent_in_a_fleet_does_not_stop_the_others(tmp_path, broker, start):
    start("control", write_site(tmp_path, broker.url))
    keys = {"a": "weight = 2", "b": "", "c": 'cost = "disk^2"'}
    files = [write_agent(tmp_path, broker.url, name, text) for name, text in keys.items()]
    start("fleet", *files).wait_for("disk")
    wait_for_grants(broker.url, a=40, b=20)
    twice = capbit("fleet", files[0], files[0])
    assert (twice.returncode, "taken twice" in twice.stderr) == (2, True)


def test_a_site_spans_two_bridged_mosquittos(tmp_path, broker, start):
    bridge = (
        f"allow_anonymous true\nconnection hub\naddress 127.0.0.1:{broker.port}\n"
        "cleansession true\nrestart_timeout 1\ntopic capbit/home/# both 0"
    )
    start("control", write_site(tmp_path, broker.url))
    start("agent", write_agent(tmp_path, broker.url, "near"))
    with Mosquitto(tmp_path, bridge) as edge:
        start("agent", write_agent(tmp_path, edge.url, "far", "weight = 2"))
        wait_for_grants(broker.url, near=20, far=40)
    wait_for_grants(broker.url, near=60)
    with edge:
        wait_for_grants(broker.url, near=20, far=40)


@pytest.fixture
def cluster(tmp_path):
    """Three NATS servers that speak MQTT, by URL."""
    if NATS is None:
        pytest.skip("nats-server is not installed")
    ports = [(free_port(), free_port()) for _ in range(3)]
    routes = ", ".join(f"nats://127.0.0.1:{route}" for _, route in ports)
    with contextlib.ExitStack() as stack:
        nodes = {}
        for number, (mqtt, route) in enumerate(ports):
            conf = tmp_path / f"nats-{number}.conf"
            conf.write_text(
                f'server_name: n{number}\nlisten: "127.0.0.1:{free_port()}"\n'
                f'jetstream {{ store_dir: "{tmp_path / f"store-{number}"}" }}\n'
                f'cluster {{ name: c, listen: "127.0.0.1:{route}", routes: [{routes}] }}\n'
                f'mqtt {{ listen: "127.0.0.1:{mqtt}" }}\nlog_file: "{conf.with_suffix(".log")}"\n'
            )
            node = nodes[f"mqtt://127.0.0.1:{mqtt}"] = subprocess.Popen([NATS, "-c", conf])
            stack.callback(node.wait)
            stack.callback(node.kill)
        logs = [tmp_path / f"nats-{number}.log" for number in range(3)]
        eventually(lambda: all(is_listening(mqtt) for mqtt, _ in ports))
        eventually(lambda: any("metadata leader" in log.read_text() for log in logs), 60)
        yield nodes


def test_a_site_outlives_a_node_of_a_broker_cluster(tmp_path, cluster, start):
    urls = list(cluster)
    start("control", write_site(tmp_path, ",".join(urls)))
    for number, name in enumerate("abc"):
        own_first = ",".join(urls[number:] + urls[:number])
        start("agent", write_agent(tmp_path, own_first, name, f"weight = {number + 1}"))
    wait_for_grants(urls[1], a=10, b=20, c=30)
    cluster[urls[0]].kill()  # the control unit's node, and one agent's
    survivors = ",".join(urls)
    wait_for_grants(survivors, a=10, b=20, c=30)
    assert capbit("set", "link=30", "--site", "home", "--broker", survivors).returncode == 0
    wait_for_grants(survivors, a=5, b=10, c=15)
    assert status(survivors).resources[0].peak_granted <= 60
