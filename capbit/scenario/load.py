"""Reads a scenario: a site, its agents, and what happens to them."""

import math
import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace

from capbit.scenario.fleet_csv import read_fleet
from capbit.scenario.paper import paper_table
from capbit_agent.config import CHANGE_KEYS, PROFILE_KEYS, read_change, read_profile, read_seed
from capbit_agent.needs import Needs
from capbit_agent.profile import Change, Profile
from capbit_common.config import Source, Table, nearest, open_table, values
from capbit_common.errors import ConfigError
from capbit_common.limits import MAX_AGENTS
from capbit_common.units import format_amount
from capbit_control.config import (
    CONTROL_KEYS,
    SCENARIO_KEYS,
    SITE_VARIABLES,
    read_capacities,
    read_site,
)
from capbit_control.pricing.steering import initial_terms
from capbit_control.site import Site

_EVENT_KEYS = ("round", "capacity", "agent", "leave", "join", *CHANGE_KEYS)
#: What only the event that brings a new agent may say.
_NEWCOMER_KEYS = ("uses", "min", "step", "seed")
_CHANCE_KEYS = ("duplicates", "partitions", "pauses", "crashes")

_chance = values.limited(values.number, lambda p: p <= 1, "is not a chance; write 0 to 1")
_loss = values.limited(values.number, lambda p: p < 1, "lets nothing through; write less than 1")
_drift = values.limited(
    values.number, lambda drift: drift <= 0.1, "is more than leases allow for; write at most 0.1"
)


@dataclass(frozen=True)
class Event:
    round: int
    #: In each resource's unit.
    capacity: Mapping[str, float] = field(default_factory=dict)
    agent: str | None = None
    change: Change | None = None
    leave: bool = False
    join: bool = False


@dataclass(frozen=True)
class Faults:
    #: Chances for each message.
    loss: float = 0.0
    duplicates: float = 0.0
    #: The longest delay. Messages overtake one another.
    delay_s: float = 0.0
    #: The largest error in a clock's speed.
    drift: float = 0.0
    #: Chances for each round.
    partitions: float = 0.0
    pauses: float = 0.0
    crashes: float = 0.0
    actuator_delay_s: float = 0.0
    #: The round at which the faults heal.
    until: int | None = None


@dataclass(frozen=True)
class Scenario:
    site: Site
    #: Everyone who ever takes part, late joiners too.
    agents: tuple[Profile, ...]
    #: In the order of their rounds.
    events: tuple[Event, ...] = ()
    faults: Faults = Faults()
    seed: int = 0

    @property
    def starters(self) -> tuple[Profile, ...]:
        """The agents present at the start: all but those whose first move is to join."""
        moves = [event for event in self.events if event.join or event.leave]
        joins_first = {event.agent: event.join for event in reversed(moves)}
        return tuple(agent for agent in self.agents if not joins_first.get(agent.name))


def load_scenario(
    source: Source | None = None,
    overrides: Mapping[str, object] | None = None,
    environ: Mapping[str, str] | None = None,
) -> Scenario:
    """Without a source, the paper's 60 cameras."""
    if source is None:
        source, environ = paper_table(), os.environ if environ is None else environ
    table = open_table(source, (*SITE_VARIABLES, "seed"), overrides, environ)
    table.allow((*CONTROL_KEYS, *SCENARIO_KEYS))
    site, seed = read_site(table), table.get("seed", read_seed, 0)

    cast = _Cast(table, site, seed)
    for row in agent_tables(table):
        cast.read_agents(row)
    read_round = values.integer()
    timed = [(row.require("round", read_round, "200") or 0, row) for row in table.tables("events")]
    events = tuple(cast.read_event(*pair) for pair in sorted(timed, key=lambda pair: pair[0]))
    if not cast.agents and not table.problems:
        table.complain("agents", 'there are none; add [[agents]] tables, or agents = "fleet.csv"')

    faults = _read_faults(table.table("faults", "{ loss = 0.1 }"))
    scenario = Scenario(site, tuple(cast.agents.values()), events, faults, seed)
    _check_minimums(table, site, [cast.lows.get(agent.name, {}) for agent in scenario.starters])
    table.check()
    return scenario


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


