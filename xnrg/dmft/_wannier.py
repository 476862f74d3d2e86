"""Read the Hamiltonian that Wannier90 writes.

`NAME_hr.dat` has a line of comment, the number of orbitals, the number of vectors R, the degeneracy
of each R, and then a row "R₁ R₂ R₃ m n Re Im" for each R and each pair of orbitals. A row holds
H_mn(R) times the degeneracy. For each row, `NAME_wsvec.dat` lists the vectors T of the supercell
that bring the two orbitals closest. The hopping is shared evenly among the R + T.
"""

import os
import re
from collections import defaultdict
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np

from .._baths.reader import MAX_BYTES, decode
from .._checks import shown
from .._types import PathLike

MAX_ORBITALS, MAX_ENTRIES, MAX_RANGE = 32, 1_000_000, 64
_ROUNDING = 2e-6  # Wannier90 prints six decimals
_NOT_HERMITIAN = 1e-4  # its own files are better than this, even after a poor localization
_INTEGER = re.compile(r"[+-]?\d{1,9}", re.ASCII)
_REAL = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([ed][+-]?\d{1,2})?", re.ASCII | re.IGNORECASE)
_TOUCHING = re.compile(r"(?<=\.\d{6})(?=-)")  # a number that fills its field has no space before it

Vector = tuple[int, ...]


class Entry(NamedTuple):
    R: Vector
    row: int  # counted from 1
    column: int


def first_unlike_its_adjoint(H: Mapping[Vector, np.ndarray], tolerance: float) -> str:
    """What is wrong with the first H(R) that is not the adjoint of H(-R), if there is one."""
    for R, matrix in H.items():
        back = H.get(tuple(-x for x in R), 0 * matrix).conj().T
        for m, n in np.argwhere(np.abs(matrix - back) > tolerance)[:1]:
            own, other = (x[m, n] if x[m, n].imag else x[m, n].real for x in (matrix, back))
            return (
                f"H is not Hermitian: at R = {R} the element ({m + 1}, {n + 1}) is {own:g}, and "
                f"the adjoint of H(-R) has {other:g}"
            )
    return ""


class _Rows:
    """The lines of a file after its first, which is a comment, as words."""

    def __init__(self, path: Path) -> None:
        if path.stat().st_size > MAX_BYTES:
            raise ValueError(f"{path} is larger than the limit of {MAX_BYTES // 2**20} MiB")
        text = decode(path.read_bytes(), errors="replace")
        self.path, self.number = path, 1
        self.lines = self._words(text.splitlines())

    def _words(self, lines: list[str]) -> Iterator[list[str]]:
        for self.number, line in enumerate(lines[1:], 2):
            if words := _TOUCHING.sub(" ", line.partition("#")[0]).split():
                yield words

    def error(self, message: str) -> ValueError:
        return ValueError(f"{self.path}, line {self.number}: {message}")

    def take(self, what: str, integers: int | None, reals: int = 0) -> list[str]:
        """The next line, which must have so many numbers; or any number of integers."""
        if (words := next(self.lines, None)) is None:
            raise ValueError(f"{self.path} is cut short: it ends before {what}")
        kinds = [_INTEGER] * (len(words) if integers is None else integers) + [_REAL] * reals
        if len(words) != len(kinds) or not all(map(re.fullmatch, kinds, words)):
            last = len(words) < len(kinds) and self._is_last()
            cause = "the file is cut short here; " if last else ""
            raise self.error(f"{cause}expected {what}, and found {shown(' '.join(words))}")
        return words

    def _is_last(self) -> bool:
        number, found = self.number, next(self.lines, None) is None
        self.number = number
        return found

    def integers(self, what: str, count: int | None) -> list[int]:
        return [int(x) for x in self.take(what, count)]

    def finish(self) -> None:
        if next(self.lines, None) is not None:
            raise self.error("the file goes on after the last row that its header announces")


