"""Reads the keys that say where a figure is published."""

from contextlib import suppress
from typing import Any

from capbit_common.config import values
from capbit_common.config._table import Table
from capbit_common.readings import Feed
from capbit_common.units import Amount, UnitError, real_unit

FEED_KEYS = ("topic", "path", "unit", "counter", "stale")

#: A count, and the rate at which it grows by 1 a second.
_RATES = (
    ("B", Amount(1, "B/s")),
    ("Wh", Amount(3600, "W")),
    ("Ah", Amount(3600, "A")),
    ("s", Amount(1, "cores")),
)


def read_feed(table: Table, unit: str) -> Feed:
    """Its readings will count in `unit`."""
    counter = table.get("counter", values.boolean, Feed.counter)
    if counter and unit and "unit" not in table:
        table.complain("unit", 'missing; say what the counter counts, such as unit = "B" or "kWh"')
    scale = _counter_scale if counter else _gauge_scale
    return Feed(
        topic=table.require("topic", values.topic, '"tele/meter/SENSOR"') or "",
        path=table.get("path", _path, Feed.path),
        scale=table.get("unit", lambda raw: scale(Amount(*real_unit(values.unit(raw))), unit), 1.0),
        counter=counter,
        stale_s=table.get("stale", values.timeout, Feed.stale_s),
    )


def _path(raw: Any) -> tuple[str, ...]:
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
