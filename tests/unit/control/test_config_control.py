import pytest

from capbit_common.errors import ConfigError
from capbit_common.readings import Feed, Reader
from capbit_control.config import load_control
from capbit_control.site import Meter, Resource

METER = {"topic": "meter", "fallback": 0}


def site(resource=(), **top):
    return {"resources": {"uplink": {"capacity": "20 Mbps", **dict(resource)}}, **top}


def test_amounts_come_out_in_the_resource_unit():
    settings = {"unit": "10 Mbps", "alpha": "225 kbps", "beta": 0.75, "cap": 1}
    config = load_control(site(settings, caps={"cam": {"uplink": "5 Mbps"}}, round="50 ms"))
    assert config.site.resources == (Resource("uplink", 2, "10 Mbps", 0.0225, 0.75, cap=1),)
    assert config.site.caps == {"cam": {"uplink": 0.5}}
    assert (config.site.name, config.site.round_s, config.state) == ("city", 0.05, None)


def test_a_scenario_file_serves_and_the_roster_lies_beside_it(tmp_path):
    (path := tmp_path / "shop.toml").write_text('agents = "x.csv"\n[resources.a]\ncapacity = 5')
    config = load_control(path, environ={"CAPBIT_POLICY": "price", "CAPBIT_WEIGHT": "no"})
    assert (config.site.policy, config.state) == ("price", tmp_path / "shop.roster.json")


def test_a_short_lease_shortens_the_default_round():
    assert load_control(site(lease="200 ms")).site.round_s == 0.05


@pytest.mark.parametrize(
    ("capacity", "unit", "counter", "scale"),
    [
        ("9 kW", "W", False, 0.001),
        ("9 A", "0.1 A", False, 0.1),
        ("9 Mbps", "B", True, 8e-6),
        ("9 kW", "kWh", True, 3600),
        ("9 cores", "ms", True, 0.001),
        ("9 frames/s", "frames", True, 1),
    ],
)
def test_a_meter_is_scaled_to_its_resource(capacity, unit, counter, scale):
    meter = {**METER, "path": "ENERGY.Power", "unit": unit, "counter": counter}
    (resource,) = load_control(site({"capacity": capacity, "meter": meter})).site.resources
    assert resource.meter == Meter(Feed("meter", ("ENERGY", "Power"), unit, counter))
    assert Reader(resource.meter.feed, resource.unit).scale == pytest.approx(scale)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({}, "resources: nothing to share"),
        ({"resources": {"a": 5}}, "resources.a: 5 is not a table"),
        ({"resources": {"log": {"capacity": 1}}}, "function"),
        ({"resources": {"up-link": {"capacity": 1}}}, "formulas cannot use"),
        (site(round=3), "quarter of the lease"),
        (site(lease=0), "lease: "),
        (site(window=1.5), "whole number"),
        (site(policy="prize"), 'did you mean "price"'),
        (site(meter_only=True), "uplink.meter: under meter_only"),
        (site(caps={"cam": {"uplnk": 1}}), 'caps.cam.uplnk: .*"uplink"'),
        (site({"capacity": 0}), "above 0"),
        (site({"unit": "GB"}), "capacity: .*cannot be converted"),
        (site({"alpha": 21}), "more than the whole capacity"),
        (site({"beta": 1}), "below 1"),
        (site({"threshold": 0}), "threshold: "),
        (site({"meter": {"topic": "a"}}), "fallback: missing"),
        (site({"meter": {**METER, "fallback": 21}}), "at most 20 Mbps"),
        (site({"meter": {**METER, "topic": "a/#"}}), "not one topic"),
        (site({"meter": {**METER, "counter": True}}), "unit: missing"),
        (site({"meter": {**METER, "counter": True, "unit": "Mbps"}}), "unit of the count"),
    ],
)
def test_each_mistake_gets_one_message(table, message):
    with pytest.raises(ConfigError, match=message) as caught:
        load_control(table)
    assert len(caught.value.problems) == 1


def test_all_of_a_file_s_problems_come_at_once(tmp_path):
    path = tmp_path / "site.toml"
    path.write_text('polcy = "price"\n[resources.a]\ncapacity = "5 mb"\nbeta = 2')
    with pytest.raises(ConfigError) as caught:
        load_control(path, environ={})
    assert [problem.split(": ")[:2] for problem in caught.value.problems] == [
        [str(path), key] for key in ("polcy", "resources.a.capacity", "resources.a.beta")
    ]
