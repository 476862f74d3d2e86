"""The error of the truncation, from the energy of the cut.

The lowest discarded energy over the scale of the next hopping predicts that error for any number
of channels and any Λ, which the number of states kept does not.
"""

import math
from dataclasses import dataclass

import numpy as np

from .._checks import TruncationWarning
from .._engine.shell import NO_CUT
from .._setup.setup import Setup
from .discretization import feels_the_bath

LOW = 3.0  # below this cut, errors pass 4% and are no longer predictable
TRUSTED = 2.5  # the lowest cut at which two runs still differ by as much as they err
_MANY_SHIFTS = 8  # values of z, which then include small ones
RATE, _LATE_RATE = 1.5, 0.9  # errors fall like exp(-rate · cut), and more slowly once small
LATE, _GOOD = 4.8, 5.0  # the cut from which they fall more slowly, and one to recommend
_AT_LATE = 0.003  # the relative error at that cut
_LEAST_WEIGHT = 0.03  # of a cut at a scale where the impurity hardly feels the bath
_UNRELAXED = 0.75  # times (t/E)², from the exact sums of free chains
_OVERSHOOT = 1.5  # the first hoppings of any chain are up to so many times too large, without harm
_COOLING = 2.5  # the share by which T is lowered, over `unrelaxed` at ln Λ = 1
# A cut through the chain's first excitations cools by up to this share. That holds up to this cut,
# and falls off at this rate above it.
_UNEVEN, _UNEVEN_CUT, _UNEVEN_RATE = 0.25, 1.2, 4
_ABOVE_T, _BELOW_T = 8, 3  # the shells that carry weight lie within these factors of T
_GROWTH = 0.45  # the logarithm of the number of states grows like this power of the cut
_AFFORDABLE = 20_000  # states, beyond which a larger Λ is the better advice


def relative_error(cut: np.ndarray | float) -> np.ndarray:
    """That of a quantity of order one, such as Z or the conductance."""
    above = np.maximum(cut, 1.0) - LATE
    return _AT_LATE * np.exp(-np.where(above < 0, RATE, _LATE_RATE) * above)


