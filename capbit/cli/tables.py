"""A site's status and a run's result, laid out for a terminal."""

from collections.abc import Sequence
from typing import Any

from capbit_common.operator_messages import Status
from capbit_common.units import format_amount


def print_table(rows: Sequence[Sequence[str]], text_columns: int = 1) -> None:
    widths = [max(len(cell) for cell in column) for column in zip(*rows)]
    print()
    for row in rows:
        cells = [
            cell.ljust(width) if index < text_columns else cell.rjust(width)
            for index, (cell, width) in enumerate(zip(row, widths))
        ]
        print("  ".join(cells).rstrip())


def print_status(site: str, status: Status) -> None:
    print(
        f"site {site}: {status.policy}, {status.phase}, round {status.rounds}, "
        f"{status.counted} of {status.members} agents counted"
    )
    used = "measured" if status.phase == "meter only" else "granted"
    rows = [["resource", "capacity", "demand", used, "bit", "capacity events"]]
    for r in status.resources:
        amounts = [format_amount(figure, r.unit) for figure in (r.capacity, r.demand, r.granted)]
        rows.append([r.name, *amounts, str(r.bit), f"{r.capacity_events:,}"])
    print_table(rows)
    if status.agents:
        rows = [["agent", "state", *(r.name for r in status.resources)]]
        for agent in status.agents:
            grants = [
                format_amount(grant, r.unit) if j in agent.uses else "-"
                for j, (grant, r) in enumerate(zip(agent.grant, status.resources))
            ]
            rows.append([agent.name, agent.state, *grants])
        print_table(rows, text_columns=2)
    if dropped := ", ".join(f"{count:,} {reason}" for reason, count in status.dropped.items()):
        print(f"\ndropped messages: {dropped}")
    _print_warnings(status.warnings)


def print_result(result: dict[str, Any]) -> None:
    resources, agents = result["resources"], result["agents"]
    print(f"{result['rounds']:,} rounds of {result['policy']} with {len(agents):,} agents")
    # AIMD promises the optimum for the averages, and `price` for the grants themselves.
    kind = "grant" if result["policy"] == "price" else "average"
    compared = all(f"{kind}_error" in resource for resource in resources.values())
    rows = [["resource", "capacity", "capacity events", "mean granted", "peak granted"]]
    rows[0] += [f"{kind}s off the optimum"] * compared
    for name, r in resources.items():
        row = [name, format_amount(r["capacity"], r["unit"]), f"{r['capacity_events']:,}"]
        row += [format_amount(r[key], r["unit"]) for key in ("mean_granted", "peak_granted")]
        rows.append([*row, f"{r[f'{kind}_error']:.2%}"] if compared else row)
    print_table(rows)
    if len(agents) <= 12:
        rows = [[f"{kind} of", *resources]]
        for name, agent in agents.items():
            rows.append(
                [name, *(format_amount(x, resources[r]["unit"]) for r, x in agent[kind].items())]
            )
        print_table(rows)
    if "cost_ratio" in result and kind == "average":
        use = ", ".join(
            f"{sum(a['average'][name] for a in agents.values()) / r['capacity']:.0%} of {name}"
            for name, r in resources.items()
        )
        print(f"\nThe averages cost {result['cost_ratio']:.2f} of the optimum, and use {use}.")
    if not compared and not result["warnings"]:
        print("\nTo compare with the optimum: pip install 'capbit[lab]'")
    _print_warnings(result["warnings"])


def _print_warnings(warnings: Sequence[str]) -> None:
    for text in warnings:
        print(f"warning: {text}")
