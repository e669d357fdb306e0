"""The allocation problems on which the policies and their peers are compared."""

import random
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property

import numpy as np

from capbit.optimum import best_shares
from capbit.optimum.smooth import Array, relative_error
from capbit.scenario.load import load_scenario
from capbit.scenario.model import Scenario
from capbit_agent.costs import Preference, camera_formula, parse_formula


class Problem:
    """Every agent uses every resource. No α, β or Γ is given, so `aimd` and `daimd` tune them."""

    def __init__(self, name: str, capacities: Mapping[str, float], costs: Sequence[str]) -> None:
        self.name, self.costs = name, costs
        self.resources = tuple(capacities)
        self.capacities: Array = np.array(list(capacities.values()), dtype=float)

    def scenario(self, policy: str, **keys: str) -> Scenario:
        sizes = self.capacities.tolist()
        table = {
            "site": "benchmark",
            "policy": policy,
            "resources": {name: {"capacity": c} for name, c in zip(self.resources, sizes)},
            "agents": [{"name": f"a-{n:03}", "cost": cost} for n, cost in enumerate(self.costs)],
        }
        return load_scenario(table | keys, environ={})

    @cached_property
    def best(self) -> Array:
        scenario = self.scenario("price")
        return best_shares(scenario.site, scenario.agents, self.capacities.tolist())[1]

    @cached_property
    def agents(self) -> list[Preference]:
        return self.preferences()

    def error(self, shares: Array) -> float:
        """The paper's relative error, for the worst resource."""
        return float(relative_error(shares, self.best).max())

    def preferences(self, penalty: float = 0.0) -> list[Preference]:
        """Each agent's cost, plus penalty·|x|²/2."""
        names, high = self.resources, self.capacities.tolist()
        extra = "".join(f" + {penalty / 2!r}*{name}^2" for name in names if penalty)
        used, low = tuple(range(len(names))), [0.0] * len(names)
        return [
            Preference(parse_formula(cost + extra), "cost", names, used, low, high)
            for cost in self.costs
        ]


def problems() -> Iterator[Problem]:
    city = {"memory": 32, "storage": 20, "bandwidth": 25}
    cameras = [camera_formula(0, f"cam-{n:02}") for n in range(1, 61)]
    yield Problem("cameras", city, cameras)
    for scale in (0.01, 100):
        yield Problem(f"cameras × {scale}", city, [f"{scale}*({cost})" for cost in cameras])

    draw = random.Random(0)
    pairs = [(draw.uniform(1, 3), draw.uniform(1, 3)) for _ in range(20)]
    coupled = [f"{a * a!r}*x^2 + {b * b!r}*y^2 + {1.8 * a * b!r}*x*y" for a, b in pairs]
    yield Problem("coupled", {"x": 30, "y": 20}, coupled)
    flat = [f"{draw.uniform(40, 40.1):.4f}*x + 0.01*x^2" for _ in range(20)]
    yield Problem("nearly flat", {"x": 100}, flat)
    yield weights([draw.randint(1, 10) for _ in range(20)])


def weights(values: Sequence[int]) -> Problem:
    return Problem("weights", {"x": 250}, [f"x^2/{2 * weight}" for weight in values])
