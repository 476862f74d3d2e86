"""What the flow of the levels says of the fixed point that it passes, and of the one it ends in.

Near an unstable fixed point the levels are E* + c δ g^(N/2), where δ is the coupling's distance
from its critical value. Their slopes are c g^(N/2). So the slopes of two iterations give the
relevant eigenvalue g, and the change of the levels over that of their slopes is δ.

A flow that starts far from the fixed point shows neither. But its last levels depend on the
coupling only through the crossover scale T* ∝ |δ|^ν, and so they still give δ/ν.
"""

import math
from collections import defaultdict
from typing import NamedTuple

import numpy as np
import xarray as xr

_GROWS = 0.03  # the least exponent 1/ν that can be told from a marginal one
_STILL = 0.15  # of ω_N: levels that move more in two iterations are at no fixed point
_LEAVING = 10  # levels that move so many times less have not begun to leave
_AT_REST = 1e-5  # of ω_N: in levels that move less, the truncation's scatter shows
_STEADY = 0.05  # the most that δ/ν may change in two iterations
_OF_STEP_BEFORE = 0.5  # the share of an exponent's last change but one that stays in its doubt
_FEWEST = 5  # iterations of one parity, which give two of Aitken's limits to compare

Fingerprint = defaultdict[tuple[float, ...], float]


def fingerprint(run: xr.Dataset) -> Fingerprint:
    """For one point: the Boltzmann weight of each set of quantum numbers, at the last iteration."""
    last = run.isel(N=-1)
    levels, found = last.levels.values, Fingerprint(float)
    labels = [x.values for name, x in last.data_vars.items() if str(name).startswith("level_")]
    top = np.nanmax(levels)  # the list may end within a degenerate group
    for level, *numbers in zip(levels, *labels, strict=True):
        if level < top or not top:
            found[tuple(numbers)] += math.exp(-2 * level) - math.exp(-2 * top) * bool(top)
    return found


def distance(a: Fingerprint, b: Fingerprint) -> float:
    """From 0 for one fixed point, to 1 for two that share no low state."""
    apart = sum(abs(a[key] - b[key]) for key in a.keys() | b.keys())
    return apart / (sum(a.values()) + sum(b.values()))


class Passage(NamedTuple):
    """The last unstable fixed point that a flow passes, as seen from its best iterations.

    `beyond` is δ, and `exponent` is 1/ν. `shifts[wrt]` says how each further source moves the
    critical coupling. Each has its `_doubt`. The flow is closest to the fixed point at `N`.
    """

    beyond: float
    beyond_doubt: float
    exponent: float
    exponent_doubt: float
    shifts: np.ndarray
    shifts_doubt: np.ndarray
    N: int


def _doubts(values: np.ndarray) -> np.ndarray:
    """The change from the place before, on the first axis. It is infinite where that is unknown."""
    found = np.abs(np.diff(values, axis=0, prepend=np.nan))
    return np.nan_to_num(found, nan=np.inf, posinf=np.inf)


def _limit(values: np.ndarray) -> np.ndarray:
    """Aitken's limit of the last three values, where they converge geometrically.

    That removes the leading irrelevant operator.
    """
    found, steps = values.copy(), np.diff(values)
    ratio = steps[1:] / steps[:-1]
    found[2:] += np.where((ratio > 0) & (ratio < 0.9), steps[1:] * ratio / (1 - ratio), 0.0)
    return found


class _Steps:
    """Those from each iteration of the last one's parity to the next, in one point of `solve`."""

    def __init__(self, run: xr.Dataset) -> None:
        own = run.isel(N=slice((run.sizes["N"] - 1) % 2, None, 2))
        levels, self.slopes = own.levels.values, np.nan_to_num(own.d_levels.values)
        self.weights = np.nan_to_num(1 / (1 + levels[1:] + levels[:-1]) ** 4)
        self.moved, self.N = np.nan_to_num(np.diff(levels, axis=0)), own.N.values

    def overlap(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        """A sum over the levels of each step, in which the lowest count the most."""
        return np.einsum("nl,nl,nl...->n...", self.weights, a, b)


def scale_distance(run: xr.Dataset) -> float:
    """The change of the first source over that of ln T*, which is δ/ν. NaN if there is no T*.

    Two more iterations move the levels as a rise of T* by the factor Λ does.
    """
    steps = _Steps(run)
    before, after = steps.slopes[:-1, :, 0], steps.slopes[1:, :, 0]
    with np.errstate(all="ignore"):
        # The slopes change exponentially within a step, so their mean is below that of its ends.
        half = np.log(steps.overlap(after, after) / steps.overlap(before, before)) / 4
        mean = (before + after) / 2 * np.nan_to_num(np.tanh(half) / half, nan=1.0)[:, None]
        found = steps.overlap(steps.moved, mean) / steps.overlap(mean, mean)
        moving = steps.overlap(steps.moved, steps.moved) > _AT_REST**2 * steps.weights.sum(axis=1)
        steady = found[moving & (_doubts(found) < _STEADY * np.abs(found))]
    return float(steady[-1]) / math.log(run.attrs["Lambda"]) if steady.size else math.nan


def passage(run: xr.Dataset) -> Passage | None:
    """For one point of `solve`, whose first source is the coupling. None if it passes none."""
    steps = _Steps(run)
    if len(steps.N) < _FEWEST:
        return None
    slopes, weights, moved, overlap = steps.slopes, steps.weights, steps.moved, steps.overlap
    grown = np.diff(slopes, axis=0)
    with np.errstate(all="ignore"):
        relevant = grown[..., 0]
        size = overlap(relevant, relevant)
        beyond, shifts = overlap(relevant, moved) / size, -overlap(relevant, grown[..., 1:])
        shifts /= size[:, None]
        growth = overlap(slopes[1:, :, 0], slopes[1:, :, 0]) / overlap(
            slopes[:-1, :, 0], slopes[:-1, :, 0]
        )
        exponent = np.log(growth) / 2 / math.log(run.attrs["Lambda"])
        motion = np.abs(beyond) * np.sqrt(size / weights.sum(axis=1))
        steepness = np.sqrt(overlap(slopes[1:, :, 0], slopes[1:, :, 0]) / weights.sum(axis=1))
        change = overlap(moved, moved) / weights.sum(axis=1)
        near = (exponent > _GROWS) & (motion < _STILL)
        beyond, exponent = _limit(beyond), _limit(exponent)
        doubt, of_exponent = _doubts(beyond), _doubts(exponent)
    # On its way to the fixed point the exponent may pass a maximum, where two steps agree.
    of_exponent[1:] = np.maximum(of_exponent[1:], _OF_STEP_BEFORE * of_exponent[:-1])
    near[1:] &= near[:-1]
    if not (places := np.flatnonzero(near & np.isfinite(doubt + of_exponent))).size:
        return None
    places = np.split(places, np.flatnonzero(np.diff(places) > 1) + 1)[-1]
    best, steadiest = (places[x[places].argmin()] for x in (doubt, of_exponent))
    # Slopes that stop growing before they have moved the levels belong to a crossover.
    reach = (abs(beyond[best]) + doubt[best]) * steepness[best:].max()
    if exponent[steadiest] <= _GROWS or not (near[-1] or reach > _STILL / _LEAVING):
        return None
    return Passage(
        float(beyond[best]),
        float(doubt[best]),
        float(exponent[steadiest]),
        float(of_exponent[steadiest]),
        shifts[steadiest],
        _doubts(shifts)[steadiest],
        int(steps.N[1 + places[change[places].argmin()]]),
    )
