"""Arithmetic on results with their tangents: arrays [point, jet, ...], the value first."""

import numpy as np

_FRACTION = 0.02
# The error of Z over the mismatch of the two estimators of Σ. Against runs with many more states
# it is between 1.5 and 3, for Z from 0.06 to 0.9 and Λ from 1.7 to 3.
_OF_MISMATCH = 3.0

# The parts of the estimator, under names that no correlator of a user can have.
LEFT, RIGHT, BOTH, HARTREE = "<q; d>", "<d; q>", "<q; q>", "<{q, d}>"
MATRIX = "<a, b>"  # alone for G, and else before those


def product(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    value = a[:, :1] * b[:, :1]
    return np.concatenate([value, a[:, 1:] * b[:, :1] + a[:, :1] * b[:, 1:]], axis=1)


def reciprocal(a: np.ndarray) -> np.ndarray:
    value = 1 / a[:, :1]
    return np.concatenate([value, -value * a[:, 1:] * value], axis=1)


def plus(constant: np.ndarray | complex, a: np.ndarray) -> np.ndarray:
    return np.concatenate([constant + a[:, :1], a[:, 1:]], axis=1)


def causal(a: np.ndarray) -> np.ndarray:
    """Without a positive imaginary part.

    Under truncation the full density matrix gives a few poles small negative weights. Where the
    true spectrum vanishes they would show, and 1/G would blow them up.
    """
    return np.where(a[:, :1].imag > 0, a.real, a)


def with_causal_green(parts: dict[str, np.ndarray], hartree: np.ndarray) -> dict[str, np.ndarray]:
    """What is taken from G is taken from F and I too, as far as the Hartree term puts it there.

    Otherwise Σ would depend on the origin of the level, and would tell particles from holes.
    """
    G, level = causal(parts["G"]), hartree[..., None]
    once = product(level, G - parts["G"])
    moved = {LEFT: once, RIGHT: once, BOTH: product(level, once)}
    return parts | {"G": G} | {name: parts[name] + x for name, x in moved.items()}


def self_energy(parts: dict[str, np.ndarray], hartree: np.ndarray, top: float) -> np.ndarray:
    """Σ = Σ_H + I - F^L F^R / G, the symmetric estimator of Kugler, Phys. Rev. B 105, 245132.

    Where G vanishes Σ has a pole, which a tiny width keeps finite; `top` is the largest energy.
    """
    inverse = reciprocal(plus(-1e-30j / top, parts["G"]))
    correlated = parts[BOTH] - product(product(parts[LEFT], parts[RIGHT]), inverse)
    return causal(hartree[..., None] + correlated)


def anchor(parts: dict[str, np.ndarray], sigma: np.ndarray) -> np.ndarray:
    """Re (F/G - Σ) at low frequency, from values on a ladder of imaginary frequencies.

    The two estimators agree without truncation. With it, the early cuts misplace weight in I, which
    shifts Re Σ at all lower frequencies; Re F/G errs far less, though its imaginary part is poor.
    The mean over the ladder is weighted with |G|², as F/G means little where G is small.
    """
    G = parts["G"]
    weight = product(G.conj(), G).real
    excess = product(G.conj(), (parts[LEFT] + parts[RIGHT]) / 2).real - product(weight, sigma.real)
    return product(excess.sum(axis=-1), reciprocal(weight.sum(axis=-1)))


def misplaced_share(
    sigma: np.ndarray, plain: np.ndarray, G: np.ndarray, nu: np.ndarray
) -> np.ndarray:
    """[point]: the relative error that truncation leaves in the scale of the quasiparticles.

    The weight that the early cuts misplace flattens Im Σ(iν) at all lower frequencies. It flattens
    the `plain` estimator F/G less. So their slopes are compared at the quasiparticle's width, which
    is as low as the imaginary part of F/G can be trusted. The arrays are [point, spin, rung].
    """
    y, width = sigma.imag, (1 / G[..., :1]).imag
    reached = nu - (y - y[..., :1]) >= width
    first = np.argmax(reached, axis=-1, keepdims=True)
    shares = np.take_along_axis(np.abs(plain.imag - y) / (nu - np.minimum(y, 0.0)), first, axis=-1)
    return _OF_MISMATCH * np.nan_to_num(shares).max(axis=(1, 2))


def quasiparticle_weight(
    sigma: np.ndarray, G: np.ndarray, nu: np.ndarray, cubic: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Z = 1/(1 - ∂ Im Σ(iν)/∂ν) at ν → 0, from Σ and G on frequencies `nu` that double from πT.

    In a Fermi liquid Im Σ(iπT)/πT is that slope up to order T², as the scattering rate goes like
    ν² - (πT)². But truncation leaves a small error in Im Σ at every scale, which would swamp it
    at T ≪ T_K. There the slope is that of a parabola through three frequencies, which start at a
    small fraction of the quasiparticle's width ZΓ. Where scattering is most of the width there
    is no Fermi liquid, and Im Σ(iπT)/πT serves again. The mask [point, spin] marks that case.

    `cubic` takes a fourth frequency, which removes the parabola's error of up to 1%.
    """
    y, width = sigma.imag, (1 / G[:, :1, :, :1]).imag
    reached = nu - (y[:, :1] - y[:, :1, :, :1]) >= _FRACTION * width
    first = np.minimum(np.argmax(reached, axis=-1, keepdims=True), len(nu) - 4)
    a, b, c, d = (np.take_along_axis(y, first + i, axis=-1) for i in range(4))
    slope = (2 * (b - a) - (c - b) / 2) / nu[first]
    if cubic:
        slope = (4 * slope - (2 * (c - b) - (d - c) / 2) / (2 * nu[first])) / 3
    cold, liquid = first > 1, (slope[:, :1] <= 0) & (-2 * y[:, :1, :, :1] < width)
    slope = np.where(cold & liquid, slope, y[..., :1] / nu[0])
    return reciprocal(plus(1.0, -slope[..., 0])), (cold & ~liquid)[:, 0, :, 0]


def matrix_product(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.concatenate([a[:, :1] @ b[:, :1], a[:, 1:] @ b[:, :1] + a[:, :1] @ b[:, 1:]], axis=1)


def matrix_self_energy(parts: dict[str, np.ndarray], hartree: np.ndarray, top: float) -> np.ndarray:
    """Kugler's estimator for matrices [point, jet, frequency, row, column]."""
    G = parts[MATRIX]
    failed = ~np.isfinite(G[:, :1])
    value = np.linalg.inv(np.where(failed, 0.0, G[:, :1]) - 1e-30j / top * np.eye(G.shape[-1]))
    inverse = np.concatenate([value, -value @ G[:, 1:] @ value], axis=1)
    screened = matrix_product(matrix_product(parts[MATRIX + LEFT], inverse), parts[MATRIX + RIGHT])
    return hartree[:, :, None] + parts[MATRIX + BOTH] - screened


def plain_matrix_estimator(parts: dict[str, np.ndarray], top: float) -> np.ndarray:
    """F/G, as [point, frequency, row, column]."""
    G, left, right = (np.nan_to_num(parts[MATRIX + x][:, 0]) for x in ("", LEFT, RIGHT))
    inverse = np.linalg.inv(G - 1e-30j / top * np.eye(G.shape[-1]))
    return (left @ inverse + inverse @ right) / 2


def matrix_anchor(parts: dict[str, np.ndarray], sigma: np.ndarray) -> np.ndarray:
    """As `anchor`: the Hermitian S for which (Σ + S) G and G (Σ + S) come closest to the two F.

    That least-squares problem is S W + W S = R + R†, which the eigenvectors of W solve.
    """
    G, adjoint = parts[MATRIX], parts[MATRIX].conj().mT
    W = (matrix_product(G, adjoint) + matrix_product(adjoint, G)).sum(axis=2)
    left = matrix_product(parts[MATRIX + LEFT] - matrix_product(sigma, G), adjoint)
    right = matrix_product(adjoint, parts[MATRIX + RIGHT] - matrix_product(G, sigma))
    R = (left + right).sum(axis=2)
    sizes, axes = np.linalg.eigh(np.nan_to_num(W[:, :1]))

    def solved(source: np.ndarray) -> np.ndarray:
        turned = axes.conj().mT @ (source + source.conj().mT) @ axes
        return axes @ (turned / (sizes[..., None] + sizes[..., None, :] + 1e-300)) @ axes.conj().mT

    value = solved(R[:, :1])
    return np.concatenate([value, solved(R[:, 1:] - value @ W[:, 1:])], axis=1)
