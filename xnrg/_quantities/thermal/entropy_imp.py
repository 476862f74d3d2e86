"""The entropy that the impurity adds to that of its chain."""

from typing import ClassVar

import numpy as np

from ..quantity import register_quantity
from .base import Dropped, ErrorShape, ImpurityContribution


@register_quantity
class ImpurityEntropy(ImpurityContribution):
    name, long_name = "entropy_imp", "impurity entropy"
    needs = "entropy", "bare_entropy"
    errors: ClassVar = {
        0: ErrorShape(absolute=0.4, relative=0.0),
        1: ErrorShape(response=True, relative=2.0, ground=1.0, changes_sign=True),
    }

    def without_dropped(self, values: np.ndarray, lost: Dropped) -> np.ndarray:
        return lost.entropy

    def without_phonons(self, values: np.ndarray, x: np.ndarray) -> np.ndarray:
        return x / np.expm1(x) - np.log(-np.expm1(-x))
