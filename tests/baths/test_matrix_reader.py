"""Matrix files as people have them."""

import re

import numpy as np
import pytest

import xnrg

OMEGA = np.linspace(-1, 1, 41)
ROOT = np.sqrt(1.0001 - OMEGA**2)
REAL = np.array([[0.05, -0.01, 0.004], [-0.01, 0.03, 0.002], [0.004, 0.002, 0.02]])
COMPLEX = REAL + 0.003j * np.array([[0, 1, 2], [-1, 0, 1], [-2, -1, 0]])
WHOLE = list(np.ndindex(3, 3))
UPPER = [(a, b) for a, b in WHOLE if a <= b]


def Gamma(M):
    return ROOT[:, None, None] * M


def Delta(M):
    return (OMEGA - 1j * ROOT)[:, None, None] * M


def parts(matrices, pairs, name, pattern="{part}{name}{a}{b}", first=1):
    """Named columns: Re and Im of each element in turn."""
    return {
        pattern.format(part=part, name=name, a=a + first, b=b + first): pick(matrices[:, a, b])
        for a, b in pairs
        for part, pick in (("Re", np.real), ("Im", np.imag))
    }


def real_first(columns):
    return dict(sorted(columns.items(), key=lambda item: item[0].startswith("Im")))


def elements(matrices, pairs, pattern="Gamma{a}{b}"):
    return {pattern.format(a=a + 1, b=b + 1): matrices[:, a, b] for a, b in pairs}


FILES = {
    "row by row": (REAL, elements(Gamma(REAL), WHOLE)),
    "a triangle": (REAL, elements(Gamma(REAL), UPPER, "Gamma({a},{b})")),
    "Re and Im": (COMPLEX, parts(Gamma(COMPLEX), WHOLE, "Gamma")),
    "real parts first": (COMPLEX, real_first(parts(Gamma(COMPLEX), WHOLE, "Gamma"))),
    "Δ": (COMPLEX, parts(Delta(COMPLEX), WHOLE, "Delta", "{name}_{a}_{b}_{part}", first=0)),
    "Δ, real parts first": (REAL, real_first(parts(Delta(REAL), WHOLE, "Delta"))),
    "a triangle of Δ": (REAL, parts(Delta(REAL), UPPER, "Delta", "{part} {name}[{a}][{b}]")),
    "a complex triangle": (COMPLEX, parts(Gamma(COMPLEX), UPPER, "G")),
}
NAMED = {
    "backwards": (REAL, elements(Gamma(REAL), WHOLE[::-1])),
    "Im Δ alone": (REAL, elements(-Gamma(REAL), WHOLE, "ImDelta{a}{b}")),
    "further columns": (REAL, {"dos": ROOT, **elements(Gamma(REAL), UPPER), "trace": ROOT}),
}


def write(tmp_path, columns, header=True, step=1, fmt="%.6f"):
    table = np.column_stack([OMEGA, *columns.values()])[::step]
    names = " ".join(["omega", *columns]) if header else ""
    np.savetxt(path := tmp_path / "Gamma.dat", table, header=names, fmt=fmt)
    return path


def holds(bath, M):
    return np.array_equal(bath.omega.round(6), OMEGA.round(6)) and np.allclose(
        bath.Gamma, Gamma(M), rtol=0, atol=2e-6
    )


@pytest.mark.parametrize("step", [1, -1])
@pytest.mark.parametrize("name", FILES | NAMED)
def test_a_header_says_the_layout(tmp_path, name, step):
    M, columns = (FILES | NAMED)[name]
    assert holds(xnrg.MatrixHybridization.from_file(write(tmp_path, columns, step=step)), M)


@pytest.mark.parametrize("name", FILES)
def test_without_a_header_it_is_read_or_the_advice_reads_it(tmp_path, name):
    M, columns = FILES[name]
    path = write(tmp_path, columns, header=False)
    try:
        baths = [xnrg.MatrixHybridization.from_file(path)]
    except ValueError as error:
        advice = re.findall(r'columns="(.*?)"', str(error))
        baths = [xnrg.MatrixHybridization.from_file(path, columns=names) for names in advice]
    assert any(holds(bath, M) for bath in baths)


def test_spins_in_the_header(tmp_path):
    columns = {"G_dn_dn": 0.03 * ROOT, "G_up_up": 0.05 * ROOT, "G_up_dn": -0.01 * ROOT}
    assert holds(xnrg.MatrixHybridization.from_file(write(tmp_path, columns)), REAL[:2, :2])


@pytest.mark.parametrize(
    ("columns", "header", "message"),
    [
        ({f"G{a}{a}": ROOT for a in "1234"}, True, r"no column for the element \(1, 2\)"),
        ({"G11": ROOT, "Gamma11": ROOT}, True, "the same element"),
        (dict.fromkeys("abc", ROOT), False, "leave it open"),
        (dict.fromkeys("abcde", ROOT), False, "5 columns follow ω"),
        ({"a": ROOT, "b": 0.1 * ROOT, "c": 0.2 * ROOT, "d": ROOT}, False, "line 1.*not Hermitian"),
        ({"G11": ROOT, "G12": 1.1 * ROOT, "G22": ROOT}, True, "negative eigenvalue"),
    ],
)
def test_what_is_open_or_unphysical_is_refused(tmp_path, columns, header, message):
    with pytest.raises(ValueError, match=message):
        xnrg.MatrixHybridization.from_file(write(tmp_path, columns, header))


@pytest.mark.parametrize("fmt", ["%.3e", "%.6f", "%.5g"])
def test_rounding_neither_refuses_one_lead_nor_makes_two_of_it(tmp_path, fmt):
    M = np.outer([0.2173, 0.1319], [0.2173, 0.1319])
    path = write(tmp_path, elements(Gamma(M), np.ndindex(2, 2)), fmt=fmt)
    bath = xnrg.MatrixHybridization.from_file(path)
    assert bath.channels == 1 and np.allclose(bath.Gamma, Gamma(M), rtol=0, atol=2e-5)
