"""A table as spreadsheets save it, whatever their separator, decimal mark and title lines."""

import csv
import io
import re
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path

from capbit_common.config import UNKNOWN_LETTER, read_text
from capbit_common.errors import ConfigError
from capbit_common.units import Amount, UnitError

_DELIMITERS = ",;\t|"
_MOST_TITLE_LINES = 50

_DECLARED_DELIMITER = re.compile(r'"?sep=(.)"?[,;\t ]*\n', re.IGNORECASE)
#: Not "#7", and not a spreadsheet's "#N/A" or "#DIV/0!", which must not make a row vanish.
_COMMENT = re.compile(r"#(?!\d|N/A$|[A-Z/0]+[!?]$)")
_UNIT_IN_TITLE = re.compile(r"(.+?) ?[(\[]([^\d]+)[)\]]")
_NUMBER = re.compile(r"(?<![\w.,])\d+(?:[.,]\d+)+")
#: 1.250 and 1,250 are each 1250 in one country and 1.25 in the next.
_THOUSANDS_OR_DECIMALS = re.compile(r"[1-9]\d{0,2}[.,]\d{3}")

#: The line on which it starts, and its cells.
_Row = tuple[int, list[str]]


@dataclass(frozen=True)
class Sheet:
    delimiter: str
    header_line: int
    header: list[str]
    rows: list[_Row]

    def has_decimal_commas(self, places: Iterable[int]) -> bool:
        """Whether one of these columns has one beyond doubt."""
        return self.delimiter != "," and any(
            number.count(",") == 1 and not _THOUSANDS_OR_DECIMALS.fullmatch(number)
            for place in places
            for _, cells in self.rows
            for number in _NUMBER.findall(cells[place] if place < len(cells) else "")
        )


def read_sheet(path: Path, is_header: Callable[[list[str]], bool]) -> Sheet | None:
    """None if no row is a header. Raises ConfigError."""
    text, delimiters = read_text(path, leniently=True), _DELIMITERS
    if declared := _DECLARED_DELIMITER.match(text):
        delimiters, text = declared[1], text[declared.end() - 1 :]
    top = "\n".join(text.split("\n", _MOST_TITLE_LINES)[:_MOST_TITLE_LINES])
    headers = [
        (sum(map(bool, cells)), line, delimiter)
        for delimiter in delimiters
        for line, cells in _rows(top, delimiter, path)
        if is_header(cells)
    ]
    if not headers:
        return None
    # A title can look like a header too, so prefer a row of several columns, and then the first.
    _, start, delimiter = min(headers, key=lambda header: (header[0] < 2, header[1]))
    (line, header), *rows = (row for row in _rows(text, delimiter, path) if row[0] >= start)
    rows = [row for row in rows if row[1] != header and not _COMMENT.match(row[1][0])]
    return Sheet(delimiter, line, header, rows)


def legible(cell: str) -> str:
    """Raises ValueError. Cells that nobody reads may hold any bytes."""
    if UNKNOWN_LETTER in cell:
        raise ValueError(
            "a letter here is not UTF-8, and the file does not say its code page; "
            'save it as UTF-8 (in Excel, "CSV UTF-8")'
        )
    return cell


def split_title(title: str) -> tuple[str, str]:
    """A title such as "min storage (GB)" without its unit, and that unit. Raises ValueError."""
    if not (with_unit := _UNIT_IN_TITLE.fullmatch(legible(title))):
        return title, ""
    unit = with_unit[2].strip()
    if title.isupper() and re.fullmatch(r"[KMGT]?BPS", unit):  # a header in capitals has no case
        unit = unit.replace("K", "k").replace("BPS", "bps")
    try:
        Amount.parse(f"1 {unit}")
    except UnitError as error:
        raise ValueError(str(error)) from None
    return with_unit[1], unit


def with_points(cell: str, decimal_commas: bool) -> str:
    """Raises ValueError for a number that could mean two things."""
    return _NUMBER.sub(lambda number: _with_point(number[0], decimal_commas), cell)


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


def _with_point(number: str, decimal_commas: bool) -> str:
    """`decimal_commas` says that the file has one beyond doubt, which settles 1,125."""
    if _THOUSANDS_OR_DECIMALS.fullmatch(number):
        is_decimal = ("," in number) == decimal_commas and not number.endswith(",000")
        if not is_decimal:
            whole, decimal = re.sub("[.,]", "", number), f"{float(number.replace(',', '.')):g}"
            decimal = decimal.replace(".", ",") if decimal_commas else decimal
            raise ValueError(f'"{number}" is ambiguous; write {whole} or {decimal}')
    return number.replace(",", ".") if re.fullmatch(r"\d+,\d+", number) else number
