"""A chain without the impurity, from its one-particle spectrum."""

import numpy as np

from .._engine.cut import Cut
from .ensemble import entropy_of

_HARMLESS = 0.005  # entropy that a cut may drop, for the exact chain to stand in for NRG's


def _excitations(
    hopping: np.ndarray, onsite: np.ndarray, scale: float, window: float
) -> np.ndarray:
    """|E| of the one-particle levels below `window` · `scale`. The others are frozen.

    Bisection finds the tiny levels of a graded matrix to full relative accuracy.
    """
    from scipy.linalg.lapack import dstebz

    if len(onsite) == 1:
        return np.abs(onsite)
    count, levels, *_, info = dstebz(
        onsite / scale, hopping / scale, 1, -window, window, 0, 0, 1e-14, "E"
    )
    if info:
        raise np.linalg.LinAlgError(f"LAPACK's bisection failed with info = {info}")
    return np.abs(levels[:count]) * scale


def _lowest_levels(energies: np.ndarray, count: int, ceiling: float) -> np.ndarray:
    """The `count` lowest many-body levels, none above `ceiling`."""
    levels = np.zeros(1)
    for energy in np.sort(energies).tolist():
        if energy > ceiling:
            break
        levels = np.concatenate([levels, levels[levels <= ceiling - energy] + energy])
        if len(levels) > count:
            levels = np.partition(levels, count - 1)[:count]
            ceiling = levels[-1]
    return levels


def _fermi_sums(energies: np.ndarray, spins: np.ndarray, T: np.ndarray) -> dict[str, np.ndarray]:
    """For each iteration, from `energies[iteration, mode, level]`."""
    x = np.minimum(energies / T[:, None, None], 700)
    filled = 1 / (1 + np.exp(x))
    variance = filled * (1 - filled)
    return {
        "entropy": np.sum(np.log1p(np.exp(-x)) + x * filled, axis=(1, 2)),
        "heat_capacity": np.sum(x * x * variance, axis=(1, 2)),
        "chi": variance.sum(axis=2) @ spins**2 / T,
    }


def _cut_shows(
    energies: np.ndarray, scale: np.ndarray, gap: float, cut: Cut, beta_bar: float
) -> bool:
    """Whether some cut drops much of the entropy that the next iteration starts from."""
    T = scale / beta_bar
    whole = _fermi_sums(energies[:-1], np.zeros(energies.shape[1]), T[1:])["entropy"]
    # Far down the chain, an iteration is the one two before it over again.
    rescaled = np.minimum(energies / T[:, None, None], 40)
    repeats = np.abs(rescaled[2:] - rescaled[:-2]).max(axis=(1, 2), initial=0.0) < 1e-3
    for N, entropy in enumerate(whole):
        if N >= 2 and repeats[N - 2] and cut.keep[N] == cut.keep[N - 2]:
            continue
        ceiling = min(40 * T[N], np.inf if cut.energy is None else cut.energy * max(scale[N], gap))
        x = _lowest_levels(energies[N].ravel(), min(cut.keep[N], 10**6), ceiling) / T[N + 1]
        if entropy - entropy_of(x, np.exp(-x)) > _HARMLESS:
            return True
    return False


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
    table = np.concatenate([hopping, onsite, present])
    _, distinct, modes = np.unique(table, axis=1, return_index=True, return_inverse=True)
    spectra = np.full((len(scale), len(distinct), len(scale)), np.inf)
    for k, mode in enumerate(distinct):
        sites = np.flatnonzero(present[:, mode])
        links, energies = hopping[sites[1:] - 1, mode], onsite[sites, mode]
        for N, count in enumerate(np.cumsum(present[:, mode]).tolist()):
            low = _excitations(links[: count - 1], energies[:count], scale[N], 45 / beta_bar)
            spectra[N, k, : len(low)] = low
    spectra = spectra[..., : np.isfinite(spectra).sum(axis=-1).max()]
    energies = np.hypot(spectra[:, modes.ravel()], gaps[:, None])
    if cut is not None and _cut_shows(energies, scale, gaps.max(), cut, beta_bar):
        return None
    return {name: x[None] for name, x in _fermi_sums(energies, spins, scale / beta_bar).items()}


def whole_chain(
    hopping: np.ndarray, onsite: np.ndarray, present: np.ndarray, spins: np.ndarray, T: np.ndarray
) -> dict[str, np.ndarray]:
    """The thermal sums of all its sites, over T."""
    from scipy.linalg import eigvalsh_tridiagonal

    levels = np.full(present.T.shape, np.inf)
    for mode, own in enumerate(levels):
        sites = np.flatnonzero(present[:, mode])
        chain = onsite[sites, mode], hopping[sites[1:] - 1, mode]
        own[: len(sites)] = eigvalsh_tridiagonal(*chain, tol=1e-300, lapack_driver="stebz")
    free_energy = -T * np.logaddexp(0, -levels.ravel() / T[:, None]).sum(axis=1)
    return _fermi_sums(np.abs(levels)[None], spins, T) | {"free_energy": free_energy}
