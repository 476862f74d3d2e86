"""What `accuracy` is relative to: each value, or a floor for values near zero."""

import numpy as np
import xarray as xr

from .._convergence.estimate import Estimate
from .._quantities.quantity import (
    FREQUENCIES,
    QUANTITIES,
    Quantity,
    Scales,
    split_order,
    with_floor,
)


def quantity_of(run: xr.Dataset, variable: str) -> Quantity:
    """A correlator of the user's may have the name of a quantity, but lies along a frequency."""
    name = split_order(variable)[0]
    quantity = QUANTITIES.get(name) or QUANTITIES.get(name.removesuffix("_matsubara"), Quantity())
    other_axes = set(run.variables[variable].dims) - {*quantity.dims, *quantity.either_dim}
    return Quantity() if run.attrs["call"] == "green" and other_axes & FREQUENCIES else quantity


def governed(estimate: Estimate) -> list[str]:
    """The variables that `accuracy` applies to."""
    run = estimate.run
    return [x for x in estimate.names() if quantity_of(run, x).is_governed(split_order(x)[1], run)]


def yardstick(estimate: Estimate, name: str) -> np.ndarray:
    run, couplings = estimate.run, xr.Variable("wrt", estimate.couplings)
    scales, values = Scales(run, couplings, estimate.of_bath, estimate.modes), run.variables[name]
    quantity = quantity_of(run, name)
    with np.errstate(all="ignore"):
        if split_order(name)[1]:
            return with_floor(values, quantity.derivative_floor(scales, name)).values
        return with_floor(values, quantity.floor(scales, values)).values
