"""Twenty minutes of agents coming, going and dying. Memory must stay flat in every process."""

import itertools
import statistics
import sys
import time

from benchmarks.rig import memory_mb, rig, show
from capbit.demo.local_broker import free_port

#: Bounded histories fill up during the first part, so growth counts from there.
WARM_UP = 0.4
FLAT_MB = 1.0


def main(minutes: float = 20) -> None:
    with rig() as made:
        site = made.write_site(40, policy="price", round="50 ms", lease="4 s")
        steady = {
            "broker": made.broker,
            "control unit": made.module("capbit", "control", site),
            "fleet of 40": made.module("capbit", "fleet", site),
            "agent": made.module("capbit", "agent", "--broker", made.url, "--name", "steady"),
            "dashboard": made.module("capbit", "dashboard", site, "--port", free_port()),
        }
        samples: dict[str, list[float]] = {name: [] for name in steady}
        visitors = made.folder / "visitors.toml"
        end = time.monotonic() + 60 * minutes
        for wave in itertools.takewhile(lambda _: time.monotonic() < end, itertools.count()):
            table = f'[[agents]]\nname = "wave{wave}"\ncount = 20\ncost = "@camera"'
            visitors.write_text(f'broker = "{made.url}"\n{table}')
            fleet = made.module("capbit", "fleet", visitors)
            made.loop.run(8)
            fleet.kill() if wave % 2 else fleet.terminate()
            fleet.wait()
            made.loop.run(2)
            for name, process in steady.items():
                samples[name].append(memory_mb(process))
        status = made.console.status(agents=False)
    show("soak", f"{status.rounds:,} rounds, {20 * len(samples['broker']):,} visitors")
    for name, megabytes in samples.items():
        settled = megabytes[int(WARM_UP * len(megabytes)) :]
        fifth = max(len(settled) // 5, 1)
        first, last = statistics.median(settled[:fifth]), statistics.median(settled[-fifth:])
        figure = f"{first:.1f} MB, then {last:.1f} MB"
        show(f"  memory of the {name}", figure, f"< +{FLAT_MB:g} MB", last - first < FLAT_MB)


if __name__ == "__main__":
    main(*map(float, sys.argv[1:]))
