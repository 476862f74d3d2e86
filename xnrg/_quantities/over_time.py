"""The variables of `evolve` and `absorption`, but for `expectation`."""

import xarray as xr

from .quantity import Quantity, Scales, register_quantity
from .spectral.base import Spectral
from .thermal.base import LEAST_AVERAGE


@register_quantity
class LongTimeAverage(Quantity):
    name, long_name = "long_time_average", "average over all times after the last step"
    governed = ()  # a Wilson chain does not thermalize

    def floor(self, scales: Scales, values: xr.Variable) -> float:
        return LEAST_AVERAGE


@register_quantity
class Work(Quantity):
    name, long_name = "work", "work done by all steps"
    governed = ()


@register_quantity
class Current(Quantity):
    name, long_name = "current", "particle current into the lead"

    def is_governed(self, order: int, run: xr.Dataset) -> bool:
        return "expectation" not in run

    def floor(self, scales: Scales, values: xr.Variable) -> xr.Variable:
        return abs(values).max(["t", "lead"])


@register_quantity
class Absorption(Spectral):
    name, long_name = "absorption", "absorption spectrum"


@register_quantity
class Threshold(Quantity):
    name, long_name = "threshold", "threshold of the absorption"
    governed = ()
