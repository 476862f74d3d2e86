"""The levels of `solve` that lie within a superconductor's gap, in physical units."""

import numpy as np

from .._setup.setup import Setup
from .._types import Arrays

_BELOW = 1 - 1e-6  # the continuum's lowest levels lie on the edge, give or take their error


def subgap_results(setup: Setup, arrays: Arrays) -> Arrays:
    """Arrays [row, level, ...] of the last iteration, NaN outside the gap; and `gap_edge`."""
    if not (edges := setup.edges()).any():
        return {}
    scale = np.tile(setup.chains.scale[:, -1], setup.grid.size)
    inside = arrays["levels"][:, -1] * scale[:, None] < _BELOW * edges[:, None]
    found = {"gap_edge": edges}
    for name in ("levels", "d_levels", "d2_levels"):
        if name in arrays:
            physical = arrays[name][:, -1].T * scale
            found[name.replace("levels", "subgap_levels")] = np.where(inside.T, physical, np.nan).T
    for label in ("spin", "sz", "parity"):
        if f"level_{label}" in arrays:
            found[f"subgap_{label}"] = np.where(inside, arrays[f"level_{label}"][:, -1], np.nan)
    return found
