"""The control unit and agents as processes, on a real Mosquitto."""

import json
import signal
import subprocess
import sys
from pathlib import Path

import pytest
import typer.main

import capbit as library
from capbit.cli import app
from capbit.demo.local_broker import free_port
from tests.support.cli import capbit
from tests.support.live import status, wait_for_grants, write_agent, write_site
from tests.support.mosquitto import Mosquitto
from tests.support.waiting import eventually

STANDALONE = Path(__file__).parents[2] / "examples" / "standalone_agent.py"


@pytest.fixture
def site(tmp_path, broker, start):
    """Agents a and b with weights 1 and 2, settled."""
    processes = {
        "control": start("control", write_site(tmp_path, broker.url)),
        "a": start("agent", write_agent(tmp_path, broker.url, "a", 'min = { link = "5 Mbps" }')),
        "b": start("agent", write_agent(tmp_path, broker.url, "b", "weight = 2")),
    }
    wait_for_grants(broker.url, a=20, b=40)
    return processes


def test_start_order_does_not_matter_and_agents_come_and_go(tmp_path, start):
    broker = Mosquitto(tmp_path)
    first = start("agent", write_agent(tmp_path, broker.url, "a"))
    control = start("control", write_site(tmp_path, broker.url))
    for service in (first, control):
        service.wait_for("cannot reach the broker")
    with broker:
        wait_for_grants(broker.url, a=60)
        start("agent", write_agent(tmp_path, broker.url, "b"), env={"CAPBIT_MQTT_VERSION": "5"})
        wait_for_grants(broker.url, a=30, b=30)
        assert first.stop() == 0
        wait_for_grants(broker.url, b=60)
        assert status(broker.url).members == 1
    assert first.log().count("cannot reach") == 1
    with broker:
        wait_for_grants(broker.url, b=60)
        assert control.stop() == 0


def test_status_watch_and_set(site, tmp_path, broker, start):
    file = tmp_path / "site.toml"
    assert "40 Mbps" in capbit("status", file).stdout
    watch = start("watch", file)
    watch.wait_for("2 of 2 agents counted")
    assert capbit("set", "link=30Mbps", "-c", file).returncode == 0
    watch.wait_for("the capacity of link was set to 30 Mbps")
    wait_for_grants(broker.url, a=10, b=20)
    assert capbit("set", "--agent", "a", "--weight", 4, "-c", file).returncode == 0
    wait_for_grants(broker.url, a=20, b=10)
    assert capbit("set", "--agent", "a", "--cap", "link=6Mbps", "-c", file).returncode == 0
    wait_for_grants(broker.url, a=6, b=24)
    for wrong, cause in (
        ("lnik=5", 'did you mean "link"'),
        ("link=5GB", "5 GB"),
        ("link", "RESOURCE=AMOUNT"),
    ):
        refused = capbit("set", wrong, "-c", file)
        assert (refused.returncode, cause in refused.stderr) == (2, True), refused.stderr
    state = json.loads(capbit("status", "--json", "--site", "home", "--broker", broker.url).stdout)
    assert state["resources"]["link"]["capacity"] == 30


def test_sighup_reloads_a_cost_and_keeps_it_if_the_file_is_wrong(site, tmp_path, broker):
    write_agent(tmp_path, broker.url, "b", 'cost = "link^2"')
    site["b"].process.send_signal(signal.SIGHUP)
    wait_for_grants(broker.url, a=40, b=20)
    write_agent(tmp_path, broker.url, "b", 'cost = "sqrt(link)"')
    site["b"].process.send_signal(signal.SIGHUP)
    site["b"].wait_for("not reloaded")
    wait_for_grants(broker.url, a=40, b=20)


def test_the_roster_and_a_live_capacity_survive_kill_9(site, tmp_path, broker, tap, start):
    tap.publish("capbit/home/set", '{"capacity": {"link": "30 Mbps"}}')
    wait_for_grants(broker.url, a=10, b=20)
    written = (tmp_path / "site.roster.json").stat().st_mtime_ns
    site["control"].kill()
    site["a"].kill()
    start("control", tmp_path / "site.toml")
    wait_for_grants(broker.url, b=25)  # a's min is still reserved
    assert (tmp_path / "site.roster.json").stat().st_mtime_ns == written


def test_a_second_control_unit_or_agent_says_so_and_changes_nothing(site, tmp_path, broker, start):
    for file in (tmp_path / "site.toml", write_site(tmp_path / "elsewhere", broker.url)):
        second = capbit("control", file)
        assert (second.returncode, "another control unit" in second.stderr) == (1, True)
    site["control"].wait_for("a second control unit")
    start("agent", tmp_path / "a.toml", env={"CAPBIT_WEIGHT": "9"}).wait_for(
        "another running agent"
    )
    wait_for_grants(broker.url, a=20, b=40)


