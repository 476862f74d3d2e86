"""Poles in classes, by how fast they move with z (Lee and Weichselbaum, Phys. Rev. B 94, 235127).

A pole at x usually moves by x ln Λ as z goes round, and needs a kernel as wide as that to meet its
neighbours. One beside a threshold moves by its distance from there, and needs far less.
"""

import numpy as np

from .bins import STEP, Bins
from .broadening import SPEEDS


def by_speed(moments: np.ndarray, motions: np.ndarray, bins: Bins, Lambda: float) -> np.ndarray:
    """[batch, jet, correlator, class, edge], from `moments[batch, jet, correlator, order, bin]`.

    `motions[batch, correlator, bin]` are the weights times ∂t/∂z. The tangents are those at fixed
    classes. All correlators share these, so that a ratio of two stays smooth.
    """
    weights, moved = (np.abs(x).sum(axis=1) for x in (moments[:, 0, :, 0], motions))
    speeds = STEP / np.log(Lambda) * moved / np.maximum(weights, 1e-300)
    speeds = np.where(moved.any(axis=1, keepdims=True), speeds, 1.0)
    units = np.eye(len(SPEEDS))
    shares = np.stack([np.interp(-(speeds**2), -(SPEEDS**2), unit) for unit in units], axis=1)
    return bins.on_edges(moments[:, :, :, None] * shares[:, None, None, :, None])
