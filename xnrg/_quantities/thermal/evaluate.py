"""From thermal sums to the quantities, and by the chain rule to both kinds of their derivatives."""

import re

import numpy as np

from ..._types import Arrays
from ..quantity import QUANTITIES, quantities
from .base import Thermodynamic

_STEP = 1e-100  # of the complex-step derivative, which has no cancellation
_INNER = re.compile(r"(d_)?(heat_capacity|chi|bare_\w+)(_error)?")  # the sums that are no results


def partials(quantity: Thermodynamic, sums: Arrays, T: np.ndarray) -> Arrays:
    """The derivative of the quantity in each sum that it needs."""
    own = {name: sums[name] for name in quantity.needs}
    return {
        name: quantity.from_sums(own | {name: x + 1j * _STEP}, T).imag / _STEP
        for name, x in own.items()
    }


def with_quantities(arrays: Arrays, T: np.ndarray) -> Arrays:
    """The arrays of a sweep, with the quantities in place of the sums that are none.

    A quantity has a derivative if each sum that it needs has one.
    """
    found = {name: values for name, values in arrays.items() if not _INNER.fullmatch(name)}
    for quantity in quantities(Thermodynamic):
        name, needs = quantity.name, quantity.needs
        if name in arrays or not all(need in arrays for need in needs):
            continue
        found[name] = quantity.from_sums({need: arrays[need] for need in needs}, T)
        if not all(f"d_{need}" in arrays for need in needs):
            continue
        slopes = {need: x[..., None] for need, x in partials(quantity, arrays, T).items()}
        change = np.sum([x * arrays[f"d_{k}"] for k, x in slopes.items()], axis=0)
        if np.isnan(change).all():
            continue
        found[f"d_{name}"] = change
        if scanned := [
            need for need in needs if f"d_{need}_error" in arrays
        ]:  # a difference's step
            errors = [np.abs(slopes[k]) * arrays[f"d_{k}_error"] for k in scanned]
            found[f"d_{name}_error"] = np.sum(errors, axis=0)
    return found


def weights_on_sums(weights: Arrays, sums: Arrays, T: np.ndarray) -> Arrays:
    """The transpose: from weights on quantities to the weights on sums with the same gradient."""
    found: Arrays = {}
    for name, weight in weights.items():
        quantity = QUANTITIES[name]
        assert isinstance(quantity, Thermodynamic)
        for need, slope in partials(quantity, sums, T).items():
            found[need] = found.get(need, 0.0) + np.where(weight != 0, weight * slope, 0.0)
    return found