def test_bad_messages_are_counted_and_dropped_and_rounds_go_on(site, tmp_path, broker, tap, start):
    report = json.loads(eventually(lambda: tap.on("report/b"))[-1])
    old_signal = eventually(lambda: tap.on("signal"))[0]
    changes = ({}, {"x": [-1]}, {"x": [float("nan")]}, {"v": 2}, {"e": 1}, {"pad": "x" * 10**5})
    junk = [
        b"",
        b"\xff\x00",
        b"[]",
        b"[" * 5000,
        old_signal,
        *(json.dumps(report | c) for c in changes),
    ]
    topics = (
        "report/b",
        "request/b",
        "signal",
        "terms",
        "reply/b",
        "change/b",
        "set",
        "query",
        "claim",
    )
    for payload in junk * 10:
        for topic in topics:
            tap.publish(f"capbit/home/{topic}", payload)
    rounds = status(broker.url).rounds
    eventually(lambda: status(broker.url).rounds > rounds + 3)
    wait_for_grants(broker.url, a=20, b=40)
    assert {"malformed", "oversized", "wrong version", "stale"} <= status(broker.url).dropped.keys()
    assert all(len(service.log().splitlines()) < 40 for service in site.values())

    site["control"].kill()
    tap.publish("capbit/home/set", '{"capacity": {"link": 1}}', retain=True)
    start("control", tmp_path / "site.toml")
    wait_for_grants(broker.url, a=20, b=40)
    assert status(broker.url).dropped["retained"] == 1


def test_an_agent_written_from_the_protocol_page_takes_part(site, broker, tmp_path):
    source = STANDALONE.read_text()
    assert len(source.splitlines()) < 80
    assert "import capbit" not in source and "from capbit" not in source
    command = [sys.executable, STANDALONE, "127.0.0.1", str(broker.port), "home", "c", "3"]
    with (tmp_path / "grants").open("w") as grants, subprocess.Popen(command, stdout=grants) as own:
        try:
            wait_for_grants(broker.url, a=10, b=20, c=30)
        finally:
            own.kill()
    assert json.loads((tmp_path / "grants").read_text().splitlines()[-1]) == pytest.approx(
        [30], abs=0.5
    )


def test_a_program_can_embed_both_ends(broker):
    connection = {"site": "home", "broker": broker.url}
    resources = {"link": {"capacity": "60 Mbps"}}
    with (
        library.ControlUnit(
            **connection, policy="price", round=0.01, lease=3, resources=resources
        ) as unit,
        library.Agent(**connection, name="a", cost=lambda link: link**2) as a,
        library.Agent(**connection, name="b", cost="2*link^2") as b,
    ):
        eventually(lambda: a.grant == pytest.approx({"link": 40}, abs=0.1))
        unit.set_capacity("link", "30 Mbps")
        b.change(max={"link": 4})
        with pytest.raises(library.ConfigError, match="not convex"):
            a.change(cost="sqrt(link)")
        eventually(lambda: (round(a.grant["link"]), round(b.grant["link"])) == (26, 4))
        assert unit.status()["resources"]["link"]["capacity"] == 30
    assert a.grant == {}


def test_an_agents_process_loads_no_heavy_package(tmp_path, broker, start):
    agent = start(
        "agent", write_agent(tmp_path, broker.url, "a"), env={"PYTHONPROFILEIMPORTTIME": "1"}
    )
    start("control", write_site(tmp_path, broker.url))
    agent.wait_for("admitted")
    loaded = {line.rpartition("|")[2].strip().split(".")[0] for line in agent.log().splitlines()}
    assert "paho" in loaded
    assert not loaded & {"numpy", "scipy", "docker", "starlette", "rich", "capbit_control"}


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ('cost = "lnik^2"', "did you mean"),
        ('cost = "sqrt(link)"', "not convex"),
        ('min = { link = "5 GB" }', "min.link"),
        ("wieght = 2", 'did you mean "weight"'),
        ('utility = "log(link)"', "objective"),
    ],
)
def test_a_wrong_agent_file_gets_one_message_and_status_2(keys, cause, tmp_path, broker):
    with library.ControlUnit(write_site(tmp_path, broker.url)):
        done = capbit("agent", write_agent(tmp_path, broker.url, "a", keys))
    assert (done.returncode, len(done.stderr.splitlines())) == (2, 1), done.stderr
    assert cause.lower() in done.stderr.lower()


@pytest.mark.parametrize("command", ["control", "agent", "simulate", "demo", "check", "fleet"])
def test_a_missing_file_gets_one_message_and_status_2(command, tmp_path):
    done = capbit(command, tmp_path / "absent.toml")
    assert (done.returncode, len(done.stderr.splitlines())) == (2, 1)
    assert "absent.toml" in done.stderr


def test_no_broker_and_no_control_unit_are_told_apart(broker):
    for url, cause in (
        (f"mqtt://127.0.0.1:{free_port()}", "cannot reach"),
        (broker.url, "no control unit"),
    ):
        done = capbit("status", "--broker", url)
        assert (done.returncode, len(done.stderr.splitlines())) == (1, 1)
        assert cause in done.stderr


@pytest.mark.parametrize("command", ["control", "agent", "status"])
def test_a_wrong_password_ends_the_command_without_showing_it(command, tmp_path):
    passwords = tmp_path / "passwords"
    subprocess.run(["mosquitto_passwd", "-c", "-b", passwords, "me", "right"], check=True)
    with Mosquitto(tmp_path, f"password_file {passwords}") as broker:
        url = broker.url.replace("//", "//me:hunter2@")
        file = write_agent(tmp_path, url, "a") if command == "agent" else write_site(tmp_path, url)
        done = capbit(command, file)
    assert done.returncode == 1
    assert done.stderr.count("check the username and password") == 1
    assert "hunter2" not in done.stderr


def test_the_agents_command_explains_itself_and_refuses_wrong_arguments():
    assert "SIGHUP" in capbit("agent", "--help").stdout
    for wrong in (["--brok", "x"], ["--broker"], ["a.toml", "b.toml"]):
        assert capbit("agent", *wrong).returncode == 2


def test_every_commands_help_shows_an_example():
    for name, command in typer.main.get_command(app).commands.items():
        assert f"capbit {name}" in command.help.partition("Example")[2]
