"""A site in the real Home Assistant, whose core runs in a container on loopback."""

import contextlib
import json
import subprocess
from pathlib import Path

import pytest

from tests.support.docker_stack import BUILD_TIMEOUT_S, engine
from tests.support.live import write_agent, write_site
from tests.support.waiting import eventually

FOLDER = Path(__file__).with_name("homeassistant")
IMAGE = "capbit-test-home"


class HomeAssistant:
    def __init__(self, port, log):
        self.log = log
        command = ["docker", "run", "--rm", "-i", "--network", "host", IMAGE, "python", "-c"]
        with log.open("w") as output:
            self.process = subprocess.Popen(
                [*command, (FOLDER / "core.py").read_text(), str(port)],
                stdin=subprocess.PIPE,
                stdout=output,
                stderr=output,
                text=True,
            )

    def states(self):
        lines = [x for x in self.log.read_text().splitlines() if x[:1] + x[-1:] == "{}"]
        return json.loads(lines[-1]) if lines else {}

    def shows(self, name, state, unit=None):
        eventually(
            lambda: self.states().get(name, [])[:2] == [state, unit],
            60,
            describe=lambda: self.log.read_text()[-4000:],
        )

    def set(self, name, value):
        call = {"entity_id": self.states()[name][2], "value": value}
        print(json.dumps(call), file=self.process.stdin, flush=True)

    def close(self):
        self.process.stdin.close()
        self.process.wait(60)


@pytest.mark.timeout(BUILD_TIMEOUT_S + 400)
def test_home_assistant_shows_the_site_and_changes_it(tmp_path, broker, start):
    engine()
    subprocess.run(["docker", "build", "-q", "--network", "host", "-t", IMAGE, FOLDER], check=True)
    site = write_site(tmp_path, broker.url)
    site.write_text(site.read_text() + 'limits.radio = { capacity = "10 Mbps", agents = ["door"] }')
    control = start("control", site)
    door = start("agent", write_agent(tmp_path, broker.url, "door"))
    start("agent", write_agent(tmp_path, broker.url, "yard"))
    start("homeassistant", site, "--allow-changes")
    with contextlib.closing(HomeAssistant(broker.port, tmp_path / "home.log")) as home:
        home.shows("capbit home link capacity", "60.0", "Mbit/s")
        home.shows("capbit home link.radio granted", "10.0", "Mbit/s")
        home.shows("capbit home Problem", "off")
        home.shows("yard link grant", "50.0", "Mbit/s")
        home.shows("door link held by", "radio")
        home.set("capbit home link set capacity", 12)
        home.shows("door link grant", "6.0", "Mbit/s")
        home.set("yard Weight", 3)
        home.shows("yard link grant", "9.0", "Mbit/s")
        door.stop()
        eventually(lambda: "door State" not in home.states())
        control.kill()
        home.shows("yard link grant", "unavailable", "Mbit/s")
