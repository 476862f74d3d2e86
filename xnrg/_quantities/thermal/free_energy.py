"""F = -T ln Z of the impurity with its chain. Its derivatives are averages and susceptibilities."""

from typing import ClassVar

import numpy as np
import xarray as xr

from ..quantity import Scales, register_quantity
from .base import LEAST_AVERAGE, ErrorShape, Thermodynamic

_OF_DIAGONAL = 0.01  # the floor of a mixed derivative, over the mean of the two pure ones


@register_quantity
class FreeEnergy(Thermodynamic):
    name, long_name, needs = "free_energy", "free energy", ("free_energy",)
    # F itself belongs to the chain that was chosen. Many higher derivatives vanish by symmetry,
    # and have no floor that their neighbours would give.
    governed, averaged, includes_chain = (1, 2), (1, 2, 3, 4), True
    errors: ClassVar = {1: ErrorShape(relative=0.1, ground=0.6), 2: ErrorShape(response=True)}

    def derivative_floor(self, scales: Scales, variable: str) -> xr.Variable:
        values = scales.run.variables[variable]
        if "wrt2" not in values.dims:
            of_chain = np.isin(scales.run.wrt, scales.of_bath)  # which, like F, has no accuracy
            return xr.Variable("wrt", np.where(of_chain, np.inf, LEAST_AVERAGE))
        own = np.sqrt(np.abs(np.diagonal(values.values, axis1=-2, axis2=-1)))
        mixed = values.copy(data=_OF_DIAGONAL * own[..., None] * own[..., None, :])
        return mixed + LEAST_AVERAGE**2 / scales.couplings