class _Cast:
    """The agents as the events find them, each checked against the site at every turn."""

    def __init__(self, top: Table, site: Site, seed: int) -> None:
        self._top, self._site, self._seed = top, site, seed
        # Against a site that lacks a resource, every agent would seem to be wrong.
        is_whole = 0 < len(site.resources) == len(top.table("resources").entries)
        self._terms = initial_terms(site) if is_whole else None
        self.agents: dict[str, Profile] = {}
        #: Each agent's `min`, by resource.
        self.lows: dict[str, dict[str, float]] = {}
        self._changed: dict[str, Profile] = {}
        self._is_present: dict[str, bool] = {}
        self._lows_of_sound: dict[object, dict[str, float]] = {}

    def read_agents(self, row: Table) -> None:
        row.allow((*PROFILE_KEYS, "count"))
        names = read_names(row)
        if not names:
            read_profile(row, "")
        elif len(self.agents) + len(names) > MAX_AGENTS:
            self._top.complain("agents", f"a site has at most {MAX_AGENTS}; split it into several")
            return
        elif row.place[-1].startswith("agents #"):
            row = replace(row, place=(*row.place[:-1], f"{row.place[-1]} ({row.entries['name']})"))
        is_sound = True
        for name in names:
            if name in self.agents:
                row.complain("name", f'"{name}" is taken; give each agent a name of its own')
            elif is_sound:
                is_sound = self._add(row, name)
            else:
                self.agents[name] = Profile(name)  # the same problems need not be told again

    def _add(self, row: Table, name: str) -> bool:
        before = len(row.problems)
        profile = self.agents[name] = read_profile(row, name, self._seed)
        if len(row.problems) == before:
            self.lows[name] = self._check(row, profile)
        is_sound = len(row.problems) == before
        if is_sound:
            self._changed[name] = profile
        return is_sound

    def _check(self, row: Table, profile: Profile) -> dict[str, float]:
        """The agent's `min`s. Probing a formula is slow, so agents that are alike share one."""
        if self._terms is None:
            return {}
        bounds = (tuple(amounts.items()) for amounts in (profile.min, profile.max, profile.step))
        likeness = (profile.cost, profile.utility, profile.uses, *bounds)
        if likeness not in self._lows_of_sound:
            try:
                needs = Needs(profile, self._terms)
            except ConfigError as error:
                for problem in error.problems:
                    row.complain(None, problem)
                return {}
            names = (resource.name for resource in self._site.resources)
            self._lows_of_sound[likeness] = dict(zip(names, needs.low))
        return self._lows_of_sound[likeness]

    def read_event(self, round: int, row: Table) -> Event:
        row.allow((*_EVENT_KEYS, *_NEWCOMER_KEYS))
        amounts = row.table("capacity", '{ storage = "100 GB" }')
        event = Event(
            round=round,
            capacity=read_capacities(amounts, self._site),
            agent=row.get("agent", values.name),
            leave=row.get("leave", values.boolean, False),
            join=row.get("join", values.boolean, False),
        )
        if event.agent is not None:
            return replace(event, change=self._read_turn(row, event, event.agent))
        if "agent" not in row:
            if any(key in row for key in ("leave", "join", *CHANGE_KEYS, *_NEWCOMER_KEYS)):
                row.complain("agent", 'missing; say whom this is about, such as agent = "cam-01"')
            elif not amounts.entries:
                row.complain(None, "nothing happens; give a capacity, or an agent and its change")
        return event

    def _read_turn(self, row: Table, event: Event, name: str) -> Change | None:
        if event.join and event.leave:
            row.complain("leave", "join is set too; make them two events")
        elif event.join or event.leave:
            if self._is_present.get(name) == event.join:
                state, move = ("present", "leave") if event.join else ("absent", "join")
                row.complain("agent", f'"{name}" is already {state}; have it {move} first')
            self._is_present[name] = event.join

        if name not in self.agents:
            if event.join:
                self._add(row, name)
            else:
                row.complain("agent", f'"{name}" is unknown; {nearest(name, self.agents)}')
            return None
        for key in _NEWCOMER_KEYS:
            if key in row:
                row.complain(key, f'this cannot change; set it where "{name}" is first listed')
        if (event.join or event.leave) and not any(key in row for key in CHANGE_KEYS):
            return None
        before = len(row.problems)
        change = read_change(row, name, self.agents[name].seed)
        if event.leave:
            row.complain("leave", "an agent that leaves cannot change; move the change to its join")
        if name in self._changed and len(row.problems) == before:
            row.table("max").allow(self._top.table("resources").entries, "resource")
        if name in self._changed and len(row.problems) == before:
            changed = self._changed[name].changed(change)
            self._check(row, changed)
            if len(row.problems) == before:
                self._changed[name] = changed
        return change


def _check_minimums(table: Table, site: Site, lows: Iterable[Mapping[str, float]]) -> None:
    for resource in site.resources:
        total = math.fsum(low.get(resource.name, 0.0) for low in lows)
        room = resource.threshold * resource.capacity
        if total > room and not math.isclose(total, room, rel_tol=1e-12):
            limit = "capacity" if resource.threshold == 1 else "threshold × capacity"
            table.complain(
                f"resources.{resource.name}",
                f"the agents' mins add up to {format_amount(total, resource.unit)}, over the "
                f"{limit} of {format_amount(room, resource.unit)}; lower them or add capacity",
            )


def _read_faults(table: Table) -> Faults:
    table.allow(("loss", "delay", "drift", *_CHANCE_KEYS, "actuator_delay", "until"))
    return Faults(
        loss=table.get("loss", _loss, 0.0),
        delay_s=table.get("delay", values.duration, 0.0),
        drift=table.get("drift", _drift, 0.0),
        actuator_delay_s=table.get("actuator_delay", values.duration, 0.0),
        until=table.get("until", values.integer()),
        **{key: table.get(key, _chance, 0.0) for key in _CHANCE_KEYS},
    )
