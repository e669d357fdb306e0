"""Scenarios that several tests share."""


def weighted(*weights, capacity=100, **keys):
    agents = [{"name": f"a{i}", "weight": weight} for i, weight in enumerate(weights)]
    return {"resources": {"link": {"capacity": capacity}}, "agents": agents, **keys}
