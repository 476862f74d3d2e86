"""The error of the broadening, from the kernels of three successive orders.

Where the spectrum is smooth on the kernel's scale, each order changes it far less than the one
before, and the next change is the error. At a step or a peak narrower than the kernel, all orders
show only their own shape: the changes fall slowly, and the error is many times the next one.
"""

from dataclasses import replace

import numpy as np

from .._convergence.causes import larger, size
from .._observables.broadening import SPEEDS, Kernel

_FEW = 200  # frequencies
_SMOOTH = 1.5  # the error over the next change, where the changes fall fast
# By the kernel's order, for a sharp step: the later of two changes over the earlier, and the error
# over the next change. Both follow from the Gaussians' error functions; the ratio is rounded down.
_STEP_RATIO, _STEP_FACTOR = {1: 0.45, 2: 0.42, 3: 0.6}, {1: 5.0, 2: 10.0, 3: 16.0}
_STEEPNESS = 8  # the power of that ratio with which the factor rises, as a step gets narrower
_PEAK = 0.2  # a first change beyond this share of the height shows a peak of unknown width
_OF_PEAK = 4.0  # the most that such a peak adds, over what a step does
_LUMPS = 0.05  # the relative error of a spectrum whose poles stand still
_COMPARED, _REPORTED = 1.3, 0.55  # the widths of the envelopes, over that of the kernel


def envelope(errors: np.ndarray, omega: np.ndarray, T: float, width: float) -> np.ndarray:
    """The largest error within `width` in asinh(ω/T), along the last axis.

    A difference of two spectra passes through zero, and the error need not do so at the same place.
    """
    u = np.arcsinh(omega / T)
    order = np.argsort(u)
    sorted_u, found = u[order], errors[..., order]
    result = found.copy()
    for shift in np.linspace(-width, width, 9):
        near = np.clip(np.searchsorted(sorted_u, sorted_u + shift), 0, len(u) - 1)
        result = larger(
            result, np.where(np.abs(sorted_u[near] - sorted_u) <= width, found[..., near], 0.0)
        )
    return result[..., np.argsort(order)]


def with_neighbours(omega: np.ndarray, kernel: Kernel) -> np.ndarray:
    """The frequencies, followed by those that it takes to see one kernel's width around each."""
    if not len(omega):
        return omega
    T, b = kernel.bins.T, kernel.b
    if len(omega) <= _FEW:
        u = np.arcsinh(omega / T)
        omega = np.concatenate([omega, T * np.sinh(u - b / 2), T * np.sinh(u + b / 2)])
    known = np.unique(np.rint(3 * np.arcsinh(omega / kernel.x0) / b))
    missing = np.setdiff1d(known[:, None] + np.arange(-4, 5), known)
    return np.concatenate([omega, kernel.x0 * np.sinh(missing * b / 3)])


def beside_thresholds(by_speed: np.ndarray, kernel: Kernel, omega: np.ndarray) -> np.ndarray:
    """[point, omega]: the relative error that an adaptive kernel shows, whatever its order.

    The excited state of a threshold is discarded while its continuum is still coarse. That leaves
    lumps in the spectrum beyond, which a wide kernel would smooth out.
    """
    weights = np.abs(by_speed[:, 0]).sum(axis=1)
    both, odd = np.stack([(1 - SPEEDS) @ weights, weights.sum(axis=1)], 1), np.ones(2, bool)
    plain = replace(kernel, order=1, compared=False)
    slow, whole = np.moveaxis(plain.densities(both, odd, omega).coarse[0], 1, 0)
    return _LUMPS * slow / np.maximum(whole, 1e-300)


def bias(
    values: np.ndarray, sharper: np.ndarray, third: np.ndarray, omega: np.ndarray, kernel: Kernel
) -> np.ndarray:
    """From a variable by the orders of `Kernel.retarded`, with ω along the last axis."""

    def around(x: np.ndarray) -> np.ndarray:
        return envelope(np.abs(x), omega, kernel.x0, _COMPARED * kernel.b)

    def share(top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
        return np.divide(top, bottom, out=np.zeros_like(top), where=bottom > 0)

    change, order = values - sharper, kernel.order
    earlier, later = (change, sharper - third) if order == 1 else (third - values, change)
    earlier, later = around(earlier), around(later)
    narrow = np.minimum(share(later, earlier) / _STEP_RATIO[order], 2.0) ** _STEEPNESS
    most = np.where(share(earlier, around(values)) > _PEAK, _OF_PEAK, 1.0)
    factor = _SMOOTH + (_STEP_FACTOR[order] - _SMOOTH) * np.minimum(narrow, most)
    return factor * envelope(size(change), omega, kernel.bins.T, _REPORTED * kernel.b)
