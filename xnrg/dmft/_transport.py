"""The optical conductivity and the resistivity. In infinite dimensions they need no vertex."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from ._bands import Bands
from ._bubble import Bubble
from ._derived import Solution
from ._estimates import relative_error
from ._free_band import Findings, FreeBand
from ._k_bubble import Conductivity
from ._sums import Arguments


def frequencies(band: FreeBand) -> np.ndarray:
    """Zero, and then from below the width of a Drude peak, which is about T²/D."""
    T, D = band.T, band.dos.D
    low, high = max(min(T, D) ** 2 / (30 * D), 1e-8 * min(T, D)), band.omega[-1]
    fine = np.geomspace(low, high, 4001)
    u = np.log(fine / low) / 0.25 + np.arcsinh(fine / (2 * D)) / 0.025
    return np.append(0.0, np.interp(np.linspace(u[0], u[-1], math.ceil(u[-1])), u, fine))


def _of_one_spin(
    band: FreeBand, own: np.ndarray, other: np.ndarray, Omega: np.ndarray
) -> np.ndarray:
    bubble = Bubble(band, own, other)
    return np.array([bubble.conductivity(x) for x in Omega])


def _of_densities(bands: Bands, at: Arguments, Omega: np.ndarray) -> np.ndarray:
    """[Ω, 1], as a density of states has no directions."""
    own, other = (at.zeta[:, site].reshape(len(at.zeta), -1).T for site in (0, -1))
    free = [band for band in bands.free for _ in range(bands.spins)]
    each = list(map(_of_one_spin, free, own, other, [Omega] * len(own)))
    return 2 / bands.spins * np.sum(each, axis=0)[:, None]


def _widened(error: np.ndarray) -> np.ndarray:
    """Each error, or its neighbour's if that is larger, as two curves may cross."""
    padded = np.pad(error, [(1, 1), (0, 0)])
    return np.maximum.reduce([error, padded[2:], padded[:-2]])


def _inverse(sigma: np.ndarray) -> float:
    """The resistivity, from [Ω, direction]."""
    return 1 / max(sigma[0].sum(), 1e-300)


def transport(solution: Solution) -> Findings:
    """With errors, and with derivatives if the solution has them."""
    bands, found, at = solution.bands, solution.found, solution.arguments
    Omega = frequencies(bands.widest)
    conductivity: Callable[[Bands, Arguments], np.ndarray] = (
        Conductivity.of(bands, Omega, False) if bands.cell else partial(_of_densities, Omega=Omega)
    )
    varied = list(solution.with_other_damping())
    if bands.neel:  # Re Σ also sets the width of the gap
        wider = np.sign((at.zeta - at.zeta[:, ::-1]).real.mean(axis=0)) * found["Sigma_error"].real
        varied.append(Arguments(at.zeta + wider, at.outer))
    sigma, *others = (conductivity(bands, x) for x in (at, *varied))
    error, rho = _widened(np.abs(others - sigma).max(axis=0)), _inverse(sigma)
    rho_error = max(abs(_inverse(x) - rho) for x in others)
    if bands.cell:
        of_k_sum = np.abs(Conductivity.of(bands, Omega, True)(bands, at) - sigma)
        error, rho_error = error + _widened(of_k_sum), rho_error + rho * (rho * of_k_sum[0].sum())
    along = {"conductivity": sigma, "conductivity_error": error + sigma * relative_error(found)}
    results = {"resistivity": rho, "resistivity_error": rho_error}
    if solution.wrt:
        along["d_conductivity"] = solution.slopes(conductivity)
        results["d_resistivity"] = -rho * (rho * along["d_conductivity"][0].sum(axis=0))
    results |= {k.replace("cond", "optical_cond"): x.sum(axis=1) for k, x in along.items()}
    return results | (along if bands.cell else {})
