"""A chain without the impurity, from its one-particle spectrum."""

import numpy as np

from .._engine.cut import Cut
from .ensemble import entropy_of

_HARMLESS = 0.005  # entropy that a cut may drop, for the exact chain to stand in for NRG's


def _excitations(
    hopping: np.ndarray, onsite: np.ndarray, scale: float, window: float
) -> np.ndarray:
    """|E| of each one-particle level. Those above `window` · `scale` are frozen: infinite.

    Bisection finds the tiny levels of a graded matrix to full relative accuracy.
    """
    from scipy.linalg import eigvalsh_tridiagonal

    energies = np.full(len(onsite), np.inf)
    if len(onsite) == 1:
        return np.abs(onsite)
    low = eigvalsh_tridiagonal(onsite / scale, hopping / scale, "v", (-window, window), tol=1e-14)
    energies[: len(low)] = np.abs(low) * scale
    return energies


def _lowest_levels(energies: np.ndarray, count: int, ceiling: float) -> np.ndarray:
    """The `count` lowest many-body levels, none above `ceiling`."""
    levels = np.zeros(1)
    for energy in np.sort(energies):
        if energy > ceiling:
            break
        levels = np.concatenate([levels, levels[levels <= ceiling - energy] + energy])
        if len(levels) > count:
            levels = np.partition(levels, count - 1)[:count]
            ceiling = levels[-1]
    return levels


def _fermi_sums(energies: np.ndarray, spins: np.ndarray, T: float) -> tuple[float, float, float]:
    x = np.minimum(energies / T, 700)
    filled = 1 / (1 + np.exp(x))
    variance = filled * (1 - filled)
    entropy = np.sum(np.log1p(np.exp(-x)) + x * filled)
    return entropy, np.sum(x * x * variance), spins**2 @ variance.sum(axis=1) / T


def free_chain(
    hopping: np.ndarray,
    onsite: np.ndarray,
    present: np.ndarray,
    spins: np.ndarray,
    gaps: np.ndarray,
    scale: np.ndarray,
    cut: Cut | None,
    beta_bar: float,
) -> dict[str, np.ndarray] | None:
    """Entropy, heat capacity and χ as [1, N]; or None if NRG with a `cut` would differ much.

    The chain's arrays are [iteration, mode], and `spins` and `gaps` hold each mode's S_z and gap.
    """
    T, rows = scale / beta_bar, []
    table = np.concatenate([hopping, onsite, present])
    _, distinct, modes = np.unique(table, axis=1, return_index=True, return_inverse=True)
    for N in range(len(scale)):
        spectra = np.full((len(distinct), N + 1), np.inf)
        for spectrum, mode in zip(spectra, distinct, strict=True):
            sites = np.flatnonzero(present[: N + 1, mode])
            spectrum[: len(sites)] = _excitations(
                hopping[sites[1:] - 1, mode], onsite[sites, mode], scale[N], 45 / beta_bar
            )
        energies = np.hypot(spectra[modes.ravel()], gaps[:, None])
        if cut is not None and len(scale) > N + 1:
            ceiling = min(
                40 * T[N], np.inf if cut.energy is None else cut.energy * max(scale[N], gaps.max())
            )
            x = _lowest_levels(energies.ravel(), min(cut.keep[N], 10**6), ceiling) / T[N + 1]
            if _fermi_sums(energies, spins, T[N + 1])[0] - entropy_of(x, np.exp(-x)) > _HARMLESS:
                return None
        rows.append(_fermi_sums(energies, spins, T[N]))
    return dict(zip(("entropy", "heat_capacity", "chi"), np.array(rows).T[:, None], strict=True))
