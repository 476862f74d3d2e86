"""The thermal average of each operator in `observe`, which every entry point gives."""

from typing import ClassVar

import numpy as np
import xarray as xr

from .._errors.cooling import SWAPPING
from .quantity import Scales, register_quantity
from .spectral.base import Evidence, Ingredients, Spectral
from .thermal.base import LEAST_AVERAGE, ErrorShape, Thermodynamic


@register_quantity
class Expectation(Thermodynamic, Spectral):
    name, long_name = "expectation", "thermal average"
    dims, needs, averaged = ("observable",), ("expectation",), (0, 1)
    of_orbital = False
    errors: ClassVar = {
        0: ErrorShape(relative=0.1, ground=0.6),
        1: ErrorShape(response=True, swapping=SWAPPING),
    }

    def floor(self, scales: Scales, values: xr.Variable) -> float:
        return LEAST_AVERAGE

    def from_poles(self, given: Ingredients) -> np.ndarray:
        return given["expectation"].real

    def magnitude(self, run: Evidence) -> np.ndarray:
        return 0.1 * np.abs(run.values)

    def cooling_slope(self, run: Evidence) -> np.ndarray:
        """Where the value moves with T, a derivative errs even at its own extremum."""
        if "expectation" not in run.slopes:
            return np.zeros_like(run.values)
        found, values = np.abs(run.slopes["expectation"]), np.abs(run.values)
        found[:, 1:] += values[:, 1:] * found[:, :1] / (values[:, :1] + found[:, :1] + 1e-12)
        found[:, 1:] *= SWAPPING
        return found

    def uneven_cooling(self, run: Evidence) -> np.ndarray:
        """The slope of an average is known, and covers its value."""
        found = run.conditions.warmth.least(np.abs(run.values), of_poles=False)
        found[:, 0] = 0.0
        return found

    def mesh_error(self, run: Evidence, slope: np.ndarray) -> np.ndarray:
        c = run.conditions
        return 0.5 * run.per_point(c.scale) * np.abs(run.values) + run.per_point(c.drift) * slope
