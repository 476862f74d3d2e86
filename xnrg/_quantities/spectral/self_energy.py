"""The self-energy, by Kugler's symmetric estimator."""

import numpy as np
import xarray as xr

from ..._convergence.causes import size
from ..._observables.self_energy import HARTREE
from ..quantity import Scales, floor_over_frequency, register_quantity
from .base import GAPPED, JUMPS, Evidence, Ingredients, Spectral

# The errors of the Hartree term and of its derivatives, relative to those of a sum over poles.
_HARTREE, _HARTREE_SLOPE = 0.1, 0.2
_DYNAMIC = 1 + 2j  # those of the two parts of the rest, in units of |Im Σ|, which goes like 1/Z²
_BESIDE_WIDTH = 1e-4  # the floor of Im Σ over the level's width


class AnySelfEnergy(Spectral):
    """Most of Re Σ at low frequency is the Hartree term, which is as good as an average."""

    def magnitude(self, run: Evidence) -> np.ndarray:
        return _HARTREE * np.abs(run.values) + _DYNAMIC * np.abs(run.values.imag)

    def uneven_cooling(self, run: Evidence) -> np.ndarray:
        sizes = (1 + 1j) * size(run.values).imag
        sizes[:, 1:] += _HARTREE_SLOPE * np.abs(run.values[:, 1:].real)
        return run.conditions.warmth.least(sizes)


class ScalarSelfEnergy(AnySelfEnergy):
    misplaced = "misplaced"

    def from_poles(self, given: Ingredients) -> np.ndarray:
        masks = given.masks
        sigma = masks.omit(self.name, given[self.name], masks.anywhere("gapped"), GAPPED)
        return masks.omit(f"d_{self.name}", sigma, masks.jumps, JUMPS)

    def shifted_by(self, run: Evidence, shift: np.ndarray) -> np.ndarray:
        return np.abs(shift)[..., None]

    def cooling_slope(self, run: Evidence) -> np.ndarray:
        zero = np.zeros_like(run.values)
        return zero + self.shifted_by(run, run.slopes[HARTREE]) if HARTREE in run.slopes else zero


@register_quantity
class SelfEnergy(ScalarSelfEnergy):
    name, long_name = "Sigma", "self-energy"
    needs, dims = ("Sigma",), ("spin", "omega")

    def floor(self, scales: Scales, values: xr.Variable) -> xr.Variable:
        """In a Fermi liquid Im Σ vanishes, and then counts only beside the width of the level."""
        width = abs((1 / scales.run.variables["G"]).imag).clip(max=abs(values).max("omega"))
        return floor_over_frequency(values, least_imag=_BESIDE_WIDTH * width)


@register_quantity
class MatsubaraSelfEnergy(ScalarSelfEnergy):
    name, long_name = "Sigma_matsubara", "self-energy, on Matsubara frequencies"
    needs, dims = ("Sigma_matsubara",), ("spin", "n")

    def cooling_slope(self, run: Evidence) -> np.ndarray:
        return (1 + 1j) * super().cooling_slope(run).real


@register_quantity
class MatrixSelfEnergy(AnySelfEnergy):
    name, long_name = "Sigma_matrix", "self-energy between components"
    of_orbital, misplaced = False, "misplaced_matrix"
