"""Finds the figure in a payload: a bare one, JSON, a list of phases, or Influx lines."""

import difflib
import json
import re
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Any

from capbit_common.limits import MAX_AMOUNT, MAX_MESSAGE_BYTES

#: What a `path` becomes. A key may end in a choice from a list: [1], [sum] or [max].
Keys = tuple[str, ...]

_COMBINED: dict[str, Callable[[Iterable[float]], float]] = {"sum": sum, "max": max}
_CHOICE = re.compile(r"(.*)\[(\d{1,6}|sum|max)\]")
_NUMBER = r"[-+]?(?:\d+(?:\.\d*)?|\.\d+)(?:[eE][-+]?\d+)?"
#: "9.5 A", and a smart meter's "009*A" or "1-0:31.7.0(009*A)".
_WITH_UNIT = re.compile(
    rf"(?:[-\d:.]*\()?({_NUMBER}|[-+]?\d+,\d{{1,2}})\s*\*?\s*([^\W\d][\w/]*|%)?\)?"
)
_PHASES = re.compile(rf"{_NUMBER}(?:\s*([:;|]|, ?(?=.*,))\s*{_NUMBER})(?:\s*\1\s*{_NUMBER})*")
_INFLUX = re.compile(r"((?:[^ \\]|\\.)+) (\S.*=.*?)(?: (\d{9,19}))?")
_TIME_KEYS = ("timestamp", "ts", "Time", "time")


class Unreadable(Exception):
    """Its text says what to write so that the payload is read."""


@dataclass(frozen=True, slots=True)
class Figure:
    value: float
    #: As the payload has it; empty if it has none.
    unit: str = ""
    #: By the sender's clock, in seconds.
    time_s: float | None = None
    #: Of an Influx line: its measurement and tags.
    series: str = ""


def figures_in(payload: bytes, path: Keys) -> list[Figure]:
    """Oldest first; only a batch has several. Raises Unreadable."""
    text = _text(payload)
    if text.startswith(("{", "[")):
        document = _json(text)
        batch = document.get("metrics") if isinstance(document, dict) else None
        if isinstance(batch, list) and path[:1] == ("fields",):  # Telegraf's
            found = [each for each in batch if _has(each, path)] or [document]
            return [_in_json(each, path) for each in found]
        return [_in_json(document, path)]
    if phases := _PHASES.fullmatch(text):
        return [_in_json(text.split(phases[1].strip()), path)]
    if "=" in text:
        return _in_influx(text, ".".join(path))
    if path:
        raise Unreadable("it has no keys, so leave `path` out")
    return [Figure(*_number(text))]


def value_at(payload: bytes, path: Keys) -> str:
    """As text, for a trigger to compare. Raises Unreadable."""
    if not path:
        return _text(payload)
    value = _follow(_json(_text(payload)), path)
    return value if isinstance(value, str) else json.dumps(value)


def _text(payload: bytes) -> str:
    if len(payload) > 16 * MAX_MESSAGE_BYTES:
        raise Unreadable("it is too long; publish the figure on a topic of its own")
    return payload.decode(errors="replace").strip().strip("\ufeff\0")


def _json(text: str) -> Any:
    try:
        return json.loads(text)
    except (ValueError, RecursionError):
        raise Unreadable("it is not JSON; check the topic, or leave `path` out") from None


def _in_json(document: Any, path: Keys) -> Figure:
    value = _follow(document, path)
    if isinstance(value, dict | list):
        raise Unreadable(_suggestion(document, path))
    series = json.dumps(document.get("tags"), sort_keys=True) if isinstance(document, dict) else ""
    return Figure(*_number(value), _time_in(document), series)


def _has(document: Any, path: Keys) -> bool:
    try:
        _follow(document, path)
    except Unreadable:
        return False
    return True


def _follow(document: Any, path: Keys) -> Any:
    def step(value: Any, keys: Keys) -> Any:
        if not keys:
            return value
        key, rest = keys[0], keys[1:]
        if isinstance(value, dict) and key in value:
            return step(value[key], rest)
        if choice := _CHOICE.fullmatch(key):
            return step(value, (*[choice[1]] * bool(choice[1]), choice[2], *rest))
        if isinstance(value, list) and key.removeprefix("-").isdecimal():
            return step(value[int(key)], rest)
        if isinstance(value, list) and value and key in _COMBINED:
            numbers = [_number(step(item, rest)) for item in value]
            if len({unit for _, unit in numbers}) == 1:
                return f"{_COMBINED[key](x for x, _ in numbers)!r} {numbers[0][1]}".strip()
        raise LookupError

    try:
        return step(document, path)
    except (LookupError, RecursionError):
        raise Unreadable(_suggestion(document, path)) from None


def _suggestion(document: Any, path: Keys) -> str:
    def leaves(value: Any, keys: Keys) -> Iterator[Keys]:
        if len(keys) > 8:
            return
        if isinstance(value, dict):
            for key, item in value.items():
                yield from leaves(item, (*keys, key))
        elif isinstance(value, list) and value:
            for choice in ("max", "0") if len(value) > 1 else ("0",):
                yield from leaves(value[0], (*keys[:-1], f"{''.join(keys[-1:])}[{choice}]"))
        elif not isinstance(value, bool) and _WITH_UNIT.fullmatch(str(value)):
            yield keys

    by_text = {".".join(keys): keys for keys in leaves(document, ())}
    if not by_text:
        return "it holds no number; check the topic"
    best = difflib.get_close_matches(".".join(path), by_text, 1)
    shown = [
        json.dumps(
            list(keys) if any("." in key for key in keys) else ".".join(keys), ensure_ascii=False
        )
        for keys in ([by_text[best[0]]] if best else list(by_text.values())[:6])
    ]
    lists = "; [sum] and [max] choose from a list too" if "[" in shown[0][1:] else ""
    return f"write path = {' or '.join(shown)}{lists}"


def _in_influx(text: str, field: str) -> list[Figure]:
    lines = [match for line in text.splitlines() if (match := _INFLUX.fullmatch(line.strip()))]
    fields = [dict(re.findall(rf"(?:^|,)([^,=]+)=({_NUMBER})", line[2])) for line in lines]
    figures = [
        Figure(_number(found[field])[0], "", _seconds(int(line[3])) if line[3] else None, line[1])
        for line, found in zip(lines, fields)
        if field in found
    ]
    if not figures:
        names = list(dict.fromkeys(f'"{name}"' for found in fields for name in found))[:6]
        raise Unreadable(f"write path = {' or '.join(names)}" if names else "it holds no number")
    return figures


def _number(raw: Any) -> tuple[float, str]:
    match = None if isinstance(raw, bool | dict | list) else _WITH_UNIT.fullmatch(str(raw).strip())
    if match is None or not abs(value := float(match[1].replace(",", "."))) <= MAX_AMOUNT:
        raise Unreadable('that is no figure; it should be like 9.5 or "9.5 A"')
    return value, match[2] or ""


def _time_in(document: Any) -> float | None:
    for stamp in map(document.get, _TIME_KEYS) if isinstance(document, dict) else ():
        if isinstance(stamp, int | float) and 1e9 <= stamp < 1e19:
            return _seconds(stamp)
        if isinstance(stamp, str):
            try:
                moment = datetime.fromisoformat(stamp)
            except ValueError:
                continue
            return (moment if moment.tzinfo else moment.replace(tzinfo=UTC)).timestamp()
    return None


def _seconds(stamp: float) -> float:
    """From seconds, milliseconds, microseconds or nanoseconds since 1970, by its size."""
    while stamp > 1e11:
        stamp /= 1000
    return stamp
