"""Compares a demo's result with the simulator's."""

import json

import pytest

from tests.support.cli import capbit


def result_of(*arguments):
    done = capbit(*arguments, "--seed", 4, "--json")
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


def assert_same_course(demo, simulation):
    assert demo["rounds"] == simulation["rounds"]
    for name, resource in simulation["resources"].items():
        assert demo["resources"][name]["capacity_events"] == resource["capacity_events"] > 0
        for key in ("peak_granted", "mean_granted"):
            assert demo["resources"][name][key] == pytest.approx(resource[key], rel=1e-9)
    assert demo["agents"].keys() == simulation["agents"].keys()
    for name, agent in simulation["agents"].items():
        for key in ("average", "grant"):
            assert demo["agents"][name][key] == pytest.approx(agent[key], rel=1e-9)
