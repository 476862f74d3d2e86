"""Which columns of a table hold ω and Γ(ω)."""

import re
from collections.abc import Callable
from contextlib import suppress

import numpy as np

from .. import _checks
from .._types import Unchecked
from .reader import Table
from .recognize import has_one_sign, holes, is_integral, is_matsubara, is_real_part

# What a column's name says, tried in this order on the name without its number and its unit.
_KINDS = {
    "matsubara": r"(?i:.*matsubara.*|i[_ *]?(w|omega|ω|nu|ν)(_?n)?|(w|omega|ω|nu|ν)_?n)",
    "over pi": r"(?i:.*/\s*(pi|π)\)?)",
    "Gamma": r"(?i:(gamma|γ).*|-\s*im.*)",
    "im": r"(?i:im.*|.*[ _.(]im(ag)?\)?)",
    "re": r"((?i:real)|[Rr]e($|[^a-z])|RE|(?i:re(delta|hyb))).*|(?i:.*[ _.(]re(al)?\)?)",
    "omega": r"(?i:w|e|ω|omega|energy|freq|frequency|e\s*-\s*e_?f)",
}
_SIGNS = {"Gamma": 1, "im_delta": -1}  # of what `values` may say
_MOST_COMPARED = 24  # columns
_PART = re.compile(r"(?i:-?(re|im|real|imag))")
_UNIT = re.compile(r"\s*(\(.*\)|\[.*\]|/ ?m?eV)$")


def kind_of(name: str) -> str:
    name = re.sub(r"^\(?\d+[:.)]\s*", "", name.replace("\\", ""))
    for text in (name, _UNIT.sub("", name)):
        for kind, pattern in _KINDS.items():
            if re.fullmatch(pattern, text):
                return kind
    return ""


def joined(words: list[str]) -> list[str]:
    """Names that spaces have split, such as "Im Delta" and "omega (eV)"."""
    names: list[str] = []
    for word in words:
        if names and (_PART.fullmatch(names[-1]) or _UNIT.fullmatch(word)):
            names[-1] += " " + word
        else:
            names.append(word)
    return names


def names_of(table: Table, known: Callable[[str], object]) -> dict[int, str]:
    """The name of each column, from the nearest line that has one for each, and some `known`."""
    filled = table.filled()
    for words in table.headers:
        named = [word for word in words if word]
        for names in (words, named, joined(named)):
            columns = range(table.width) if len(names) == table.width else filled
            if len(names) == len(columns) and any(map(known, names)):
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
    kinds = {column: kind_of(name) for column, name in header.items()}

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
    suspicious = {"re": "sounds like Re Δ", "over pi": "sounds like Γ/π"}
    if kinds.get(last) in suspicious:
        raise ValueError(
            f"{table.where(0)}: the header calls the last column {header[last]!r}, which "
            f"{suspicious[kinds[last]]}; if it is not, pass columns=({table.filled()[0]}, {last})"
        )
    return None


def _candidates(table: Table) -> dict[int, str]:
    """The columns after ω that could hold Γ or Im Δ, each with the `values` that would read it.

    A real part and an integrated density can have one sign too, and are known by their partner.
    """
    numbers = {}
    for i in table.filled():
        with suppress(ValueError):
            numbers[i] = table.column(i)
    if (omega := numbers.pop(table.filled()[0], None)) is None:
        return {}
    omega, found = omega.real, {}
    numbers = {i: x.imag if x.imag.any() else x.real for i, x in numbers.items()}
    for i, values in list(numbers.items())[:_MOST_COMPARED]:
        before = [x for j, x in numbers.items() if j < i]
        beside = [numbers[j] for j in (i - 1, i + 1) if j in numbers]
        beside = [x for x in beside if has_one_sign(x, 1) or has_one_sign(x, -1)]
        densities = [*before, np.sum(before, axis=0)] if before else []
        derived = any(is_integral(omega, values, x) for x in densities)
        if not (derived or any(is_real_part(omega, values, -np.abs(x)) for x in beside)):
            for name in [name for name, sign in _SIGNS.items() if has_one_sign(values, sign)]:
                found[i] = name
    return found


