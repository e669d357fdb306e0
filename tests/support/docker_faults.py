"""Faults for a running stack, and the record of what its agents applied meanwhile."""

import json
import threading
import time
from collections import defaultdict, namedtuple

from capbit.console import Console
from capbit.secure.acl import OPERATOR_USER
from capbit_common.config import load_connection
from capbit_common.loop import Loop

Round = namedtuple("Round", "number counted closed_at")


def name_of(container):
    return container.attrs["Config"]["Hostname"]


class Watcher:
    """Follows the site as an operator. It tells the time in rounds, and judges nothing."""

    def __init__(self, stack):
        self.status = None
        #: By epoch.
        self.rounds = defaultdict(list)
        login = {"username": OPERATOR_USER, "password": stack.password("operator")}
        connection = load_connection({"broker": f"127.0.0.1:{stack.broker_port}", **login})
        self._loop = Loop()
        self._console = Console(self._loop, connection, totals=True, patient=True)
        self._console.on_status = lambda status: setattr(self, "status", status)
        self._console.on_totals = self._note
        self._loop.every(0.1, self._console.ask)
        self._thread = threading.Thread(target=self._loop.run, daemon=True)
        self._thread.start()

    def close(self):
        self._loop.stop()
        self._thread.join()
        self._console.close()
        self._loop.close()

    def _note(self, totals):
        self.rounds[totals.epoch].append(Round(totals.round, totals.counted, time.monotonic()))


class Fleet:
    """The agents' containers. They share this host's monotonic clock."""

    def __init__(self, stack, lease_s, low):
        self.containers = {name_of(c): c for c in stack.containers("agent")}
        self._network = stack.client.networks.get(f"{stack.project}_site")
        self._lease_s = lease_s
        self._low = low
        #: What each agent could not write down itself, as (time, amounts).
        self._unwritten = defaultdict(list)

    def applied(self, name):
        """What the agent wrote down, as (time, amounts)."""
        lines = self.containers[name].logs(stderr=False).splitlines()
        return [tuple(json.loads(line)) for line in lines]

    def kill(self, name):
        """A killed agent holds nothing."""
        asked_at = time.monotonic()
        self.containers[name].kill()
        self.containers[name].wait()
        dead_at = max(asked_at, self.applied(name)[-1][0])
        self._unwritten[name].append((dead_at, dict.fromkeys(self._low, 0.0)))

    def pause(self, name):
        """A paused agent can lower nothing, so it counts in full until its lease has ended."""
        asked_at = time.monotonic()
        self.containers[name].pause()
        paused_at = max(asked_at, self.applied(name)[-1][0])
        self._unwritten[name].append((paused_at + self._lease_s, self._low))

    def cut_off(self, name):
        self._network.disconnect(self.containers[name])

    def reconnect(self, name):
        self._network.connect(self.containers[name])

    def history(self):
        """Yields the time and what each agent holds, after every change."""
        changes = [
            (at, name, amounts)
            for name in self.containers
            for at, amounts in [*self.applied(name), *self._unwritten[name]]
        ]
        held = {}
        for at, name, amounts in sorted(changes, key=lambda change: change[0]):
            held = {**held, name: amounts}
            yield at, held
