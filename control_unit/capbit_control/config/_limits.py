"""Reads `[resources.NAME.limits.NAME]`."""

import re
from collections.abc import Mapping
from graphlib import CycleError, TopologicalSorter
from typing import Any

from capbit_common.config import Table, nearest, values
from capbit_common.limits import MAX_NAME_LENGTH
from capbit_common.units import Amount, UnitError
from capbit_control.config._meters import read_capacity, read_meter
from capbit_control.site import Limit

_KEYS = ("capacity", "agents", "within", "meter")
_NAME = re.compile(rf"\w[\w\- ]{{0,{MAX_NAME_LENGTH - 1}}}")
#: In the resource's own unit a factor counts phases, overhead or a part of a flow.
_FACTORS_IN_ONE_UNIT = (0.01, 10.0)
_FACTORS = (1e-9, 1e9)


def read_limits(resource: Table, unit: str) -> tuple[Limit, ...]:
    """Inner limits first. Those that cannot be read are left out, and noted as problems."""
    by_name = resource.table("limits", '{ garage = { capacity = "16 A", agents = ["van"] } }')
    tables = {name: by_name.table(name, '{ capacity = "16 A" }') for name in by_name.entries}
    read = {name: _read_limit(name, table, unit, tables) for name, table in tables.items()}
    limits = {name: limit for name, limit in read.items() if limit is not None}
    if len(limits) < len(tables):
        return ()
    inner = {name: [at.name for at in limits.values() if name in at.within] for name in limits}
    for name, limit in limits.items():
        if not (limit.agents or inner[name] or "agents" in tables[name]):
            tables[name].complain("agents", 'missing; say who is on it, such as ["van", "bay-*"]')
        for outer in (limits[each] for each in limit.within):
            if outer.unit not in (limit.unit, unit):
                tables[name].complain(
                    "within",
                    f"{outer.name} counts in {outer.unit}, so these agents need a factor there; "
                    f"list them in its `agents` instead",
                )
    try:
        list(TopologicalSorter(inner).static_order())
    except CycleError as error:
        cycle = error.args[1]
        tables[cycle[0]].complain("within", f"a cycle: {' is within '.join(cycle)}; take one out")
        return ()
    return tuple(limits[name] for name in _inner_first(inner))


def _inner_first(inner: Mapping[str, list[str]]) -> list[str]:
    """Otherwise in the order of the file."""
    ordered: dict[str, None] = {}

    def place(name: str) -> None:
        if name not in ordered:
            for each in inner[name]:
                place(each)
            ordered[name] = None

    for name in inner:
        place(name)
    return list(ordered)


def _read_limit(name: str, table: Table, unit: str, known: Mapping[str, Table]) -> Limit | None:
    table.allow(_KEYS)
    if not _NAME.fullmatch(name):
        table.complain(
            None, f"this cannot name a limit; use up to {MAX_NAME_LENGTH} letters, digits, - and _"
        )
    within = table.get("within", _names) or ()
    for outer in within:
        if outer not in known:
            table.complain("within", f'"{outer}" is no limit here; {nearest(outer, known)}')
    if (written := table.require("capacity", values.amount, '"16 A"')) is None:
        return None
    own_unit = unit if _converts(written, unit) else written.unit
    agents = _read_agents(table, unit, own_unit)
    capacity = read_capacity(table, own_unit)
    meter = read_meter(table, own_unit, capacity, meter_only=False)
    if capacity is None or not known.keys() >= set(within):
        return None
    return Limit(name, capacity, own_unit, agents, within, meter)


def _converts(amount: Amount, unit: str) -> bool:
    try:
        amount.to(unit)
    except UnitError:
        return False
    return True


def _read_agents(table: Table, unit: str, own_unit: str) -> dict[str, float]:
    counted = unit or "unit"
    if not isinstance(table.entries.get("agents"), Mapping):
        agents = dict.fromkeys(table.get("agents", _names) or (), 1.0)
        if agents and own_unit != unit:
            table.complain(
                "agents",
                f"this limit counts in {own_unit}, and agents in {unit or 'bare numbers'}; "
                f"give the {own_unit} for each {counted} of theirs, such as {{ van = 0.69 }}",
            )
    else:
        least, most = _FACTORS_IN_ONE_UNIT if own_unit == unit else _FACTORS
        factor = values.limited(
            values.number,
            lambda value: least <= value <= most,
            f"cannot be meant; a factor is what one {counted} of a grant takes of this limit, "
            f"from {least:g} to {most:g}",
        )
        agents = table.table("agents").each(factor)
    if table.entries.get("agents") in ([], {}):
        table.complain("agents", 'this names nobody; write a list like ["van", "bay-*"]')
    for pattern in agents:
        try:
            values.name(re.sub(r"\[[^]]+\]|[*?]", "x", pattern))
        except ValueError:
            table.complain(
                "agents", f"{values.describe(pattern)} fits no name; use a name, with * or ? in it"
            )
    return agents


def _names(raw: Any) -> tuple[str, ...]:
    names = raw if isinstance(raw, list | tuple) else [raw]
    return tuple(dict.fromkeys(values.text(str(n) if type(n) is int else n) for n in names))
