"""Late meters, slow cars and idle devices, judged by what flows through the fuse."""

from random import Random

import pytest
from pytest import approx

from benchmarks import cars
from capbit import simulate
from capbit.scenario.load import load_scenario
from capbit.simulation.on_site import OnSite
from capbit_common.errors import ConfigError


def charger(name, settle=5, follows_in=4, kind="min", **keys):
    return {
        "name": name,
        kind: {"current": 6},
        "max": {"current": 16},
        "step": {"current": 1},
        "actuators": {"current": {"settle": settle}},
        "follows_in": follows_in,
        **keys,
    }


def house(fuse, agents, events=(), meter=None, duration=150, **world):
    meter = {"topic": "m", "fallback": 0, **(meter or {})}
    return {
        "policy": "price",
        "round": 0.25,
        "duration": duration,
        "resources": {"current": {"capacity": fuse, "meter": meter}},
        "world": {"current": world},
        "agents": agents,
        "events": list(events),
    }


def outcome(table):
    result = simulate(table)
    grants = [agent["grant"]["current"] for agent in result["agents"].values()]
    return grants, result["resources"]["current"]["fuse"], result


def load_at(time, amps):
    return {"time": time, "load": {"current": amps}}


@pytest.mark.parametrize(
    ("fuse", "cars", "follows_in", "world", "step_to", "right"),
    [
        (25, 1, 4, {"load": 3}, 15, 10),
        (25, 1, 1, {"load": 3}, 15, 10),
        (35, 3, 3, {"load": 1, "period": 5}, 14, 7),
        (35, 3, 0, {"load": 1, "lag": 2}, 14, 7),
    ],
)
def test_a_step_of_the_house_is_cut_once_and_stays(fuse, cars, follows_in, world, step_to, right):
    agents = [charger(f"c{n}", follows_in=follows_in) for n in range(cars)]
    grants, record, _ = outcome(house(fuse, agents, [load_at(60, step_to)], **world))
    assert (grants, record["times_over"]) == ([right] * cars, 1)


def stepped_house(seed, policy="price", *, just_after_a_change=False):
    """Checks that the step is over the fuse once, and briefly. Returns the amps left unused."""
    rng = Random(seed)
    period, lag, settle = rng.uniform(0.5, 10), rng.uniform(0, 2), rng.uniform(0.5, 10)
    delays = [rng.uniform(0, settle) for _ in range(rng.randint(1, 4))]
    kind = rng.choice(["min", "off_below"])
    agents = [charger(f"c{n}", settle, x, kind) for n, x in enumerate(delays)]
    fuse, after = 12 * len(agents) + 8, rng.uniform(9, 8 + 5 * len(agents))
    events = [load_at(time := rng.uniform(60, 70), after)]
    if just_after_a_change:
        events.append({"time": time - rng.uniform(0, 2 * settle), "agent": "c0", "weight": 3})
    table = house(fuse, agents, events, duration=170, load=2, period=period, lag=lag)
    grants, record, _ = outcome({**table, "policy": policy})
    assert record["times_over"] == 1
    assert record["seconds_over"] <= period + lag + max(delays) + 1
    return fuse - after - sum(grants)


@pytest.mark.parametrize("seed", range(15))
def test_any_meter_and_any_car_are_over_once_and_no_longer_than_they_must_be(seed):
    assert 0 <= stepped_house(seed) < 1


@pytest.mark.parametrize("seed", [10, 16, 19, 25, 36])
def test_cars_that_are_still_following_a_change_do_not_hide_a_step(seed):
    assert 0 <= stepped_house(seed, just_after_a_change=True) < 1


@pytest.mark.parametrize(("policy", "seed"), [("aimd", 6), ("aimd", 10), ("daimd", 14)])
def test_grants_that_never_rest_do_not_hide_a_step(policy, seed):
    assert stepped_house(seed, policy) >= 0


@pytest.mark.parametrize("seed", range(10))
def test_joins_leaves_and_a_falling_load_never_take_the_fuse_over(seed):
    rng = Random(seed)
    agents = [charger(f"c{n}", 6, rng.uniform(0, 6), "off_below") for n in range(4)]
    events = [
        {"time": rng.uniform(20, 100), "agent": "c0", "join": True},
        {"time": rng.uniform(20, 100), "agent": "c1", "leave": True},
        {"time": rng.uniform(20, 100), "agent": "c2", "weight": 5},
        load_at(rng.uniform(20, 100), 3),
    ]
    world = {"load": 12, "period": rng.uniform(0.5, 10), "lag": rng.uniform(0, 2)}
    grants, record, _ = outcome(house(40, agents, events, duration=180, **world))
    assert (record["seconds_over"], sum(grants)) == (0, 37)


