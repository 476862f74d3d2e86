"""The thermal average of each operator in `observe`, which every entry point gives."""

from typing import ClassVar

import numpy as np
import xarray as xr

from .._errors.cooling import SWAPPING
from .quantity import Scales, register_quantity
from .spectral.base import Evidence, Ingredients, Spectral
from .thermal.base import LEAST_AVERAGE, ErrorShape, Thermodynamic

# An average depends on the low energy scales far less than a response does. These are its shares
# of their relative errors: from the cut, and from the mesh in `thermal` and in `green`.
_OF_CUT, _OF_MESH, _OF_MESH_IN_GREEN = 0.1, 0.6, 0.5


@register_quantity
class Expectation(Thermodynamic, Spectral):
    name, long_name = "expectation", "thermal average"
    dims, needs, averaged = ("observable",), ("expectation",), (0, 1)
    of_orbital, slow_in_keep = False, True
    errors: ClassVar = {
        0: ErrorShape(relative=_OF_CUT, ground=_OF_MESH),
        1: ErrorShape(response=True, swapping=SWAPPING),
    }

    def floor(self, scales: Scales, values: xr.Variable) -> xr.Variable | float:
        """A curve over time is read against its own height."""
        return abs(values).max("t").clip(min=LEAST_AVERAGE) if scales.over_time else LEAST_AVERAGE

    def from_poles(self, given: Ingredients) -> np.ndarray:
        return given["expectation"].real

    def magnitude(self, run: Evidence) -> np.ndarray:
        return _OF_CUT * np.abs(run.values)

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
        return (
            _OF_MESH_IN_GREEN * run.per_point(c.scale) * np.abs(run.values)
            + run.per_point(c.drift) * slope
        )
