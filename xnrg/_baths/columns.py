"""Which columns of a table hold ω and Γ(ω)."""

import re

import numpy as np

from .. import _checks
from .._types import Unchecked
from .reader import Table

# What a column's name says, tried in this order on the name without its number and its unit.
_KINDS = {
    "matsubara": r"(?i:.*matsubara.*|i[_ *]?(w|omega|ω|nu|ν)(_?n)?|(w|omega|ω|nu|ν)_?n)",
    "over pi": r"(?i:.*/\s*(pi|π)\)?)",
    "Gamma": r"(?i:(gamma|γ).*|-\s*im.*)",
    "im": r"(?i:im.*|.*[ _.(]im(ag)?\)?)",
    "re": r"((?i:real)|[Rr]e($|[^a-z])|RE|(?i:re(delta|hyb))).*|(?i:.*[ _.(]re(al)?\)?)",
    "omega": r"(?i:w|e|ω|omega|energy|freq|frequency|e\s*-\s*e_?f)",
}
_PART = re.compile(r"(?i:-?(re|im|real|imag))")
_UNIT = re.compile(r"\s*(\(.*\)|\[.*\]|/ ?m?eV)$")


def _kind(name: str) -> str:
    name = re.sub(r"^\(?\d+[:.)]\s*", "", name.replace("\\", ""))
    for text in (name, _UNIT.sub("", name)):
        for kind, pattern in _KINDS.items():
            if re.fullmatch(pattern, text):
                return kind
    return ""


def _joined(words: list[str]) -> list[str]:
    """Names that spaces have split, such as "Im Delta" and "omega (eV)"."""
    names: list[str] = []
    for word in words:
        if names and (_PART.fullmatch(names[-1]) or _UNIT.fullmatch(word)):
            names[-1] += " " + word
        else:
            names.append(word)
    return names


def _header(table: Table) -> dict[int, str]:
    """The name of each column, from the nearest line above that has one for each."""
    filled = table.filled()
    for words in table.headers:
        named = [word for word in words if word]
        for names in (words, named, _joined(named)):
            columns = range(table.width) if len(names) == table.width else filled
            if len(names) == len(columns) and any(map(_kind, names)):
                return {i: name for i, name in zip(columns, names, strict=True) if i in filled}
    return {}


def _given(table: Table, columns: Unchecked) -> tuple[int, int]:
    picked = [_checks.integer("columns", column, least=0) for column in np.ravel(columns)]
    if len(picked) != 2 or max(picked) >= table.width or picked[0] == picked[1]:
        raise ValueError(
            f"columns must be two of the columns 0 to {table.width - 1} of {table.path}"
        )
    filled = table.filled()
    # An indent, or several tabs between the only two columns, was not meant to be counted.
    uncounted = len(filled) == 2 or min(picked) < filled[0]
    if uncounted and not set(picked) <= set(filled) and max(picked) < len(filled):
        picked = [filled[column] for column in picked]
    return picked[0], picked[1]


def _by_header(table: Table, header: dict[int, str]) -> tuple[int, int, str] | None:
    """The columns of ω and of the values, and the kind of the latter."""
    kinds = {column: _kind(name) for column, name in header.items()}

    def find(kind: str) -> list[int]:
        return [column for column, found in kinds.items() if found == kind]

    values = find("Gamma") or find("im")
    unnamed = [column for column in find("") if header[column]]
    omega = find("omega") or (unnamed if len(unnamed) == 1 else [])
    if len(values) == len(omega) == 1:
        return omega[0], values[0], kinds[values[0]]
    last = table.filled()[-1]
    if len(header) == 2 and kinds.get(last) == "omega":
        return last, table.filled()[0], ""
    doubts = {"re": "sounds like Re Δ", "over pi": "sounds like Γ/π"}
    if kinds.get(last) in doubts:
        raise ValueError(
            f"{table.where(0)}: the header calls the last column {header[last]!r}, which "
            f"{doubts[kinds[last]]}; if it is not, pass columns=({table.filled()[0]}, {last})"
        )
    return None


def _by_place(table: Table) -> tuple[int, int, str]:
    filled = table.filled()
    if len(filled) not in (2, 3):
        commas = table.decimal == "." and all(
            "." not in cell for row in table.rows for cell in row.cells
        )
        raise ValueError(
            f"{table.where(0)}: {len(filled)} columns, where (ω, Γ) or (ω, Re Δ, Im Δ) was "
            "expected; pick two with columns=(0, 1)"
            + (", or settle the commas with decimal=" if commas else "")
        )
    return filled[0], filled[-1], "third" if len(filled) == 3 else ""


def _is_matsubara(omega: np.ndarray, values: np.ndarray) -> bool:
    """On odd multiples of one frequency, and falling off, but no faster than 1/ν."""
    order = np.argsort(omega)[np.count_nonzero(omega <= 0) :]
    if len(order) < 4:
        return False
    nu, size = omega[order], np.abs(values[order])
    multiples = nu / nu[0] if omega.all() else 2 * nu + 1  # the column may hold n itself
    if np.abs(multiples % 2 - 1).max() > min(0.2, 1e-4 * multiples[-1]) or multiples[0] > 3:
        return False
    product = multiples * size
    return size[-1] < 0.7 * size.max() and (product >= 0.8 * np.maximum.accumulate(product)).all()


def omega_and_gamma(table: Table, columns: Unchecked, values: str) -> tuple[np.ndarray, np.ndarray]:
    header = _header(table)
    if columns is not None:
        first, second, kind = *_given(table, columns), ""
    else:
        first, second, kind = _by_header(table, header) or _by_place(table)
    advice = "; pick the columns of ω and of the values with columns=" if columns is None else ""
    omega, found = table.column(first, advice), table.column(second, advice)
    if found.dtype.kind == "c":
        found, kind = (found.imag, "complex") if found.imag.any() else (found.real, kind)
    imaginary = omega.imag.any() and not omega.real.any()
    named = any(_kind(name) == "matsubara" for name in header.values())
    one_sided = omega.real.min() >= 0 or found.min() < 0 < found.max()
    if imaginary or (named and omega.all()) or (one_sided and _is_matsubara(omega.real, found)):
        raise ValueError(
            f"{table.where(0)}: this is Matsubara data, and NRG needs Γ on the real axis; continue "
            "it analytically first. If it is not, pass the columns to Hybridization(omega, Gamma)"
        )
    positive = found.max() > -found.min()
    if kind in ("third", "complex") and positive:
        cause = (
            "the imaginary part is positive, so this is no retarded Δ"
            if kind == "complex"
            else f"the third column is positive, so it is no Im Δ; if it is Γ, pass "
            f'columns=({first}, {second}) and values="Gamma"'
        )
        raise ValueError(f"{table.where(int(found.argmax()))}: {cause}")
    # A sign settles what a name leaves open: "ImDelta" often heads -Im Δ.
    in_third_place = len(table.filled()) == 3 and second == table.filled()[-1]
    im_delta = kind in ("third", "complex", "im") or (kind == "Gamma" and in_third_place)
    negate = not positive if im_delta else values == "im_delta"
    return omega.real, -found if negate else found
