"""Anderson acceleration of a fixed-point iteration."""

import numpy as np

_DEPTH = 5

# Extrapolation finds unstable fixed points too, and stalls where a solution has just vanished. So
# it waits until the residual is this small, and is dropped whenever the residual grows.
_LINEAR = 0.03


def next_guess(inputs: list[np.ndarray], residuals: list[np.ndarray], mixing: float) -> np.ndarray:
    """The next input, from those so far. It trims the two lists to what is worth keeping."""
    sizes = [np.linalg.norm(residual) for residual in residuals[-2:]]
    trusted = np.abs(residuals[-1]).max() < _LINEAR and sizes[-1] <= sizes[0]
    swings = residuals[-1] @ residuals[-2:][0] < 0 and sizes[-1] > sizes[0] / 2
    if swings and not trusted:
        mixing /= 2
    del inputs[: -_DEPTH - 1 if trusted else -1], residuals[: -_DEPTH - 1 if trusted else -1]
    guess = inputs[-1] + mixing * residuals[-1]
    if len(inputs) > 1:
        steps, changes = np.diff(inputs, axis=0), np.diff(residuals, axis=0)
        weights = np.linalg.lstsq(changes.T, residuals[-1], rcond=1e-6)[0]
        guess -= weights @ (steps + mixing * changes)
    return guess
