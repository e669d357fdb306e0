"""Follows a site over MQTT. It lives on the loop's thread, and the web server only reads it."""

import math
from concurrent.futures import Future
from dataclasses import dataclass, replace

from capbit.console import Console
from capbit.dashboard.distance import Distance, Yardstick
from capbit.dashboard.history import AgentHistory, News, Rates, Timeline
from capbit.dashboard.snapshot import Snapshot, are_totals
from capbit_common.config import Connection
from capbit_common.log import get_logger
from capbit_common.loop import Loop, now
from capbit_common.operator_messages import WATCH_S, Command, Outcome, Status, Totals
from capbit_common.wire import BadMessage

log = get_logger("dashboard")

_TICK_S = 0.25
_ASK_S = 1.0
#: Agents times resources that the control unit is asked to list in a second.
_CELLS_PER_S = 7_500
_SILENCE_S = 5.0
_OUTCOME_S = 5.0


@dataclass(frozen=True)
class Outage:
    #: "broker", "control unit", or "starting" before there has been time to hear from either.
    of: str
    cause: str


@dataclass(frozen=True)
class Seen:
    """The latest status with the histories that fit it, swapped as one."""

    snapshot: Snapshot
    distance: Distance | None
    #: Demand, granted, capacity and bit, each for every resource.
    totals: Timeline
    errors: Timeline
    agents: AgentHistory


class Follower:
    def __init__(self, loop: Loop, connection: Connection, yardstick: Yardstick | None) -> None:
        self.site = connection.site
        self.yardstick = yardstick
        self.seen: Seen | None = None
        self.outage: Outage | None = Outage("starting", "connecting to the site")
        self.news = News()
        self.rates = Rates()
        self._loop = loop
        self._ask_s = _ASK_S
        self._asked_at = -math.inf
        self._silent_since = now()
        self._outcomes: dict[str, Future[Outcome | None]] = {}
        self._console = console = Console(loop, connection, totals=True, patient=True)
        console.on_status, console.on_totals = self._on_status, self._on_totals
        console.on_outcome = lambda outcome: self._settle(outcome.id, outcome)
        loop.every(_TICK_S, self._tick)

    @property
    def broker_is_up(self) -> bool:
        return self._console.link.ready

    def send(self, command: Command) -> Future[Outcome | None]:
        """Safe from any thread. The result is None if the control unit does not answer."""
        future: Future[Outcome | None] = Future()
        future.set_running_or_notify_cancel()  # once sent, it cannot be taken back

        def publish() -> None:
            command_id = self._console.send(command)
            self._outcomes[command_id] = future
            self._loop.call_at(now() + _OUTCOME_S, lambda: self._settle(command_id, None))

        self._loop.post(publish)
        return future

    def close(self) -> None:
        for command_id in list(self._outcomes):
            self._settle(command_id, None)
        self._console.close()

    def _settle(self, command_id: str, outcome: Outcome | None) -> None:
        if future := self._outcomes.pop(command_id, None):
            future.set_result(outcome)
            self._asked_at = -math.inf

    def _tick(self) -> None:
        link, time_now = self._console.link, now()
        if not link.ready:
            self._silent_since = time_now
            if link.problem is not None:
                self._lose(Outage("broker", link.problem))
            return
        if time_now > self._silent_since + max(_SILENCE_S, 3 * self._ask_s):
            self._lose(Outage("control unit", self._console.silence()))
        elif self.outage is not None and self.outage.of == "broker":
            self.outage = Outage("starting", "the broker is back; waiting for the control unit")
        if time_now >= self._asked_at + self._ask_s - _TICK_S / 2:
            self._asked_at = time_now
            self._console.ask()

    def _lose(self, outage: Outage) -> None:
        if self.outage is None and self.seen is not None:
            self.seen.totals.add_gap(now())
            self.seen.errors.add_gap(now())
        if outage.of == "control unit" and outage != self.outage:  # the link logs its own
            log.warning("%s", outage.cause)
        self.outage = outage

    def _on_status(self, status: Status) -> None:
        try:
            snapshot = Snapshot(status, now())
        except BadMessage as bad:
            log.warning("dropped a status: %s", bad.reason)
            return
        size, seen = len(status.resources), self.seen
        if seen is None or seen.snapshot.layout != snapshot.layout:
            seen = Seen(snapshot, None, Timeline(4 * size), Timeline(size), AgentHistory())
        distance = self.yardstick.measure(snapshot) if self.yardstick else None
        if distance is not None:
            seen.errors.add(snapshot.at, distance.errors)
        seen.agents.add(snapshot)
        self.news.add(status, snapshot.at)
        self.rates.add(status, snapshot.at)
        self._ask_s = min(max(_ASK_S, size * len(status.agents) / _CELLS_PER_S), WATCH_S * 0.8)
        self._silent_since = snapshot.at
        self.seen = replace(seen, snapshot=snapshot, distance=distance)
        self.outage = None

    def _on_totals(self, totals: Totals) -> None:
        if self.seen is None or totals.epoch != self.seen.snapshot.status.epoch:
            return
        parts = (totals.demand, totals.granted, totals.capacity, [int(b) for b in totals.bits])
        size = len(self.seen.snapshot.status.resources)
        if all(len(part) == size and are_totals(*part) for part in parts):
            self.seen.totals.add(now(), [figure for part in parts for figure in part])
