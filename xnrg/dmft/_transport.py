"""The optical conductivity and the resistivity. In infinite dimensions they need no vertex."""

import math

import numpy as np

from ._bubble import Bubble
from ._free_band import Findings, FreeBand
from ._loop import Loop


def frequencies(lattice: FreeBand) -> np.ndarray:
    """Zero, and then from below the width of a Drude peak, which is about T²/D."""
    T, D = lattice.T, lattice.dos.D
    low, high = max(min(T, D) ** 2 / (30 * D), 1e-8 * min(T, D)), lattice.omega[-1]
    fine = np.geomspace(low, high, 4001)
    u = np.log(fine / low) / 0.25 + np.arcsinh(fine / (2 * D)) / 0.025
    return np.append(0.0, np.interp(np.linspace(u[0], u[-1], math.ceil(u[-1])), u, fine))


def _of_one_spin(
    lattice: FreeBand, own: np.ndarray, other: np.ndarray, Omega: np.ndarray
) -> np.ndarray:
    bubble = Bubble(lattice, own, other)
    return np.array([bubble.conductivity(x) for x in Omega])


def _conductivity(loop: Loop, zeta: np.ndarray, Omega: np.ndarray) -> np.ndarray:
    zeta = zeta.real + 1j * np.maximum(zeta.imag, 1e-12 * loop.lattice.dos.D)
    own, other = (zeta[:, site].reshape(len(zeta), -1).T for site in (0, -1))
    each = list(map(_of_one_spin, loop.lattices, own, other, [Omega] * len(own)))
    return 2 / loop.bands.spins * np.sum(each, axis=0)


def _other_zetas(zeta: np.ndarray, Sigma_error: np.ndarray) -> list[np.ndarray]:
    """ζ as the error of Σ allows it.

    Damping lowers a Drude peak and fills a gap, and the two effects may cancel, so it is both
    raised and lowered, by the same factor. With Néel order, Re Σ also sets the width of the gap.
    """
    damping = np.maximum(zeta.imag, 1e-100)
    factor = 1 + Sigma_error.imag / damping
    found = [zeta.real + 1j * damping * factor, zeta.real + 1j * damping / factor]
    if zeta.shape[1] == 2:
        found.append(zeta + np.sign((zeta - zeta[:, ::-1]).real.mean(axis=0)) * Sigma_error.real)
    return found


def _widened(error: np.ndarray) -> np.ndarray:
    """Each error, or its neighbour's if that is larger, as two curves may cross."""
    return np.maximum.reduce([error, np.append(error[1:], 0), np.append(0, error[:-1])])


def transport(loop: Loop) -> Findings:
    """With errors, and with derivatives if the loop has them."""
    found, Omega = loop.found, frequencies(loop.lattice)
    centres = np.reshape([x.centre for x in loop.lattices], found["G"].shape[1:])
    zeta = (1 / found["G"] + found["Delta"] + centres).real - 1j * found["Sigma"].imag
    sigma = _conductivity(loop, zeta, Omega)
    others = np.array(
        [_conductivity(loop, x, Omega) for x in _other_zetas(zeta, found["Sigma_error"])]
    )
    error = _widened(np.abs(others - sigma).max(axis=0))
    resistivity = 1 / max(sigma[0], 1e-300)
    results = {
        "optical_conductivity": sigma,
        "optical_conductivity_error": error + sigma * np.max(found["Z_error"] / found["Z"]),
        "resistivity": resistivity,
        "resistivity_error": np.abs(1 / np.maximum(others[:, 0], 1e-300) - resistivity).max(),
    }
    if "d_G" in found:
        moves = (found["d_Delta"] - found["d_G"] / found["G"][..., None] ** 2).real
        h, slopes = 1e-5 * loop.lattice.width, []
        for move in np.moveaxis(moves - 1j * found["d_Sigma"].imag, -1, 0):
            above, below = (_conductivity(loop, zeta + x * move, Omega) for x in (h, -h))
            slopes.append((above - below) / (2 * h))
        results["d_optical_conductivity"] = np.transpose(slopes)
        results["d_resistivity"] = -resistivity * (resistivity * np.transpose(slopes)[0])
    return results
