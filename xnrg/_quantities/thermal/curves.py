"""What a variable's dependence on T says of its errors. Arrays are [row, temperature, ...]."""

import math
from dataclasses import dataclass

import numpy as np

from ..._errors.oscillation import FILTER, RUNGS, wave
from .base import along_values


@dataclass
class Curve:
    """What the dependence on T tells: the part that oscillates, its amplitude, and T ∂/∂T.

    For a response they are taken of T times the variable, and then divided by T.
    """

    oscillation: np.ndarray
    amplitude: np.ndarray  # complex, with the phase, if it comes from a ladder
    slope: np.ndarray


def nearby_temperatures(T: np.ndarray, Lambda: float) -> tuple[np.ndarray, np.ndarray]:
    """A ladder a quarter of a period apart, and for each T the index of its rung."""
    step = math.log(Lambda) / 4
    rungs = np.rint(np.log(T / T.min()) / step).astype(int)
    used = np.unique(rungs[:, None] + RUNGS)
    return T.min() * np.exp(step * used), np.searchsorted(used, rungs)


def curve_on_ladder(values: np.ndarray, T: np.ndarray, Lambda: float, response: bool) -> Curve:
    """From `values` at the `nearby_temperatures`."""
    ladder, rungs = nearby_temperatures(T, Lambda)
    around = values[:, rungs[:, None] + RUNGS]
    if response:
        ratios = ladder[rungs[:, None] + RUNGS] / T[:, None]
        around = around * along_values(around, ratios[None])
    around = np.moveaxis(around, 2, -1)
    amplitude = wave(around)
    # T itself lies between rungs, so its phase is not known.
    slope = (around[..., 6] - around[..., 2]) / math.log(Lambda)
    return Curve(0.7 * np.abs(amplitude), amplitude, np.abs(slope))


def curve_of_iterations(values: np.ndarray, T: np.ndarray, Lambda: float, response: bool) -> Curve:
    """Iterations are half a period apart. The first and last two borrow from their neighbours."""
    factor = along_values(values, T) if response else 1.0
    scaled = np.moveaxis(values * factor, 1, -1)
    if scaled.shape[-1] < 5:
        spread = np.ptp(values * factor, axis=1, keepdims=True) / factor + 0 * values
        return Curve(spread / 2, spread / 2, spread)
    windows = np.lib.stride_tricks.sliding_window_view(scaled, 5, axis=-1)
    found = windows @ FILTER, (windows[..., 3] - windows[..., 1]) / math.log(Lambda)
    ends = [(0, 0)] * (scaled.ndim - 1) + [(2, 2)]
    oscillation, slope = (np.moveaxis(np.pad(abs(x), ends, "edge"), -1, 1) / factor for x in found)
    return Curve(oscillation, oscillation, slope)
