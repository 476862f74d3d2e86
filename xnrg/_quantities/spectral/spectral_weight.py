"""The weights of the poles of G before broadening, and their sum."""

import numpy as np

from ..quantity import register_quantity
from .base import Ingredients, Spectral


@register_quantity
class TotalWeight(Spectral):
    """The complete basis makes it 1 by construction."""

    name, long_name = "spectral_weight", "total spectral weight"
    needs, dims = ("total",), ("spin",)
    governed, exact = (), True

    def from_poles(self, given: Ingredients) -> np.ndarray:
        return given["total"].real


@register_quantity
class PoleWeight(Spectral):
    name, long_name = "weight", "unbroadened spectral weight"
