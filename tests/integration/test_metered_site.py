import contextlib
import json
import math
import time
from itertools import pairwise

import pytest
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


class House:
    """Cars that follow their chargers late, and a meter that reads seldom and late."""

    def __init__(self, tap, cars, follows_in, period, lag):
        self.tap, self.names = tap, [f"car-{number}" for number in range(cars)]
        self.follows_in, self.period, self.lag = follows_in, period, lag
        #: Each as (time, amps).
        self.settings, self.loads = [], []
        self.read_at = -math.inf

    def live(self, own_amps):
        """Call it often. Returns what the cars draw."""
        now = time.monotonic()
        told = [float([0, *self.tap.on(f"{name}/set")][-1]) for name in self.names]
        self.settings.append((now, sum(told)))
        drawn = last_before(self.settings, now - self.follows_in)
        self.loads.append((now, own_amps + drawn))
        if now >= self.read_at + self.period:
            self.read_at = now
            self.tap.publish("mains", str(last_before(self.loads, now - self.lag, own_amps)))
        return drawn


def last_before(record, moment, default=0):
    return next((amps for at, amps in reversed(record) if at <= moment), default)


@pytest.mark.parametrize(
    ("fuse", "cars", "follows_in", "period", "lag", "own", "drawn"),
    [
        (25, 1, 4, 1, 0, (3, 15), (16, 10)),
        (35, 3, 3, 5, 0, (2, 14), (33, 21)),
        (35, 3, 0, 1, 1.5, (2, 14), (33, 21)),
    ],
)
def test_a_step_of_the_house_is_over_the_fuse_once(
    tmp_path, broker, tap, fuse, cars, follows_in, period, lag, own, drawn
):
    house = House(tap, cars, follows_in, period, lag)
    resources = {"current": {"capacity": fuse, "meter": {"topic": "mains", "fallback": 0}}}
    bounds = {"off_below": {"current": 6}, "max": {"current": 16}, "step": {"current": 1}}

    def has_stayed(stage, seconds):
        if house.live(own[stage]) != drawn[stage]:
            return False
        since = time.monotonic() - seconds
        return all(x == own[stage] + drawn[stage] for at, x in house.loads if at > since)

    with contextlib.ExitStack() as stack:
        stack.enter_context(control_unit(tmp_path, broker.url, resources, round="100 ms"))
        for name in house.names:
            actuators = {"current": {"topic": f"{name}/set", "settle": 5}}
            stack.enter_context(Agent(broker=broker.url, name=name, actuators=actuators, **bounds))
        eventually(lambda: has_stayed(0, 8), 60)
        eventually(lambda: has_stayed(1, 12), 60)
    over = [(at, x > fuse) for at, x in house.loads]
    edges = [at for (_, was), (at, now) in pairwise(over) if was != now]
    assert len(edges) == 2
    print(f"over for {edges[1] - edges[0]:.1f} s, of {period + lag + follows_in + 1} s allowed")