def error_of_scales(setup: Setup, cut: np.ndarray) -> np.ndarray:
    """`relative_error` for the cuts [row, ...] of all iterations down to T.

    At a small z the band's edge enters the chain late, and lowers one of the first cuts. That harms
    far less than its energy says, and a search measures the harm. So there the lowest quarter of
    the cuts count as the next one does, and more values of z do not raise the error.
    """
    count = setup.options.z.size
    if setup.options.accuracy is None or count < _MANY_SHIFTS:
        return relative_error(cut)
    by_z = cut.reshape(setup.grid.size, count, *cut.shape[1:])
    usual = np.sort(by_z, axis=1)[:, [count // 4 - 1]]
    lifted = np.where(by_z >= TRUSTED, np.fmax(by_z, usual), by_z)
    return relative_error(lifted.reshape(cut.shape))


def unrelaxed(cut: np.ndarray, Lambda: float) -> np.ndarray:
    """Discarded states never feel the next hopping t, so thermal sums also err like (t/E)²."""
    return _UNRELAXED * ((1 - 1 / Lambda) / math.log(Lambda) / np.maximum(cut, 1.0)) ** 2 / Lambda


def effective_cuts(setup: Setup, cuts: np.ndarray) -> np.ndarray:
    """[row, N]: the cut just before iteration N, over the scale of the hoppings that follow it.

    `cuts` holds each iteration's own, over ω_N.
    """
    chains, Lambda = setup.chains, setup.options.Lambda
    coming = np.maximum.accumulate(chains.sizes[:, ::-1], axis=1)[:, ::-1]
    ratio = coming / ((1 - 1 / Lambda) / math.log(Lambda) * chains.scale[:, 1:])
    ratio = np.tile(np.clip(1.0, ratio / _OVERSHOOT, ratio), (setup.grid.size, 1))
    with np.errstate(divide="ignore"):
        effective = np.where(cuts >= NO_CUT, np.inf, cuts)[:, :-1] / ratio
    return np.pad(effective, ((0, 0), (1, 0)), constant_values=np.inf)


@dataclass
class Cuts:
    """Arrays [row, temperature].

    The cuts `near` T spoil its thermal sums. Those of `all` iterations down to T shift the low
    energy scales, though less where the impurity hardly feels the bath. The `lowest` makes no
    such allowance.
    """

    near: np.ndarray
    all: np.ndarray
    lowest: np.ndarray

    def cooling(self, Lambda: float) -> np.ndarray:
        """The share by which the impurity's averages are those of a lower T.

        One part is `unrelaxed`. The other comes from a cut through the chain's first excitations,
        as an impurity with many states has it far above T: the hopping then lowers only those
        states of the impurity whose partners were kept.
        """
        uneven = _UNEVEN * np.exp(-_UNEVEN_RATE * np.maximum(self.lowest - _UNEVEN_CUT, 0.0))
        return _COOLING * unrelaxed(self.near, Lambda) / math.log(Lambda) ** 1.5 + uneven


def cuts_at(setup: Setup, cuts: np.ndarray, T: np.ndarray) -> Cuts:
    """For T[z or 1, temperature]. Shells far below T have no weight."""
    points, effective = setup.grid.size, effective_cuts(setup, cuts)
    before = setup.chains.scale * math.sqrt(setup.options.Lambda)  # the scale of each cut
    weight = np.maximum(feels_the_bath(setup, np.tile(before, (points, 1))), _LEAST_WEIGHT)

    def last_above(limit: np.ndarray) -> np.ndarray:
        count = np.count_nonzero(before[:, None, :] > limit[:, :, None], axis=-1)
        return np.tile(np.maximum(count - 1, 0), (points, 1))

    first, last = last_above(_ABOVE_T * T), last_above(T / _BELOW_T)
    near = np.take_along_axis(effective, last, axis=1)
    for back in range(1, int((last - first).max()) + 1):
        near = np.minimum(
            near, np.take_along_axis(effective, np.maximum(last - back, first), axis=1)
        )

    def down_to_T(values: np.ndarray) -> np.ndarray:
        return np.take_along_axis(np.minimum.accumulate(values, axis=1), last, axis=1)

    return Cuts(near, down_to_T(effective - np.log(weight) / RATE), down_to_T(effective))


def worst(cut: np.ndarray, shifts: int = 1) -> float:
    """The lowest of all. So many values of z are averaged over, and so are their errors."""
    with np.errstate(divide="ignore"):
        cut = -np.log(np.exp(-RATE * cut).reshape(-1, shifts, cut.shape[1]).mean(axis=1)) / RATE
    return float(np.min(cut, where=~np.isnan(cut), initial=np.inf))


def _to_one_digit(count: float) -> int:
    return int(float(f"{count:.1g}"))


def keep_for(keep: int, cut: float, wanted: float) -> int:
    """Roughly the states that raise the cut to `wanted`."""
    growth = math.log(max(keep, 20)) * ((wanted / max(cut, 0.5)) ** _GROWTH - 1)
    return _to_one_digit(keep * math.exp(min(growth, 7)))


def warnings_of(setup: Setup, cut: float) -> dict[str, Warning]:
    if cut >= LOW:
        return {}
    options, keep, gain = setup.options, max(setup.cut.keep), setup.gain_of_group
    if options.keep_energy is not None and options.keep_energy < _GOOD:
        remedy = "keep_energy=5"
    elif (enough := keep_for(keep, cut, _GOOD)) <= _AFFORDABLE * max(1, gain):
        remedy = f"keep={enough} or more"
    else:
        more = max(4 * keep, _to_one_digit(gain * _AFFORDABLE / 2))
        remedy = f"a larger Lambda and keep, such as Lambda={2 * options.Lambda:g}, keep={more}"
    beyond = ", even many times over and beyond their errors" if cut < TRUSTED else ""
    message = (
        f"the cut lies at only {cut:.1f} ω_N, so results may be off by "
        f"{min(float(relative_error(cut)), 1):.0%} or more{beyond}. Pass {remedy}, or accuracy=0.01"
    )
    return {"truncation": TruncationWarning(message)}
