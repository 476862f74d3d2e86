"""The entropy of the impurity with its chain."""

from typing import ClassVar

import numpy as np
import xarray as xr

from ..quantity import Scales, register_quantity
from .base import Dropped, ErrorShape, Thermodynamic

_LEAST_CHANGE = 0.5  # of S as a coupling doubles; that is the floor of S_imp in `solve` too
_EARLIER_CUTS = 1.3  # the loss of all cuts so far, over that of the last one


@register_quantity
class Entropy(Thermodynamic):
    name, long_name, needs = "entropy", "entropy", ("entropy",)
    averaged, includes_chain = (1,), True
    errors: ClassVar = {1: ErrorShape(response=True, relative=2.0)}

    def is_governed(self, order: int, run: xr.Dataset) -> bool:
        """S itself belongs to the chain that was chosen."""
        return order == 1 and run.attrs["call"] == "solve"

    def derivative_floor(self, scales: Scales, variable: str) -> xr.Variable:
        return _LEAST_CHANGE / scales.couplings

    def without_dropped(self, values: np.ndarray, lost: Dropped) -> np.ndarray:
        return _EARLIER_CUTS * lost.entropy
