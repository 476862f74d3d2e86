"""A result with its errors, split by cause."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import xarray as xr

from .._checks import warn
from .._errors.causes import CAUSES, Errors
from .._models.model import Model
from .._options.parsed import Options
from .dataset import long_name


@dataclass
class Estimate:
    """`parts[cause][name]` is the error of a variable. `warnings` holds a warning for some causes.

    `cut` is the lowest energy of the cut over ω_N, at any point of the grid. `couplings` holds the
    size of each coupling in `wrt`, and `of_bath` the names there that stand for a δΓ. `modes`
    counts the channels times their spins.
    """

    run: xr.Dataset
    parts: dict[str, Errors]
    cut: float
    couplings: np.ndarray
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

    def dataset(self, by_cause: bool) -> xr.Dataset:
        """The result with its `_error` variables. It gives the warnings."""
        causes = [cause for cause in CAUSES if self.parts.get(cause)]
        added = {}
        for name in self.names():
            dims = self.run.variables[name].dims
            added[f"{name}_error"] = dims, self.total(name)
            if by_cause:
                split = np.stack([self.part(cause, name) for cause in causes], axis=-1)
                added[f"{name}_error_by_cause"] = (*dims, "cause"), split
        # A correlator of the user's keeps its name.
        taken = {*self.run.variables, *self.run.dims}
        run = self.run.assign(
            {k: (*x, {"long_name": long_name(k)}) for k, x in added.items() if k not in taken}
        )
        for warning in self.warnings.values():
            warn(warning)
        if by_cause:
            run = run.assign_coords(cause=("cause", causes, {"long_name": "cause of the error"}))
        return run


Evaluate = Callable[[Model, Options], Estimate]
