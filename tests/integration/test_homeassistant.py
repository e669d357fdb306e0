"""The messages that Home Assistant would get. `make test-homeassistant` runs the real one."""

import json
import re

from capbit.homeassistant.topics import HomeTopics
from tests.support.live import wait_for_grants, write_agent, write_site
from tests.support.waiting import eventually

TOPICS = HomeTopics("home")
LIMIT = 'limits.radio = { capacity = "10 Mbps", agents = ["café door"] }\n'


class Home:
    def __init__(self, tap):
        self.tap = tap

    def last(self, topic):
        return next(reversed(self.tap.on(topic)), None)

    def entities(self, device_id):
        """By name, with the state that the template would give."""
        config, state = self.last(TOPICS.config(device_id)), self.last(TOPICS.state(device_id))
        if not (config and state):
            return {}
        found = {}
        for each in json.loads(config)["components"].values():
            key = re.fullmatch(
                r"{{ value_json\['(\w+)'] }}", each.get("value_template", ""), re.ASCII
            )
            found[each["name"]] = each | {"state": key and json.loads(state).get(key[1])}
        return found

    def state(self, device_id, name):
        return self.entities(device_id).get(name, {}).get("state")


def test_a_site_appears_can_be_changed_and_goes_unavailable(tmp_path, broker, tap, start):
    site, home = write_site(tmp_path, broker.url), Home(tap)
    site.write_text(site.read_text() + LIMIT, encoding="utf-8")
    control = start("control", site)
    door = start("agent", write_agent(tmp_path, broker.url, "café door"))
    start("agent", write_agent(tmp_path, broker.url, "yard"))
    bridge = start("homeassistant", site, "--allow-changes")
    door_id, yard_id = TOPICS.agent_id("café door"), TOPICS.agent_id("yard")
    assert re.fullmatch(r"[\w-]+", door_id, re.ASCII)
    eventually(lambda: home.state(yard_id, "link grant") == 50, describe=bridge.log)
    eventually(lambda: home.state(door_id, "link held by") == "radio")
    entities = home.entities(TOPICS.site_id)
    assert entities["link.radio capacity"]["unit_of_measurement"] == "Mbit/s"
    assert home.last(TOPICS.availability) == b"online"

    tap.publish(entities["link set capacity"]["command_topic"], "12")
    tap.publish(home.entities(yard_id)["Weight"]["command_topic"], "3")
    wait_for_grants(broker.url, **{"café door": 3, "yard": 9})

    configs = len(tap.on(TOPICS.config(yard_id)))
    tap.publish(TOPICS.birth, "online")
    eventually(lambda: len(tap.on(TOPICS.config(yard_id))) > configs)

    bridge.kill()
    eventually(lambda: home.last(TOPICS.availability) == b"offline")
    door.stop()
    start("homeassistant", site)
    eventually(lambda: home.last(TOPICS.config(door_id)) == b"")
    assert "link set capacity" not in home.entities(TOPICS.site_id)
    assert home.last(TOPICS.availability) == b"online"
    control.kill()
    eventually(lambda: home.last(TOPICS.availability) == b"offline")
