"""Sites on which convergence is measured. The tests hold capbit to the same ones."""

from collections.abc import Callable, Iterator
from random import Random
from typing import Any

import numpy as np
from numpy.typing import NDArray

from capbit.optimum.smooth import relative_error
from capbit.scenario.load import load_scenario
from capbit.scenario.paper import paper_table
from capbit.simulation.lockstep import Lockstep
from capbit.simulation.result import best_shares
from capbit_agent.costs import camera_formula

Table = dict[str, Any]
Array = NDArray[np.float64]

RESOURCES = ("memory", "storage", "bandwidth")


def fleet(count: int, cost: Callable[[str], str], **keys: Any) -> Table:
    """The paper's resources with α, β and Γ left out, and a cost for each agent's name."""
    table = paper_table(count)
    for resource in table["resources"].values():
        for key in ("alpha", "beta", "normalization"):
            del resource[key]
    names = [f"cam-{number:02}" for number in range(1, count + 1)]
    return {**table, "agents": [{"name": name, "cost": cost(name)} for name in names], **keys}


def cameras(count: int = 60, scale: float = 1, seed: int = 0, **keys: Any) -> Table:
    return fleet(count, lambda name: f"{scale}*({camera_formula(seed, name)})", seed=seed, **keys)


def coupled(count: int, correlation: float, seed: int = 0, **keys: Any) -> Table:
    """Quadratic costs in which every pair of resources has this correlation."""
    rng = Random(seed)

    def cost(_name: str) -> str:
        terms = [(rng.uniform(10, 30) ** 0.5, resource) for resource in RESOURCES]
        return " + ".join(
            f"{a * b * (1 if x == y else 2 * correlation):.6f}*{x}*{y}"
            for i, (a, x) in enumerate(terms)
            for b, y in terms[i:]
        )

    return fleet(count, cost, **keys)


def complements(count: int, seed: int = 0) -> Table:
    """Two resources with a correlation of -0.9: the more of one, the cheaper the other."""
    rng = Random(seed)
    pairs = [(rng.uniform(10, 30), rng.uniform(10, 30)) for _ in range(count)]
    costs = [
        f"{a:.4f}*x^2 + {b:.4f}*y^2 - {1.8 * (a * b) ** 0.5:.4f}*x*y + 50*(x + y)" for a, b in pairs
    ]
    return {
        "resources": {"x": {"capacity": 1}, "y": {"capacity": 1}},
        "agents": [{"name": f"a{number}", "cost": cost} for number, cost in enumerate(costs)],
    }


def nearly_flat(count: int, seed: int = 0, **keys: Any) -> Table:
    rng = Random(seed)
    return fleet(
        count,
        lambda _name: " + ".join(
            f"40*{x} + {rng.uniform(0.01, 0.03):.4f}*{x}^2" for x in RESOURCES
        ),
        **keys,
    )


def changes(count: int, at: int) -> Iterator[tuple[str, Table]]:
    """Priced cameras with one kind of change each, at round `at`."""
    names = [agent["name"] for agent in cameras(count)["agents"]]
    some = names[: max(count // 6, 1)]
    idle = {"memory": 0.01, "storage": 0.01, "bandwidth": 0.01}
    kinds: dict[str, list[Table]] = {
        "a sixth change their costs": [
            {"agent": name, "cost": f"10*({camera_formula(9, name)})"} for name in some
        ],
        "one joins": [{"agent": "new", "join": True, "cost": "@camera"}],
        "a sixth leave": [{"agent": name, "leave": True} for name in some],
        "capacity halves": [{"capacity": {"memory": 16, "storage": 10, "bandwidth": 12.5}}],
        "all return from idling": [
            *({"round": 50, "agent": name, "max": idle} for name in names),
            *({"agent": name, "max": dict.fromkeys(idle, "none")} for name in names),
        ],
    }
    for kind, events in kinds.items():
        yield kind, cameras(count, policy="price", events=[{"round": at, **e} for e in events])


def motion(count: int, weight: float, at: int) -> Table:
    """Equal agents on one link, until the first one's weight goes up."""
    return {
        "policy": "price",
        "resources": {"link": {"capacity": 100}},
        "agents": [{"name": f"a{number}"} for number in range(count)],
        "events": [{"round": at, "agent": "a0", "weight": weight}],
    }


def follow_grants(table: Table, rounds: int, start: int = 0) -> tuple[Array, Array]:
    """The real grants after each signal from `start` on, and the optimum at the end."""
    simulation = Lockstep(load_scenario(table))
    grants = []
    for done in range(1, start + rounds + 1):
        simulation.step()
        if done > start:
            grants.append([simulation.agents[p.name].grant for p in simulation.script.cast])
    unit = simulation.unit
    return np.array(grants), best_shares(
        unit.site, simulation.script.cast, unit.capacities.nominal
    )[1]


def errors(grants: Array, best: Array) -> Array:
    """The paper's relative error for the worst resource, round by round."""
    return np.array([relative_error(grant, best).max() for grant in grants])


def rounds_to_stay_within(errors_by_round: Array, bound: float = 0.01) -> int:
    outside = np.flatnonzero(errors_by_round > bound)
    return int(outside[-1]) + 2 if len(outside) else 1
