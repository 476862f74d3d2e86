"""The levels of `solve` that lie within a superconductor's gap, in physical units."""

import numpy as np

from .._setup.setup import Setup
from .._types import Arrays

# The continuum's lowest levels lie on the edge, but for this share: with a constant gap, and with
# the chain of a matrix.
_MARGIN, _MARGIN_OF_MATRIX = 1e-6, 2e-3


def subgap_results(setup: Setup, arrays: Arrays) -> Arrays:
    """Arrays [row, level, ...] of the last iteration, NaN outside the gap; and `gap_edge`."""
    if not (edges := setup.edges()).any():
        return {}
    scale = np.tile(setup.chains.scale[:, -1], setup.grid.size)
    margin = _MARGIN_OF_MATRIX if setup.chains.cross.sites else _MARGIN
    inside = arrays["levels"][:, -1] * scale[:, None] < (1 - margin) * edges[:, None]
    found = {"gap_edge": edges}
    for name in ("levels", "d_levels", "d2_levels"):
        if name in arrays:
            physical = arrays[name][:, -1].T * scale
            found[name.replace("levels", "subgap_levels")] = np.where(inside.T, physical, np.nan).T
    for label in ("spin", "sz", "parity"):
        if f"level_{label}" in arrays:
            found[f"subgap_{label}"] = np.where(inside, arrays[f"level_{label}"][:, -1], np.nan)
    return found
