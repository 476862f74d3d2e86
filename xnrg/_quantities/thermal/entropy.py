"""The entropy of the impurity with its chain."""

from typing import ClassVar

import numpy as np
import xarray as xr

from ..quantity import Scales, register_quantity
from .base import Dropped, ErrorShape, Thermodynamic


@register_quantity
class Entropy(Thermodynamic):
    name, long_name, needs = "entropy", "entropy", ("entropy",)
    governed = averaged = (1,)  # S itself belongs to the chain that was chosen
    errors: ClassVar = {1: ErrorShape(response=True, relative=2.0)}

    def derivative_floor(self, scales: Scales, variable: str) -> xr.Variable:
        return 0.5 / scales.couplings

    def without_dropped(self, values: np.ndarray, order: int, lost: Dropped) -> np.ndarray | None:
        return super().without_dropped(values, order, lost) if order else 1.3 * lost.entropy
