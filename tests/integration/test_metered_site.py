import json

from pytest import approx

from capbit import Agent
from tests.support.live_site import control_unit
from tests.support.waiting import eventually


def power(**meter):
    return {"power": {"capacity": "10 kW", "meter": {"topic": "mains", "unit": "W", **meter}}}


def test_agents_get_what_the_house_leaves_and_the_fallback_without_readings(tmp_path, broker, tap):
    resources = power(path="ENERGY.Power", stale="1 s", fallback="2 kW")
    tap.publish("mains", '{"ENERGY": {"Power": 0}}', retain=True)
    with (
        control_unit(tmp_path, broker.url, resources) as unit,
        Agent(broker=broker.url, name="car") as car,
    ):

        def drawn(house_kw):
            car_kw = car.grant.get("power", 0)
            energy = {} if house_kw is None else {"Power": 1000 * (house_kw + car_kw)}
            tap.publish("mains", json.dumps({"ENERGY": energy}))
            return car_kw

        eventually(lambda: car.grant.get("power") == approx(2, rel=0.02))
        assert unit.status()["resources"]["power"]["peak_granted"] <= 2
        for house_kw, left_kw in ((1, 9), (6, 4), (None, 2)):
            eventually(lambda h=house_kw, x=left_kw: drawn(h) == approx(x, rel=0.02))
        assert any("no reading on mains" in text for text in unit.status()["warnings"])


def test_a_meter_only_site_shares_by_weight_without_one_report(tmp_path, broker, tap):
    drawn = {}

    def car(name, weight):
        def draw(grant):
            drawn[name] = grant["power"]

        return Agent(broker=broker.url, name=name, weight=weight, min={"power": 1}, on_grant=draw)

    with (
        control_unit(tmp_path, broker.url, power(), meter_only=True, lease="2 s", deadline=0.5),
        car("small", 1) as small,
        car("large", 3) as large,
    ):

        def read_meter():
            signals = len(tap.on("/signal"))
            kw = 2 + small.grant.get("power", 0) + large.grant.get("power", 0)
            tap.publish("mains", str(1000 * kw))
            return signals

        eventually(lambda: read_meter() and drawn == approx({"small": 2, "large": 6}, rel=0.03))
        eventually(lambda: drawn == {"small": 1, "large": 1})  # the meter has fallen silent
    assert len(tap.on("/signal")) <= len(tap.on("mains"))
    assert not [topic for topic, _ in tap.messages if "/report/" in topic]
    requests = {json.loads(text)["type"] for topic, text in tap.messages if "/request/" in topic}
    assert requests <= {"ask", "bye"}
