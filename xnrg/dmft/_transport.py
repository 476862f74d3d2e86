"""The optical conductivity from the bubble, which needs no vertex in infinite dimensions.

    σ(Ω) = π Σ_spins ∫dε Φ(ε) ∫dω A(ε, ω) A(ε, ω + Ω) (f(ω) - f(ω + Ω)) / Ω

The transport function obeys Φ' = -(ε - mean) ρ, as the f-sum rule demands. The integral over ε is
done in closed form, from F(z) = ∫ Φ dε / (z - ε), so that no mesh need resolve a narrow A(ε, ω).
"""

import math
from collections.abc import Callable

import numpy as np

import xnrg

from ._lattice import Findings, Lattice
from ._loop import Loop

_NODES = 400


def frequencies(lattice: Lattice) -> np.ndarray:
    """Zero, and then from below the width of a Drude peak, which is about T²/D."""
    T, D = lattice.T, lattice.dos.D
    low, high = max(min(T, D) ** 2 / (30 * D), 1e-8 * min(T, D)), lattice.omega[-1]
    fine = np.geomspace(low, high, 4001)
    u = np.log(fine / low) / 0.25 + np.arcsinh(fine / (2 * D)) / 0.025
    return np.append(0.0, np.interp(np.linspace(u[0], u[-1], math.ceil(u[-1])), u, fine))


def _transform(lattice: Lattice) -> Callable[[np.ndarray], np.ndarray]:
    """F(z)."""
    fine = lattice.dos.D * np.sin(np.linspace(-np.pi / 2, np.pi / 2, 16 * _NODES + 1))
    middle = (fine[1:] + fine[:-1]) / 2
    slopes = -(middle - lattice.centre) * lattice.dos.density(middle)
    Phi = np.append(0.0, np.cumsum(slopes * np.diff(fine)))
    Phi -= Phi[-1] * np.linspace(0, 1, len(Phi))
    table = xnrg.Hybridization(fine[::16], Phi[::16], clip=True)
    return lambda z: np.trapezoid(table.Gamma, table.omega) * table.green(z)


def _kernel(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """∫ Φ dε Tr(v G v G')/2, from rows s = √(ζ_A ζ_B), r = √(ζ_A/ζ_B) and F(s) of G and of G'."""
    (s1, r1, F1), (s2, r2, F2) = first, second
    with np.errstate(divide="ignore", invalid="ignore"):
        ordered = (r1 - r2) ** 2 / (2 * r1 * r2) * (s1 * F2 - s2 * F1) / (s1 + s2)
        return (F2 - F1 + np.where(np.isfinite(ordered), ordered, 0.0)) / (s1 - s2)


def _of_one_spin(
    lattice: Lattice, own: np.ndarray, other: np.ndarray, Omega: np.ndarray
) -> np.ndarray:
    """From ζ on the two sublattices, which are equal without order."""
    from scipy.special import expit

    omega, T, roots = lattice.omega, lattice.T, (np.sqrt(own), np.sqrt(other))
    s = roots[0] * roots[1]
    s = s.real + 1j * np.maximum(s.imag, 1e-12 * lattice.dos.D)
    table = np.array([s, roots[0] / roots[1], _transform(lattice)(s)])
    slope = (s - lattice.centre) * lattice.dos.green(s) - 1
    dc = (_kernel(table, table.conj()) - slope).real
    found = [np.trapezoid(dc * expit(omega / T) * expit(-omega / T) / T, omega)]
    for shift in Omega[1:]:
        # The midpoints between the nodes of both factors.
        nodes = np.unique(np.clip(np.append(omega, omega - shift), omega[0], omega[-1] - shift))
        x = (nodes[1:] + nodes[:-1]) / 2
        lower, upper = (
            np.array([np.interp(y, omega, row) for row in table]) for y in (x, x + shift)
        )
        alike = np.where(lower[0] == upper[0], np.interp(x, omega, slope), _kernel(lower, upper))
        window = expit(-x / T) * expit((x + shift) / T) * -np.expm1(-shift / T) / shift
        found.append(np.diff(nodes) @ ((_kernel(lower, upper.conj()) - alike).real * window))
    return np.maximum(found, 0.0) / (2 * np.pi)


def _conductivity(loop: Loop, zeta: np.ndarray, Omega: np.ndarray) -> np.ndarray:
    zeta = zeta.real + 1j * np.maximum(zeta.imag, 1e-12 * loop.lattice.dos.D)
    if zeta.ndim == 1:
        return 2 * _of_one_spin(loop.lattice, zeta, zeta, Omega)
    own, other = (zeta[:, site].reshape(len(zeta), -1).T for site in (0, -1))
    return np.sum(list(map(_of_one_spin, loop.lattices, own, other, [Omega] * len(own))), axis=0)


def transport(loop: Loop) -> Findings:
    """With errors, and with derivatives if the loop has them."""
    found, Omega = loop.found, frequencies(loop.lattice)
    centres = np.reshape([x.centre for x in loop.lattices], found["G"].shape[1:])
    zeta = (1 / found["G"] + found["Delta"] + centres).real - 1j * found["Sigma"].imag
    sigma = _conductivity(loop, zeta, Omega)
    error = np.abs(_conductivity(loop, zeta + 1j * found["Sigma_error"].imag, Omega) - sigma)
    error = np.maximum.reduce([error, np.append(error[1:], 0), np.append(0, error[:-1])])
    resistivity = 1 / max(sigma[0], 1e-300)
    results = {
        "optical_conductivity": sigma,
        "optical_conductivity_error": error + sigma * np.max(found["Z_error"] / found["Z"]),
        "resistivity": resistivity,
        "resistivity_error": abs(1 / max(abs(sigma[0] - error[0]), 1e-300) - resistivity),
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
