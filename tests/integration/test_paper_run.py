"""The paper's whole experiment, as a user runs it."""

import json

import pytest

from tests.support.cli import capbit


def test_the_cameras_reach_the_papers_figures():
    result = json.loads(capbit("simulate", "--rounds=30000", "--seed=1", "--json").stdout)
    for name, events in {"memory": 11_427, "storage": 11_988, "bandwidth": 8_355}.items():
        resource = result["resources"][name]
        assert resource["capacity_events"] == pytest.approx(events, rel=0.13)
        assert resource["average_error"] <= 0.07
        assert 0.85 * resource["capacity"] < resource["mean_granted"]
        assert resource["peak_granted"] <= resource["capacity"]
    assert 0.85 < result["cost_ratio"] < 1
