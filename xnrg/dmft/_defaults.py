"""The settings of the impurity solver that suit a self-consistency loop."""

from .._types import Keywords

# By the number of bands.
SOLVERS: dict[int, Keywords] = {
    1: {"Lambda": 2.0, "z": [0.25, 0.5, 0.75, 1.0], "keep": 1000},
    2: {"Lambda": 4.0, "z": [0.25, 0.5, 0.75, 1.0], "keep": 4000},
    3: {"Lambda": 8.0, "z": [0.25, 0.5, 0.75, 1.0], "keep": 8000},
}
# At Λ = 2 the cut of one band is so low that Z may jump by 3% between iterations, as it does for a
# doped cubic lattice, and the loop then stalls. Only a Hubbard model on a `dos` keeps that default.
_SAFER = {"Lambda": 3.0}
# A matrix bath has less symmetry and cannot be interleaved, so each state costs far more. A larger
# Λ makes up for most of the states that it goes without. Pairs lack even the charge.
OF_MATRIX: dict[int, Keywords] = {
    1: {},
    2: {"Lambda": 8.0, "keep": 2000},
    3: {"Lambda": 16.0, "keep": 2000},
}
OF_PAIRS = {"keep": 600}
# With several bands each site below T takes a sixteenth or less of the thermal weight of the one
# before, and costs as much. So their chain ends at T over this, which moves Z by about 1e-5.
_SHORTER = 2.5


def solver_defaults(bands: int, T: float, *, matrix: bool, equal: bool, unitary: bool) -> Keywords:
    """For so many bands, which may mix in a `matrix`, or be `equal` and even have SU(N)."""
    found = SOLVERS[bands] | {"T_min": T / (10 if bands == 1 else _SHORTER)}
    if bands == 1:
        return found | _SAFER
    if matrix:
        return found | OF_MATRIX[bands]
    # Unequal bands have too little symmetry to be added together, and so have three without SU(3).
    return found if equal and (bands == 2 or unitary) else found | {"interleave": True}
