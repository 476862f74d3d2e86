"""Small matrices over a frequency, as arrays [frequency, row, column]."""

import numpy as np
from scipy.interpolate import CubicSpline


def adjoint(matrices: np.ndarray) -> np.ndarray:
    return matrices.conj().mT


def real_part(matrices: np.ndarray) -> np.ndarray:
    return (matrices + adjoint(matrices)) / 2


def damping(matrices: np.ndarray) -> np.ndarray:
    """-Im, in the sense of matrices. It is positive for a retarded function, and is Γ for Δ."""
    return 0.5j * (matrices - adjoint(matrices))


def inverse(matrices: np.ndarray) -> np.ndarray:
    return 1 / matrices if matrices.shape[-1] == 1 else np.linalg.inv(matrices)


def is_diagonal(matrices: np.ndarray) -> bool:
    return not matrices[..., ~np.eye(matrices.shape[-1], dtype=bool)].any()


def lowest_eigenvalue(hermitian: np.ndarray) -> np.ndarray:
    if is_diagonal(hermitian):
        return np.einsum("waa->wa", hermitian).real.min(axis=1)
    return np.linalg.eigvalsh(hermitian)[:, 0]


def positive_part(hermitian: np.ndarray) -> np.ndarray:
    if is_diagonal(hermitian):
        return np.maximum(hermitian.real, 0.0)
    found, wrong = hermitian.copy(), lowest_eigenvalue(hermitian) < 0
    sizes, axes = np.linalg.eigh(hermitian[wrong])
    found[wrong] -= axes * np.minimum(sizes, 0.0)[:, None, :] @ adjoint(axes)
    return found


def causal(matrices: np.ndarray) -> np.ndarray:
    return real_part(matrices) - 1j * positive_part(damping(matrices))


def smoothly(nodes: np.ndarray, Sigma: np.ndarray, omega: np.ndarray) -> np.ndarray:
    """A self-energy between its nodes.

    The Σ of an insulator has a pole, at which a spline would ring. 1/(iW - Σ) is smooth there.
    """
    hartree = real_part(Sigma[0] + Sigma[-1]) / 2  # about which particles and holes may be alike
    shift = hartree + 0.25j * np.abs(nodes).max() * np.eye(Sigma.shape[-1])
    return causal(shift - inverse(CubicSpline(nodes, inverse(shift - Sigma))(omega)))