def _advice(table: Table) -> str:
    """How to read each column that could be the one."""
    first = table.filled()[0]
    choices = [
        f"columns=({first}, {i})" + ("" if values == "Gamma" else f' with values="{values}"')
        for i, values in _candidates(table).items()
    ]
    if not choices:
        return "pick those of ω and of the values with columns="
    if len(choices) == 1:
        return f"the only one that looks like Γ or Im Δ is read by {choices[0]}"
    return f"several could be Γ or Im Δ, as for two spins: pick {', or '.join(choices[:4])}"


def _by_place(table: Table) -> tuple[int, int, str]:
    filled = table.filled()
    if len(filled) not in (2, 3):
        commas = table.decimal == "." and all(
            "." not in cell for row in table.rows for cell in row.cells
        )
        raise ValueError(
            f"{table.where(0)}: {len(filled)} columns, where (ω, Γ) or (ω, Re Δ, Im Δ) was "
            f"expected; {_advice(table)}"
            + (", or settle the commas with decimal=" if commas else "")
        )
    if len(filled) == 2:
        return filled[0], filled[1], ""
    with suppress(ValueError):  # a column with words in it gets its message once it is used
        omega, second, third = (table.column(i).real for i in filled)
        if is_integral(omega, third, second):  # as band-structure codes write a density of states
            return filled[0], filled[1], ""
        if all(has_one_sign(x, -1) for x in (second, third)):
            return filled[0], filled[2], "third" if is_real_part(omega, second, third) else "two"
    return filled[0], filled[2], "third"


def refuse_matsubara(
    table: Table, omega: np.ndarray, values: np.ndarray, header: dict[int, str]
) -> None:
    imaginary = omega.imag.any() and not omega.real.any()
    named = any(kind_of(name) == "matsubara" for name in header.values())
    one_sided = omega.real.min() >= 0 or values.min() < 0 < values.max()
    if imaginary or (named and omega.all()) or (one_sided and is_matsubara(omega.real, values)):
        raise ValueError(
            f"{table.where(0)}: this is Matsubara data, and NRG needs Γ on the real axis; continue "
            "it analytically first. If it is not, pass the columns to the class itself, as arrays"
        )


def warn_of_holes(table: Table, omega: np.ndarray, weights: np.ndarray) -> None:
    for row, steps in holes(omega, weights)[:1]:
        _checks.warn(
            f"{table.where(row)}: ω jumps from {omega[row]:g} to {omega[row + 1]:g}, a hole of "
            f"{steps:.0f} steps, and Γ is taken as linear across it. If that is a gap, add a row "
            "with Γ = 0 at each of those two frequencies",
            _checks.NumericalWarning,
        )


def omega_and_gamma(table: Table, columns: Unchecked, values: str) -> tuple[np.ndarray, np.ndarray]:
    header = names_of(table, kind_of)
    if columns is not None:
        first, second, kind = *_given(table, columns), ""
    else:
        first, second, kind = _by_header(table, header) or _by_place(table)
    advice = "; pick the columns of ω and of the values with columns=" if columns is None else ""
    omega, found = table.column(first, advice), table.column(second, advice)
    if found.dtype.kind == "c":
        found, kind = (found.imag, "complex") if found.imag.any() else (found.real, kind)
    refuse_matsubara(table, omega, found, header)
    if kind == "two":
        raise ValueError(
            f"{table.where(0)}: the second column is negative throughout, and is not the Re Δ "
            f"that goes with the third; {_advice(table)}"
        )
    positive = found.max() > -found.min()
    if kind in ("third", "complex") and positive:
        cause = (
            "the imaginary part is positive, so this is no retarded Δ"
            if kind == "complex"
            else f"the third column is positive, so it is no Im Δ; {_advice(table)}"
        )
        raise ValueError(f"{table.where(int(found.argmax()))}: {cause}")
    # A sign settles what a name leaves open: "ImDelta" often heads -Im Δ.
    in_third_place = len(table.filled()) == 3 and second == table.filled()[-1]
    im_delta = kind in ("third", "complex", "im") or (kind == "Gamma" and in_third_place)
    negate = not positive if im_delta else values == "im_delta"
    return omega.real, -found if negate else found
