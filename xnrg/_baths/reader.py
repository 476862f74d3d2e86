"""Read a table of numbers from text, as people and spreadsheets save it."""

import codecs
import csv
import os
import re
from collections import Counter
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from .. import _checks

MAX_BYTES = 64 * 2**20

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# Fortran writes 1.0D-3, and drops the letter from an exponent of three digits: 1.0-100.
_NUMBER = re.compile(
    r"([+-]?(?:\d+\.?\d*|\.\d+))(?:(?:[edq]|\*\^)([+-]?\d+)|([+-]\d{3}))?", re.IGNORECASE | re.ASCII
)
_NOT_FINITE = re.compile(r"[+-]?(nan|inf|infinity)", re.IGNORECASE)
# As NumPy, Python and MATLAB write complex numbers, and then as Fortran and C++ do.
_COMPLEX = re.compile(r"\(?(?:(.*[\d.])(?=[+-]))?(?:\+(?=-))?([^()]+?)\*?[ijI]\)?")
_PAIR = re.compile(r"\(\s*([+-]?[\d.][^\s(),]*)\s*,\s*\+?(-?[\d.][^\s(),]*)\s*\)")
_ERROR_CELL = r"#(?:N/A|DIV|NUM|VALUE|REF|NV\b|[A-Z]{3,}[!?](?![^;,\t\"]))"
_COMMENT = re.compile(rf"(?:^\s*|\s)(?:[!%]|//).*|(?!{_ERROR_CELL})#.*")
_MISSING = re.compile(r"#.*|[*?]+|-{1,2}|n\.?/?a\.?|<na>|null|none|missing|indeterminate", re.I)
_DIGITS = re.compile(r"(\d*)[.,]?(\d*)(?:[edq]([+-]?\d+))?", re.IGNORECASE | re.ASCII)
_WORD = re.compile(r"[^\W\d]{3}")
_LOOKS_NUMERIC = re.compile(r"[+-]?[.,]?\d")


def decode(data: bytes, encoding: str | None = None, errors: str = "strict") -> str:
    """Text in the encoding that its byte-order mark or its zero bytes show, else in UTF-8."""
    if encoding is None:
        encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8")
        if encoding == "utf-8" and b"\0" in data[:200]:
            big = data[:200:2].count(0) > data[1:200:2].count(0)
            encoding = "utf-16-be" if big else "utf-16-le"
    try:
        return data.decode(encoding, errors).lstrip("\ufeff").rstrip("\x1a")
    except LookupError:
        raise ValueError(f"unknown encoding {encoding!r}") from None


def _real(cell: str, decimal: str) -> float | None:
    if decimal == ",":
        if "." in cell:
            return None
        cell = cell.replace(",", ".")
    if match := _NUMBER.fullmatch(cell):
        return float(f"{match[1]}e{match[2] or match[3] or 0}")
    return float(cell) if _NOT_FINITE.fullmatch(cell) else None


def _number(cell: str, decimal: str) -> complex | None:
    value = _real(cell, decimal)
    if value is None and (match := _COMPLEX.fullmatch(cell)):
        real, imag = _real(match[1] or "0", decimal), _real(match[2], decimal)
        return None if real is None or imag is None else complex(real, imag)
    return value


def _cells(line: str, decimal: str, marks: str) -> list[str]:
    """Split at the first of `marks` that the line has, keeping empty cells; or else at spaces."""
    if decimal == "," and '"' in line:
        line = re.sub(r'(?<="),|,(?=")', ";", line)
    mark = next((mark for mark in marks if mark in line), None)
    if mark is None:
        return line.replace('"', "").split()
    cells: list[str] = []
    for cell in next(csv.reader([line], delimiter=mark, skipinitialspace=True)):
        pieces = re.split(rf"[\s{marks}]+", cell.strip())
        numbers = len(pieces) > 1 and all(_number(x, decimal) is not None for x in pieces)
        cells += pieces if numbers else [cell.strip()]
    return cells


@dataclass
class _Line:
    number: int
    cells: list[str]
    values: list[complex | None]

    @property
    def numeric(self) -> tuple[int, ...]:
        return tuple(i for i, value in enumerate(self.values) if value is not None)

    @property
    def extent(self) -> int:
        """How many cells there are up to the last number."""
        return 1 + max(self.numeric, default=-1)


