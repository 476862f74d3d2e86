"""The functions that a solver shows, from Δ and Σ, and whether its mesh can hold them."""

from typing import NamedTuple

import numpy as np

from ._axes import RealAxis, with_negative_frequencies
from ._hybridization import Input
from ._layout import Blocks
from ._matrices import inverse, smoothly
from ._solution import ImpuritySolution

_OFF_AXIS = 1e-14  # of the mesh's end, for a level without a width that lies on a node
_NEAR_ZERO = 4  # steps of the linear mesh, within which it is held against our own
_MISSED = 0.05  # of the height of A there, and of its weight


class OwnMesh(NamedTuple):
    """Functions on `omega`, each a dict from the name of a block to [ω, row, column]."""

    omega: np.ndarray
    Delta: Blocks
    Sigma: Blocks
    G: Blocks


def _green(z: np.ndarray, *parts: Blocks) -> Blocks:
    """1/(z less the `parts`)."""
    return {
        name: inverse(z[:, None, None] * np.eye(x.shape[-1]) - sum(part[name] for part in parts))
        for name, x in parts[0].items()
    }


def on_axis(axis: RealAxis, given: Input) -> Blocks:
    """Δ there."""
    same = given.axis is axis
    return {k: x if same else given.axis.at(axis.omega, x) for k, x in given.Delta.items()}


def functions_of(
    solution: ImpuritySolution, given: Input, h_loc0: Blocks, linear: RealAxis, own: RealAxis
) -> tuple[dict[str, Blocks], OwnMesh]:
    """The `BlockGf`s by name, and the same on our own mesh.

    G comes from Dyson's equation with the continuous Δ, on both axes. So it is exact without an
    interaction, and a script that solves that equation for Σ finds the Σ that it was given.
    """
    fine, Sigma_iw = solution.Sigma(), solution.Sigma("_matsubara")
    Sigma_w = {k: smoothly(own.omega, x, linear.omega) for k, x in fine.items()}
    Delta_w, above = on_axis(linear, given), 1j * _OFF_AXIS * own.omega[-1]
    Delta_iw = {k: given.axis.on_matsubara(x) + given.offset[k] for k, x in given.Gamma.items()}
    positive = {
        "Delta_iw": Delta_iw,
        "Sigma_iw": Sigma_iw,
        "G0_iw": _green(1j * own.nu, h_loc0, Delta_iw),
        "G_iw": _green(1j * own.nu, h_loc0, Delta_iw, Sigma_iw),
    }
    found = {
        name: {k: with_negative_frequencies(x) for k, x in blocks.items()}
        for name, blocks in positive.items()
    }
    found["Sigma_w"] = Sigma_w
    found["G0_w"] = _green(linear.omega + above, h_loc0, Delta_w)
    found["G_w"] = _green(linear.omega + above, h_loc0, Delta_w, Sigma_w)
    Delta = on_axis(own, given)
    return found, OwnMesh(own.omega, Delta, fine, _green(own.omega + above, h_loc0, Delta, fine))


def error_of_green(G: np.ndarray, of_Sigma: np.ndarray) -> np.ndarray:
    """δG = G δΣ G, with the real and the imaginary part each at their worst."""

    def product(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return a.real @ b.real + a.imag @ b.imag + 1j * (a.real @ b.imag + a.imag @ b.real)

    sizes = np.abs(G.real) + 1j * np.abs(G.imag)
    return product(product(sizes, of_Sigma), sizes)


def _spectra(G: Blocks) -> np.ndarray:
    """[mode, ω]."""
    return -np.concatenate([np.einsum("waa->aw", x).imag for x in G.values()]) / np.pi


def what_the_mesh_misses(linear: RealAxis, G_w: Blocks, own: OwnMesh) -> str:
    """It is empty if the linear mesh holds the spectral function."""
    omega, step = linear.omega, linear.omega[1] - linear.omega[0]
    coarse, fine = _spectra(G_w), _spectra(own.G)
    near = np.abs(own.omega) < _NEAR_ZERO * step
    lines = np.array([np.interp(own.omega[near], omega, x) for x in coarse])
    if (np.abs(lines - fine[:, near]).max(axis=1) > _MISSED * fine.max(axis=1)).any():
        return f"the mesh is too coarse: G_w has a feature at ω = 0 that steps of {step:.3g} miss"
    weights = np.trapezoid(coarse, omega)
    if abs((worst := weights[np.abs(weights - 1).argmax()]) - 1) > _MISSED:
        return (
            f"the mesh is too narrow, or too coarse for a peak: G_w has about {worst:.1f} of its "
            "spectral weight there"
        )
    return ""
