"""A figure over time, from a CSV with a column of times and a column of values."""

import re
from datetime import UTC, datetime
from pathlib import Path

from capbit.scenario.sheet import legible, read_sheet, split_title, with_points
from capbit_common.config import Table
from capbit_common.errors import ConfigError
from capbit_common.units import Amount, parse_duration

#: Seconds from the start, each with the value that holds from then on.
Series = tuple[tuple[float, float], ...]

_TIME_TITLES = {
    "seconds": "s",
    "minutes": "min",
    "hours": "h",
    "t": "",
    "time": "",
    "timestamp": "",
}
_TIME_TITLES |= {"date": "", "datetime": "", "last_changed": ""}
_VALUE_TITLES = ("value", "load", "capacity", "state")
_CLOCK = re.compile(r"(\d{1,3}):(\d\d)(?::(\d\d(?:\.\d+)?))?")
#: Seconds since 1970 are far above any run's length.
_A_DATE_S = 1e9


def signed_amount(raw: object, unit: str) -> float:
    """Other load is negative where it is export. Raises ValueError."""
    if isinstance(raw, str) and raw.strip().startswith(("-", "−")):
        return -Amount.parse(raw.strip()[1:]).to(unit)
    if isinstance(raw, int | float) and not isinstance(raw, bool) and raw < 0:
        return -Amount.parse(-raw).to(unit)
    return Amount.parse(raw).to(unit)  # type: ignore[arg-type]


def read_series(path: Path, unit: str) -> Series:
    """Raises ConfigError with every problem."""
    sheet = read_sheet(path, lambda cells: any(_plain(cell) in _TIME_TITLES for cell in cells))
    if sheet is None or not sheet.rows:
        raise ConfigError(f"{path}: no times and values; start with a header like seconds,value")
    table = Table({}, (str(path),))
    titles = list(map(_plain, sheet.header))
    at = next(place for place, title in enumerate(titles) if title in _TIME_TITLES)
    others = [place for place, title in enumerate(titles) if title and place != at]
    named = [place for place in others if titles[place] in _VALUE_TITLES] or others
    try:
        if len(named) != 1:
            raise ValueError('one column must hold the figures; call it "value"')
        time_unit = split_title(sheet.header[at])[1] or _TIME_TITLES[titles[at]]
        value_unit = split_title(sheet.header[named[0]])[1]
    except ValueError as error:
        raise ConfigError(f"{path}: line {sheet.header_line}: {error}") from None

    commas, points = sheet.has_decimal_commas((at, named[0])), list[tuple[float, float]]()
    for line, cells in sheet.rows:
        try:
            if any(cells[len(sheet.header) :]):
                raise ValueError("this row has more cells than the header; write 1.5, not 1,5")
            time, value = (legible(cells[n]) if n < len(cells) else "" for n in (at, named[0]))
            time_s = _seconds(time, time_unit, commas)
            if points and time_s < points[-1][0]:
                raise ValueError(f"{time} is before the row above; sort the rows by time")
            value = with_points(value, commas)
            points.append(
                (
                    time_s,
                    signed_amount(f"{value} {value_unit}" if value[-1:].isdigit() else value, unit),
                )
            )
        except ValueError as error:
            table.complain(f"line {line}", str(error))
    table.check()
    is_calendar = points[0][0] >= _A_DATE_S or _CLOCK.fullmatch(sheet.rows[0][1][at])
    start_s = points[0][0] if is_calendar else 0.0
    return tuple((time_s - start_s, value) for time_s, value in points)


def _plain(title: str) -> str:
    return re.sub(r" ?[(\[].*", "", title).lower()


def _seconds(cell: str, unit: str, decimal_commas: bool) -> float:
    if clock := _CLOCK.fullmatch(cell):
        return 3600 * int(clock[1]) + 60 * int(clock[2]) + float(clock[3] or 0)
    if re.match(r"\d{4}-\d\d-\d\d", cell):
        moment = datetime.fromisoformat(cell)
        return (moment if moment.tzinfo else moment.replace(tzinfo=UTC)).timestamp()
    if re.match(r"\d+[/.]\d+[/.]\d+", cell):
        raise ValueError(f'"{cell}" could be two dates; write it like 2024-01-31 18:00')
    cell = with_points(cell, decimal_commas)
    return parse_duration(f"{cell} {unit}" if cell[-1:].isdigit() else cell)
