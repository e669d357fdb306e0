"""What an agent hears from other gear, and what it does when that goes wrong."""

import contextlib

from pytest import approx

from capbit import Agent
from capbit_common.config import load_connection
from capbit_common.link import Link
from capbit_common.loop import Loop
from tests.support.cli import capbit
from tests.support.live import wait_for_grants, write_agent, write_site
from tests.support.live_site import control_unit
from tests.support.secure_site import SecureSite
from tests.support.waiting import eventually

UPLINK = {"uplink": {"capacity": "10 Mbps"}}


def test_a_camera_lends_what_its_usage_topic_says_it_leaves(tmp_path, broker, tap):
    usage = {"uplink": {"topic": "camera/stats", "path": "kbps", "unit": "kbps"}}
    with (
        control_unit(tmp_path, broker.url, UPLINK),
        Agent(broker=broker.url, name="camera", weight=4, usage=usage) as camera,
        Agent(broker=broker.url, name="backup") as backup,
    ):

        def backup_while_the_camera_wants(mbps):
            sent = min(mbps, camera.grant.get("uplink", 0))
            tap.publish("camera/stats", f'{{"kbps": {1000 * sent}}}')
            return backup.grant.get("uplink", 0)

        eventually(lambda: backup_while_the_camera_wants(0.3) > 9)
        eventually(lambda: backup_while_the_camera_wants(10) == approx(2, rel=0.01))
    assert not [report for report in tap.on("/report/camera") if b'"u"' in report]


def test_a_heater_is_switched_by_words(tmp_path, broker, tap):
    keys = {
        "step": {"power": ["3 kW"]},
        "actuators": {"power": {"topic": "plug", "unit": "kW", "words": ["OFF", "ON"]}},
    }
    with (
        control_unit(tmp_path, broker.url, {"power": {"capacity": "4 kW"}}) as unit,
        Agent(broker=broker.url, name="heater", **keys),
    ):
        eventually(lambda: tap.on("plug")[-1:] == [b"ON"])
        unit.set_capacity("power", "2 kW")
        eventually(lambda: tap.on("plug")[-1] == b"OFF")
    assert set(tap.on("plug")) == {b"ON", b"OFF"}


def test_a_payload_that_cannot_be_read_shows_in_the_status_with_the_fix(tmp_path, broker, tap):
    usage = {"uplink": {"topic": "camera/stats", "stale": 1}}
    with (
        control_unit(tmp_path, broker.url, UPLINK) as unit,
        Agent(broker=broker.url, name="camera", usage=usage),
    ):

        def warnings():
            tap.publish("camera/stats", '{"rate": 3}')
            return " ".join(unit.status()["warnings"])

        eventually(lambda: 'path = "rate"' in warnings(), describe=warnings)


def test_a_change_that_an_agent_rejects_reaches_its_sender(tmp_path, broker, start):
    start("control", site := write_site(tmp_path, broker.url))
    start("agent", write_agent(tmp_path, broker.url, "door", 'min = { link = "2 Mbps" }'))
    wait_for_grants(broker.url, door=60)
    for change, reason in (("lnk=1", '"link"'), ("link=1Mbps", "min")):
        result = capbit("set", "--agent", "door", "--max", change, "-c", site)
        assert (result.returncode, reason in result.stderr) == (2, True), result.stderr


def test_a_trigger_that_the_acl_keeps_out_is_named_until_enroll_opens_it(tmp_path, start):
    with SecureSite(tmp_path / "site").start() as site:
        frigate = load_connection(site.enroll("frigate", "--write", "door/motion"), environ={})
        file = site.enroll("door")
        file.write_text(file.read_text() + '\n[[triggers]]\ntopic = "door/motion"\nweight = 8\n')
        start("control", site.file).wait_for("site city")
        door = start("agent", file)
        with contextlib.closing(Loop()) as loop:
            link = Link(loop, frigate.broker, ["door/motion"], lambda *_: None)

            def is_named():
                loop.run(30, until=lambda: link.ready)
                link.publish("door/motion", b"ON")
                return any("door/motion" in text for text in site.state()["warnings"])

            eventually(is_named, 60)
            assert "capbit enroll --read" in door.log()
            site.change("enroll", "door", "--topics-of", file)
            eventually(lambda: not is_named(), 60)
            link.close()
