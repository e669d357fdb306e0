"""The paper, claim by claim."""

from random import Random

import numpy as np
import pytest

from capbit import simulate
from capbit.scenario.load import load_scenario
from capbit.simulation.lockstep import Lockstep

CAPACITY, ALPHA, BETA, GAMMA = np.array([6.0, 4.0]), (0.05, 0.03), (0.7, 0.85), (0.05, 0.02)
COEFFICIENTS = [(3, 5), (4, 2), (2, 7)]


def site(policy, **keys):
    resources = {
        name: {
            "capacity": CAPACITY[j],
            "alpha": ALPHA[j],
            "beta": BETA[j],
            "normalization": GAMMA[j],
        }
        for j, name in enumerate("xy")
    }
    agents = [
        {"name": f"a{i}", "cost": f"{a}*x^2 + {b}*y^2 + x*y + 0.1*x^4"}
        for i, (a, b) in enumerate(COEFFICIENTS)
    ]
    return {"policy": policy, "seed": 5, "resources": resources, "agents": agents, **keys}


def algorithms_1_and_2(rounds, *, expected_value):
    """The paper's pseudocode on arrays, with the gradients written out."""
    coins = [Random(f"5/a{i}") for i in range(len(COEFFICIENTS))]
    x, mean, bits, events = np.zeros((3, 2)), np.zeros((3, 2)), np.zeros(2, bool), np.zeros(2, int)
    for k in range(rounds):
        next_bits = x.sum(axis=0) > CAPACITY + 1e-9
        for i, (a, b) in enumerate(COEFFICIENTS):
            u, v = mean[i]
            gradient = (2 * a * u + v + 0.4 * u**3, 2 * b * v + u)
            for j in range(2):
                if not bits[j]:
                    x[i, j] += ALPHA[j]
                    continue
                chance = GAMMA[j] * gradient[j] / mean[i, j]
                if expected_value:
                    x[i, j] *= 1 - chance * (1 - BETA[j])
                elif coins[i].random() < chance:
                    x[i, j] *= BETA[j]
        mean = (k + 1) / (k + 2) * mean + x / (k + 2)
        bits = next_bits
        events += bits
    return mean, events


@pytest.mark.parametrize("policy", ["aimd", "daimd"])
def test_demands_follow_the_pseudocode_with_its_lag(policy):
    result = simulate(site(policy), rounds=800)
    mean, events = algorithms_1_and_2(800, expected_value=policy == "daimd")
    averages = [list(agent["average"].values()) for agent in result["agents"].values()]
    assert np.array(averages) == pytest.approx(mean, abs=1e-7)
    assert [r["capacity_events"] for r in result["resources"].values()] == events.tolist()


def test_demand_overshoots_and_grants_do_not():
    simulation, demands = Lockstep(load_scenario(site("aimd"))), []
    run = simulation.run(300, lambda _, unit, _script: demands.append(unit.history.last.demand[0]))
    assert max(demands) > 6 >= run.status.resources[0].peak_granted > 5.8


def test_a_threshold_sets_the_bit_below_capacity():
    table = site("price")
    table["resources"]["x"]["threshold"] = 0.5
    resources = simulate(table, rounds=80)["resources"]
    assert resources["x"]["granted"] == pytest.approx(3, rel=1e-3)
    assert resources["y"]["granted"] == pytest.approx(4, rel=1e-3)


def test_clipping_that_persists_is_counted_and_warned_of(caplog):
    table = site("aimd")
    table["resources"]["x"]["normalization"] = 10
    simulation = Lockstep(load_scenario(table))
    simulation.run(4000)
    assert simulation.agents["a0"].policy.clips > 250
    assert "back-off probability for x keeps being clipped" in caplog.text
