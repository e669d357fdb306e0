"""The search on the totals, and the trials that keep its guesses from the devices."""

from random import Random

import numpy as np
import pytest

from benchmarks import cases
from benchmarks.cases import errors, follow_grants, rounds_to_stay_within
from benchmarks.problems import problems
from capbit.scenario.load import load_scenario
from capbit.simulation.lockstep import Lockstep
from tests.support.bench import Bench
from tests.support.scenarios import weighted


def rounds_to_a_percent(table, rounds, start=0):
    history, best = follow_grants({**table, "policy": "price"}, rounds, start)
    assert errors(history, best)[-1] < 1e-3
    return rounds_to_stay_within(errors(history, best))


@pytest.mark.parametrize(("count", "scale"), [(6, 0.01), (6, 1e6), (20, 1e3), (60, 1), (300, 0.01)])
def test_cameras_are_within_a_percent_in_10_rounds(count, scale):
    assert rounds_to_a_percent(cases.cameras(count, scale), 20) <= 10


@pytest.mark.parametrize(("problem", "admm"), [*zip(problems(), (17, 10, 21, 22, 18, 10))])
def test_no_problem_takes_more_rounds_than_adaptive_admm(problem, admm):
    table = {
        "resources": {n: {"capacity": c} for n, c in zip(problem.resources, problem.capacities)},
        "agents": [{"name": f"a{n}", "cost": cost} for n, cost in enumerate(problem.costs)],
    }
    assert rounds_to_a_percent(table, 25) <= admm


@pytest.mark.parametrize(
    ("table", "most"),
    [
        *((cases.coupled(6, 0.9, seed), 25) for seed in range(3)),
        *((cases.complements(6, seed), 25) for seed in range(2)),
        *((cases.many_coupled(6, 6, rho, seed), 25) for rho in (0.9, -0.9) for seed in range(2)),
        (cases.many_coupled(6, 20, -0.9), 25),
        (cases.many_coupled(16, 6, 0.9), 60),
        (cases.nearly_flat(20), 18),
    ],
)
def test_coupled_and_nearly_flat_costs_are_no_obstacle(table, most):
    assert rounds_to_a_percent(table, most + 10) <= most


@pytest.mark.parametrize("table", [pytest.param(t, id=kind) for kind, t in cases.changes(12, 80)])
def test_a_change_is_followed_in_6_rounds(table):
    assert rounds_to_a_percent(table, 15, start=80) <= 6


def test_a_search_that_closes_in_from_both_sides_is_not_taken_for_a_swing():
    table = dict(cases.changes(60, 18))["capacity halves"]
    assert rounds_to_a_percent(table, 10, start=18) <= 6


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("wiring", [cases.tree, cases.three_phases])
def test_limits_are_filled_by_round_15_and_8_rounds_after_a_change(wiring, seed):
    table = wiring(10 + 6 * seed, seed)
    assert rounds_to_a_percent(table, 20) <= 15
    assert rounds_to_a_percent(cases.disturbed(table, seed, at=20), 14, start=20) <= 8


@pytest.mark.parametrize(
    ("table", "least"),
    [
        (cases.restless_link(10, 400), 0.96),
        (cases.churn(3, 200), 0.88),
        (cases.churn(10, 200), 0.95),
    ],
)
def test_a_site_that_never_sits_still_uses_most_of_its_capacity(table, least):
    assert cases.share_used(table, table["events"][-1]["round"]) >= least


def capped(tops, capacity, *events):
    table = weighted(*[1] * len(tops), capacity=capacity, policy="price", events=list(events))
    for agent, top in zip(table["agents"], tops):
        agent["max"] = {"link": top}
    return table


@pytest.mark.parametrize(
    ("table", "right"),
    [
        (capped([20, 20], 20, {"round": 40, "agent": "new", "join": True}), [20 / 3] * 2),
        (capped([20, 20], 20, {"round": 40, "agent": "a0", "weight": 0.25}), [4, 16]),
        (capped([2, 20], 20, {"round": 40, "capacity": {"link": 10}}), [2, 8]),
        (capped([20] * 3, 20, {"round": 40, "agent": "a2", "leave": True}), [10, 10]),
        (
            capped(
                [0.3] * 3,
                10,
                {"round": 20, "agent": "a0", "max": {"link": 6}},
                {"round": 40, "agent": "a1", "max": {"link": 6}},
            ),
            [4.85, 4.85],
        ),
        (
            capped(
                [40] * 4,
                100,
                {"round": 24, "capacity": {"link": 200}},
                {"round": 40, "capacity": {"link": 100}},
            ),
            [25, 25],
        ),
    ],
)
def test_a_change_sets_a_device_at_most_twice_and_never_below_both_its_shares(table, right):
    simulation, seen = Lockstep(load_scenario(table)), []
    for _ in range(70):
        simulation.step()
        seen.append([simulation.agents[name].grant[0] for name in ("a0", "a1")])
    course = np.array(seen[38:])
    assert course[45 - 38] == pytest.approx(right, rel=0.01)
    assert course[-1] == pytest.approx(right, rel=1e-5)
    assert (course >= 0.95 * np.minimum(course[0], course[-1])).all()
    assert ((np.abs(np.diff(course, axis=0)) > 1e-5).sum(axis=0) <= 2).all()


def test_the_first_grant_is_the_share_and_a_round_share_comes_out_round():
    history, _ = follow_grants(weighted(1, 1, capacity=20, policy="price"), 20)
    assert all(x == 0 or x > 9.9999 for x in history.ravel())
    assert history[-1].tolist() == [[10], [10]]


