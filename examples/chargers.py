"""Three chargers share a 35 A fuse with a house, whose meter sees all of them.

python examples/chargers.py
"""

import json
from functools import partial
from pathlib import Path

from stage import run, running, show

CHARGERS = ("garage", "drive", "street")


def main() -> None:
    heard: dict[str, str] = {}
    with running(Path(__file__).with_suffix(""), heard) as (_, mqtt):

        def currents(house_amps: float | None) -> dict[str, float]:
            """Plays the chargers, which draw what they are told, and the meter."""
            told = {name: heard.get(f"chargers/{name}/set", '{"amps": 0}') for name in CHARGERS}
            amps = {name: json.loads(message)["amps"] for name, message in told.items()}
            if house_amps is not None:
                reading = {"ENERGY": {"Current": house_amps + sum(amps.values())}}
                mqtt.publish("tele/mains/SENSOR", json.dumps(reading))
            return amps

        for title, house_amps, amps in (
            ("The house draws 2 A", 2, (11, 11, 11)),
            ("The oven is on, 11 A", 11, (8, 8, 8)),
            ("The meter is silent", None, (6, 6, 6)),
            ("The meter is back, 5 A", 5, (10, 10, 10)),
            ("The sauna is on too, 31 A", 31, (0, 0, 0)),
        ):
            show(title, partial(currents, house_amps), "A", **dict(zip(CHARGERS, amps)))


if __name__ == "__main__":
    run(main)
