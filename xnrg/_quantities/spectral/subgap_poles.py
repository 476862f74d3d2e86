"""The poles of G within a gap, which `gapped.py` finds."""

import numpy as np
import xarray as xr

from ..quantity import SMALL, Scales, register_quantity
from .base import Evidence, Spectral


@register_quantity
class GapEdge(Spectral):
    name, long_name = "gap_edge", "edge of the continuum"
    of_orbital, exact = False, True


@register_quantity
class SubgapPosition(Spectral):
    name, long_name = "subgap_position", "position of the pole within the gap"

    def floor(self, scales: Scales, values: xr.Variable) -> xr.Variable:
        return scales.run.variables["gap_edge"]

    def magnitude(self, run: Evidence) -> np.ndarray:
        """A pole moves by a share of the gap, wherever it lies."""
        found = super().magnitude(run)
        found[:, :1] = run.variables["gap_edge"][..., None, None] + 0 * run.values[:, :1]
        return found


@register_quantity
class SubgapWeight(Spectral):
    name, long_name = "subgap_weight", "weight of the pole within the gap"

    def floor(self, scales: Scales, values: xr.Variable) -> xr.Variable:
        return scales.run.variables["subgap_total"] / SMALL


@register_quantity
class SubgapTotal(Spectral):
    name, long_name = "subgap_total", "spectral weight within the gap"
