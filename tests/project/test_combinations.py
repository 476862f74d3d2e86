"""The manual's table of quantity × derivative × bath. Each cell is tried, by both modes of AD."""

from functools import cache

import numpy as np
import pytest
from helpers import ROOT

import xnrg

pytestmark = pytest.mark.slow

OMEGA, GAMMA = np.array([-1, 0.2, 1]), np.array([0.04, 0.06, 0.03])
TABLE = xnrg.Hybridization(OMEGA, GAMMA)
MIXING = np.multiply.outer(GAMMA, np.eye(2)) + np.multiply.outer(
    0.01 * OMEGA + 0.005, 1 - np.eye(2)
)
# Each bath, and its name for a value of its table.
BATHS = {
    "band or table": (TABLE, "table_1"),
    "`Zeeman`": (xnrg.Zeeman(0.1, TABLE), "table_1"),
    "`Superconductor`": (xnrg.Superconductor(0.2, bath=TABLE), "table_1"),
    "matrix that mixes spins": (
        xnrg.MatrixHybridization(OMEGA, MIXING, indices="spin"),
        "table_1:1_2",
    ),
    "explicit `Chain`": (xnrg.Chain([0.5, 0.3, 0.2]), None),
}
CALLS = {
    "solve": {"levels": 3},
    "thermal": {"T": 0.2, "observe": "n"},
    "green": {"T": 0.2, "omega": [0.4], "matsubara": 1, "matrix": True, "correlators": "chi_spin"},
}
ROWS = {
    "solve": ["levels", "entropy_imp"],
    "thermal": ["free_energy", "expectation", "entropy_imp", "heat_capacity_imp", "chi_imp"],
    "green": ["A", "G_matsubara", "Sigma", "Sigma_matrix", "chi_spin", "Z", "conductance"],
}
GAPPED_OR_MIXED = list(BATHS)[2:4]


def reason(call, variable, bath, kind):
    """The number of the manual's reason for a blank. A blank without one fails the test."""
    rules = [
        kind == "Γ" and BATHS[bath][1] is None,
        kind == "Γ" and call == "solve",
        variable in ("Sigma", "Z", "conductance") and bath in GAPPED_OR_MIXED,
        variable == "conductance" and (kind == "t" or BATHS[bath][1] is None),
        variable == "chi_imp" and bath == GAPPED_OR_MIXED[1],
    ]
    return 1 + rules.index(True)


@cache
def working(call, bath):
    """The pairs of a variable and a kind of derivative for which both modes give one number."""
    (own, of_table), entry = BATHS[bath], getattr(xnrg, call)
    model = xnrg.anderson(-0.1, 0.3, None if of_table else 0.15, bath=own)
    names = {"θ": "U", "t": "t_1"} | ({"Γ": of_table} if of_table and call != "solve" else {})
    options = CALLS[call] | {"N": 3, "keep": 30, "wrt": list(names.values())}
    more = {} if call == "green" else {"all_derivatives": True}
    forward = entry(model, method="forward_ad", **options, **more)
    back, found = xnrg.pullback(entry, model, **options)[1], set()
    for variable in [x for x in ROWS[call] if f"d_{x}" in forward]:
        slopes = forward[f"d_{variable}"].real
        want = slopes.sum([dim for dim in slopes.dims if dim != "wrt"], skipna=False)
        finite = want.notnull()
        np.testing.assert_allclose(back({variable: 1})[finite], want[finite], rtol=1e-6, atol=1e-8)
        found |= {(variable, kind) for kind, name in names.items() if finite.sel(wrt=name)}
    return found


def cell(call, variable, bath):
    there = [kind for kind in "θtΓ" if (variable, kind) in working(call, bath)]
    why = sorted({reason(call, variable, bath, kind) for kind in "θtΓ" if kind not in there})
    return " ".join([*there, *(f"({number})" for number in why)])


def test_the_manual_has_the_table_that_the_code_gives():
    lines = [["call", "variable", *BATHS], ["---"] * (2 + len(BATHS))]
    for call, variables in ROWS.items():
        lines += [
            [f"`{call}`", f"`{x}`", *(cell(call, x, bath) for bath in BATHS)] for x in variables
        ]
    table = "\n".join(f"| {' | '.join(line)} |" for line in lines)
    assert table in (ROOT / "docs/derivatives.md").read_text("utf-8"), f"it should be\n{table}"
