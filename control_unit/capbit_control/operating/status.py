"""The control unit's books, as operators see them."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Literal

from capbit_common.operator_messages import AgentState, AgentStatus, Query, ResourceStatus, Status
from capbit_control.machine import ControlMachine
from capbit_control.membership.members import Member

#: Agents times resources on one page, which keeps it under MAX_STATUS_BYTES.
_CELLS_PER_PAGE = 900


def status_pages(unit: ControlMachine, query: Query, now: float) -> Iterator[Status]:
    first = overview(unit, query.id, now)
    agents = agent_statuses(unit) if query.agents else []
    size = _CELLS_PER_PAGE // len(unit.site.resources)
    pages = max(math.ceil(len(agents) / size), 1)
    for page in range(pages):
        yield replace(first, agents=tuple(agents[page * size :][:size]), page=page, pages=pages)


def full_status(unit: ControlMachine, now: float) -> Status:
    return replace(overview(unit, "", now), agents=tuple(agent_statuses(unit)))


def overview(unit: ControlMachine, query_id: str, now: float) -> Status:
    site, history = unit.site, unit.history
    return Status(
        id=query_id,
        epoch=unit.epoch,
        rounds=history.rounds,
        policy=site.policy,
        objective=site.objective,
        lease_s=site.lease_s,
        phase=_phase(unit),
        members=len(unit.members.by_name),
        counted=int(unit.ledger.counted.sum()),
        resources=tuple(_resources(unit, now)),
        agents=(),
        happenings=tuple(history.happenings),
        warnings=history.warnings(now),
        messages_in=history.messages_in,
        messages_out=history.messages_out,
        bytes_in=history.bytes_in,
        bytes_out=history.bytes_out,
        dropped=dict(history.dropped),
    )


def agent_statuses(unit: ControlMachine) -> list[AgentStatus]:
    ledger = unit.ledger
    names = [resource.name for resource in unit.site.resources]
    demands, averages = ledger.demand.tolist(), ledger.average.tolist()
    grants, on_time = ledger.grant.tolist(), (ledger.counted | (ledger.misses == 0)).tolist()
    return [
        AgentStatus(
            name,
            "late" if name in unit.members.unheard else _state(member, on_time[member.seat]),
            tuple(
                [
                    j
                    for j, r in enumerate(names)
                    if r in member.entry.min or averages[member.seat][j]
                ]
            ),
            tuple(demands[member.seat]),
            tuple(grants[member.seat]),
            tuple(averages[member.seat]),
        )
        for name, member in sorted(unit.members.by_name.items())
    ]


def _state(member: Member, on_time: bool) -> AgentState:
    if member.agent_id is None:
        return "left" if member.left else "lease expired"
    if not on_time:
        return "late"
    if member.fault is not None:
        return "actuator failing" if member.fault == "actuator" else "cost failing"
    return "counted"


def _phase(unit: ControlMachine) -> Literal["recovering", "running", "resting", "meter only"]:
    if unit.site.meter_only:
        return "meter only"
    if unit.recovery.under_way:
        return "recovering"
    return "resting" if unit.pace.resting else "running"


def _resources(unit: ControlMachine, now: float) -> Iterator[ResourceStatus]:
    history, last = unit.history, unit.history.last
    capacities = unit.capacities.available(now)
    granted = last.granted if last and unit.site.meter_only else unit.ledger.granted()
    for j, resource in enumerate(unit.site.resources):
        gauge = unit.capacities.gauges.get(j)
        yield ResourceStatus(
            name=resource.name,
            unit=resource.unit,
            capacity=capacities[j],
            demand=last.demand[j] if last else 0.0,
            granted=granted[j],
            bit=int(last.bits[j]) if last else 0,
            capacity_events=history.capacity_events[j],
            peak_granted=history.peak_granted[j],
            mean_granted=history.mean_granted[j],
            meter=None if gauge is None else "fresh" if gauge.is_fresh(now) else "stale",
        )
