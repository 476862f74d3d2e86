"""Two sublattices, between which all hopping runs.

With ζ = ω + μ - Σ on each, G_A = ζ_B ∫ ρ(ε) dε / (ζ_A ζ_B - ε²), for an even density ρ.
"""

import numpy as np

from ._free_band import FreeBand
from ._peaks import node_areas
from ._slopes import Slopes, among_neighbours

_SAMPLES = 16  # in each cell of the mesh
_PLACES = (np.arange(_SAMPLES) + 0.5) / _SAMPLES


def hybridization(lattice: FreeBand, own: np.ndarray, other: np.ndarray) -> np.ndarray:
    """Δ = ζ - 1/G of one sublattice, from its own ζ and that of the other."""
    roots = np.sqrt(own), np.sqrt(other)
    return roots[0] / roots[1] * lattice.delta(roots[0] * roots[1])


def _partials(lattice: FreeBand, own: np.ndarray, other: np.ndarray) -> np.ndarray:
    """Of `hybridization`, in its two arguments."""
    roots = np.sqrt(own), np.sqrt(other)
    mean, half = roots[0] * roots[1], roots[0] / roots[1] / 2
    value, slope = lattice.delta(mean), mean * lattice.slope(mean)
    return np.array([half * (slope + value) / own, half * (slope - value) / other])


def _sampled(z: np.ndarray, step: np.ndarray) -> np.ndarray:
    return z[:-1, None] * (1 - _PLACES) + z[1:, None] * _PLACES + 0.5j * step / _SAMPLES


def _cells(lattice: FreeBand) -> tuple[np.ndarray, np.ndarray]:
    """Their widths as a column, and the area of each node."""
    return np.diff(lattice.omega)[:, None], node_areas(lattice.omega)


def close_ordered(lattice: FreeBand, own: np.ndarray, other: np.ndarray) -> dict[str, np.ndarray]:
    """As `FreeBand.close`. Γ diverges at the edge of the gap, so it is averaged over the cells."""
    step, areas = _cells(lattice)
    fine = _sampled(own, step), _sampled(other, step)
    masses = -hybridization(lattice, *fine).imag * step / _SAMPLES
    total = np.pad(masses @ (1 - _PLACES), (0, 1)) + np.pad(masses @ _PLACES, (1, 0))
    Delta = hybridization(lattice, own, other)
    return {"G": 1 / (own - Delta), "Delta": Delta, "next": total / areas}


def ordered_slopes(lattice: FreeBand, own: np.ndarray, other: np.ndarray) -> list[Slopes]:
    """Those of `close_ordered`, in its own ζ and in the other."""
    (step, areas), zero = _cells(lattice), np.zeros(len(own))
    G, plain = 1 / (own - hybridization(lattice, own, other)), _partials(lattice, own, other)
    fine = _partials(lattice, _sampled(own, step), _sampled(other, step)) * step / _SAMPLES
    powers = np.array([_PLACES**p * (1 - _PLACES) ** (2 - p) for p in range(3)])
    return [
        Slopes(G**2 * (slope - unit), slope, among_neighbours(powers @ x.T) / areas, zero, zero)
        for unit, slope, x in zip((1, 0), plain, fine, strict=True)
    ]
