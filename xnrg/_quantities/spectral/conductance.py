"""The linear conductance through an orbital between two leads."""

import numpy as np
import xarray as xr

from ..quantity import Scales, register_quantity
from .base import Ingredients
from .transport import LEAST_CONDUCTANCE, Transport, moment


@register_quantity
class Conductance(Transport):
    name, long_name = "conductance", "linear conductance in units of 2e²/h"

    def on_rungs(self, given: Ingredients) -> np.ndarray:
        return moment(given, 0)

    def floor(self, scales: Scales, values: xr.Variable) -> float:
        return LEAST_CONDUCTANCE
