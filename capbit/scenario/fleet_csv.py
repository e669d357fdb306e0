"""A fleet's agents, from a table as spreadsheets save it."""

import csv
import io
import re
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from capbit_common.config import Table, nearest, read_text
from capbit_common.errors import ConfigError

_PLAIN_KEYS = ("name", "cost", "utility", "weight", "uses", "seed", "count")
_RESOURCE_KEYS = ("min", "max", "step")
_NOTE_TITLES = ("#", "note", "notes", "comment", "comments", "remark", "remarks", "description")
_DELIMITERS = ",;\t|"
_MOST_TITLE_LINES = 50

_DECLARED_DELIMITER = re.compile(r'"?sep=(.)"?[,;\t ]*\n', re.IGNORECASE)
#: Not "#7", and not a spreadsheet's "#N/A" or "#DIV/0!", which must not make a row vanish.
_COMMENT = re.compile(r"#(?!\d|N/A$|[A-Z/0]+[!?]$)")
_TOTAL = re.compile(r"((grand |sub)?totals?|sum|summe|gesamt|totale|totaal):?", re.IGNORECASE)
_UNIT_IN_TITLE = re.compile(r"(.+?) ?[(\[]([^\d]+)[)\]]")
_KEY_FIRST = re.compile(r"(min|max|step)[._ :-]+(.+)", re.IGNORECASE)
_KEY_LAST = re.compile(r"(.+?)[._ :-]+(min|max|step)", re.IGNORECASE)
_BETWEEN_RUNGS = re.compile(r"[|;]|, |(?<=[^\d\s]),")
_NUMBER = re.compile(r"(?<![\w.,])\d+(?:[.,]\d+)+")
#: 1.250 and 1,250 are each 1250 in one country and 1.25 in the next.
_THOUSANDS_OR_DECIMALS = re.compile(r"[1-9]\d{0,2}[.,]\d{3}")

_Row = tuple[int, list[str]]


@dataclass(frozen=True)
class _Column:
    key: str
    resource: str | None = None
    #: From a title like "min storage (GB)", for the bare numbers below it.
    unit: str = ""


def read_fleet(path: Path, resources: Collection[str] | None, problems: list[str]) -> list[Table]:
    """One agent's table for each row. Without the site's `resources`, a column may name any."""
    sheet = Table({}, (str(path),), problems=problems)
    try:
        delimiter, (header_line, header), rows = _split(read_text(path), path)
    except ConfigError as error:
        problems += error.problems
        return []
    if not rows:
        sheet.complain(f"line {header_line}", "no agent follows the header; add a row for each")
    columns = _read_header(header, resources, _at_line(sheet, header_line, {}))
    numeric = [place for place, column in columns.items() if column.key not in ("name", "uses")]
    decimal_commas = delimiter != "," and any(
        number.count(",") == 1 and not _THOUSANDS_OR_DECIMALS.fullmatch(number)
        for _, cells in rows
        for place in numeric
        for number in _NUMBER.findall(cells[place] if place < len(cells) else "")
    )
    # An unquoted 1,5 moves the cells after it to the right, where they could pass for others.
    may_be_shifted = delimiter == "," and any(len(cells) == len(header) for _, cells in rows)

    tables = []
    for line, cells in rows:
        entries: dict[str, Any] = {}
        row = _at_line(sheet, line, entries)
        for place, cell in enumerate(cells):
            if cell and (place >= len(header) or not header[place]):
                row.complain(
                    f"column {place + 1}",
                    f'"{cell[:40]}" is under no title; add one, or put quotes around a cell '
                    f"that holds {delimiter!r}",
                )
            elif cell and (column := columns.get(place)):
                try:
                    value = _read_cell(cell, column, decimal_commas)
                except ValueError as error:
                    row.complain(header[place], str(error))
                    continue
                if column.resource is None:
                    entries[column.key] = value
                else:
                    entries.setdefault(column.key, {})[column.resource] = value
        if _TOTAL.fullmatch(name := entries.get("name", "")):
            row.complain("name", f'"{name}" looks like a sum; delete the row, or rename the agent')
        elif len(cells) > len(header) and not cells[-1] and may_be_shifted:
            row.complain(None, "this row has more cells than the rest; write 1.5, not 1,5")
        tables.append(row)
    return tables


def _at_line(sheet: Table, line: int, entries: dict[str, Any]) -> Table:
    return Table(entries, (*sheet.place, f"line {line}"), problems=sheet.problems)


