"""The thermopower of an orbital between two leads."""

import numpy as np
import xarray as xr

from ..._errors.oscillation import CENTRE
from ..quantity import Scales, register_quantity
from .base import Evidence, Ingredients
from .transport import Transport, mean_energy, moment

_LEAST = 0.1  # its floor, as it vanishes at particle-hole symmetry


@register_quantity
class Thermopower(Transport):
    name, long_name = "thermopower", "thermopower in units of k_B/|e|"

    def on_rungs(self, given: Ingredients) -> np.ndarray:
        return -mean_energy(given)

    def meaningless(self, given: Ingredients) -> dict[str, np.ndarray]:
        closed = ~(moment(given, 0)[:, 0, CENTRE] > 0)
        return super().meaningless(given) | {"no current passes": closed}

    def floor(self, scales: Scales, values: xr.Variable) -> float:
        return _LEAST

    def mesh_error(self, run: Evidence, slope: np.ndarray) -> np.ndarray:
        """It is odd in ω, so it errs in absolute terms even where it vanishes by symmetry."""
        found = super().mesh_error(run, slope) + run.per_jet(run.conditions.roughness)
        found[:, 0] += run.conditions.sideband
        return found
