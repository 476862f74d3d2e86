"""Two sublattices, between which all hopping runs.

With ζ = ω + μ - Σ on each, G_A = ζ_B ∫ ρ(ε) dε / (ζ_A ζ_B - ε²), for an even density ρ.
"""

import numpy as np

from ._lattice import Lattice

_SAMPLES = 16  # in each cell of the mesh


def hybridization(lattice: Lattice, own: np.ndarray, other: np.ndarray) -> np.ndarray:
    """Δ = ζ - 1/G of one sublattice, from its own ζ and that of the other."""
    roots = np.sqrt(own), np.sqrt(other)
    return roots[0] / roots[1] * lattice.delta(roots[0] * roots[1])


def close_ordered(lattice: Lattice, own: np.ndarray, other: np.ndarray) -> dict[str, np.ndarray]:
    """As `Lattice.close`. Γ diverges at the edge of the gap, so it is averaged over the cells."""
    t, step = (np.arange(_SAMPLES) + 0.5) / _SAMPLES, np.diff(lattice.omega)[:, None]
    fine = (z[:-1, None] * (1 - t) + z[1:, None] * t + 0.5j * step / _SAMPLES for z in (own, other))
    masses = -hybridization(lattice, *fine).imag * step / _SAMPLES
    total = np.pad(masses @ (1 - t), (0, 1)) + np.pad(masses @ t, (1, 0))
    areas = (np.pad(step[:, 0], (0, 1)) + np.pad(step[:, 0], (1, 0))) / 2
    Delta = hybridization(lattice, own, other)
    return {"G": 1 / (own - Delta), "Delta": Delta, "next": total / areas}
