"""The heat capacity that the impurity adds to that of its chain."""

from typing import ClassVar

import numpy as np

from ..quantity import register_quantity
from .base import Dropped, ErrorShape, ImpurityContribution


@register_quantity
class ImpurityHeatCapacity(ImpurityContribution):
    name, long_name = "heat_capacity_imp", "impurity heat capacity"
    needs = "heat_capacity", "bare_heat_capacity"
    errors: ClassVar = {
        0: ErrorShape(absolute=0.4, relative=0.0),
        1: ErrorShape(response=True, relative=4.0, ground=1.0, changes_sign=True),
    }

    def without_dropped(self, values: np.ndarray, lost: Dropped) -> np.ndarray:
        return lost.entropy * lost.energy

    def without_phonons(self, values: np.ndarray, x: np.ndarray) -> np.ndarray:
        return (x / (2 * np.sinh(x / 2))) ** 2