def test_released_agents_whose_demands_jump_settle_on_the_side_that_fits():
    table = weighted(1, 1, 1, capacity=20, policy="price")
    for agent in table["agents"]:
        agent["step"] = {"link": [0.5, 2, 8]}
    bench = Bench(table, absent=["a0", "a1", "a2"])
    for name in bench.profiles:
        bench.start(name, knows=())
    bench.rounds(80)
    assert (bench.grants(), bench.status().phase) == ([2, 2, 2], "resting")


def anything(seed):
    """Curves of any scale, with bounds, spare capacity, coupling, limits and a change."""
    rng = Random(seed)
    names, is_cost = ["x", "y", "z"][: rng.randint(1, 3)], rng.random() < 0.7
    scale, coupling = 10 ** rng.uniform(-3, 5), rng.choice((0, 0, 0.5, 0.8))

    def curve():
        if not is_cost:
            terms = [rng.choice((f"log({x} + 1)", f"sqrt({x})")) for x in names]
            terms += [f"log({' + '.join(names)} + 1)"] * bool(coupling)
        else:
            terms = [rng.choice((f"{x}^2", f"({x}^2 + 5*{x})", f"({x}^2 + {x}^4)")) for x in names]
            terms += [f"{4 * coupling}*({' + '.join(names)})^2"] * bool(coupling)
        return " + ".join(f"{scale * rng.uniform(1, 3):.6g}*{term}" for term in terms)

    key, count = "cost" if is_cost else "utility", rng.randint(1, 8)
    agents = [
        {
            "name": f"a{n}",
            key: curve(),
            "min": {"x": rng.choice((0, 0, 0.5))},
            "max": {x: rng.uniform(1, 6) for x in names if rng.random() < 0.6},
        }
        for n in range(count)
    ]
    resources = {x: {"capacity": rng.uniform(8, 25)} for x in names}
    if rng.random() < 0.3:
        resources["x"]["limits"] = {"inner": {"capacity": 3, "agents": ["a[0-2]"]}}
    event = rng.choice(
        (
            {"capacity": {rng.choice(names): rng.uniform(5, 60)}},
            {"agent": "a0", key: curve()},
            {"agent": "a0", "max": dict.fromkeys(names, "none")},
            {"agent": "new", "join": True, key: curve()},
        )
    )
    return {
        "policy": "price",
        "objective": key,
        "resources": resources,
        "agents": agents,
        "events": [{"round": 60, **event}],
    }


@pytest.mark.parametrize("seed", range(25))
def test_any_site_comes_to_rest_at_its_optimum(seed):
    history, best = follow_grants(anything(seed), 15, start=120)
    assert errors(history, best).max() < 1e-3
    assert (history == history[0]).all()


def unlike(seed):
    """Weights a thousandfold apart beside costs, on limits that cross, and a leap in capacity."""
    rng = Random(seed)
    names = [f"a{n}" for n in range(rng.randint(2, 8))]

    def preference():
        cost = f"{10 ** rng.uniform(-1, 1):.3f}*x^{rng.choice((2, 3, 4))}"
        return rng.choice(({"weight": rng.choice((0.1, 1, 5, 100))}, {"cost": cost}))

    limits = {
        f"l{n}": {"capacity": rng.uniform(5, 40), "agents": rng.sample(names, len(names) // 2)}
        for n in range(rng.choice((0, 2, 3)))
    }
    capacity = rng.uniform(10, 60)
    return {
        "policy": "price",
        "resources": {"x": {"capacity": capacity, "limits": limits}},
        "agents": [{"name": name, **preference()} for name in names],
        "events": [{"round": 20, "capacity": {"x": capacity * rng.choice((0.3, 3))}}],
    }


@pytest.mark.parametrize("seed", [17, 29, 32, 54, 64, 70, 77, 93, 102, 117])
def test_unlike_agents_do_not_make_the_price_creep_or_circle(seed):
    table = unlike(seed)
    assert rounds_to_a_percent({**table, "events": []}, 20) <= 10
    assert rounds_to_a_percent(table, 20, start=20) <= 8


@pytest.mark.parametrize("seed", range(30))
def test_the_search_never_rests_a_hair_over_where_a_released_agent_would_starve(seed):
    rng = Random(seed)
    table = weighted(*(rng.randint(1, 4) for _ in range(3)), capacity=60, policy="price")
    bench = Bench(table, absent=["a2"])
    bench.rounds(20)
    bench.start("a2", knows=()).on_connect(bench.now)
    bench.rounds(40)
    assert bench.signals[-1].bits == "0"
    assert sum(bench.grants()) == pytest.approx(60)


@pytest.mark.parametrize(
    ("change", "shares"),
    [
        ({"cost": "link^2"}, [40, 20]),
        ({"weight": 9}, [6, 54]),
        ({"weight": 1.9}, [60 / 2.9, 60 * 1.9 / 2.9]),
        ({"max": {"link": 3}}, [57, 3]),
    ],
)
@pytest.mark.parametrize("after", range(1, 9))
def test_a_change_in_any_round_of_a_search_does_not_mislead_it(change, shares, after):
    bench = Bench(weighted(1, 2, capacity=60, policy="price"))
    bench.rounds(after)
    bench.change("a1", **change)
    bench.rounds(15)
    assert bench.grants() == pytest.approx(shares, rel=0.01)
