"""The parameter grid of a model, flattened to a list of points."""

import math
from typing import Any

import numpy as np
import xarray as xr

from .._models.baths import gap_terms
from .._models.model import Model, axes_of, changes_of, channels_of, terms_of, values_of

MAX_POINTS = 10_000_000
# An infinite repulsion runs as so many times the largest other energy. Results differ from the
# limit by the inverse of this, and rounding grows with it.
INFINITE = 1e6
_RESERVED = ("N", "z", "T", "n", "level", "wrt", "wrt2", "observable", "spin", "omega", "pole")


class Grid:
    def __init__(self, model: Model) -> None:
        self._model, self.sizes = model, axes_of(model)
        self.size = math.prod(self.sizes.values())
        if self.size > MAX_POINTS:
            raise ValueError(
                f"the grid {self.sizes} has {self.size} points, and the limit is {MAX_POINTS}; "
                "for a path, give the couplings as DataArrays that share a dimension"
            )
        self.coords: dict[Any, Any] = {}
        varying = {name: value for name, value in values_of(model).items() if value.ndim}
        for value in varying.values():
            self.coords |= {name: c.variable for name, c in value.coords.items() if c.ndim}
        for given, value in varying.items():
            # A coupling may share its name with an axis that has other labels, or more axes.
            known = self.coords.get(given)
            free = known is None and (given not in self.sizes or value.dims == (given,))
            free &= not (given == "t" and changes_of(model))  # which is the time there
            if free or known is None or not known.equals(value.variable):
                self.coords[given if free else f"{given}_value"] = xr.Variable(
                    value.dims, value.values, {"long_name": f"coupling {given}"}
                )
        for name in (self.sizes.keys() | self.coords.keys()) & set(_RESERVED):
            raise ValueError(
                f"the grid has an axis named {name!r}, which results use themselves: rename it"
            )

    def flat(self, value: xr.DataArray) -> np.ndarray:
        return value.variable.set_dims(self.sizes).values.reshape(self.size)

    def at(self, points: np.ndarray) -> dict[str, xr.DataArray]:
        """Every coupling at some points, over the one axis "point"."""
        values = values_of(self._model).items()
        return {name: xr.DataArray(self.flat(x)[points], dims="point") for name, x in values}

    def values(self) -> np.ndarray:
        """[point, term]: the coefficient of each term's operator."""
        given = self.given_values()
        D = max(channel.bath.D for channel in channels_of(self._model))
        largest = np.max(np.abs(given), axis=1, where=np.isfinite(given), initial=D, keepdims=True)
        return np.where(np.isinf(given), INFINITE * largest, given)

    def given_values(self) -> np.ndarray:
        """The same, with an infinite repulsion as it was given."""
        terms = terms_of(self._model)
        values = {name: self.flat(term.coupling) for name, term in terms.items()}
        for gap, phase in gap_terms(terms):
            cos, sin = self.turn(phase)
            values[gap], values[phase] = values[gap] * cos, values[gap] * sin
        return np.stack(list(values.values()), axis=1)

    def turn(self, phase: str) -> np.ndarray:
        """The cosine and the sine of a phase. That of π is zero, which keeps a run real."""
        angle = self.flat(terms_of(self._model)[phase].value)
        parts = np.array([np.cos(angle), np.sin(angle)])
        return np.where(np.abs(parts) < 1e-15 * np.abs(angle), 0.0, parts)
