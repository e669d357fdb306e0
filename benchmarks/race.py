"""One yardstick for every method: how long until it is within 1% of the optimum for good."""

from collections.abc import Iterable
from dataclasses import dataclass
from itertools import islice

from benchmarks.problems import Problem
from capbit.optimum.smooth import Array

GOAL = 0.01
#: A run ends early once it has been this close for this many rounds in a row.
_SETTLED_ERROR, _SETTLED_ROUNDS = 0.001, 100
#: The peers approach capacity from either side, so a hair over it is not held against them.
_OVER = 1.001


@dataclass(frozen=True)
class Round:
    #: As [agent, resource]: what the method promises to bring to the optimum.
    shares: Array
    #: Totals for each resource: what the agents ask for, and what they may use.
    demand: Array
    use: Array
    messages: int
    payload_bytes: int


@dataclass(frozen=True)
class Tally:
    rounds: int = 0
    messages: int = 0
    payload_bytes: int = 0
    demand_over: int = 0
    use_over: int = 0


@dataclass(frozen=True)
class Outcome:
    reached: bool
    #: Up to the round from which it stays within the goal, or else for the whole run.
    tally: Tally
    last_error: float


def race(rounds: Iterable[Round], problem: Problem, limit: int, reach_by: int = 0) -> Outcome:
    """With `reach_by`, gives up on a run that is outside the goal in that round or later."""
    tally, at_goal, error, settled = Tally(), None, 1.0, 0
    most = problem.capacities * _OVER
    for step in islice(rounds, limit):
        tally = Tally(
            tally.rounds + 1,
            tally.messages + step.messages,
            tally.payload_bytes + step.payload_bytes,
            tally.demand_over + bool((step.demand > most).any()),
            tally.use_over + bool((step.use > most).any()),
        )
        error = problem.error(step.shares)
        at_goal = (at_goal or tally) if error <= GOAL else None
        settled = settled + 1 if error <= _SETTLED_ERROR else 0
        if settled == _SETTLED_ROUNDS or (at_goal is None and 0 < reach_by <= tally.rounds):
            break
    return Outcome(at_goal is not None, at_goal or tally, error)
