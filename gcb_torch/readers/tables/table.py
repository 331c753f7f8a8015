"""Small tables of numbers in text files, however an editor or a spreadsheet saved them."""

import codecs
import csv
import re
import unicodedata
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..._utils.messages import log
from ..support import warn
from .headings import split_words

_INDEX_WORDS = {"index", "idx", "id", "no", "nr", "number", "#", "channel", "ch"}
_INDEX_WORDS |= {"sensor", "antenna", "element", "mic", "microphone", "chan", "ant", "rx", "num"}
_MAX_BYTES = 16 * 2**20
_NUMBER = re.compile(r"[+-]?(\d+([.,']\d+)*\.?|[.,]\d+)([ed][+-]?\d+)?")
_TRAILING_UNIT = re.compile(r"(?<=[\d.])\s*([mck]?m|ft|inch|in|db|deg|rad|°|[kmg]?hz)$")
_DOT_DECIMALS = re.compile(r"[+-]?([1-9]\d{0,2}([,']\d{3})+|\d*)(\.\d*)?(e.*)?")
_COMMA_DECIMALS = re.compile(r"[+-]?([1-9]\d{0,2}(\.\d{3})+(?=,)|\d*)(,\d*)?(e.*)?")
# Comments (but not a spreadsheet's #REF! or #N/A), and the sums under a spreadsheet's columns.
_NOT_DATA = re.compile(
    r"^\s*(#(?![\w/]+[!?]|n/a)|%|//).*|\s(#|%|//)\s.*|^\W*(total|sum|mean|average)\b.*"
)
# UTF-32's little-endian mark starts with UTF-16's, so it comes first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


@dataclass(frozen=True)
class Column:
    """A column's heading ("" where it has none), its cells, and the line that each stands on."""

    heading: str
    cells: list[str]
    lines: list[int]

    def __post_init__(self) -> None:
        # pandas and np.savetxt write the numbers of channels as 1.0 or 1.000e+00.
        if self.words and _INDEX_WORDS.issuperset(self.words):
            for row, cell in enumerate(self.cells):
                if re.fullmatch(r"\d+[.,]\d*(e\+?\d\d?)?", cell):
                    value = float(cell.replace(",", "."))
                    self.cells[row] = str(int(value)) if value.is_integer() else cell

    @property
    def words(self) -> list[str]:
        """The heading's words: `X-Pos (mm)` gives x, pos, mm."""
        return list(split_words(self.heading))

    @property
    def counts(self) -> bool:
        """Whether the cells are consecutive whole numbers from 0 or 1, in any order."""
        if not all(cell.isdecimal() for cell in self.cells):
            return False
        values = sorted(map(int, self.cells))
        return values[0] <= 1 and values == list(range(values[0], values[0] + len(values)))

    @property
    def labels_rows(self) -> bool:
        """Whether the heading says that it numbers the sensors, and the cells are whole numbers."""
        is_named = bool(self.words) and _INDEX_WORDS.issuperset(self.words)
        return is_named and all(cell.isdecimal() for cell in self.cells)

    @property
    def is_index(self) -> bool:
        """Whether the heading and the cells both say that the column numbers the sensors."""
        return self.counts and not _INDEX_WORDS.isdisjoint(self.words)