def _split(text: str, path: Path) -> tuple[str, _Row, list[_Row]]:
    """The delimiter, the header and the rows below it. The header is the row that has "name"."""
    delimiters = _DELIMITERS
    if declared := _DECLARED_DELIMITER.match(text):
        delimiters, text = declared[1], text[declared.end() - 1 :]
    top = "\n".join(text.split("\n", _MOST_TITLE_LINES)[:_MOST_TITLE_LINES])
    headers = [
        (sum(map(bool, cells)), line, delimiter)
        for delimiter in delimiters
        for line, cells in _rows(top, delimiter, path)
        if "name" in map(str.lower, cells)
    ]
    if not headers:
        raise ConfigError(f'{path}: no row has a "name" column; add a header like name,weight')
    # A title can hold the word too, so prefer a row of several columns, and then the first.
    _, start, delimiter = min(headers, key=lambda header: (header[0] < 2, header[1]))
    header, *rows = (row for row in _rows(text, delimiter, path) if row[0] >= start)
    rows = [row for row in rows if row[1] != header[1] and not _COMMENT.match(row[1][0])]
    return delimiter, header, rows


def _rows(text: str, delimiter: str, path: Path) -> Iterator[_Row]:
    """Without empty rows, each with the line on which it starts."""
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=delimiter != " ")
    line = 1
    try:
        for row in reader:
            # A spreadsheet marks a cell as text with a leading apostrophe.
            cells = [" ".join(cell.replace("\u200b", "").split()).removeprefix("'") for cell in row]
            if any(cells):
                yield line, cells
            line = reader.line_num + 1
    except csv.Error as error:
        raise ConfigError(f"{path}: line {line}: not CSV ({error}); check its quotes") from None


def _read_header(
    header: list[str], resources: Collection[str] | None, row: Table
) -> dict[int, _Column]:
    columns: dict[int, _Column] = {}
    for place, title in enumerate(header):
        if not title or title.lower() in _NOTE_TITLES:
            continue
        try:
            column = _read_title(title, resources)
        except ValueError as error:
            row.complain(title, str(error))
            continue
        if any((column.key, column.resource) == (c.key, c.resource) for c in columns.values()):
            row.complain(title, "this column is there twice; keep one")
        columns[place] = column
    return columns


def _read_title(title: str, resources: Collection[str] | None) -> _Column:
    if title.lower() in _PLAIN_KEYS:
        return _Column(title.lower())
    unit = ""
    if with_unit := _UNIT_IN_TITLE.fullmatch(title):
        title, unit = with_unit[1], with_unit[2].strip()
    if title.lower() in _RESOURCE_KEYS:
        first, *others = resources or ("resource",)
        if others:
            raise ValueError(f'the site has several resources; write "{title.lower()}_{first}"')
        return _Column(title.lower(), first, unit)
    if match := _KEY_FIRST.fullmatch(title):
        key, resource = match.groups()
    elif match := _KEY_LAST.fullmatch(title):
        resource, key = match.groups()
    else:
        titles = [f"{key}_{name}" for name in resources or () for key in _RESOURCE_KEYS]
        raise ValueError(f"unknown column; {nearest(title, (*_PLAIN_KEYS, *titles))}")
    return _Column(key.lower(), _resource(resource.replace(" ", "_"), resources), unit)


def _resource(written: str, resources: Collection[str] | None) -> str:
    if resources is None or written in resources:
        return written
    matches = [name for name in resources if name.casefold() == written.casefold()]
    if len(matches) != 1:
        raise ValueError(f"unknown resource; {nearest(written, resources)}")
    return matches[0]


def _read_cell(cell: str, column: _Column, decimal_commas: bool) -> str | list[str]:
    if column.key in ("name", "uses"):
        return cell
    cell = _NUMBER.sub(lambda number: _with_point(number[0], decimal_commas), cell)
    if column.resource is None:
        return cell
    parts = _BETWEEN_RUNGS.split(cell.strip("[]")) if column.key == "step" else [cell]
    amounts = [part.strip() for part in parts if part.strip()]
    amounts = [f"{part} {column.unit}".strip() if part[-1].isdigit() else part for part in amounts]
    return amounts if len(parts) > 1 or not amounts else amounts[0]


def _with_point(number: str, decimal_commas: bool) -> str:
    """`decimal_commas` says that the file has one beyond doubt, which settles 1,125."""
    if _THOUSANDS_OR_DECIMALS.fullmatch(number):
        is_decimal = ("," in number) == decimal_commas and not number.endswith(",000")
        if not is_decimal:
            whole, decimal = re.sub("[.,]", "", number), f"{float(number.replace(',', '.')):g}"
            decimal = decimal.replace(".", ",") if decimal_commas else decimal
            raise ValueError(f'"{number}" is ambiguous; write {whole} or {decimal}')
    return number.replace(",", ".") if re.fullmatch(r"\d+,\d+", number) else number
