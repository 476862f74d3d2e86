"""A result with its errors, split by cause."""

import math
from dataclasses import dataclass, field

import numpy as np
import xarray as xr

from .._checks import warn
from .causes import CAUSES, Errors


@dataclass
class Estimate:
    """`parts[cause][name]` is the error of a variable. `warnings` holds a warning for some causes.

    `cut` is the lowest energy of the cut over ω_N, at any point of the grid. `couplings` holds the
    size of each coupling in `wrt`, and `of_bath` the names there that stand for a δΓ. `modes`
    counts the channels times their spins.
    """

    run: xr.Dataset
    parts: dict[str, Errors]
    cut: float = math.inf
    couplings: np.ndarray = field(default_factory=lambda: np.empty(0))
    warnings: dict[str, Warning] = field(default_factory=dict)
    of_bath: list[str] = field(default_factory=list)
    modes: int = 2

    def part(self, cause: str, name: str) -> np.ndarray:
        values = self.run.variables[name].values
        known = self.parts.get(cause, {}).get(name)
        return np.zeros_like(values) if known is None else known.reshape(values.shape)

    def names(self) -> list[str]:
        known = {name for errors in self.parts.values() for name in errors}
        return [str(name) for name in self.run.data_vars if name in known]

    def total(self, name: str) -> np.ndarray:
        return np.sum([self.part(cause, name) for cause in self.parts], axis=0)

    def dataset(self, by_cause: bool, quiet: bool = False) -> xr.Dataset:
        """The result with its `_error` variables. Unless `quiet`, it gives the warnings."""
        causes = [cause for cause in CAUSES if self.parts.get(cause)]
        added = {}
        for name in self.names():
            variable = self.run.variables[name]
            label = f"estimated error of the {variable.attrs['long_name']}"
            added[f"{name}_error"] = variable.dims, self.total(name), {"long_name": label}
            if by_cause:
                split = np.stack([self.part(cause, name) for cause in causes], axis=-1)
                attrs = {"long_name": f"{label}, by cause"}
                added[f"{name}_error_by_cause"] = (*variable.dims, "cause"), split, attrs
        # A correlator of the user's keeps its name.
        taken = {*self.run.variables, *self.run.dims}
        run = self.run.assign({name: x for name, x in added.items() if name not in taken})
        for warning in () if quiet else self.warnings.values():
            warn(warning)
        if by_cause:
            run = run.assign_coords(cause=("cause", causes, {"long_name": "cause of the error"}))
        return run
