"""Cars that plug in, taper and leave at random, on chargers that report their usage.

    python -m benchmarks.cars

The house is steady, one meter sees it and the cars, and the network loses and delays messages.
"""

import logging
from dataclasses import dataclass
from random import Random
from typing import Any

from benchmarks.rig import show
from capbit.scenario.load import load_scenario
from capbit.simulation.on_site import OnSite

MOST_A = 16
#: Longer than it takes chargers and the meter to start.
_FIRST_CAR_S = 30


@dataclass(frozen=True)
class Outcome:
    seconds_over: float
    #: Of the most that the cars could have taken under the fuse.
    delivered: float


def visits(rng: Random, span_s: float) -> list[tuple[float, float]]:
    """When what one charger's cars can take changes, and to how many amps."""
    changes, time = [], _FIRST_CAR_S + rng.uniform(0, 900)
    while time < span_s:
        full = rng.choice((10, MOST_A))
        changes.append((time, float(full)))
        time += rng.uniform(900, 2700)
        for part in (0.8, 0.6, 0.4, 0.2, 0)[rng.choice((0, 0, 4)) :]:
            changes.append((time, part * full))
            time += rng.uniform(60, 180)
        time += rng.uniform(0, 2700)
    return [change for change in changes if change[0] < span_s]


def play(seed: int, span_s: float = 7200) -> Outcome:
    rng = Random(seed)
    names = [f"bay-{number}" for number in range(rng.randint(2, 4))]
    fuse, house = rng.choice((25, 32, 40)), rng.randint(1, 12)
    charger: dict[str, Any] = {
        "off_below": {"current": 6},
        "max": {"current": MOST_A},
        "step": {"current": 1},
        "actuators": {"current": {"settle": 5}},
        "usage": {"current": {}},
        "takes": {"current": 0},
    }
    changes = sorted((time, name, amps) for name in names for time, amps in visits(rng, span_s))
    table = {
        "policy": "price",
        "round": 0.5,
        "seed": seed,
        "resources": {"current": {"capacity": fuse, "meter": {"topic": "mains", "fallback": 0}}},
        "world": {
            "current": {"load": house, "period": rng.uniform(0.5, 5), "lag": rng.uniform(0, 1.5)}
        },
        "agents": [{"name": name, "follows_in": rng.uniform(0, 5), **charger} for name in names],
        "events": [{"time": t, "agent": name, "takes": {"current": x}} for t, name, x in changes],
        "faults": {"loss": rng.choice((0, 0.05)), "delay": rng.choice((0, 0.3))},
    }
    simulation = OnSite(load_scenario(table), judge_meters=True)
    record = simulation.run(until_s=span_s).fuses[0]
    wanted, possible = dict.fromkeys(names, 0.0), 0.0
    for (time, name, amps), until in zip(changes, [*(each[0] for each in changes[1:]), span_s]):
        wanted[name] = amps
        possible += min(sum(wanted.values()), fuse - house) * (until - time)
    return Outcome(record.seconds_over, record.free_used * (fuse - house) * span_s / possible)


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    outcomes = [play(seed) for seed in range(12)]
    over_s = sum(each.seconds_over for each in outcomes)
    show("12 sites for two hours each: over the fuse", f"{over_s:.1f} s", "never", over_s == 0)
    parts = sorted(each.delivered for each in outcomes)
    figure = f"{parts[0]:.1%} to {parts[-1]:.1%}; mean {sum(parts) / len(parts):.1%}"
    show("  delivered, of what the cars could take", figure, ">= 90%", parts[0] >= 0.9)
