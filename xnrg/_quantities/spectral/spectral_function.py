"""The spectral function A = -Im G/π."""

import numpy as np

from ..quantity import register_quantity
from .base import Evidence, Ingredients
from .green_function import FromDyson


@register_quantity
class SpectralFunction(FromDyson):
    name, long_name = "A", "spectral function"

    def from_poles(self, given: Ingredients) -> np.ndarray:
        return -given["G"].imag / np.pi

    def shifted_by(self, run: Evidence, shift: np.ndarray) -> np.ndarray:
        return super().shifted_by(run, shift).imag / np.pi