@dataclass(frozen=True)
class Table:
    """Columns of lower-case cells, the file's decimal mark, and the text above them."""

    path: Path
    columns: list[Column]
    decimal_comma: bool
    preamble: str
    empty_headings: tuple[str, ...] = ()  # Of the columns that have no cells, and are left out.

    def numbers(self, column: Column, units: dict[str, float], default: float = 1.0) -> np.ndarray:
        """Parse a column, scaled by the unit in each cell, else in its heading, else by default."""
        default = next((units[word] for word in column.words if word in units), default)
        values = []
        for cell, line in zip(column.cells, column.lines, strict=True):
            digits, unit = _split_unit(cell)
            spelling = _COMMA_DECIMALS if self.decimal_comma else _DOT_DECIMALS
            if not is_number(cell) or (unit and unit not in units):
                raise ValueError(f"{self.path}, line {line}: expected a number, got {cell!r}")
            if not spelling.fullmatch(digits):
                raise ValueError(
                    f"{self.path}, line {line}: the decimal mark of {cell!r} is unclear; "
                    "use either points or commas throughout, and no thousands separators"
                )
            digits = re.sub(r"[.']" if self.decimal_comma else r"[,']", "", digits)
            values.append(float(digits.replace(",", ".")) * units.get(unit, default))
        return np.array(values)

    def only(self, columns: list[Column], what: str) -> Column | None:
        """The column that is `what`, if there is one among these candidates; two are refused."""
        if len(columns) > 1:
            raise ValueError(
                f"{self.path}: both {columns[0].heading!r} and {columns[1].heading!r} "
                f"could be the {what}; keep one"
            )
        return next(iter(columns), None)

    def row_order(self) -> np.ndarray:
        """The rows in the order of the table's index column, if it has one."""
        index = next((column for column in self.columns if column.is_index), None)
        if index is None:
            for column in filter(lambda each: each.labels_rows, self.columns):
                steps = set(np.diff([int(cell) for cell in column.cells]).tolist())
                if steps - {1}:
                    warn(
                        f"{self.path}: the column {column.heading!r} has gaps or repeats, so it is "
                        "not used; the rows are taken as the channels, in the file's order"
                    )
            return np.arange(len(self.columns[0].cells))
        order = np.argsort([int(cell) for cell in index.cells])
        if (np.diff(order) < 0).any():
            log.info("%s: rows put in the order of the column %r", self.path, index.heading)
        return order

    def transposed(self) -> "Table":
        """Swap rows and columns; a first column of words becomes the headings."""
        first = self.columns[0]
        labelled = not any(map(is_number, first.cells))
        body = self.columns[labelled:]
        columns = [
            Column(
                label if labelled else "", [each.cells[row] for each in body], [line] * len(body)
            )
            for row, (label, line) in enumerate(zip(first.cells, first.lines, strict=True))
        ]
        return Table(self.path, columns, self.decimal_comma, self.preamble)


def read_text(path: Path) -> str:
    """Decode a text file by its byte-order mark or its zero bytes, else as UTF-8 or Latin."""
    if path.stat().st_size > _MAX_BYTES:
        raise ValueError(f"{path} is over {_MAX_BYTES >> 20} MB: too large for a table of sensors")
    data = path.read_bytes()
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8")
    if encoding == "utf-8" and 4 * data.count(0) > len(data):
        encoding = "utf-16-le" if data[1::2].count(0) > data[::2].count(0) else "utf-16-be"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        # Legacy code pages agree on digits and signs, and names are not used.
        text = data.decode("cp1252" if encoding == "utf-8" else encoding, errors="replace")
    text = re.sub("[\ufeff\u200b\x1a]", "", text.rstrip("\0"))
    if "\0" in text:
        raise ValueError(f"{path} is not a text file; save it as CSV")
    return text


def is_number(cell: str) -> bool:
    """Whether a cell is a number in some spelling, with or without a unit."""
    return _NUMBER.fullmatch(_split_unit(cell)[0]) is not None


def read_table(path: Path) -> Table:
    """Read the numbers in a text file and their headings, without titles, comments or blanks."""
    text = unicodedata.normalize("NFKC", read_text(path)).lower()
    lines = re.sub("[\u2212\u2013]", "-", text).splitlines()
    uncommented = [_without_brackets(_NOT_DATA.sub("", line)) for line in lines]
    delimiter = _find_delimiter(uncommented)
    rows = {number: _split(line, delimiter) for number, line in enumerate(uncommented, 1)}
    data = {number: row for number, row in rows.items() if any(map(is_number, row))}
    if not data:
        raise ValueError(f"{path} holds no numbers; expected a table with one row for each sensor")

    # Above the table, a row with fewer numbers and some words is a title ("Station,509").
    widths = Counter(sum(map(is_number, row)) for row in reversed(data.values()))
    ((usual, _),) = widths.most_common(1)
    for number, row in list(data.items()):
        if sum(map(is_number, row)) >= usual or _is_row(row, data):
            break
        del data[number]
    first, last = min(data), max(data)
    width = max(map(len, data.values()))
    # Rows may stop short of the last headings, if those columns are empty.
    above = next((rows[number] for number in range(first - 1, 0, -1) if any(rows[number])), [])
    if delimiter != " " and all(above) and not any(map(is_number, above)):
        width = max(width, len(above))
    headings = _find_headings(lines[: first - 1], delimiter, width)
    for number in range(first, last):
        row = rows[number]
        if number not in data and sum(map(bool, row)) > 1 and row[: len(headings)] != headings:
            data[number] = row  # Kept, so that the error names it: dropping it would lose a sensor.

    order = sorted(data)
    columns = [
        Column(_cell(headings, index), [_cell(data[number], index) for number in order], order)
        for index in range(width)
    ]
    empty = tuple(each.heading for each in columns if each.heading and not any(each.cells))
    columns = [column for column in columns if any(column.cells)]
    digits = [_split_unit(cell)[0] for row in data.values() for cell in row if is_number(cell)]
    decimal_comma = any(
        "," in each and _COMMA_DECIMALS.fullmatch(each) and not _DOT_DECIMALS.fullmatch(each)
        for each in digits
    ) or (delimiter != "," and any(re.fullmatch(r"[^.,]*,[^.,]*", each) for each in digits))
    return Table(path, columns, decimal_comma, "\n".join(lines[: first - 1]), empty)


