"""Arithmetic on results with their tangents: arrays [point, jet, ...], the value first."""

import numpy as np


def product(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    value = a[:, :1] * b[:, :1]
    return np.concatenate([value, a[:, 1:] * b[:, :1] + a[:, :1] * b[:, 1:]], axis=1)


def reciprocal(a: np.ndarray) -> np.ndarray:
    value = 1 / a[:, :1]
    return np.concatenate([value, -value * a[:, 1:] * value], axis=1)


def plus(constant: np.ndarray | complex, a: np.ndarray) -> np.ndarray:
    return np.concatenate([constant + a[:, :1], a[:, 1:]], axis=1)


def self_energy(parts: dict[str, np.ndarray], hartree: np.ndarray, top: float) -> np.ndarray:
    """Σ = Σ_H + I - F^L F^R / G, the symmetric estimator of Kugler, Phys. Rev. B 105, 245132.

    Where G vanishes Σ has a pole, which a tiny width keeps finite; `top` is the largest energy.
    """
    inverse = reciprocal(plus(-1e-30j / top, parts["G"]))
    return (
        hartree[..., None]
        + parts["_both"]
        - product(product(parts["_left"], parts["_right"]), inverse)
    )


def quasiparticle_weight(sigma: np.ndarray, T: float) -> np.ndarray:
    """Z = 1/(1 - ∂ Im Σ/∂ω_n), from Σ on the first two Matsubara frequencies.

    The slope between them is free of the small constant that truncation leaves in Im Σ. Where
    Im Σ grows towards ω = 0 there is no Fermi liquid, and Im Σ(iπT)/πT takes its place.
    """
    first, second = sigma[..., 0].imag, sigma[..., 1].imag
    slope = np.where((second < first)[:, :1], (second - first) / 2, first) / (np.pi * T)
    return reciprocal(plus(1.0, -slope))
