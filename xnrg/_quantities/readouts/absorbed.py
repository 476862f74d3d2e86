"""The spectrum of `absorption`, broadened as that of a fermion is."""

import numpy as np

from ..._types import Arrays
from .broadened import Broadened


class Absorbed(Broadened):
    name, dims = "absorption", ("omega",)

    def by_order(self, poles: Arrays) -> np.ndarray:
        spread = self.kernel.densities(poles["weights"], np.ones(1, bool), self.nearby)
        return np.tensordot(spread.signs, spread.coarse, 1)

    def transposed(self, cotangent: np.ndarray) -> np.ndarray:
        """The density is the imaginary part of a retarded function, over -π."""
        return self.kernel.transposed(cotangent / (1j * np.pi), np.ones(1, bool), self.asked).real

    def combined(self, sums: np.ndarray, direct: np.ndarray) -> np.ndarray:
        return sums[:, :, 0]