def _without_brackets(line: str) -> str:
    """A row of a matrix as Python or MATLAB prints it, such as `[0.1, 0.5],`, as bare numbers."""
    if not re.search(r"[][()]", line):
        return line
    match = re.fullmatch(r"\s*(?:[\w.]+\s*[=(]\s*)*([\[(\s]*)([-+\d.e,\s]*?)([\])\s,;]*)", line)
    return match[2] if match and re.search(r"[][()]", match[1] + match[3]) else line


def _is_row(row: list[str], data: dict[int, list[str]]) -> bool:
    """Whether a row is all numbers, or lacks just one: a faulty row, and not a title."""
    last = data[max(data)]
    numbers = [index for index, cell in enumerate(row) if is_number(cell)]
    if len(numbers) == sum(map(bool, row)) > 1:
        return True
    if len(row) != len(last) or not all(is_number(last[index]) for index in numbers):
        return False
    return len(numbers) >= sum(map(is_number, last)) - 1


def _cell(row: list[str], index: int) -> str:
    return row[index] if index < len(row) else ""


def _split_unit(cell: str) -> tuple[str, str]:
    unit = _TRAILING_UNIT.search(cell)
    digits = cell[: unit.start()] if unit else cell
    return digits.replace("d", "e"), {"in": "inch"}.get(unit[1], unit[1]) if unit else ""


def _split(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        line = re.sub(r"\s+", " ", re.sub(r"\s+(?=[(\[][^\d]*[)\]])", "_", line)).strip()
    try:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:  # A cell is longer than the csv module allows.
        cells = line.split(delimiter)
    return [cell.strip().lstrip("=").strip("'\"").strip() for cell in cells]


def _find_delimiter(lines: list[str]) -> str:
    """The delimiter that leaves the largest share of the cells with digits as whole numbers."""
    sample = [line for line in lines if re.search(r"\d", line)][-50:]

    def rows_of_numbers(delimiter: str) -> tuple[int, float]:
        rows = [_split(line, delimiter) for line in sample if delimiter in line.strip()]
        cells = [cell for row in rows for cell in row if re.search(r"\d", cell)]
        share = sum(map(is_number, cells)) / max(len(cells), 1)
        return sum(any(map(is_number, row)) for row in rows) * 2 > len(sample), share

    # A comma comes last: where another delimiter does as well, the commas are decimal marks.
    best = max(("\t", ";", "|", " ", ","), key=rows_of_numbers)
    return best if rows_of_numbers(best)[0] else "\t"


def _find_headings(above: list[str], delimiter: str, width: int) -> list[str]:
    """The nearest line above the data with a cell for each column, and a row of units under it."""
    rows = [_split(line, delimiter) for line in above]
    # np.savetxt writes its header as a comment, while a lone # heads a column of indices.
    bare = [re.sub(r"^\s*(#|%|//)", "", line) for line in above]
    found: list[list[str]] = []
    for row, line in zip(reversed(rows), reversed(bare), strict=True):
        readings = (row, _split(line, delimiter), _split(line, ","), _split(line, " "))
        fitting = [each for each in readings if len(each) == width and any(each)]
        if len(row) >= 2 and "x" in row and "y" in row:
            # R and pandas leave the row names without a heading. Other misfits get refused later.
            fitting.append(["", *row] if len(row) == width - 1 else row)
        if fitting and not any(map(is_number, fitting[0])):
            found.insert(0, fitting[0])
            if len({cell for cell in fitting[0][1:] if cell}) > 1 or len(found) == 2:
                break
    return [" ".join(_cell(row, index) for row in found).strip() for index in range(width)]
