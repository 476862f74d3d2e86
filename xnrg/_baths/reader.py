"""Read a table of numbers from text, as people and spreadsheets save it."""

import codecs
import os
import re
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
_COMMENT = re.compile(r"(?:^\s*|\s)(?:[!%]|//).*|#(?!N/A|DIV|NUM|VALUE|REF).*")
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


def _number(cell: str, decimal: str) -> float | None:
    if decimal == ",":
        if "." in cell:
            return None
        cell = cell.replace(",", ".")
    if match := _NUMBER.fullmatch(cell):
        return float(f"{match[1]}e{match[2] or match[3] or 0}")
    return float(cell) if _NOT_FINITE.fullmatch(cell) else None


def _cells(line: str, decimal: str) -> list[str]:
    if decimal == "," and '"' in line:
        line = re.sub(r'(?<="),|,(?=")', ";", line)
    marks = ";|," if decimal == "." else ";|"
    return re.split(rf"\s*[{marks}]\s*|\s+", line.replace('"', "").strip(marks + " \t"))


def _is_heading(cells: list[str], values: list[float | None]) -> bool:
    """Whether a line above the table is a title or a header, and not a damaged first row."""
    wordy = [bool(_WORD.search(cell)) and not _NOT_FINITE.fullmatch(cell) for cell in cells]
    numeric = sum(bool(_LOOKS_NUMERIC.match(cell)) for cell in cells)
    named = cells[0].isalpha() and not _NOT_FINITE.fullmatch(cells[0])
    if len(values) > 2 and None not in values[-2:]:  # a row with a word before it
        return False
    return named or 2 * numeric < len(cells) or (any(wordy) and set(values) == {None})


def _parse(lines: list[tuple[int, str]], decimal: str) -> tuple[list[list[float]], list[int], str]:
    """Rows, their line numbers, and what stopped the reading, if anything did."""
    rows: list[list[float]] = []
    numbers: list[int] = []
    for number, line in lines:
        cells = _cells(line, decimal)
        values = [_number(cell, decimal) for cell in cells]
        row = [value for value in values if value is not None]
        if not rows and len(row) < len(cells) and _is_heading(cells, values):
            continue
        if len(row) < len(cells):
            problem = f"line {number}: {cells[values.index(None)]!r} is not a number"
            return rows, numbers, problem + ("" if rows else "; start a title with #")
        if rows and len(row) != len(rows[0]):
            problem = (
                f"line {number}: {len(row)} columns, where line {numbers[0]} has {len(rows[0])}"
            )
            return rows, numbers, problem
        if len(row) < 2:
            return rows, numbers, f"line {number}: one column only; start a comment with #"
        rows.append(row)
        numbers.append(number)
    return rows, numbers, "" if rows else "line 1: no rows of numbers from here on"


def read_table(
    path: str | os.PathLike[str], decimal: str | None, encoding: str | None
) -> tuple[np.ndarray, list[int], list[str]]:
    """The rows of a file, the line that each came from, and the cells of the line above them."""
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"path must be a file's path, not {path!r}")
    if Path(path).stat().st_size > MAX_BYTES:
        raise ValueError(f"{path} is larger than the limit of {MAX_BYTES // 2**20} MiB for a table")
    # Digits are the same in every code page, so bytes that are not UTF-8 can only harm a title.
    text = decode(Path(path).read_bytes(), encoding, "replace").replace("\u2212", "-")
    stripped = (_COMMENT.sub("", line).strip() for line in re.split(r"\r\n|\r|\n", text))
    lines = [(i, line) for i, line in enumerate(stripped, 1) if line.strip(';,|" \t')]
    if decimal is not None:
        marks = [_checks.choice("decimal", decimal, (".", ","))]
    else:
        marks = ["."]
        if any(re.search(r"\d,\d", line) for _, line in lines):
            # Commas within digits, beside another separator, are decimal commas if they can be.
            marks = [",", "."]
    attempts = [_parse(lines, mark) for mark in marks]
    for rows, numbers, problem in attempts:
        if not problem:
            above = [line for number, line in lines if number < numbers[0]]
            return np.array(rows), numbers, _cells(above[-1], ".") if above else []
    problem = max(reversed(attempts), key=lambda attempt: len(attempt[0]))[2]
    hint = '; decimal="," or decimal="." says what commas mean' if len(marks) > 1 else ""
    raise ValueError(f"{path}, {problem}{hint}")