def _header(rows: _Rows) -> tuple[int, list[int]]:
    """The number of orbitals, and the degeneracies."""
    (size,) = rows.integers("the number of orbitals, after one line of comment", 1)
    (count,) = rows.integers("the number of vectors R", 1)
    if not 1 <= size <= MAX_ORBITALS or not 1 <= count * size**2 <= MAX_ENTRIES:
        raise rows.error(
            f"the file has {size} orbitals and {count} vectors. The limits are {MAX_ORBITALS} "
            f"orbitals and {MAX_ENTRIES} rows"
        )
    degeneracies: list[int] = []
    while len(degeneracies) < count:
        degeneracies += rows.integers(f"the degeneracies of the {count} vectors", None)
    if len(degeneracies) > count or min(degeneracies) < 1:
        raise rows.error(f"expected {count} degeneracies, each at least 1")
    return size, degeneracies


def _entries(path: Path) -> tuple[int, dict[Entry, complex]]:
    rows, found = _Rows(path), dict[Entry, complex]()
    size, degeneracies = _header(rows)
    places, total = dict[Vector, int](), len(degeneracies) * size**2
    for i in range(total):
        words = rows.take(f'row {i + 1} of {total}, as "R1 R2 R3 m n Re Im"', 5, 2)
        *R, m, n = map(int, words[:5])
        entry, place = Entry(tuple(R), m, n), places.setdefault(tuple(R), len(places))
        if not (1 <= m <= size and 1 <= n <= size) or entry in found:
            raise rows.error(f"the element ({m}, {n}) at R = {entry.R} is repeated, or impossible")
        if place == len(degeneracies):
            raise rows.error(f"the header announces {place} vectors R, and this is one more")
        real, imag = (float(x.lower().replace("d", "e")) for x in words[5:])
        found[entry] = complex(real, imag) / degeneracies[place]
    rows.finish()
    return size, found


def _shifts(path: Path, entries: Mapping[Entry, complex]) -> dict[Entry, list[list[int]]]:
    rows, found = _Rows(path), dict[Entry, list[list[int]]]()
    for i in range(len(entries)):
        *R, m, n = rows.integers(f'entry {i + 1} of {len(entries)}, as "R1 R2 R3 m n"', 5)
        if (entry := Entry(tuple(R), m, n)) not in entries or entry in found:
            raise rows.error(
                "this entry is repeated, or the _hr.dat lacks it: is it of another run?"
            )
        (count,) = rows.integers("the number of shifts", 1)
        if count < 1:
            raise rows.error("the number of shifts must be at least 1")
        found[entry] = [rows.integers('a shift, as "T1 T2 T3"', 3) for _ in range(count)]
    rows.finish()
    return found


def read_wannier90(given: PathLike) -> dict[Vector, np.ndarray]:
    if not isinstance(given, str | os.PathLike):
        raise TypeError(f"path must be the name of a file, not {shown(given)}")
    path = Path(given)
    size, entries = _entries(path)
    beside = path.with_name(re.sub(r"hr\.dat$", "wsvec.dat", path.name))
    shifts = _shifts(beside, entries) if beside != path and beside.exists() else {}
    H: dict[Vector, np.ndarray] = defaultdict(lambda: np.zeros((size, size), complex))
    for entry, value in entries.items():
        for T in (own := shifts.get(entry, [[0, 0, 0]])):
            R = tuple(a + b for a, b in zip(entry.R, T, strict=True))
            H[R][entry.row - 1, entry.column - 1] += value / len(own)
    if message := first_unlike_its_adjoint(H, _NOT_HERMITIAN):
        raise ValueError(f"{path}: {message}")
    found = {}
    for R in list(H):
        back = tuple(-x for x in R)
        found[R] = (H[R] + H[back].conj().T) / 2
        found[back] = found[R].conj().T
    is_real = max(np.abs(x.imag).max() for x in found.values()) <= _ROUNDING
    return {R: x.real for R, x in found.items()} if is_real else found
