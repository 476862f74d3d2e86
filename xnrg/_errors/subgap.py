"""Errors of the levels within a gap. They move with the ratio of the gap to T_K or to Γ."""

import math

import numpy as np

from .._convergence.causes import OF_DERIVATIVE, Errors
from .._setup.setup import Setup
from .._types import Arrays
from .discretization import scale_error, stands_for_a_band
from .truncation import Cuts, relative_error

_RIPPLE = 4  # a level's oscillation with z, over exp(-π²/ln Λ)
_SHORT_CHAIN = 0.02  # its relative error if the chain ends at the gap


def level_errors(setup: Setup, found: Arrays, cuts: Cuts) -> dict[str, Errors]:
    """`found` holds the `subgap_results`."""
    shares = {"truncation": relative_error(cuts.all[:, -1])}
    if stands_for_a_band(setup):
        ripple = _RIPPLE * math.exp(-(math.pi**2) / math.log(setup.options.Lambda))
        shares["discretization"] = scale_error(setup, averaged=False).ravel() + ripple
    edge, levels = found["gap_edge"][:, None], found["subgap_levels"]
    if not setup.chains.whole:
        last = np.tile(setup.chains.scale[:, -1], setup.grid.size)
        shares["chain"] = _SHORT_CHAIN * (last / np.maximum(found["gap_edge"], last)) ** 2
    # A level on the edge no longer moves, and the ground level is zero by definition.
    moving = np.where(levels == 0, 0.0, np.sqrt(np.abs(edge**2 - levels**2)))
    parts: dict[str, Errors] = {}
    for cause, share in shares.items():
        parts[cause] = {"subgap_levels": share[:, None] * moving}
        for name in found.keys() & {"d_subgap_levels", "d2_subgap_levels"}:
            parts[cause][name] = (OF_DERIVATIVE * share * np.abs(found[name]).T).T
    return parts