def _is_heading(line: _Line, rows: list[_Line]) -> bool:
    """Whether a line above the `rows` of a table is a title or a header, and not a damaged row."""
    cells = [cell for cell in line.cells if cell]
    values = [value for cell, value in zip(line.cells, line.values, strict=True) if cell]
    missing = [bool(_MISSING.fullmatch(cell)) for cell in cells]
    if all(missing) or (
        any(missing[1:]) and values[0] is not None and len(cells) <= len(rows[0].cells)
    ):
        return set("".join(cells)) == {"-"}  # a rule under a header
    if len(values) > 2 and None not in values[-2:]:  # a row with a word before it
        return False
    first = rows[0].numeric[0]
    named = cells[0].isalpha() and not _NOT_FINITE.fullmatch(cells[0]) and not missing[0]
    if len(line.cells) == len(rows[0].cells) and len(rows) > 1:
        # As wide as the table, with one of its values, or a frequency that fits in before it.
        if not named and set(line.numeric) & set(rows[0].numeric[1:]):
            return False
        before, top, second = (row.values[first] for row in (line, *rows[:2]))
        if before is not None and top is not None and second is not None:
            step, gap = (second - top).real, (top - before).real
            if step * gap > 0 and abs(gap) <= 10 * abs(step):
                return False
    wordy = [bool(_WORD.search(cell)) and not _NOT_FINITE.fullmatch(cell) for cell in cells]
    numeric = sum(bool(_LOOKS_NUMERIC.match(cell)) for cell in cells)
    return named or 2 * numeric < len(cells) or (any(wordy) and set(values) == {None})


@dataclass
class Table:
    """The rows of a file. Cells that are no numbers are refused only once their column is used.

    `headers` holds the cells of the last lines above the rows, nearest first, comments too.
    """

    path: str
    rows: list[_Line]
    headers: list[list[str]]
    decimal: str
    problem: str  # why the lines make no table

    @property
    def width(self) -> int:
        return max(len(row.cells) for row in self.rows)

    def where(self, row: int) -> str:
        return f"{self.path}, line {self.rows[row].number}"

    def filled(self) -> list[int]:
        """The columns that are not empty throughout."""
        return sorted({i for row in self.rows for i, cell in enumerate(row.cells) if cell})

    def column(self, index: int, advice: str = "") -> np.ndarray:
        """`advice` is for a column that holds no number at all."""
        values = [row.values[index] if index < len(row.values) else None for row in self.rows]
        if None in values:
            row = values.index(None)
            cell = "".join(self.rows[row].cells[index : index + 1])
            hint = ""
            if _number(cell, "." if self.decimal == "," else ",") is not None:
                hint = '; decimal="," or decimal="." says what commas mean'
            elif not any(x is not None for x in values):
                hint = advice
            elif row == 0:
                hint = "; mend or remove the line, or start it with # if it is a title"
            cause = f"{cell!r} is not a number" if cell else f"column {index} is empty"
            raise ValueError(f"{self.where(row)}: {cause}{hint}")
        array = np.array(values)
        for row in np.flatnonzero(~np.isfinite(array))[:1]:
            raise ValueError(f"{self.where(row)}: NaN or infinity; mend or remove the line")
        return array

    def rounding(self, index: int) -> np.ndarray:
        """How far printing may have moved each number of a column."""
        significant, decimals = self._printed
        return np.maximum(np.abs(self.column(index)) * 10.0 ** (1 - significant), 10.0**-decimals)

    @cached_property
    def _printed(self) -> tuple[int, int]:
        """The most significant digits that a number has, and the most decimal places."""
        cells = [row.cells[i] for row in self.rows for i in row.numeric]
        found = [x for x in _DIGITS.findall(" ".join(cells)) if x[0] or x[1]]
        significant = max(len((whole + part).lstrip("0")) for whole, part, _ in found)
        decimals = max(len(part) - int(exponent or 0) for _, part, exponent in found)
        return significant, int(np.clip(decimals, -300, 300))


