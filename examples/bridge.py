"""Four cameras behind a 10 Mbps radio bridge, and two wired ones, share a 40 Mbps uplink.

python examples/bridge.py
"""

from pathlib import Path

from stage import run, running, show

BARN, WIRED = ("barn-1", "barn-2", "barn-3", "barn-4"), ("gate", "porch")


def main() -> None:
    heard: dict[str, str] = {}

    def bitrates() -> dict[str, float]:
        return {name: float(heard.get(f"cameras/{name}/bitrate", 0)) for name in BARN + WIRED}

    def each(barn: float, wired: float) -> dict[str, float]:
        return dict.fromkeys(BARN, barn) | dict.fromkeys(WIRED, wired)

    with running(Path(__file__).with_suffix(""), heard) as (unit, _):
        show("A clear day", bitrates, "Mbps", **each(2.5, 15))
        unit.set_capacity("uplink.radio", "4 Mbps")
        show("Rain slows the bridge", bitrates, "Mbps", **each(1, 18))


if __name__ == "__main__":
    run(main)
