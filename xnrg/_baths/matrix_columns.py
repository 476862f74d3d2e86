"""Which columns of a table hold which elements of a matrix Γ(ω), or of Δ(ω)."""

import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from .._types import Unchecked
from .columns import joined, kind_of, names_of, refuse_matsubara
from .matrix import MAX_MODES
from .reader import Table

# A name ends in two indices, as Gamma12, G_1_2, Delta(1,2) and Gamma[0][1] do, or in two spins.
_INDICES = re.compile(r"(.*?)[ _(\[]*(?:(\d\d?)[ _,\][]+(\d\d?)|(\d)(\d))[)\]]*(\D*)")
_SPIN = r"(up|down|dn|u|d|↑|↓)"
_SPINS = re.compile(rf"(.*?)[ _(\[]*{_SPIN}[ _,]*{_SPIN}[)\]]*([ _.(].*|)", re.IGNORECASE)
_REAL = re.compile(r"(?i:re(al)?[ _.(]?(gamma|delta|hyb|[gdγδ]\b).*|re|.*[ _.(]re(al)?\)?)")
_IMAGINARY = re.compile(r"(?i:im.*|.*[ _.(]im(ag)?\)?)")
_MOST_ROUNDING = 2e-3  # of the largest element: numbers typed with two digits are not that vague


class Element(NamedTuple):
    """What one column holds: `factor` times its values is added to the element (row, column)."""

    row: int
    column: int
    factor: complex


Layout = dict[int, Element]  # by the column of the table


def _element(name: str) -> Element | None:
    name = re.sub(r"^\(?\d+[:.)]\s*|[\\{}$]|\s*[(\[]m?eV[)\]]$", "", name)
    if match := _INDICES.fullmatch(name):
        row, column = int(match[2] or match[4]), int(match[3] or match[5])
    elif match := _SPINS.fullmatch(name):
        row, column = (int(spin[0].lower() in "d↓") for spin in (match[2], match[3]))
    else:
        return None
    rest = match[1] + match.groups()[-1]
    sign, rest = -1 if rest.startswith("-") else 1, rest.removeprefix("-")
    if kind_of(rest) == "over pi" or re.match(r"(?i:dos|rho|err|sigma)", rest):
        return None
    imaginary = _IMAGINARY.fullmatch(rest) and not _REAL.fullmatch(rest)
    return Element(row, column, sign * (1j if imaginary else 1))


def _by_names(table: Table, names: dict[int, str]) -> tuple[int, Layout]:
    """The column of ω, and the layout. Columns with other names are left out."""
    layout = {i: found for i, name in names.items() if (found := _element(name))}
    others = [i for i in names if i not in layout]
    omega = [i for i in others if kind_of(names[i]) in ("omega", "matsubara")] or others[:1]
    if not (omega and layout):
        raise ValueError(f"{table.where(0)}: the names must include omega, and such as Gamma12")
    first = min(min(x.row, x.column) for x in layout.values())
    layout = {i: Element(x.row - first, x.column - first, x.factor) for i, x in layout.items()}
    size = 1 + max(max(x.row, x.column) for x in layout.values())
    if size > MAX_MODES:
        raise ValueError(f"{table.where(0)}: a matrix of size {size}; the limit is {MAX_MODES}")
    parts = [(x.row, x.column, bool(x.factor.imag)) for x in layout.values()]
    for i, part in zip(layout, parts, strict=True):
        if parts.count(part) > 1:
            raise ValueError(
                f"{table.where(0)}: {names[i]!r} and another column name the same element; name "
                'the columns with columns="omega Gamma11 ...", and call those to skip "x"'
            )
    given = {frozenset(part[:2]) for part in parts}
    for a, b in [pair for pair in np.ndindex(size, size) if frozenset(pair) not in given]:
        raise ValueError(
            f"{table.where(0)}: the header has no column for the element ({a + first}, "
            f"{b + first}) of its {size} × {size} matrix. If the matrix is diagonal, give each "
            "orbital a Hybridization of its own, from one of the columns"
        )
    return omega[0], layout


