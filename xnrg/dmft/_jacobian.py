"""A cheap model of ∂F/∂Γ, where F is one iteration.

The solver feels Γ only through its averages over about a factor of e in ω. So a few dozen smooth
changes of Γ span what matters, and one run with few states gives the response to them all. The
model only guides steps and solves; their residuals come from the user's own solver.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .._types import Keywords
from ._bands import Bands
from ._free_band import FLOOR, FreeBand, narrow_width
from ._linear import Linearized
from ._loop import Loop
from ._on_site import Move
from ._slopes import Tangent

# By the number of bands.
_LAMBDA, _KEEP = {1: 4.0, 2: 6.0, 3: 9.0}, {1: 120, 2: 600, 3: 1500}
_MOST_HATS = 40  # on each side of ω = 0


def coarse_options(band: FreeBand, bands: int) -> Keywords:
    options = band.options
    Lambda = max(options["Lambda"], _LAMBDA[bands])
    z = [0.5, 1.0] if np.size(options["z"]) > 1 else options["z"]
    kept = {k: v for k, v in options.items() if k not in ("N", "keep_energy", "keep_min")}
    return kept | {
        "Lambda": Lambda,
        "z": z,
        "keep": min(int(np.max(options["keep"])), _KEEP[bands]),
        "T_min": band.T / 10,
        # Wider, it would blur the Hubbard bands, and the model would err twice as much.
        "broadening": max(options["broadening"] or 0.0, narrow_width(Lambda, z) / 2),
        "broadening_order": 1,
    }


def _coarse(bands: Bands) -> Bands:
    options = coarse_options(bands.free[0], len(bands.free))
    return replace(bands, free=[replace(x, options=options) for x in bands.free])


def _hats(band: FreeBand) -> np.ndarray:
    """[ω, hat]. They add up to one, and are evenly spaced in ln ω from T up to the bands."""
    u = np.arcsinh(band.omega / (2 * band.T)) + np.arcsinh(band.omega / band.width)
    side = min(math.ceil(u[-1]), _MOST_HATS)
    return np.maximum(1 - np.abs(u[:, None] * side / u[-1] - np.arange(-side, side + 1)), 0.0)


class Jacobian:
    """∂F/∂Γ ≈ `responses` @ `moments`, for a flat Γ, at a loop's last input.

    `moments` takes a δΓ to its coefficients in the `basis`, which is Γ times each hat.
    """

    def __init__(self, loop: Loop, moves: Sequence[Move]) -> None:
        Gamma, mu = loop.found["Gamma"], float(loop.found["mu"])
        linear = Linearized(_coarse(loop.bands), Gamma, mu, loop.mirrored, moves)
        omega, hats = loop.band.omega, _hats(loop.band)
        extents, scales = loop.impurities.extents(Gamma), loop.bands.elements.scales(Gamma)
        columns = zip(loop.components, extents.reshape(len(omega), -1).T, strict=True)
        inside = np.transpose([np.isin(omega, band.support(x)) for band, x in columns]).ravel()
        tests = np.array([np.tensordot(hats, x, 1).ravel() for x in linear.orbits(hats.shape[1])])
        # A hat that barely reaches into the bath is left out.
        tests = tests[np.abs(tests) @ inside > 0.2 * np.abs(tests).sum(axis=1)] * inside
        self.basis = (tests * (scales.ravel() + FLOOR * loop.band.width)).T
        self.moments = np.linalg.solve(tests @ self.basis, tests)
        found = linear.tangents(moves, [x.reshape(Gamma.shape) for x in self.basis.T])
        self.of_moves, self.of_basis = found[: len(moves)], found[len(moves) :]
        self.responses = np.transpose([x["next"].ravel() for x in self.of_basis])
        self._inverse = np.linalg.inv(np.eye(len(tests)) - self.moments @ self.responses)

    def solve(self, source: np.ndarray) -> np.ndarray:
        """(1 - ∂F/∂Γ)⁻¹ source, by Woodbury's formula."""
        return source + self.responses @ (self._inverse @ (self.moments @ source))

    def solve_transposed(self, source: np.ndarray) -> np.ndarray:
        return source + self.moments.T @ (self._inverse.T @ (self.responses.T @ source))

    def along(self, change: np.ndarray) -> Tangent:
        """The change of all results."""
        return combined(self.of_basis, self.moments @ change)


def combined(tangents: Sequence[Tangent], factors: np.ndarray | Sequence[float]) -> Tangent:
    return {k: np.tensordot(factors, [x[k] for x in tangents], 1) for k in tangents[0]}
