"""First guesses for Newton's method, from loops with a coarse solver."""

import math
from collections.abc import Callable

import numpy as np

from ._loop import Loop

# Makes a loop with the coarse solver, from "metal" or "insulator".
Coarse = Callable[[str], Loop]

# The coarse solver's solutions end at other couplings than the true ones. It stops this early so
# that it does not run past a solution that it lacks.
_EARLY = 0.02
_MOST_ITERATIONS = 40


def _iterated(loop: Loop, tolerance: float) -> Loop:
    while loop.residual >= tolerance and loop.iterations < _MOST_ITERATIONS:
        loop.iterate()
    return loop


def towards(coarse: Coarse, limit: str) -> Loop:
    return _iterated(coarse(limit), _EARLY)


def between_branches(coarse: Coarse) -> Loop:
    """The insulator, with the metal's peak narrowed until it neither grows nor dies."""
    metal, insulator = (_iterated(coarse(limit), 2e-3).found for limit in ("metal", "insulator"))
    # Of several bands, the one that differs most.
    band = np.argmax(metal["Z"] / insulator["Z"])
    Z, other = (np.ravel(x["Z"])[band] for x in (metal, insulator))
    if 1.5 * other >= Z:
        raise ValueError(
            'start="unstable" needs a metal and an insulator that coexist, and a coarse solver '
            "finds only one solution here. Near the edges of their region, begin further inside "
            "it, and follow the branch in small steps with start= that result"
        )
    lattice = (loop := coarse("metal")).lattice
    narrow, wide = lattice.T / 10, max(Z * lattice.width, 10 * lattice.T)
    while wide > 1.25 * narrow:
        loop, width, weights = coarse("metal"), math.sqrt(narrow * wide), []
        peak = (metal["Gamma"] - insulator["Gamma"]).T / (1 + (lattice.omega / width) ** 2)
        loop.Gamma, loop.mu = insulator["Gamma"] + peak.T, float(insulator["mu"])
        for _ in range(4):
            del loop.inputs[:-1], loop.residuals[:-1]  # no extrapolation
            loop.iterate()
            weights.append(np.ravel(loop.found["Z"])[band])
        narrow, wide = (narrow, width) if weights[-1] > weights[-2] else (width, wide)
    return loop
