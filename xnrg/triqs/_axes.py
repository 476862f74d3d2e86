"""The frequencies of a solver, and the transforms of Γ(ω) to them."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.polynomial import chebyshev

from .._baths.quadrature import hilbert_matrix
from .._baths.table import interpolate
from ._matrices import adjoint


def times(kernel: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Over the first axis. For so small a product the threads of BLAS would take longer to wake."""
    return np.einsum("zw,wab->zab", kernel, values)


@dataclass(frozen=True, eq=False)
class RealAxis:
    """Real frequencies, between which Γ is linear. `nu` has the positive Matsubara frequencies."""

    omega: np.ndarray
    nu: np.ndarray
    is_linear: bool

    def at(self, omega: np.ndarray, values: np.ndarray) -> np.ndarray:
        return interpolate(self.omega, values, omega)

    @cached_property
    def _to_real_axis(self) -> np.ndarray:
        if not self.is_linear:
            return hilbert_matrix(self.omega, self.omega) / np.pi
        # Every node is then a triangle of one shape, and the transform is a convolution.
        count = len(self.omega)
        triangle = hilbert_matrix(np.arange(-1.0, 2.0), np.arange(1.0 - count, count))[:, 1]
        return np.fft.fft(triangle / np.pi, 2 ** math.ceil(math.log2(2 * count)))

    def real_part(self, Gamma: np.ndarray) -> np.ndarray:
        """That of Δ, by Kramers and Kronig."""
        kernel, count = self._to_real_axis, len(self.omega)
        if not self.is_linear:
            return times(kernel, Gamma)
        product = kernel[:, None, None] * np.fft.fft(Gamma, len(kernel), axis=0)
        return np.fft.ifft(product, axis=0)[count - 1 : 2 * count - 1]

    @cached_property
    def _to_matsubara(self) -> tuple[np.ndarray, np.ndarray]:
        """To a few frequencies, and from those to all.

        νΔ(iν) is analytic within π/2 of the real ln ν, so a short Chebyshev series holds it to
        about 1e-10.
        """
        nu, span = self.nu, math.log(self.nu[-1] / self.nu[0])
        if (count := math.ceil(8 + 7 * span)) >= len(nu):
            return hilbert_matrix(self.omega, 1j * nu) / np.pi, np.eye(len(nu))
        x = chebyshev.chebpts1(count)
        few = nu[0] * np.exp(span * (1 + x) / 2)
        series = chebyshev.chebvander(x, count - 1).T * few * 2 / count
        series[0] /= 2
        every = chebyshev.chebvander(2 * np.log(nu / nu[0]) / span - 1, count - 1) / nu[:, None]
        return hilbert_matrix(self.omega, 1j * few) / np.pi, np.einsum("nk,kz->nz", every, series)

    def on_matsubara(self, Gamma: np.ndarray) -> np.ndarray:
        """Δ(iν)."""
        to_few, to_all = self._to_matsubara
        return times(to_all, times(to_few, Gamma))


def with_negative_frequencies(values: np.ndarray) -> np.ndarray:
    """As a `MeshImFreq` of fermions orders them."""
    return np.concatenate([adjoint(values[::-1]), values])
