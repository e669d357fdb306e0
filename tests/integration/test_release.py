"""What was written against a release, or stored by one, keeps working."""

import json
import subprocess
import sys

import pytest

import capbit as today
from capbit.demo.local_broker import free_port
from tests.support.cli import capbit
from tests.support.live import wait_for_grants, write_agent, write_site
from tests.support.mosquitto import MOSQUITTO, is_listening
from tests.support.release import Release
from tests.support.waiting import eventually


@pytest.fixture(scope="module")
def release(tmp_path_factory):
    return Release(tmp_path_factory.mktemp("release"))


@pytest.mark.parametrize("control", ["released", "today's"])
def test_released_and_todays_agents_share_a_site(tmp_path, broker, start, release, control):
    site = write_site(tmp_path, broker.url)
    start("control", site, env=release.env if control == "released" else None)
    start("agent", write_agent(tmp_path, broker.url, "old", "weight = 1"), env=release.env)
    start("agent", write_agent(tmp_path, broker.url, "new", "weight = 2"))
    wait_for_grants(broker.url, old=20, new=40)
    assert capbit("set", "link=30", "-c", site, env=release.env).returncode == 0
    wait_for_grants(broker.url, old=10, new=20)
    state = json.loads(capbit("status", site, "--json", env=release.env).stdout)
    assert state["agents"].keys() == {"old", "new"}


def test_a_released_agent_is_told_to_upgrade_on_a_site_with_limits(
    tmp_path, broker, start, release
):
    site = write_site(tmp_path, broker.url)
    site.write_text(site.read_text() + 'limits.radio = { capacity = "5 Mbps", agents = ["old"] }\n')
    start("control", site)
    start("agent", write_agent(tmp_path, broker.url, "old"), env=release.env).wait_for("upgrade")


def test_the_paper_gives_the_same_averages_and_the_public_names_are_the_same(release):
    old, new = (
        json.loads(capbit("simulate", "--rounds", 300, "--seed", 3, "--json", env=env).stdout)
        for env in (release.env, None)
    )
    assert [a["average"] for a in new["agents"].values()] == [
        a["average"] for a in old["agents"].values()
    ]
    code = "import capbit; print(*capbit.__all__)"
    names = subprocess.check_output([sys.executable, "-c", code], env=release.env, text=True)
    assert names.split() == list(today.__all__)


def test_a_released_site_bundle_roster_and_recording_open(tmp_path, start, release):
    port, folder = free_port(), tmp_path / "site"
    site, operator, recording = folder / "site.toml", folder / "operator.toml", tmp_path / "r.jsonl"

    def run(*arguments, env=None):
        result = capbit(*arguments, env=env, cwd=tmp_path)
        assert result.returncode == 0, result.stderr
        return result.stdout

    def state():
        result = capbit("status", operator, "--json")
        return json.loads(result.stdout) if result.returncode == 0 else {"agents": {}}

    run("init", folder, "--host", "localhost", "--port", port, env=release.env)
    run("enroll", "door", "--dir", folder, env=release.env)
    subprocess.run(["tar", "-xf", "door.tar"], cwd=tmp_path, check=True)
    with subprocess.Popen(
        [MOSQUITTO, "-c", folder / "mosquitto.conf"], stderr=subprocess.DEVNULL
    ) as broker:
        try:
            eventually(lambda: is_listening(port))
            control = start("control", site, env=release.env)
            start("agent", tmp_path / "door" / "agent.toml")
            eventually(lambda: "door" in state()["agents"])
            watch = start("watch", operator, "--record", recording, env=release.env)
            run("set", "uplink=7Mbps", "-c", operator, env=release.env)
            eventually(lambda: recording.exists() and '"round"}' in recording.read_text())
            watch.stop()
            control.stop()

            start("control", site)
            run("enroll", "spare", "--standby", "--dir", folder)
            subprocess.run(["tar", "-xf", "spare.tar"], cwd=tmp_path, check=True)
            lines = (tmp_path / "spare" / "standby.env").read_text().split()
            variables = dict(line.split("=") for line in lines)
            start("control", tmp_path / "spare" / "site.toml", "--standby", env=variables)
            eventually(lambda: [*state().get("standbys", {}).values()] == [{"ready": True}])
            eventually(lambda: state()["agents"]["door"]["grant"]["uplink"] == pytest.approx(7))
        finally:
            broker.kill()
    run("report", recording, "--out", tmp_path / "report")
    assert "damaged" not in (tmp_path / "report" / "index.html").read_text()
