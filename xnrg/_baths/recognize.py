"""What the numbers of a column say of it, where no header does."""

import numpy as np

from .quadrature import hilbert

_SAMPLES = 200  # frequencies at which a Kramers-Kronig transform is compared
_HOLE = 10  # a step in ω that is so many times the usual one skips rows


def has_one_sign(values: np.ndarray, sign: int) -> bool:
    """Up to the noise of a solver."""
    return bool(np.any(values) and np.min(sign * values) >= -1e-3 * np.abs(values).max())


def is_matsubara(omega: np.ndarray, values: np.ndarray) -> bool:
    """On odd multiples of one frequency, and falling off, but no faster than 1/ν."""
    order = np.argsort(omega)[np.count_nonzero(omega <= 0) :]
    if len(order) < 4:
        return False
    nu, size = omega[order], np.abs(values[order])
    multiples = nu / nu[0] if omega.all() else 2 * nu + 1  # the column may hold n itself
    if np.abs(multiples % 2 - 1).max() > min(0.2, 1e-4 * multiples[-1]) or multiples[0] > 3:
        return False
    product = multiples * size
    return size[-1] < 0.7 * size.max() and (product >= 0.8 * np.maximum.accumulate(product)).all()


def is_integral(omega: np.ndarray, values: np.ndarray, density: np.ndarray) -> bool:
    """Whether `values` integrate `density`, up to a constant and a factor, as for two spins."""
    order = np.argsort(omega, kind="stable")
    omega, values, density = omega[order], values[order], density[order]
    if len(omega) < 8 or (np.diff(values) < 0).any() or not has_one_sign(density, 1):
        return False
    integral = np.append(0.0, np.cumsum((density[1:] + density[:-1]) * np.diff(omega)))
    if not (np.ptp(values) and integral[-1]):
        return False
    miss = (values - values[0]) / np.ptp(values) - integral / integral[-1]
    return bool(np.abs(miss).max() < 0.02 + 1 / len(omega))


def is_real_part(omega: np.ndarray, values: np.ndarray, imaginary: np.ndarray) -> bool:
    """Whether `values` follow from an Im Δ by Kramers and Kronig.

    They may differ by a straight line, which is what a level or weight beyond the table adds.
    """
    order = np.argsort(omega, kind="stable")
    omega, values, imaginary = omega[order], values[order], imaginary[order]
    if len(np.unique(omega)) < 5 or not has_one_sign(imaginary, -1):
        return False
    some = np.unique(np.linspace(1, len(omega) - 2, _SAMPLES).astype(int))
    transform = hilbert(omega, -imaginary / np.pi, omega[some])
    line = np.polynomial.Polynomial.fit(omega[some], values[some] - transform, 1)
    miss = np.abs(values[some] - transform - line(omega[some]))
    varies = np.std(values[some]) > 0.3 * np.std(transform)
    return bool(varies and np.mean(miss) < 0.1 * np.std(values[some]))


def holes(omega: np.ndarray, weights: np.ndarray) -> list[tuple[int, float]]:
    """Each row after which rows seem to be missing, beside weight; and how many steps that is.

    A logarithmic mesh has no hole at ω = 0, where its one long step is still a short one.
    """
    steps = np.abs(np.diff(omega))
    if len(steps) < 10:
        return []
    beside = np.maximum(np.append(0.0, steps[:-1]), np.append(steps[1:], 0.0))
    usual = np.maximum(beside, np.quantile(steps, 0.9, method="lower"))
    carries = np.maximum(weights[:-1], weights[1:]) > 1e-3 * weights.max()
    found = np.flatnonzero((steps > _HOLE * usual) & carries & (usual > 0))
    return [(int(row), steps[row] / usual[row]) for row in found]
