from functools import partial
from itertools import islice

import numpy as np
import pytest

from benchmarks import peers
from benchmarks.policies import policy_rounds
from benchmarks.problems import Problem, weights
from benchmarks.race import Round, Tally, race

PROBLEM = weights([1, 4])


def test_the_goal_counts_only_once_it_is_kept():
    scales = (0.5, 1.0, 1.2, 1.005, 0.995)
    rounds = [Round(PROBLEM.best * s, np.array([250 * s]), np.array([250]), 3, 10) for s in scales]
    assert race(rounds, PROBLEM, 5).tally == Tally(4, 12, 40, demand_over=2, use_over=0)
    assert not race(rounds, PROBLEM, 3).reached


@pytest.mark.parametrize(
    "peer", [peers.dual_ascent, peers.admm, partial(peers.admm, adaptive=True)]
)
def test_the_peers_reach_an_optimum_that_is_coupled_and_at_a_bound(peer):
    problem = Problem("", {"x": 3, "y": 2}, ["x^2 + y^2 + x*y", "2*x^2 + y^2 + 30*y"])
    assert problem.best[1, 1] == 0
    assert race(peer(problem, 1.0), problem, 500).last_error < 0.001


def test_a_peer_is_given_the_step_that_suits_it():
    # Demand is 2.5 times the price for an average agent, so a step of 0.4 is exact.
    assert peers.best_step(peers.dual_ascent, PROBLEM, 100) == pytest.approx(0.4, rel=0.02)


def test_a_policy_is_charged_a_report_for_each_agent_and_one_signal():
    last = list(islice(policy_rounds(PROBLEM, "price"), 60))[-1]
    assert last.messages == 3
    assert 100 < last.payload_bytes < 200
    assert last.shares.ravel() == pytest.approx([50, 200], rel=0.01)
