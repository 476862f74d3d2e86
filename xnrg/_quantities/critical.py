"""Where two fixed points part, and how fast."""

import numpy as np
import xarray as xr

from .quantity import SMALL, Quantity, Scales, register_quantity


@register_quantity
class CriticalCoupling(Quantity):
    name, long_name = "critical", "critical coupling"

    def floor(self, scales: Scales, values: xr.Variable) -> float:
        return float(np.ptp(scales.run.attrs["between"])) / SMALL


@register_quantity
class CriticalExponent(Quantity):
    name, long_name = "nu", "exponent ν of the crossover scale"


@register_quantity
class FixedPointEntropy(Quantity):
    name, long_name = "fixed_point_entropy", "impurity entropy at the fixed point"
    dims, governed = ("side",), ()


@register_quantity
class FixedPointMoment(Quantity):
    name, long_name = "fixed_point_moment", "T times the impurity susceptibility at the fixed point"
    dims, governed = ("side",), ()