def _orders(size: int) -> list[list[tuple[int, int]]]:
    """The elements row by row; then a triangle, in each order that people write it."""
    whole = [(a, b) for a in range(size) for b in range(size)]
    upper = [(a, b) for a, b in whole if a <= b]
    lower = [(a, b) for a, b in whole if a >= b]
    return [whole, upper, lower, sorted(upper, key=lambda pair: pair[0] != pair[1])]


def _layouts(columns: Sequence[int]) -> Iterator[Layout]:
    """All that fit so many columns. Re and Im take turns, or else all real parts come first."""
    for order in (order for size in range(1, MAX_MODES + 1) for order in _orders(size)):
        real, imag = ([Element(*pair, factor) for pair in order] for factor in (1, 1j))
        in_turn = [x for pair in zip(real, imag, strict=True) for x in pair]
        for elements in (real, in_turn, real + imag):
            if len(elements) == len(columns):
                yield dict(zip(columns, elements, strict=True))


def _filled(layout: Layout, columns: dict[int, np.ndarray], mirror: bool) -> np.ndarray:
    """[ω, row, column]. An element that is missing is its mirror image, or that conjugated."""
    size = 1 + max(max(x.row, x.column) for x in layout.values())
    matrices = np.zeros((len(next(iter(columns.values()))), size, size), complex)
    given = np.zeros((size, size), bool)
    for i, (row, column, factor) in layout.items():
        matrices[:, row, column] += factor * columns[i]
        given[row, column] = True
    return np.where(given, matrices, matrices.mT if mirror else matrices.conj().mT)


class Candidate(NamedTuple):
    """The Γ that a layout gives, and how far the file's digits leave each element open."""

    layout: Layout
    of_delta: bool
    Gamma: np.ndarray
    rounding: np.ndarray

    @property
    def is_hermitian(self) -> bool:
        return bool((np.abs(self.Gamma - self.Gamma.conj().mT) <= 2 * self.rounding).all())

    @property
    def is_physical(self) -> bool:
        """Within the file's digits."""
        if not self.is_hermitian:
            return False
        lowest = np.linalg.eigvalsh(self.Gamma)[:, 0]
        return bool((lowest >= -self.rounding.sum(axis=2).max(axis=1)).all())

    def header(self) -> str:
        """Names that say this layout."""
        symbol, parts = "Delta" if self.of_delta else "Gamma", {1: "", 1j: "Im"}
        if any(x.factor == 1j for x in self.layout.values()):
            parts[1] = "Re"
        names = [
            f"{parts[x.factor]}{symbol}{x.row + 1}_{x.column + 1}" for x in self.layout.values()
        ]
        return " ".join(["omega", *names])

    def cleaned(self, omega: np.ndarray) -> np.ndarray:
        """Hermitian and positive, and without the directions whose weight is all rounding."""
        Gamma = (self.Gamma + self.Gamma.conj().mT) / 2
        total, blur = (np.trapezoid(x, omega, axis=0) for x in (Gamma, self.rounding))
        sign = np.sign(omega[-1] - omega[0])
        sizes, axes = np.linalg.eigh(sign * total)
        live = axes[:, sizes > np.sum(np.abs(axes) * (sign * blur @ np.abs(axes)), axis=0)]
        basis = live if 0 < live.shape[1] < len(axes) else np.eye(len(axes))
        values, vectors = np.linalg.eigh(basis.conj().T @ Gamma @ basis)
        vectors = basis @ vectors
        return vectors * np.maximum(values, 0.0)[:, None] @ vectors.conj().mT


def _read(table: Table, layout: Layout, columns: dict[int, np.ndarray]) -> Candidate:
    """The diagonal tells Γ from Δ: that of Γ is real, and that of a retarded Δ is not."""
    Gamma = _filled(layout, columns, mirror=False)
    diagonal = np.diagonal(Gamma, axis1=1, axis2=2)
    of_delta = bool(np.abs(diagonal.imag).max() > 1e-4 * np.abs(diagonal).max())
    if of_delta:
        Delta = _filled(layout, columns, mirror=True)
        Gamma = 0.5j * (Delta - Delta.conj().mT)
        # "ImDelta" often heads -Im Δ. Beside a real part that sign would be an advanced Δ.
        if not Delta.real.any() and np.einsum("naa->", Gamma).real < 0:
            Gamma = -Gamma
    unsigned = {i: x._replace(factor=1) for i, x in layout.items()}
    rounding = _filled(unsigned, {i: table.rounding(i) for i in layout}, mirror=True).real
    largest = np.abs(Gamma).max()
    rounding = np.clip(np.maximum(rounding, rounding.mT), 1e-8 * largest, _MOST_ROUNDING * largest)
    return Candidate(layout, of_delta, Gamma, rounding)