def _parse(path: str, text: list[tuple[int, str, str]], decimal: str, tabs: bool) -> Table:
    """`text` holds each line's number, its content and its comment.

    With `tabs`, each tab ends a cell, as in a spreadsheet.
    """
    marks = ";|" + ("," if decimal == "." else "") + ("\t" if tabs else "")
    # The mark of most lines comes first: another one may be part of a text.
    marks = "".join(sorted(marks, key=lambda mark: -sum(mark in line for _, line, _ in text)))
    lines = []
    for number, content, _ in text:
        if content.strip(';,|" \t'):
            cells = _cells(content, decimal, marks)
            lines.append(_Line(number, cells, [_number(cell, decimal) for cell in cells]))
    patterns = Counter(line.numeric for line in reversed(lines) if len(line.numeric) > 1)
    if not patterns:
        lone = next((line for line in lines if line.numeric and len(line.cells) == 1), None)
        problem = f"line {lone.number}: one column only" if lone else "line 1: no rows of numbers"
        return Table(path, [], [], decimal, problem)
    usual = set(patterns.most_common(1)[0][0])
    start = next(i for i, line in enumerate(lines) if usual <= set(line.numeric))
    model, whole = lines[start], lines[start : start + 2]
    damaged = [i for i in range(start) if not _is_heading(lines[i], whole)]
    rows = lines[min(damaged, default=start) :]
    problem = ""
    for row in rows:
        if row.extent > len(model.cells) or model.extent > len(row.cells):
            problem = f"{len(row.cells)} columns, where line {model.number} has {len(model.cells)}"
            if words := [x for x, v in zip(row.cells, row.values, strict=True) if x and v is None]:
                problem = f"{words[0]!r} is not a number"
            title = "; start a title with #" if row.number < model.number else ""
            problem = f"line {row.number}: {problem}{title}"
            break
    above = [
        _cells(content if content.strip() else comment.strip().lstrip("#!%/ "), ".", marks + ",")
        for number, content, comment in text[: rows[0].number - 1]
    ]
    return Table(path, rows, [x for x in reversed(above) if any(x)][:3], decimal, problem)


def _best(path: str, text: list[tuple[int, str, str]], decimal: str) -> Table:
    """Tabs that only line numbers up leave holes that move from row to row."""
    table = _parse(path, text, decimal, tabs=True)
    holes = {tuple(i for i, x in enumerate(row.cells[: row.extent]) if not x) for row in table.rows}
    if (table.problem or len(holes) > 1) and any("\t" in content for _, content, _ in text):
        aligned = _parse(path, text, decimal, tabs=False)
        if not aligned.problem:
            return aligned
    return table


def read_table(path: str | os.PathLike[str], decimal: str | None, encoding: str | None) -> Table:
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"path must be a file's path, not {_checks.shown(path)}")
    if Path(path).stat().st_size > MAX_BYTES:
        raise ValueError(f"{path} is larger than the limit of {MAX_BYTES // 2**20} MiB for a table")
    # Digits are the same in every code page, so bytes that are not UTF-8 can only harm a title.
    whole = decode(Path(path).read_bytes(), encoding, "replace").replace("\u2212", "-")
    text = []
    for number, line in enumerate(re.split(r"\r\n|\r|\n", whole), 1):
        content = _COMMENT.sub("", line)
        paired = _PAIR.sub(lambda x: f"({x[1]}+{x[2]}j)", content)
        text.append((number, paired.strip(" "), line[len(content) :]))
    if decimal is not None:
        marks = [_checks.choice("decimal", decimal, (".", ","))]
    else:
        # Commas within digits, beside another separator, are decimal commas if they can be.
        marks = [",", "."] if any(re.search(r"\d,\d", line) for _, line, _ in text) else ["."]

    def faults(table: Table) -> tuple[bool, bool, int]:
        spoilt = sum(
            value is None and bool(_LOOKS_NUMERIC.match(cell))
            for row in table.rows
            for cell, value in zip(row.cells, row.values, strict=True)
        )
        return not table.rows, bool(table.problem), spoilt

    try:
        table = min((_best(str(path), text, mark) for mark in marks), key=faults)
    except csv.Error as error:
        raise ValueError(f"{path} is no table of text: {error}") from None
    if table.problem:
        commas = len(marks) > 1 and table.decimal == "." and "columns" in table.problem
        hint = '; if the commas are decimal ones, decimal="," says so' if commas else ""
        raise ValueError(f"{path}, {table.problem}{hint}")
    return table
