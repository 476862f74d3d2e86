"""What a variable's dependence on T says of its errors. Arrays are [row, temperature, ...]."""

import math
from dataclasses import dataclass

import numpy as np

from ..._errors.oscillation import CENTRE, FILTER, RUNGS, wave
from .base import ErrorShape, along_values

_MEAN_OF_COSINE = 0.7  # its root mean square: T lies between rungs, so its phase is not known
# In a crossover, the bend of a variable that changes sign masks a part of its oscillation. That is
# made up by this factor from one iteration to the next, and by this share of the variable's size.
_MASKED, _UNSEEN = 1.6, 0.04


@dataclass
class Curve:
    """What the dependence on T tells: the part that oscillates, its amplitude, and T ∂/∂T.

    For a response they are taken of T times the variable, and then divided by T.
    """

    oscillation: np.ndarray
    amplitude: np.ndarray  # complex, with the phase, if it comes from a ladder
    slope: np.ndarray
    size: np.ndarray  # what a relative error is relative to

    @classmethod
    def unknown(cls, values: np.ndarray) -> "Curve":
        """For values at the temperatures T alone."""
        return cls(np.zeros_like(values), np.zeros_like(values), np.abs(values), np.abs(values))


def nearby_temperatures(T: np.ndarray, Lambda: float) -> tuple[np.ndarray, np.ndarray]:
    """A ladder a quarter of a period apart, and for each T the index of its rung."""
    step = math.log(Lambda) / 4
    rungs = np.rint(np.log(T / T.min()) / step).astype(int)
    used = np.unique(rungs[:, None] + RUNGS)
    return T.min() * np.exp(step * used), np.searchsorted(used, rungs)


def curve_on_ladder(
    values: np.ndarray, near: np.ndarray, T: np.ndarray, Lambda: float, shape: ErrorShape
) -> Curve:
    """From the `values` at T, and those that are `near` at the `nearby_temperatures`."""
    ladder, rungs = nearby_temperatures(T, Lambda)
    around = near[:, rungs[:, None] + RUNGS]
    if shape.response:
        ratios = ladder[rungs[:, None] + RUNGS] / T[:, None]
        around = around * along_values(around, ratios[None])
    around = np.moveaxis(around, 2, -1)
    amplitude, period = wave(around), around[..., CENTRE - 2 : CENTRE + 3]
    slope = (period[..., -1] - period[..., 0]) / math.log(Lambda)
    size = np.abs(period[..., 1:-1]).max(axis=-1) if shape.changes_sign else np.abs(values)
    oscillation = _MEAN_OF_COSINE * np.abs(amplitude) + shape.changes_sign * _UNSEEN * size
    return Curve(oscillation, amplitude, np.abs(slope), size)


def _with_neighbours(values: np.ndarray) -> np.ndarray:
    """The largest of each iteration's value and its two neighbours'."""
    padded = np.concatenate([values[:, :1], values, values[:, -1:]], axis=1)
    return np.maximum(values, np.maximum(padded[:, :-2], padded[:, 2:]))


def curve_of_iterations(
    values: np.ndarray, T: np.ndarray, Lambda: float, shape: ErrorShape
) -> Curve:
    """Iterations are half a period apart. The first and last two borrow from their neighbours."""
    factor = along_values(values, T) if shape.response else 1.0
    scaled, size = np.moveaxis(values * factor, 1, -1), np.abs(values)
    if scaled.shape[-1] < len(FILTER):
        spread = np.ptp(values * factor, axis=1, keepdims=True) / factor + 0 * values
        return Curve(spread / 2, spread / 2, spread, size)
    windows = np.lib.stride_tricks.sliding_window_view(scaled, len(FILTER), axis=-1)
    found = windows @ FILTER, (windows[..., 3] - windows[..., 1]) / math.log(Lambda)
    ends = [(0, 0)] * (scaled.ndim - 1) + [(2, 2)]
    oscillation, slope = (np.moveaxis(np.pad(abs(x), ends, "edge"), -1, 1) / factor for x in found)
    if shape.changes_sign:
        size = _with_neighbours(size)
        oscillation = _with_neighbours(oscillation)
        # The last three share one window, in which the bend may cancel all of the oscillation.
        oscillation[:, -1] = oscillation[:, -3:].max(axis=1)
        oscillation = _MASKED * oscillation + _UNSEEN * size
    return Curve(oscillation, oscillation, slope, size)
