"""A house with three phases: a van on all of them, a guest's car on L2, and a garage on L1.

python examples/house.py
"""

from pathlib import Path

from stage import run, running, show

CHARGERS = ("van", "guest", "left", "right")


def main() -> None:
    heard: dict[str, str] = {}

    def currents() -> dict[str, float]:
        return {name: float(heard.get(f"chargers/{name}/set", 0)) for name in CHARGERS}

    with running(Path(__file__).with_suffix(""), heard) as (unit, _):
        show("The garage's fuse and L1 are full", currents, "A", van=13, guest=19, left=6, right=6)
        unit.set_capacity("current.L3", "8 A")
        show("L3 falls to 8 A", currents, "A", van=8, guest=24, left=6, right=6)


if __name__ == "__main__":
    run(main)
