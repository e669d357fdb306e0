"""Rounds a second with 60 agent processes, and the control unit's CPU for a report."""

import contextlib
import json
import os
import statistics
import subprocess
from collections.abc import Callable, Iterator
from signal import SIGCONT, SIGSTOP

from benchmarks.rig import Rig, cpu_s, rig, show
from capbit.children import Process
from capbit_common.messages import Hello
from capbit_common.wire import encode

AGENTS = 60
TURNS, TURN_S = 5, 3.0


class Listener:
    """Counts signals. Both sides carry it, so it costs them the same."""

    def __init__(self, made: Rig, on_signal: Callable[[bytes], None] = lambda _: None) -> None:
        self.signals = 0
        self.last = b"{}"
        self._on_signal = on_signal
        self.link = made.listen(["signal"], self._hear)

    def _hear(self, _topic: str, payload: bytes, _retained: bool) -> None:
        self.signals, self.last = self.signals + 1, payload
        self._on_signal(payload)


def start_floor(made: Rig, agents: int) -> Process:
    control = made.module("benchmarks.floor", "control", made.port, agents, stdout=subprocess.PIPE)
    assert control.stdout is not None
    control.stdout.readline()
    return control


@contextlib.contextmanager
def paused(control: Process) -> Iterator[None]:
    control.send_signal(SIGSTOP)
    try:
        yield
    finally:
        control.send_signal(SIGCONT)


def rate(made: Rig, listener: Listener) -> float:
    made.loop.run(0.3)
    before = listener.signals
    made.loop.run(TURN_S)
    return (listener.signals - before) / TURN_S


def rounds_a_second() -> None:
    """The two sites take turns, so that a change in the machine's mood hits both."""
    with rig() as bare, rig() as real:
        bare_ears, real_ears = Listener(bare), Listener(real)
        floor = start_floor(bare, AGENTS)
        for number in range(AGENTS):
            bare.module("benchmarks.floor", "agent", bare.port, f"cam-{number:02}")
        bare.wait(lambda: bare_ears.signals > 0)
        with paused(floor):
            control = real.module("capbit", "control", real.write_site(round=0, lease=120))
            for number in range(AGENTS):
                arguments = ("agent", "--broker", real.url, "--name", f"cam-{number:02}")
                real.module("capbit", *arguments, env={**os.environ, "CAPBIT_COST": "@camera"})
            real.wait(
                lambda: real_ears.signals and real.console.status(agents=False).counted == AGENTS
            )
            real.loop.run(10)  # until the control unit has stopped sending totals to the console
        turns = []
        for _ in range(TURNS):
            with paused(control):
                floor_rate = rate(bare, bare_ears)
            with paused(floor):
                turns.append((rate(real, real_ears), floor_rate))
        assert real.console.status(agents=False).counted == AGENTS
    ours, theirs = (statistics.median(rates) for rates in zip(*turns))
    figure = f"{ours:.0f} against {theirs:.0f}: {ours / theirs:.2f} x"
    show("rounds a second, 60 processes", figure, ">= 1 x", ours >= theirs)


def cpu_per_report(agents: int, *, real: bool) -> float:
    """One connection speaks for all the agents, so that the control unit is the only load."""
    names = [f"cam-{number:05}" for number in range(agents)]

    def report(payload: bytes) -> None:
        signal = json.loads(payload)
        share = 0.9 + signal["k"] % 3 / 10  # so that bits both set and clear
        demand = [round(capacity * share / agents, 7) for capacity in (32, 20, 25)]
        fields = {"e": signal["e"], "id": 123456789, "k": signal["k"] + 1, "x": demand, "v": 1}
        text = json.dumps(fields, separators=(",", ":")).encode()
        for name in names:
            ears.link.publish(f"capbit/city/report/{name}", text)

    with rig() as made:
        ears = Listener(made, report)
        if real:
            site = made.write_site(round=0, lease=120, deadline=2)
            control = made.module("capbit", "control", site)
            made.wait(lambda: ears.signals)
            mins = {"memory": 0.0, "storage": 0.0, "bandwidth": 0.0}
            hello = encode(Hello(json.loads(ears.last)["e"], 123456789, 1, mins))
            for name in names:
                ears.link.publish(f"capbit/city/request/{name}", hello)
        else:
            control = start_floor(made, agents)
            report(b'{"e":123456789,"k":1}')
        warm = ears.signals + 5
        made.wait(lambda: ears.signals >= warm and b"missed" not in ears.last)
        signals, used_s = ears.signals, cpu_s(control)
        made.wait(lambda: ears.signals >= signals + 60_000 // agents)
        used_s = cpu_s(control) - used_s
        reports = (ears.signals - signals) * agents
        assert not real or made.console.status(agents=False).counted == agents
        return used_s / reports


def main() -> None:
    rounds_a_second()
    for agents in (100, 1_000, 10_000):
        ours, bare = (cpu_per_report(agents, real=real) * 1e6 for real in (True, False))
        figure = f"{ours:.0f} µs against {bare:.0f} µs: {ours / bare:.2f} x"
        show(
            f"control unit's CPU for a report, {agents:,} agents",
            figure,
            "<= 0.7 x",
            ours <= 0.7 * bare,
        )


if __name__ == "__main__":
    main()