def _by_place(table: Table, filled: list[int]) -> Candidate:
    """The one layout that gives a Hermitian and positive Γ."""
    columns, where = {i: table.column(i) for i in filled}, table.where(0)
    paired = any(np.iscomplexobj(values) for values in columns.values())
    layouts = [
        x for x in _layouts(filled) if not (paired and any(e.factor.imag for e in x.values()))
    ]
    if not layouts:
        raise ValueError(
            f"{where}: {len(filled)} columns follow ω, where an m × m matrix has m², a triangle "
            "m(m + 1)/2, and twice as many for real and imaginary parts. Name the columns, as in "
            'columns="omega Gamma11 Gamma12 Gamma22 x", where "x" is one to skip'
        )
    readings = [_read(table, layout, columns) for layout in layouts]
    whole = [x for x in readings if len({e[:2] for e in x.layout.values()}) == x.Gamma[0].size]
    # A whole Γ row by row is the documented layout, so it needs no second opinion.
    if whole and whole[0].is_physical and not whole[0].of_delta:
        return whole[0]
    found: list[Candidate] = []
    for reading in [x for x in readings if x.is_physical]:
        if not any(np.array_equal(reading.Gamma, known.Gamma) for known in found):
            found.append(reading)
    if not found:
        return (whole or readings)[0]  # whose fault the caller names
    may_be_diagonal = not paired and all((values >= 0).all() for values in columns.values())
    if len(found) > 1 or may_be_diagonal:
        choices = ", or ".join(f'columns="{reading.header()}"' for reading in found[:3])
        raise ValueError(
            f"{where}: no header says which element each column holds, and the numbers leave it "
            f"open. Pass the names that fit the file, such as {choices}"
        )
    return found[0]


def _refuse_another_order(table: Table) -> None:
    """A header without a name for each column may still show that they are not row by row."""
    for words in table.headers:
        pairs = list(dict.fromkeys(found[:2] for found in map(_element, words) if found))
        indices = sorted({index for pair in pairs for index in pair})
        if len(pairs) > 2 and pairs != [(a, b) for a in indices for b in indices]:
            raise ValueError(
                f"{table.where(0)}: the header does not have one name for each column; name them, "
                'as in columns="omega Gamma11 Gamma12 Gamma22"'
            )


def omega_and_matrices(table: Table, names: Unchecked) -> tuple[np.ndarray, Candidate]:
    """`names` stands in for the file's header."""
    filled = table.filled()
    if names is None:
        header = names_of(table, lambda name: _element(name) is not None)
    else:
        if not (isinstance(names, Sequence) and all(isinstance(x, str) for x in names)):
            raise TypeError('columns must name each column, as in "omega Gamma11 Gamma12 Gamma22"')
        words = joined(names.split()) if isinstance(names, str) else names
        if len(words) != len(filled):
            raise ValueError(f"columns has {len(words)} names, and {table.path} {len(filled)}")
        header = dict(zip(filled, words, strict=True))
    if header:
        first, layout = _by_names(table, header)
        reading = _read(table, layout, {i: table.column(i) for i in layout})
    else:
        _refuse_another_order(table)
        first, reading = filled[0], _by_place(table, filled[1:])
    omega = table.column(first)
    if omega.imag.any():
        raise ValueError(f"{table.where(0)}: ω is not real, and NRG needs Γ on the real axis")
    refuse_matsubara(
        table, omega, np.einsum("naa->n", reading.Gamma).real, names_of(table, kind_of)
    )
    return omega.real, reading
