"""The Green's function of an orbital. On the real axis it comes from Σ, where there is one."""

import numpy as np
import xarray as xr

from ..._convergence.causes import larger, size
from ..._observables.self_energy import HARTREE, product
from ..quantity import FREQUENCIES, Scales, floor_over_frequency, register_quantity
from .base import Correlator, Evidence, Ingredients, Spectral


class FromDyson(Spectral):
    """G = 1/(ω - ε - Δ - Σ), or a part of it, which errs as Σ shifts."""

    needs, dims = ("G",), ("spin", "omega")

    def shifted_by(self, run: Evidence, shift: np.ndarray) -> np.ndarray:
        G = run.variables["G"]
        moved = size(product(product(G, G), shift[..., None]))
        # A shift beyond the peak's width may have moved all of it, which no slope shows.
        width = np.abs(shift[:, :1, :, None])
        with np.errstate(divide="ignore"):
            inverse = 1 / G[:, :1]
            nearest = inverse - np.clip(inverse.real, -width, width)
            whole = np.where(width > 0, size(1 / nearest - G[:, :1]), 0)
        moved[:, :1] = larger(moved[:, :1], whole)
        return moved

    def cooling_slope(self, run: Evidence) -> np.ndarray:
        if HARTREE not in run.slopes:
            return np.zeros_like(run.values)
        return self.shifted_by(run, run.slopes[HARTREE])


@register_quantity
class GreenFunction(FromDyson):
    name, long_name = "G", "retarded Green's function"

    def from_poles(self, given: Ingredients) -> np.ndarray:
        return given["G"]


@register_quantity
class MatsubaraGreenFunction(Spectral):
    name, long_name = "G_matsubara", "retarded Green's function, on Matsubara frequencies"
    needs, dims = ("G_matsubara",), ("spin", "n")

    def from_poles(self, given: Ingredients) -> np.ndarray:
        return given["G_matsubara"]

    def cooling_slope(self, run: Evidence) -> np.ndarray:
        if HARTREE not in run.slopes:
            return np.zeros_like(run.values)
        G = run.values
        return (1 + 1j) * np.abs(product(product(G, G), run.slopes[HARTREE][..., None]))


class OfAnyPhase(Spectral):
    """Its phase depends on the gauge, so one of its parts may be nothing but truncation's noise."""

    either_dim = tuple(FREQUENCIES)

    def floor(self, scales: Scales, values: xr.Variable) -> xr.Variable:
        return (1 + 1j) * floor_over_frequency(abs(values)).clip(min=abs(values))


@register_quantity
class AnomalousGreenFunction(OfAnyPhase):
    name, long_name = "anomalous", "anomalous Green's function"


@register_quantity
class MatrixGreenFunction(OfAnyPhase, Correlator):
    name, long_name = "G_matrix", "Green's function between components"
