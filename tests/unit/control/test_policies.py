"""How fast and how close each policy gets, and what users can ask of it."""

import math

import numpy as np
import pytest

from benchmarks import cases
from benchmarks.cases import follow_grants
from capbit import ConfigError, simulate
from capbit.scenario.load import load_scenario
from capbit.simulation.lockstep import Lockstep
from tests.support.scenarios import weighted


def grants(table, rounds=100, resource="link"):
    result = simulate({"policy": "price", **table}, rounds=rounds)
    return [agent["grant"][resource] for agent in result["agents"].values()]


@pytest.mark.parametrize(("policy", "scale", "bound"), [("aimd", 100, 0.04), ("daimd", 0.01, 0.01)])
def test_self_tuning_needs_no_constants(policy, scale, bound):
    result = simulate(cases.cameras(20, scale, policy=policy), rounds=12_000)
    assert max(r["average_error"] for r in result["resources"].values()) <= bound


def test_a_window_lets_daimd_follow_a_change():
    def error(**keys):
        table = weighted(1, 1, 1, policy="daimd", **keys)
        table["agents"] = [{"name": f"a{i}", "cost": "link^4"} for i in range(3)]
        table["events"] = [{"round": 5000, "agent": "a0", "cost": "8*link^4"}]
        return simulate(table, rounds=8000)["resources"]["link"]["average_error"]

    assert error(window=500) < 0.02 < error()


def test_chargers_that_arrive_one_by_one_fill_the_fuse_and_stay_put():
    table = weighted(1, 1, 1, capacity="35 A", policy="price")
    for agent in table["agents"]:
        agent["step"] = {"link": "1 A"}
    table["events"] = [{"round": 60 * i, "agent": f"a{i}", "join": True} for i in (1, 2)]
    history, _ = follow_grants(table, 200, start=150)
    assert (history[:, :, 0] == [12, 12, 11]).all()


@pytest.mark.parametrize("objective", ["cost", "utility"])
def test_weights_give_weighted_max_min_fair_shares(objective):
    table = weighted(1, 2, 4, 1, objective=objective)
    table["agents"][2]["max"] = {"link": 20}
    table["agents"][3]["min"] = {"link": 35}
    assert grants(table) == pytest.approx([15, 30, 20, 35], rel=1e-4)


@pytest.mark.parametrize("policy", ["aimd", "daimd", "price"])
def test_a_ladder_is_only_ever_stood_on(policy):
    table = weighted(1, 1, capacity=10, policy=policy)
    table["agents"][0]["step"] = {"link": [0.5, 2, 4.5, 8]}
    history, _ = follow_grants(table, 400)
    assert {4.5} <= set(history[:, 0, 0]) <= {0, 0.5, 2, 4.5, 8}


@pytest.mark.parametrize("policy", ["aimd", "daimd", "price"])
def test_an_agent_with_no_use_for_more_stops_asking(policy):
    table = weighted(1, 1, objective="utility", policy=policy)
    table["agents"] = [
        {"name": "a", "utility": "20*link - link^2"},
        {"name": "b", "max": {"link": 30}},
    ]
    assert grants(table, 400) == pytest.approx([10, 30], abs=0.6)


@pytest.mark.parametrize("policy", ["aimd", "price"])
def test_a_resource_that_an_agent_does_not_use_never_holds_it_back(policy):
    table = {
        "policy": policy,
        "resources": {"link": {"capacity": 10}, "disk": {"capacity": 10}},
        "agents": [
            {"name": "a", "cost": "link^2"},
            {"name": "b", "uses": ["disk"], "min": {"disk": 8}},
        ],
        "events": [{"round": 5, "capacity": {"disk": 1}}],  # over capacity for good
    }
    assert simulate(table, rounds=300)["agents"]["a"]["grant"] == {"link": 10, "disk": 0}


def test_a_python_function_stands_in_for_a_formula():
    table = weighted(1, 1)
    table["agents"] = [
        {"name": "a", "cost": lambda link: link**2},
        {"name": "b", "cost": "3*link^2"},
    ]
    assert grants(table) == pytest.approx([75, 25], rel=1e-3)


@pytest.mark.parametrize("policy", ["aimd", "price"])
@pytest.mark.parametrize("failure", [lambda: 1 / 0, lambda: math.nan])
def test_a_cost_that_starts_to_fail_falls_to_min_and_disturbs_nobody(policy, failure):
    broken = []
    table = weighted(1, 1, 1, policy=policy)
    table["agents"][0] = {
        "name": "a0",
        "cost": lambda link: failure() if broken else link**2 / 2,
        "min": {"link": 10},
    }
    simulation = Lockstep(load_scenario(table))
    for _ in range(200):
        simulation.step()
    broken.append(True)
    agents = simulation.run(900).status.agents
    assert (agents[0].state, agents[0].grant) == ("cost failing", (10,))
    assert np.sum([agent.grant for agent in agents[1:]]) > 70


@pytest.mark.parametrize(
    ("agent", "keys", "message"),
    [
        ({"cost": "3*link"}, {}, "linear"),
        ({"min": {"link": 70}}, {}, "min"),
        ({"min": {"link": 5}, "max": {"link": 4}}, {}, "below the min"),
        ({"cost": "link^2"}, {"objective": "utility"}, "objective"),
        ({"cost": lambda link: math.nan}, {}, "(?i)nan|not a number"),
    ],
)
def test_what_cannot_work_is_refused_with_its_cause(agent, keys, message):
    table = weighted(1, **keys)
    table["agents"] = [{"name": name, **agent} for name in "ab"]
    with pytest.raises(ConfigError, match=message):
        simulate(table, rounds=10)


@pytest.mark.parametrize("curve", [{"cost": "(x + y)^2"}, {"utility": "sqrt(x*y)"}])
def test_price_refuses_a_curve_that_is_linear_along_a_mix(curve):
    table = {
        "objective": next(iter(curve)),
        "resources": {"x": {"capacity": 5}, "y": {"capacity": 9}},
        "agents": [{"name": "a", **curve}],
    }
    with pytest.raises(ConfigError, match="linear along a mix"):
        simulate(table, policy="price")
    assert simulate(table, rounds=300)["agents"]["a"]["grant"] == {"x": 5, "y": 9}


def test_a_newcomer_whose_min_does_not_fit_is_refused_and_disturbs_nobody():
    table = weighted(1, 1, policy="price")
    table["agents"][0]["min"] = {"link": 60}
    table["events"] = [{"round": 50, "agent": "late", "join": True, "min": {"link": 50}}]
    result = simulate(table, rounds=100)
    assert [a["grant"]["link"] for a in result["agents"].values()] == pytest.approx(
        [60, 40, 0], abs=0.01
    )
    assert result["agents"]["late"]["state"] == "not admitted"
    assert "does not fit" in result["warnings"][0]
