"""Better first guesses than a limit, from loops with a cheaper solver."""

import math
from collections.abc import Callable

import numpy as np

from .._options.parsed import fewer_states
from .._types import Keywords
from ._loop import Loop

# Makes a loop with the coarse solver, from "metal" or "insulator".
Coarse = Callable[[str], Loop]

# The coarse solver's solutions end at other couplings than the true ones. It stops this early so
# that it does not run past a solution that it lacks.
_EARLY = 0.02
_MOST_ITERATIONS = 40
_FEWEST = 400  # states, below which a solver of several bands leads nowhere
_PATIENCE = 2  # iterations without a lower residual, after which a cheap loop has stalled


def _iterated(loop: Loop, tolerance: float) -> Loop:
    while loop.residual >= tolerance and loop.iterations < _MOST_ITERATIONS:
        loop.iterate()
    return loop


def towards(coarse: Coarse, limit: str) -> Loop:
    return _iterated(coarse(limit), _EARLY)


def with_rising_keep(
    make: Callable[[Keywords], Loop], loop: Loop, tolerance: float, limit: float
) -> None:
    """Move the start of a `loop` towards its solution, with an eighth and a third of its states.

    An iteration of several bands costs about keep², so these together cost a few of its own.
    """
    options = loop.band.options
    for ratio, enough in ((8, max(_EARLY, tolerance)), (3, tolerance)):
        if np.max(options["keep"]) < ratio * _FEWEST:
            continue
        cheap, least, waited = make(options | fewer_states(options, ratio)), math.inf, 0
        cheap.Gamma, cheap.mu = loop.Gamma, loop.mu
        while least >= enough and cheap.iterations < min(limit, _MOST_ITERATIONS):
            cheap.iterate()
            waited = 0 if cheap.residual < least or least > _EARLY else waited + 1
            if waited == _PATIENCE:
                break
            least = min(least, cheap.residual)
            loop.Gamma, loop.mu = cheap.found["Gamma"], float(cheap.found["mu"])


def between_branches(coarse: Coarse) -> Loop:
    """The insulator, with the metal's peak narrowed until it neither grows nor dies."""
    metal, insulator = (_iterated(coarse(limit), 2e-3).found for limit in ("metal", "insulator"))
    # Of several bands, the one that differs most.
    most = np.argmax(metal["Z"] / insulator["Z"])
    Z, other = (np.ravel(x["Z"])[most] for x in (metal, insulator))
    if 1.5 * other >= Z:
        raise ValueError(
            'start="unstable" needs a metal and an insulator that coexist, and a coarse solver '
            "finds only one solution here. Near the edges of their region, begin further inside "
            "it, and follow the branch in small steps with start= that result"
        )
    band = (loop := coarse("metal")).band
    narrow, wide = band.T / 10, max(Z * band.width, 10 * band.T)
    while wide > 1.25 * narrow:
        loop, width, weights = coarse("metal"), math.sqrt(narrow * wide), []
        peak = (metal["Gamma"] - insulator["Gamma"]).T / (1 + (band.omega / width) ** 2)
        loop.Gamma, loop.mu = insulator["Gamma"] + peak.T, float(insulator["mu"])
        for _ in range(4):
            del loop.inputs[:-1], loop.residuals[:-1]  # no extrapolation
            loop.iterate()
            weights.append(np.ravel(loop.found["Z"])[most])
        narrow, wide = (narrow, width) if weights[-1] > weights[-2] else (width, wide)
    return loop
