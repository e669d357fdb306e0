"""The figures of docs/figures.md on convergence: all on virtual time, and all repeatable."""

import logging
import sys
from collections.abc import Iterable
from typing import Any

import numpy as np

from benchmarks import cases
from benchmarks.cases import errors, follow_grants, rounds_to_stay_within
from benchmarks.rig import ROOT, show
from capbit import simulate


def span(figures: Iterable[float], style: str) -> str:
    ordered = sorted(figures)
    return f"{ordered[0]:{style}} to {ordered[-1]:{style}}"


def worst(result: dict[str, Any], key: str) -> float:
    return float(max(resource[key] for resource in result["resources"].values()))


def paper() -> None:
    results = [simulate(rounds=30_000, seed=seed) for seed in range(5)]
    for name in cases.RESOURCES:
        runs = [result["resources"][name] for result in results]
        off = [run["average_error"] for run in runs]
        show(f"paper, five seeds, {name}: error", span(off, ".1%"), "<= 7%", max(off) <= 0.07)
        show("  capacity events", span((run["capacity_events"] for run in runs), ",d"))
        show("  mean granted", span((run["mean_granted"] / run["capacity"] for run in runs), ".1%"))
    show("  cost ratio", span((result["cost_ratio"] for result in results), ".3f"))


def tuning() -> None:
    for policy, bound in (("aimd", 0.04), ("daimd", 0.01)):
        sites = [
            cases.cameras(n, scale, policy=policy) for n in (20, 60) for scale in (0.01, 1, 100)
        ]
        off = [worst(simulate(site, rounds=30_000), "average_error") for site in sites]
        show(f"self-tuned {policy}: error", span(off, ".2%"), f"<= {bound:.0%}", max(off) <= bound)


def price() -> None:
    def settle(name: str, tables: Iterable[cases.Table], target: int, start: int = 0) -> None:
        runs = [follow_grants({**table, "policy": "price"}, 2 * target, start) for table in tables]
        rounds = [rounds_to_stay_within(errors(*run)) for run in runs]
        late = sum(count > target for count in rounds)
        figure = f"{span(rounds, 'd')} rounds; {late} of {len(rounds)} late"
        show(f"price, {name}", figure, f"<= {target}", not late)
        off = max(errors(*run)[-1] for run in runs)
        used = min((grants[-1].sum(axis=0) / best.sum(axis=0)).min() for grants, best in runs)
        show(f"  at round {2 * target}", f"error {off:.1e}, granted {used:.4%}")

    sizes, scales = (6, 20, 60, 1_000), (0.01, 1, 1e3, 1e6)
    settle("cameras", (cases.cameras(n, scale) for n in sizes for scale in scales), 10)
    for rho in (0.9, -0.9):
        tables = (cases.many_coupled(r, 20, rho, seed) for r in (2, 3, 6) for seed in range(3))
        settle(f"2 to 6 resources coupled at {rho}", tables, 25)
    settle("16 resources coupled at 0.9", (cases.many_coupled(16, 6, 0.9, s) for s in range(2)), 60)
    settle("nearly flat", (cases.nearly_flat(n, seed) for n in (6, 60) for seed in range(3)), 18)
    for kinds in zip(*(cases.changes(size, 70) for size in (6, 20, 60))):
        settle(kinds[0][0], (table for _, table in kinds), 6, start=70)
    for wiring in (cases.tree, cases.three_phases):
        sites = [
            wiring(count, seed) for seed, count in enumerate((10, 20, 30, 40, 60, 80, 120, 200))
        ]
        settle(f"limits, {wiring.__name__}", sites, 15)
        changed = (cases.disturbed(site, seed, at=25) for seed, site in enumerate(sites))
        settle("  after a change", changed, 8, start=25)
    for name, make, every, least in (
        ("a new capacity", cases.restless_link, 10, 0.96),
        ("a join or a leave", cases.churn, 3, 0.88),
        ("a join or a leave", cases.churn, 10, 0.95),
    ):
        used = [cases.share_used(make(every, 400, seed), 400) for seed in range(3)]
        show(
            f"price, {name} every {every} rounds: used",
            span(used, ".1%"),
            f">= {least:.0%}",
            min(used) >= least,
        )


def loss() -> None:
    from matplotlib.figure import Figure

    losses = np.arange(0, 0.51, 0.1)
    figure = Figure(figsize=(9, 3.2), layout="constrained")
    use_axes, error_axes = figure.subplots(1, 2)
    for policy, least in (("aimd", 0.955), ("daimd", 0.96), ("price", 0.995)):
        sites = [cases.cameras(20, policy=policy, faults={"loss": float(p)}) for p in losses]
        results = [simulate(site, rounds=3_000) for site in sites]
        use = [
            min(r["mean_granted"] / r["capacity"] for r in x["resources"].values()) for x in results
        ]
        off = [worst(result, "average_error") for result in results]
        use_axes.plot(100 * losses, 100 * np.array(use), "o-", label=policy)
        error_axes.plot(100 * losses, 100 * np.array(off), "o-")
        show(
            f"{policy}, a fifth of messages lost: granted",
            f"{use[2]:.1%}; error {off[2]:.1%}",
            f">= {least:.1%}",
            use[2] >= least,
        )
    use_axes.set(xlabel="messages lost (%)", ylabel="capacity granted, mean (%)", ylim=(0, 102))
    error_axes.set(xlabel="messages lost (%)", ylabel="error of the averages (%)", ylim=(0, None))
    use_axes.legend(frameon=False)
    figure.savefig(ROOT / "docs" / "images" / "loss.png", dpi=110)


def main(*parts: str) -> None:
    logging.disable(logging.WARNING)
    for part in (paper, tuning, price, loss):
        if not parts or part.__name__ in parts:
            part()


if __name__ == "__main__":
    main(*sys.argv[1:])
