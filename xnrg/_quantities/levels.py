"""The levels of each iteration, and those within a gap."""

import numpy as np
import xarray as xr

from .quantity import Quantity, Scales, register_quantity


@register_quantity
class GroundEnergy(Quantity):
    name, long_name = "ground_energy", "ground-state energy"
    governed = ()  # it belongs to the chain that was chosen


@register_quantity
class RescaledLevels(Quantity):
    name, long_name = "levels", "excitation energy over ω_N"
    dims, governed = ("level",), (0,)

    def floor(self, scales: Scales, values: xr.Variable) -> xr.Variable | float:
        run = scales.run.variables
        return (run["gap_edge"] / run["scale"]).clip(min=1.0) if "gap_edge" in run else 1.0


@register_quantity
class SubgapLevels(Quantity):
    name, long_name = "subgap_levels", "excitation energy within the gap"
    dims, governed = ("level",), (0,)

    def floor(self, scales: Scales, values: xr.Variable) -> xr.Variable:
        return scales.run.variables["gap_edge"]


@register_quantity
class PhaseShift(Quantity):
    name, long_name = "phase_shift", "phase shift at the Fermi level"
    dims, governed = ("spin", "eigenchannel"), ()  # it may jump by π from one run to the next

    def change(self, values: np.ndarray, others: np.ndarray) -> np.ndarray:
        return np.sin(values - others)

    def floor(self, scales: Scales, values: xr.Variable) -> float:
        return 1.0
