"""Reads the control unit's file. docs/configuration.md is the reference."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from capbit_common.broker import Broker
from capbit_common.config import (
    CONNECTION_KEYS,
    Source,
    Table,
    open_table,
    read_connection,
    read_site_name,
    values,
)
from capbit_common.limits import MAX_AMOUNT, MAX_NAME_LENGTH, MAX_RESOURCES
from capbit_common.messages import Objective, PolicyName
from capbit_common.units import Amount, UnitError, format_amount, real_unit
from capbit_control.site import Meter, Resource, Site

#: The site's keys that a variable may set.
SITE_VARIABLES = (
    "site",
    "policy",
    "objective",
    "round",
    "lease",
    "deadline",
    "window",
    "meter_only",
)
#: A scenario is the control unit's file with these added.
SCENARIO_KEYS = ("agents", "events", "faults", "seed")
CONTROL_KEYS = tuple(
    dict.fromkeys((*SITE_VARIABLES, "resources", "caps", "state", *CONNECTION_KEYS))
)

_RESOURCE_KEYS = ("capacity", "unit", "alpha", "beta", "normalization", "threshold", "cap", "meter")
_METER_KEYS = ("topic", "path", "unit", "counter", "stale", "fallback", "includes_agents")
_FUNCTIONS = ("exp", "log", "ln", "sqrt")
#: A count, and the rate at which it grows by 1 a second.
_RATES = (
    ("B", Amount(1, "B/s")),
    ("Wh", Amount(3600, "W")),
    ("Ah", Amount(3600, "A")),
    ("s", Amount(1, "cores")),
)

_policy: Callable[[Any], PolicyName] = values.one_of("aimd", "daimd", "price")
_objective: Callable[[Any], Objective] = values.one_of("cost", "utility")
_beta = values.limited(
    values.number, lambda beta: beta < 1, "would never lower a demand; write 0 or more, below 1"
)
_threshold = values.limited(
    values.number,
    lambda threshold: 0 < threshold <= 1,
    "is not a part of the capacity; write a number above 0, up to 1",
)
_timeout = values.limited(
    values.duration,
    lambda seconds: 0 < seconds <= 86_400,
    'is out of range; write a time above 0 and up to 24 h, such as "10 s"',
)


@dataclass(frozen=True)
class ControlConfig:
    site: Site
    broker: Broker
    #: The roster's file. With None, nothing outlives the process.
    state: Path | None


def load_control(
    source: Source,
    overrides: Mapping[str, object] | None = None,
    environ: Mapping[str, str] | None = None,
) -> ControlConfig:
    table = open_table(source, (*SITE_VARIABLES, *CONNECTION_KEYS, "state"), overrides, environ)
    table.allow((*CONTROL_KEYS, *SCENARIO_KEYS))
    site, broker = read_site(table), read_connection(table).broker
    state = table.path("state")
    if state is None and table.file is not None:
        state = table.file.with_name(f"{table.file.stem}.roster.json")
    table.check()
    return ControlConfig(site, broker, state and state.absolute())


def read_site(table: Table) -> Site:
    """Resources whose capacity or unit cannot be read are left out, and noted as problems."""
    meter_only = table.get("meter_only", values.boolean, False)
    lease_s = table.get("lease", _timeout)
    longest_round_s = (lease_s or Site.lease_s) / 4
    round_s = table.get("round", values.duration, min(Site.round_s, longest_round_s))
    deadline_s = table.get("deadline", _timeout)
    for key, span_s in (("round", round_s), ("deadline", deadline_s or 0.0)):
        if span_s > longest_round_s and (lease_s or "lease" not in table):
            table.complain(
                key,
                f"{span_s:g} s is over a quarter of the lease, so a few lost messages would end "
                f'it; write at most "{longest_round_s:g} s", or set lease = "{4 * span_s:g} s"',
            )
    resources = _read_resources(table, meter_only)
    site = Site(
        name=read_site_name(table),
        resources=resources,
        policy=table.get("policy", _policy, Site.policy),
        objective=table.get("objective", _objective, Site.objective),
        round_s=round_s,
        lease_s=lease_s or Site.lease_s,
        deadline_s=deadline_s,
        window=table.get("window", values.integer(1, 10**9)),
        meter_only=meter_only,
    )
    return replace(site, caps=_read_caps(table, resources))


def read_amounts(
    amounts: Table, top: Table, resources: tuple[Resource, ...], *, allow_zero: bool = False
) -> dict[str, float]:
    """A table of amounts by resource, in the file whose top-level table is `top`."""
    amounts.allow(top.table("resources").entries, "resource")
    return {
        resource.name: value
        for resource in resources
        if (value := amounts.get(resource.name, _in_unit(resource.unit, allow_zero))) is not None
    }


def _read_caps(table: Table, resources: tuple[Resource, ...]) -> dict[str, dict[str, float]]:
    by_agent = table.table("caps", '{ cam-01 = { uplink = "5 Mbps" } }')
    caps = {}
    for agent in by_agent.entries:
        amounts = by_agent.table(agent, '{ uplink = "5 Mbps" }')
        try:
            caps[values.name(agent)] = read_amounts(amounts, table, resources, allow_zero=True)
        except ValueError as error:
            by_agent.complain(agent, str(error))
    return caps


def _in_unit(unit: str, allow_zero: bool = False) -> Callable[[Any], float]:
    return values.limited(
        lambda raw: values.amount(raw).to(unit),
        lambda value: allow_zero or value >= 1 / MAX_AMOUNT,
        "is too little to share; write an amount above 0",
    )


def _unit(raw: Any) -> str:
    multiple, symbol = real_unit(str(raw) if type(raw) in (int, float) else values.text(raw))
    return symbol if multiple == 1 else str(Amount(multiple, symbol))


def _read_resources(table: Table, meter_only: bool) -> tuple[Resource, ...]:
    by_name = table.table("resources", '{ uplink = { capacity = "20 Mbps" } }')
    if table.entries.get("resources") in (None, {}):
        by_name.complain(None, 'nothing to share; add [resources.uplink] with capacity = "20 Mbps"')
    if len(by_name.entries) > MAX_RESOURCES:
        by_name.complain(None, f"a site has at most {MAX_RESOURCES}; split it into several sites")
    resources = []
    for name, entries in by_name.entries.items():
        if name.lower() in _FUNCTIONS:
            by_name.complain(name, "formulas use this name for a function; choose another")
        elif not name.isidentifier() or len(name) > MAX_NAME_LENGTH:
            by_name.complain(
                name,
                f"formulas cannot use this name; use up to {MAX_NAME_LENGTH} letters, digits "
                "and _, and start with a letter",
            )
        settings = by_name.table(name, '{ capacity = "20 Mbps" }')
        if isinstance(entries, Mapping | None):
            resources.append(_read_resource(name, settings, meter_only))
    return tuple(resource for resource in resources if resource is not None)


def _read_resource(name: str, table: Table, meter_only: bool) -> Resource | None:
    table.allow(_RESOURCE_KEYS)
    written = table.require("capacity", values.amount, '"200 GB"')
    unit = written.unit if written and "unit" not in table else table.get("unit", _unit)
    beta = table.get("beta", _beta)
    normalization = table.get("normalization", values.positive)
    threshold = table.get("threshold", _threshold, Resource.threshold)
    if meter_only and "meter" not in table:
        table.complain(
            "meter", f"under meter_only every bit comes from a meter; add [resources.{name}.meter]"
        )
    if unit is None:
        for key in ("alpha", "cap"):
            table.get(key, values.amount)
        return None
    capacity = table.get("capacity", _in_unit(unit)) if written else None
    alpha, cap = table.get("alpha", _in_unit(unit)), table.get("cap", _in_unit(unit))
    if alpha and capacity and alpha > capacity:
        table.complain(
            "alpha",
            f"one step of {format_amount(alpha, unit)} is more than the whole capacity; "
            "write less, or leave it out to have it tuned",
        )
    meter = None
    if "meter" in table:
        meter = _read_meter(table.table("meter", '{ topic = "…" }'), unit, capacity, meter_only)
    if capacity is None:
        return None
    return Resource(name, capacity, unit, alpha, beta, normalization, threshold, cap, meter)


def _read_meter(table: Table, unit: str, capacity: float | None, meter_only: bool) -> Meter:
    table.allow(_METER_KEYS)
    counter = table.get("counter", values.boolean, Meter.counter)
    if counter and unit and "unit" not in table:
        table.complain("unit", 'missing; say what the counter counts, such as unit = "B" or "kWh"')
    fallback = table.get("fallback", _in_unit(unit, allow_zero=True), Meter.fallback)
    if "fallback" not in table and not meter_only:
        table.complain(
            "fallback", "missing; add the capacity that is safe while the meter is silent"
        )
    if capacity is not None and fallback > capacity:
        table.complain(
            "fallback",
            f"a silent meter must not add capacity; write at most {format_amount(capacity, unit)}",
        )
    includes_agents = table.get("includes_agents", values.boolean, Meter.includes_agents)
    if meter_only and not includes_agents:
        table.complain(
            "includes_agents", "under meter_only nothing else sees the agents; meter the whole load"
        )
    scale = _counter_scale if counter else _gauge_scale
    return Meter(
        topic=table.require("topic", values.topic, '"tele/meter/SENSOR"') or "",
        path=table.get("path", _meter_path, Meter.path),
        scale=table.get("unit", lambda raw: scale(Amount(*real_unit(_unit(raw))), unit), 1.0),
        counter=counter,
        stale_s=table.get("stale", _timeout, Meter.stale_s),
        fallback=fallback,
        includes_agents=includes_agents,
    )


def _meter_path(raw: Any) -> tuple[str, ...]:
    """A list is for keys that hold dots themselves."""
    keys = raw if isinstance(raw, list | tuple) else values.text(raw).split(".")
    if not all(type(key) in (str, int) and key != "" for key in keys):
        raise ValueError('a key in it is empty or not text; write it like "ENERGY.Power"')
    return tuple(map(str, keys))


def _gauge_scale(reading: Amount, unit: str) -> float:
    return reading.to(unit)


def _counter_scale(count: Amount, unit: str) -> float:
    if not count.unit:
        return count.value
    for counted, rate in (*_RATES, (count.unit, Amount(1, f"{count.unit}/s"))):
        with suppress(UnitError):
            return Amount(count.to(counted) * rate.value, rate.unit).to(unit)
    raise ValueError(
        f"the growth of a count of {count.unit} is not in {real_unit(unit)[1] or 'bare numbers'}; "
        'write the unit of the count, such as "B" for Mbps or "kWh" for kW'
    )
