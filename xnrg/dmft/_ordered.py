"""Bands with Néel order or with pairs, from their densities of states.

In both, a few elements of ζ act together, and Γ diverges at the edge of the gap. So Γ is averaged
over the cells of the mesh.
"""

from abc import abstractmethod
from collections.abc import Iterator
from typing import ClassVar

import numpy as np

from ._elements import Elements
from ._free_band import FreeBand
from ._peaks import node_areas
from ._slopes import Dependence, Index, Slopes, among_neighbours
from ._sums import Arguments, SeparateBands

_SAMPLES = 16  # in each cell of the mesh
_PLACES = (np.arange(_SAMPLES) + 0.5) / _SAMPLES


class OrderedBands(SeparateBands):
    """Each group of components is a small matrix, with the elements `within`.

    The arrays of a group have those elements first.
    """

    within: ClassVar[Elements]

    @abstractmethod
    def groups(self, spins: int) -> Iterator[tuple[FreeBand, list[Index]]]: ...

    @abstractmethod
    def delta(self, band: FreeBand, zeta: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def partials(self, band: FreeBand, zeta: np.ndarray) -> np.ndarray:
        """Of `delta`, as [of, by, ...]."""

    def _each(self, zeta: np.ndarray) -> Iterator[tuple[FreeBand, list[Index], np.ndarray]]:
        for band, indices in self.groups(zeta.shape[-1]):
            yield band, indices, np.array([zeta[index] for index in indices])

    def _sampled(self, zeta: np.ndarray, step: np.ndarray) -> np.ndarray:
        between = zeta[:, :-1, None] * (1 - _PLACES) + zeta[:, 1:, None] * _PLACES
        return between + self.within.unit[..., None] * 0.5j * step / _SAMPLES

    def hybridization(self, zeta: np.ndarray) -> np.ndarray:
        found = np.zeros(zeta.shape, complex)
        for band, indices, own in self._each(zeta):
            for index, Delta in zip(indices, self.delta(band, own), strict=True):
                found[index] = Delta
        return found

    def _local(self, zeta: np.ndarray) -> dict[str, np.ndarray]:
        Delta = self.hybridization(zeta)
        return {"G": self.elements.inverse(zeta - self.levels - Delta), "Delta": Delta}

    def close(self, at: Arguments) -> dict[str, np.ndarray]:
        omega, following = self.free[0].omega, np.zeros(at.zeta.shape)
        step = np.diff(omega)[:, None]
        for band, indices, own in self._each(at.zeta):
            every = -self.delta(band, self._sampled(own, step)).imag * step / _SAMPLES
            for index, masses in zip(indices, every, strict=True):
                total = np.pad(masses @ (1 - _PLACES), (0, 1)) + np.pad(masses @ _PLACES, (1, 0))
                following[index] = total / node_areas(omega)
        return self._local(at.zeta) | {"next": following}

    def links(self, at: Arguments) -> list[Dependence]:
        omega, found, local = self.free[0].omega, [], self._local(at.zeta)["G"]
        step, zero = np.diff(omega)[:, None], np.zeros(len(omega))
        powers = np.array([_PLACES**p * (1 - _PLACES) ** (2 - p) for p in range(3)])
        for band, indices, own in self._each(at.zeta):
            plain = self.partials(band, own)
            fine = self.partials(band, self._sampled(own, step)) * step / _SAMPLES
            G = np.stack([local[index] for index in indices], axis=1)[..., None]
            # Each column of these is the change with one element of ζ.
            dG = self.within.sandwiched(G, np.moveaxis(plain, -1, 0) - np.eye(len(own)))
            for a, b in np.ndindex(len(own), len(own)):
                near = among_neighbours(powers @ fine[a, b].T) / node_areas(omega)
                slopes = Slopes(dG[:, a, b], plain[a, b], near, zero, zero)
                found.append(Dependence(indices[a], indices[b], slopes))
        return found


class NeelBands(OrderedBands):
    """Two sublattices, between which all hopping runs.

    For an even density ρ, G_A = ζ_B ∫ ρ(ε) dε / (ζ_A ζ_B - ε²).
    """

    within = Elements(2)

    @property
    def shares(self) -> np.ndarray:
        return np.full(2, 0.5)

    def groups(self, spins: int) -> Iterator[tuple[FreeBand, list[Index]]]:
        for b, spin in np.ndindex(len(self.free), spins):
            yield self.free[b], [(..., site, b, spin) for site in (0, 1)]

    def delta(self, band: FreeBand, zeta: np.ndarray) -> np.ndarray:
        roots = np.sqrt(zeta)
        return roots / roots[::-1] * band.delta(roots[0] * roots[1])

    def partials(self, band: FreeBand, zeta: np.ndarray) -> np.ndarray:
        roots = np.sqrt(zeta)
        mean, half = roots[0] * roots[1], roots / roots[::-1] / 2
        value, slope = band.delta(mean), mean * band.slope(mean)
        own, other = half * (slope + value) / zeta, half * (slope - value) / zeta[::-1]
        return np.array([[own[0], other[0]], [other[1], own[1]]])


class PairedBands(OrderedBands):
    """G = ∫ ρ(ε) dε (ζ - ε τ_z)⁻¹, so that Δ τ_z is the normal state's Δ of the matrix ζ τ_z.

    That matrix has the eigenvalues m ± s, of which one lies above the real axis and one below.
    """

    within = Elements.with_pairs(1)

    def groups(self, spins: int) -> Iterator[tuple[FreeBand, list[Index]]]:
        for b, band in enumerate(self.free):
            yield band, [(..., 0, b + part * len(self.free), 0) for part in range(3)]

    @staticmethod
    def _invariants(zeta: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The mean of the diagonal of ζ; s; and the two eigenvalues, both taken above the axis."""
        mean, m = (zeta[0] + zeta[1]) / 2, (zeta[0] - zeta[1]) / 2
        s = np.sqrt(mean - zeta[2]) * np.sqrt(mean + zeta[2])
        both = np.array([m + s, (m - s).conj()])
        return mean, s, both.real + 1j * np.abs(both.imag)

    def delta(self, band: FreeBand, zeta: np.ndarray) -> np.ndarray:
        mean, s, both = self._invariants(zeta)
        upper, lower = band.delta(both)
        even, odd = (upper + lower.conj()) / 2, (upper - lower.conj()) / (2 * s)
        return np.array([mean * odd + even, mean * odd - even, zeta[2] * odd])

    def partials(self, band: FreeBand, zeta: np.ndarray) -> np.ndarray:
        mean, s, both = self._invariants(zeta)
        (upper, lower), (above, below) = band.delta(both), band.slope(both)
        odd = (upper - lower.conj()) / (2 * s)
        total, apart = (above + below.conj()) / 2, (above - below.conj()) / 2
        found = []
        for d_mean, d_m, d_pair in ((0.5, 0.5, 0.0), (0.5, -0.5, 0.0), (0.0, 0.0, 1.0)):
            d_s = (mean * d_mean - zeta[2] * d_pair) / s
            d_even, d_odd = total * d_m + apart * d_s, (apart * d_m + (total - odd) * d_s) / s
            diagonal = d_mean * odd + mean * d_odd
            found.append([diagonal + d_even, diagonal - d_even, d_pair * odd + zeta[2] * d_odd])
        return np.swapaxes(found, 0, 1)
