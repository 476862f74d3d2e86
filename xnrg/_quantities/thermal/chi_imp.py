"""What the impurity adds to the susceptibility, for a field on it and on its chain."""

from typing import ClassVar

import numpy as np
import xarray as xr

from ..quantity import Scales, register_quantity
from .base import Dropped, ErrorShape, ImpurityContribution

_MOMENT = 0.1  # Tχ for each unit of entropy, about: a free spin has 1/4 for ln 2


@register_quantity
class ImpuritySusceptibility(ImpurityContribution):
    name, long_name = "chi_imp", "impurity susceptibility"
    needs = "chi", "bare_chi"
    errors: ClassVar = {
        0: ErrorShape(response=True, absolute=0.06, relative=0.0),
        1: ErrorShape(response=True, relative=2.0, ground=1.0, changes_sign=True),
    }

    def floor(self, scales: Scales, values: xr.Variable) -> xr.Variable:
        return self.share_of_entropy(scales, least=_MOMENT) / scales.T

    def without_dropped(self, values: np.ndarray, lost: Dropped) -> np.ndarray:
        return _MOMENT * lost.entropy / lost.T
