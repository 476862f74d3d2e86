"""What follows from a solution's Σ alone, with derivatives by differences along its change."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from ._bands import Bands
from ._centred import edges_of
from ._free_band import Findings
from ._on_site import Move
from ._sums import Arguments

_STEP = 1e-5  # of a coupling, over the width


class Solution(NamedTuple):
    """`found` has Σ and μ, and their derivatives in `wrt` if there are any."""

    bands: Bands
    found: Findings
    wrt: list[str]

    @property
    def arguments(self) -> Arguments:
        return self.bands.arguments(self.found["Sigma"], float(self.found["mu"]))

    @property
    def moves(self) -> list[Move]:
        """For each name in `wrt`, with the change of μ that goes with it."""
        return [{name: 1.0, "mu": float(self.found["d_mu"][i])} for i, name in enumerate(self.wrt)]

    def slopes(self, function: Callable[[Bands, Arguments], np.ndarray]) -> np.ndarray:
        """Of a function of the solution, with `wrt` as the last axis."""
        step, found = _STEP * self.bands.widest.width, []
        for i, move in enumerate(self.moves):
            sides = []
            for h in (step, -step):
                bands, mu = self.bands.shifted(move, h), float(self.found["mu"]) + h * move["mu"]
                Sigma = self.found["Sigma"] + h * self.found["d_Sigma"][..., i]
                sides.append(function(bands, bands.arguments(Sigma, mu)))
            found.append((sides[0] - sides[1]) / (2 * step))
        return np.stack(found, axis=-1)

    def with_other_damping(self) -> Iterator[Arguments]:
        """Damping lowers a peak and fills a gap, and the two effects may cancel. So it is both
        raised and lowered, by the factor that the error of Σ allows."""
        (zeta, outer), elements = self.arguments, self.bands.elements
        diagonal = slice(elements.size)
        factor = 1 + self.found["Sigma_error"][:, :, diagonal].imag / zeta[:, :, diagonal].imag
        for own in (factor, 1 / factor):
            yield Arguments(zeta.real + 1j * zeta.imag * elements.scales(own), outer)

    def with_other_levels(self) -> Iterator[Arguments]:
        """With Re Σ as far off as its error allows, in both directions."""
        zeta, outer = self.arguments
        signs = np.where(self.bands.elements.unit, self.bands.elements.charge, 1.0)
        for sign in (signs, -signs):
            yield Arguments(zeta + sign * self.found["Sigma_error"].real, outer)

    def variable(self, name: str, function: Callable[[Bands, Arguments], np.ndarray]) -> Findings:
        """Its value, its error from those of Σ and of the sum over k, and its derivatives."""
        value = function(self.bands, self.arguments)
        errors = [
            np.max([np.abs(function(self.bands, x) - value) for x in others], axis=0)
            for others in (self.with_other_damping(), self.with_other_levels())
        ]
        if self.bands.cell:
            errors.append(np.abs(function(self.bands.with_coarser_sums(), self.arguments) - value))
        slopes = {f"d_{name}": self.slopes(function)} if self.wrt else {}
        return {name: value, f"{name}_error": np.sum(errors, axis=0)} | slopes


def gaps(bands: Bands, at: Arguments) -> np.ndarray:
    """[band]: the lowest ω at which a quasiparticle of the superconductor has its pole."""
    omega, found = bands.widest.omega, []
    particles, holes, pairs = np.split(at.zeta[omega >= 0, 0, :, 0].real.T, 3)
    for band, particle, hole, pair in zip(bands.free, particles, holes, pairs, strict=True):
        # If the Fermi level lies outside the band, the distance to its edge adds to the gap.
        level, (low, high) = (particle - hole) / 2, edges_of(band.dos)
        excess = (particle + hole) / 2 - np.hypot(pair, level - np.clip(level, low, high))
        above = max(int(np.argmax(excess > 0)), 1)
        cell = slice(above - 1, above + 1)
        found.append(np.interp(0.0, excess[cell], omega[omega >= 0][cell]))
    return np.array(found)


def uncorrelated_spectra(bands: Bands, at: Arguments) -> np.ndarray:
    return -bands.sums.summed(at).uncorrelated.imag / np.pi
