"""Scenarios that several tests share."""

from random import Random


def weighted(*weights, capacity=100, **keys):
    agents = [{"name": f"a{i}", "weight": weight} for i, weight in enumerate(weights)]
    return {"resources": {"link": {"capacity": capacity}}, "agents": agents, **keys}


def chaos(seed, rounds):
    """A small random site, with every fault at once until `rounds`."""
    rng = Random(seed)
    agents = [
        {
            "name": f"a{i}",
            "cost": f"{rng.uniform(1, 4):.2f}*link^2 + {rng.uniform(1, 4):.2f}*disk^2",
            "min": {"link": rng.choice((0, 0, 4, 8))},
            "max": {"disk": rng.choice((4, 10))},
        }
        for i in range(rng.randint(3, 6))
    ]
    events = [
        {"round": rng.randrange(rounds), "agent": "a0", "cost": "0.1*link^2 + 9*disk^2"},
        {"round": rng.randrange(rounds), "agent": "a1", "leave": True},
        {"round": rng.randrange(rounds), "agent": "new", "join": True, "min": {"link": 10}},
        {"round": rng.randrange(rounds), "capacity": {"disk": rng.choice((3, 14))}},
    ]
    faults = {
        "loss": rng.choice((0, 0.05, 0.2, 0.4)),
        "duplicates": rng.choice((0, 0.2)),
        "delay": rng.choice((0, 0.3, 3)),
        "drift": rng.choice((0, 0.05)),
        "partitions": 0.05,
        "pauses": 0.03,
        "crashes": 0.05,
        "actuator_delay": rng.choice((0, 0, 0.3, 1.5)),
        "until": rounds,
    }
    return {
        "policy": ("aimd", "daimd", "price")[seed % 3],
        "seed": seed,
        "lease": 2,
        "round": 0.1,
        "resources": {"link": {"capacity": 60, "alpha": 2}, "disk": {"capacity": 10, "alpha": 0.3}},
        "agents": agents,
        "events": events,
        "faults": faults,
    }