def test_chargers_that_start_at_their_min_are_not_taken_for_the_house():
    agents = [charger(f"c{n}", 0.5, 0) for n in range(3)]
    assert outcome(house(35, agents, duration=60, load=2, period=0.1))[0] == [11] * 3


def test_a_fourth_charger_takes_its_share_without_a_dip():
    table = house(60, [charger(f"c{n}", 10, 9, max={"current": 32}) for n in range(4)], load=0)
    table["events"] = [{"time": 60, "agent": "c3", "join": True}]
    simulation, seen = OnSite(load_scenario(table)), []
    simulation.run(until_s=59)
    hosts = simulation.world.agents[:3]
    simulation.run(observer=lambda *_: seen.extend(h.device.setting[0] for h in hosts), until_s=120)
    assert min(seen) == seen[-1] == 15


def test_a_noisy_meter_costs_little():
    agents = [charger(f"c{n}", 10, 9, max={"current": 32}) for n in range(4)]
    _, record, _ = outcome(house(60, agents, duration=500, load=5, noise=0.02))
    assert record["free_used"] >= 0.95


def test_mins_that_a_house_leaves_no_room_for_are_named_with_the_fix():
    *_, result = outcome(house(25, [charger("a"), charger("b")], [load_at(40, 22)], load=1))
    assert any("OVERLOAD" in text and "off_below" in text for text in result["warnings"])


@pytest.mark.parametrize(("fuse", "right"), [(25, 32), (0, 12)])
def test_a_signed_meter_adds_the_export(fuse, right):
    car = charger("car", kind="off_below", max={"current": 32})
    assert outcome(house(fuse, [car], meter={"signed": True}, load=-12))[0] == [right]


def with_usage(name, takes):
    return charger(name, kind="off_below", usage={"current": {}}, takes={"current": takes})


def test_a_charger_without_a_car_lends_its_share_and_hides_no_load():
    agents = [with_usage("busy", 16), with_usage("empty", 0)]
    assert outcome(house(25, agents, duration=100, load=1))[0][0] == 16
    plugs_in = {"time": 200, "agent": "empty", "takes": {"current": "all"}}
    table = house(25, agents, [load_at(100, 12), plugs_in], load=1)
    simulation = OnSite(load_scenario(table))
    simulation.run(until_s=120)
    over_s = simulation.world.fuses[0].seconds_over
    status = simulation.run(until_s=500).status
    assert simulation.world.fuses[0].seconds_over == over_s
    assert sorted(agent.grant[0] for agent in status.agents) == [6, 7]


def test_cars_that_come_and_go_get_what_they_can_take_and_never_take_the_fuse_over():
    day = cars.play(seed=2, span_s=2400)
    assert day.seconds_over == 0 and day.delivered >= 0.9


def test_an_idle_camera_lends_to_a_backup_and_has_its_share_within_3_s_of_waking():
    camera = {"name": "camera", "weight": 4, "usage": {"link": {}}, "takes": {"link": 0.3}}
    table = {
        "policy": "price",
        "resources": {"link": {"capacity": 10}},
        "agents": [camera, {"name": "backup"}],
        "events": [{"time": 60, "agent": "camera", "takes": {"link": "all"}}],
    }
    simulation = OnSite(load_scenario(table))
    assert simulation.run(until_s=59).status.agents[1].grant[0] > 9
    assert simulation.run(until_s=63).status.agents[0].grant[0] == approx(8, rel=0.1)


def test_a_device_that_hovers_at_its_headroom_is_set_at_most_once_in_10_s():
    rng = Random(0)
    events = [
        {"time": second, "agent": "camera", "takes": {"link": rng.choice((2, 2.2, 2.6))}}
        for second in range(1, 300, 3)
    ]
    agents = [{"name": "camera", "usage": {"link": {}}}, {"name": "backup"}]
    table = {"policy": "price", "resources": {"link": {"capacity": 10}}, "agents": agents}
    result = simulate({**table, "events": events, "duration": 300})
    assert result["agents"]["camera"]["changes"]["link"] <= 30


@pytest.mark.parametrize(
    "text",
    [
        "seconds,value\n0,3\n60,15\n",
        "\ufeffTime;Amps\r\n0;3,0\r\n60;15,0\r\n\r\n",
        "time\tload\n0\t3 A\n1 min\t15 A\n",
    ],
)
def test_the_other_load_can_come_from_a_csv_as_people_write_it(tmp_path, text):
    (file := tmp_path / "house.csv").write_bytes(text.encode())
    table = house("25 A", [charger("car")], load=str(file))
    assert outcome(table)[0] == [10]


def test_a_bad_row_of_that_csv_is_cited(tmp_path):
    (file := tmp_path / "house.csv").write_text("seconds,value\n0,3\n60,much\n")
    with pytest.raises(ConfigError, match="line 3"):
        simulate(house(25, [charger("car")], load=str(file)))
