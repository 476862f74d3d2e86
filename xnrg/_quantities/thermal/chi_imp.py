"""What the impurity adds to the susceptibility, for a field on it and on its chain."""

from typing import ClassVar

import numpy as np
import xarray as xr

from ..quantity import Scales, register_quantity
from .base import Dropped, ErrorShape, ImpurityContribution


@register_quantity
class ImpuritySusceptibility(ImpurityContribution):
    name, long_name = "chi_imp", "impurity susceptibility"
    needs = "chi", "bare_chi"
    errors: ClassVar = {0: ErrorShape(response=True, absolute=0.06, relative=0.0)}

    def floor(self, scales: Scales, values: xr.Variable) -> xr.Variable:
        return self.share_of_entropy(scales, least=0.1) / scales.T

    def without_dropped(self, values: np.ndarray, order: int, lost: Dropped) -> np.ndarray:
        return 0.1 * lost.entropy / lost.T
