"""Compares the three policies with their peers. docs/policies.md has the method and the table."""

from collections.abc import Iterator, Sequence

import numpy as np

from benchmarks import peers
from benchmarks.problems import Problem, problems
from benchmarks.race import Outcome, Round, race
from capbit.simulation.lockstep import Lockstep
from capbit_common.messages import Report
from capbit_common.wire import Message, encode

LIMIT = 5_000
_PEERS: dict[str, peers.Peer] = {"dual ascent": peers.dual_ascent, "ADMM": peers.admm}
_HEADS = ("problem", "method", "rounds", "messages", "kB", "demand over", "use over", "last error")


def policy_rounds(problem: Problem, policy: str) -> Iterator[Round]:
    """The shipped state machines, with each message encoded as it would be on the wire."""
    site = Lockstep(problem.scenario(policy))
    unit, on_report = site.unit, site.unit.on_report
    sent: list[Message] = []

    def note_report(name: str, report: Report, now: float) -> None:
        sent.append(report)
        on_report(name, report, now)

    unit.on_report = note_report  # type: ignore[method-assign]
    seats = [unit.members.by_name[name].seat for name in site.agents]
    while True:
        sent.clear()
        site.step(lambda *_: sent.extend(message for _to, message in unit.outbox))
        grants = np.array([agent.grant for agent in site.agents.values()])
        shares = grants if policy == "price" else unit.ledger.average[seats]
        demand, size = unit.ledger.demand.sum(axis=0), sum(map(len, map(encode, sent)))
        yield Round(shares, demand, grants.sum(axis=0), len(sent), size)


def compare(cases: Sequence[Problem], limit: int) -> Iterator[Sequence[str]]:
    """The table's rows."""
    best = {n: [peers.best_step(peer, p, limit) for p in cases] for n, peer in _PEERS.items()}
    default = {n: peers.best_default(peer, cases, best[n]) for n, peer in _PEERS.items()}
    for index, problem in enumerate(cases):
        methods = {name: policy_rounds(problem, name) for name in ("price", "daimd", "aimd")}
        for name, peer in _PEERS.items():
            for kind, step in (("best", best[name][index]), ("default", default[name])):
                methods[f"{name}, {kind} step {float(f'{step:.3g}'):,g}"] = peer(problem, step)
        methods["ADMM, adaptive"] = peers.admm(problem, 1.0, adaptive=True)
        for name, rounds in methods.items():
            yield problem.name, name, *_cells(race(rounds, problem, limit))
        error = problem.error(peers.equal_split(problem))
        yield problem.name, "equal split", "never", "0", "0", "0", "0", f"{error:.1%}"


def _cells(outcome: Outcome) -> Sequence[str]:
    tally = outcome.tally
    cost = [f"{tally.rounds:,}", f"{tally.messages:,}", f"{tally.payload_bytes / 1000:,.0f}"]
    return (
        *(cost if outcome.reached else [f"> {tally.rounds:,}", "", ""]),
        f"{tally.demand_over:,}",
        f"{tally.use_over:,}",
        "< 0.1%" if outcome.last_error < 0.001 else f"{outcome.last_error:.1%}",
    )


def main() -> None:
    print(f"| {' | '.join(_HEADS)} |")
    print("| --- | --- |" + " ---: |" * (len(_HEADS) - 2), flush=True)
    shown = None
    for problem, *cells in compare(list(problems()), LIMIT):
        print(
            f"| {'' if problem == shown else f'**{problem}**'} | {' | '.join(cells)} |", flush=True
        )
        shown = problem


if __name__ == "__main__":
    main()
