"""The heat that the electrons carry through an orbital, where no current flows."""

import numpy as np
import xarray as xr

from ..._errors.oscillation import CENTRE
from ..._observables.self_energy import product
from ..quantity import Scales, register_quantity
from .base import Evidence, Ingredients
from .transport import LEAST_CONDUCTANCE, Transport, mean_energy, moment

_SMEARED = 0.6  # the variance that a cooling of 1 gives to the position of a pole, over T²


@register_quantity
class ThermalConductance(Transport):
    name, long_name = "thermal_conductance", "thermal conductance in units of 2k_B²/h"

    def on_rungs(self, given: Ingredients) -> np.ndarray:
        return given.T * (moment(given, 2) - product(mean_energy(given), moment(given, 1)))

    def floor(self, scales: Scales, values: xr.Variable) -> xr.Variable:
        """That of the conductance, by the law of Wiedemann and Franz."""
        return np.pi**2 / 3 * scales.T * LEAST_CONDUCTANCE

    def cooling_slope(self, run: Evidence) -> np.ndarray:
        """Through one sharp level no heat passes, but for the width that the cut gives its pole."""
        conductance = np.abs(moment(run.given, 0)[..., CENTRE])
        return super().cooling_slope(run) + _SMEARED * run.given.T * conductance
