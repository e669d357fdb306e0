"""Finds the tables of a file's `agents`, for a scenario and for `capbit fleet`."""

import os

from capbit.scenario.fleet_csv import read_fleet
from capbit_common.config import Table, values
from capbit_common.limits import MAX_AGENTS


def read_names(row: Table) -> list[str]:
    """The one name in an agent's table, or with `count`, name-01, name-02 and so on."""
    name = row.require("name", values.name, '"cam-01"')
    count = row.get("count", values.integer(1, MAX_AGENTS))
    if name is None or count is None:
        return [name] if name else []
    names = [f"{name}-{number:0{max(2, len(str(count)))}}" for number in range(1, count + 1)]
    return names if row.get("name", lambda _: values.name(names[-1])) else []


def agent_tables(table: Table) -> list[Table]:
    if not isinstance(table.entries.get("agents"), str | os.PathLike):
        return table.tables("agents")
    path = table.path("agents")
    resources = list(table.table("resources").entries) or None
    return read_fleet(path, resources, table.problems) if path else []
