"""The quasiparticle weight Z, from the slope of Im Σ on the imaginary axis."""

import numpy as np
import xarray as xr

from ..._observables.self_energy import quasiparticle_weight
from ..quantity import Scales, register_quantity
from .base import GAPPED, JUMPS, LEAD_IN_SIGMA, Evidence, Ingredients, Spectral

_LEAST = 1e-6  # its floor, which only an insulator reaches
_BETTER = 10  # so many times smaller is the error of the cubic's slope than the parabola's


@register_quantity
class QuasiparticleWeight(Spectral):
    name, long_name = "Z", "quasiparticle weight"
    needs, dims = ("Sigma_ladder", "G_ladder"), ("spin",)
    misplaced = "misplaced"

    def _weight(self, given: Ingredients, cubic: bool) -> tuple[np.ndarray, np.ndarray]:
        Sigma, G = (given[name] for name in self.needs)
        return quasiparticle_weight(Sigma, G, given.nu, cubic)

    def from_poles(self, given: Ingredients) -> np.ndarray:
        """It takes the rule of higher order if the broadening does."""
        (Z, flat), masks = self._weight(given, given.extrapolated), given.masks
        Z = masks.omit("Z", Z, masks.anywhere("gapped"), GAPPED)
        Z = masks.omit("Z", Z, masks.anywhere("lead_in_sigma"), LEAD_IN_SIGMA)
        elastic = masks.anywhere("hopping_in_sigma") & flat.any(axis=1)
        Z = masks.omit("Z", Z, elastic, "Σ is mostly hopping to another orbital, spin or hole")
        return masks.omit("d_Z", Z, masks.jumps, JUMPS)

    def floor(self, scales: Scales, values: xr.Variable) -> float:
        return _LEAST

    def broadening_error(self, run: Evidence) -> np.ndarray:
        """The slope is taken at a finite frequency, as if broadened. Two rules show how far."""
        cubic = run.given.extrapolated
        return np.abs(run.values - self._weight(run.given, not cubic)[0]) / (
            _BETTER if cubic else 1
        )


@register_quantity
class DiagonalWeight(QuasiparticleWeight):
    name, long_name = "Z_diagonal", "quasiparticle weight of each diagonal element of Σ"
    needs, dims = ("Sigma_diagonal_ladder", "G_diagonal_ladder"), ("row",)
    of_orbital, misplaced = False, "misplaced_matrix"

    def from_poles(self, given: Ingredients) -> np.ndarray:
        return self._weight(given, given.extrapolated)[0]
