"""The errors of an evolution, from one run.

A Wilson chain has one level for each factor Λ in energy. So what the impurity emits at the energy
E comes back after about 2π/(E ln Λ), and the chain never carries a quench's energy away. The
emission at E shows in an average after about 1/E. Hence the share of the change that took place in
the first t ln Λ/2π is the share that has returned by the time t. Once all has returned, the error
is the distance of the long-time average from equilibrium, plus a ripple that depends on z.

The constants are fitted to free levels; `benchmarks/calibration.py` shows how well they do.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._checks import TruncationWarning
from .._convergence.causes import OF_DERIVATIVE, Errors
from .._observables.probes import WARMER
from .._real_time.evolution import Watch
from .._setup.driven import Driven
from .._types import Arrays
from . import discretization, phonons, truncation

_RETURN = 1 / (2 * math.pi)
_OF_OFFSET, _ONSET = 1.3, 1.4  # the error over that distance, and the power of the returned share
# The ripple, over the whole change times ln Λ/√(number of z). Each further z delays its onset, by
# this power of their number.
_OF_RIPPLE, _RIPPLE_RETURN, _DELAY = 0.4, 0.27, 0.7
_AT_ONCE = 0.02  # the ripple of one z from the start, in the same unit
_OF_CUT, _OF_MESH = 0.1, 0.5  # an average's shares of those relative errors, as in equilibrium
_OF_CHANGE = 2.0  # the share of the cut's error that the change of an average has
_LATE_CUT = 0.6  # what the cut adds once all has returned, over the change and the cut's energy
_SHORT_CHAIN = 0.02  # over the square of the last scale over T
_EARLIEST, _MOST_OCTAVES = 0.03, 40  # of the further times, which all runs of a search share


def earlier_times(t: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """[point, time]: after each start, the further times that show what has returned by `t`."""
    found, ends = [], np.column_stack([starts[:, 1:], np.full(len(starts), np.inf)])
    for start, end in zip(starts.T, ends.T, strict=True):
        elapsed = t - start[:, None]
        if (elapsed > 0).any():
            longest = np.minimum(elapsed.max(axis=1), end - start).max()
            octaves = math.ceil(math.log2(longest / (_EARLIEST * elapsed[elapsed > 0].min())))
            wanted = longest / 2.0 ** np.arange(1, min(octaves, _MOST_OCTAVES) + 1)
            lacking = [x for x in wanted if not (abs(elapsed / x - 1) < 0.3).any(axis=1).all()]
            found.append(start[:, None] + np.array(lacking))
    return np.hstack([starts[:, :0], *found])


def largest_so_far(changes: np.ndarray, t: np.ndarray, axis: int) -> np.ndarray:
    """Two runs differ by a ripple, whose nodes say nothing of their errors."""
    order = np.argsort(t)
    return np.maximum.accumulate(changes.take(order, axis), axis).take(np.argsort(order), axis)


def _worst_step(driven: Driven, values: np.ndarray, worst: np.ufunc) -> np.ndarray:
    """From the rows of all Hamiltonians, those of the grid."""
    each = values.reshape(driven.setup.grid.size, driven.drive.count, -1, *values.shape[1:])
    return worst.reduce(each, axis=1).reshape(-1, *values.shape[1:])


def cuts_of_drive(driven: Driven, cuts: np.ndarray, T: np.ndarray) -> truncation.Cuts:
    """A cut counts as much as any Hamiltonian feels the bath there."""
    by_point = cuts.reshape(driven.setup.grid.size, 1, -1, cuts.shape[1])
    repeated = by_point.repeat(driven.drive.count, axis=1).reshape(-1, cuts.shape[1])
    found = truncation.cuts_at(driven.whole, repeated, T.reshape(1, -1))
    return truncation.Cuts(*(_worst_step(driven, x, np.minimum) for x in vars(found).values()))


def mesh_error(driven: Driven) -> np.ndarray:
    """[point]: the relative error of an energy scale."""
    return _worst_step(driven, discretization.scale_error(driven.whole, True)[:, 0], np.maximum)


def of_threshold(driven: Driven, jets: np.ndarray, cuts: truncation.Cuts) -> Errors:
    """By cause, for jets[point, jet]. Its parts may cancel, so the change of H counts too."""
    sizes = np.abs(jets)
    sizes[:, 0] += _OF_CUT * np.abs(np.diff(driven.drive.local, axis=1)).sum(axis=(1, 2))
    of_cut = driven.setup.mean_over_z(truncation.relative_error(cuts.all.min(axis=1)))
    return {
        "truncation": of_cut[:, None] * sizes,
        "discretization": mesh_error(driven)[:, None] * sizes,
    }


def _between(times: np.ndarray, values: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Linear interpolation along the last axis."""
    place = np.interp(wanted, times, np.arange(len(times)))
    low = place.astype(int)
    share = place - low
    return values[..., low] * (1 - share) + values[..., np.minimum(low + 1, len(times) - 1)] * share


@dataclass
class _Course:
    """One point's `signal[..., time]` at rising `times`, each `under` a Hamiltonian.

    `lasting` and `thermal` are [..., Hamiltonian].
    """

    starts: np.ndarray
    times: np.ndarray
    under: np.ndarray
    signal: np.ndarray
    lasting: np.ndarray
    thermal: np.ndarray

    def _so_far(self, by_hamiltonian: np.ndarray) -> np.ndarray:
        """The largest. A step that has ended counts as far as it got towards its late value."""
        at_starts, sizes = _between(self.times, self.signal, self.starts), np.abs(by_hamiltonian)
        ahead = np.abs(self.lasting[..., 1:-1] - at_starts[..., :-1]) + 1e-300
        ended = np.zeros(sizes.shape)
        ended[..., 2:] = sizes[..., 1:-1] * np.minimum(np.abs(np.diff(at_starts)) / ahead, 1.0)
        return np.maximum(sizes, np.maximum.accumulate(ended, axis=-1))[..., self.under]

    @cached_property
    def change(self) -> np.ndarray:
        """The largest so far, or the one that the present Hamiltonian leads to."""
        initial = self.lasting[..., :1]
        seen = np.maximum.accumulate(np.abs(self.signal - initial), axis=-1)
        return np.maximum(seen, self._so_far(self.lasting - initial))

    def offset(self) -> np.ndarray:
        return self._so_far(self.lasting - self.thermal)

    def returned(self, share: float) -> np.ndarray:
        """That part of the `change` which took place in this share of the time since a start."""
        found = np.zeros(self.signal.shape)
        for start in self.starts:
            later = slice(np.searchsorted(self.times, start), None)
            times, own = self.times[later], self.signal[..., later]
            moved = np.maximum.accumulate(np.abs(own - own[..., :1]), axis=-1)
            early = _between(times, moved, start + share * (times - start))
            found[..., later] = np.maximum(found[..., later], early)
        rounding = 1e-9 * np.abs(self.signal).max(axis=-1, keepdims=True) + 1e-300
        return np.maximum.accumulate(np.minimum(found / (self.change + rounding), 1.0), axis=-1)


class History:
    """`trace[point, z, T, Hamiltonian]` is that of ρ, before it was set to 1."""

    def __init__(
        self, driven: Driven, watch: Watch, cuts: truncation.Cuts, trace: np.ndarray
    ) -> None:
        self.starts, self.watch, setup = driven.drive.starts, watch, driven.setup
        self.band, z = discretization.stands_for_a_band(setup), np.atleast_1d(setup.options.z)
        self.period = math.log(setup.options.Lambda)
        self.shifts = z.size if discretization.left_by_average(z)[0] < 1e-6 else 1
        self.of_cut = setup.mean_over_z(truncation.relative_error(cuts.all))
        self.of_hopping = setup.mean_over_z(truncation.unrelaxed(cuts.all, setup.options.Lambda))
        self.cooled = setup.mean_over_z(cuts.cooling(setup.options.Lambda))
        self.of_late_cut = setup.mean_over_z(_LATE_CUT / np.maximum(cuts.all, 1.0))
        self.lost = np.maximum.accumulate(np.abs(trace - 1).mean(axis=1), axis=-1)
        self.of_mesh, short = mesh_error(driven), self.band or not setup.chains.whole
        self.of_chain = (
            _SHORT_CHAIN * (short * setup.chains.scale[:, -1].mean() / np.array(watch.T)) ** 2
        )

    def _at_point(
        self, p: int, by_z: np.ndarray, lasting: np.ndarray, thermal: np.ndarray, slope: np.ndarray
    ) -> Errors:
        """[jet, T, operator, time], with one more time that is infinite.

        `slope` is that of the initial averages in ln T.
        """
        order = np.lexsort([self.watch.hamiltonians[p], self.watch.times[p]])
        under = np.append(self.watch.hamiltonians[p, order], lasting.shape[-1] - 1)
        times, by_z = self.watch.times[p, order], by_z[..., order]
        signal = np.concatenate([by_z.mean(axis=0), lasting[..., -1:]], axis=-1)
        course = _Course(
            self.starts[p], np.append(times, times[-1]), under, signal, lasting, thermal
        )
        change, size = course.change, np.abs(signal)
        returned = course.returned(_RETURN * self.period)
        ripple = course.returned(_RIPPLE_RETURN * self.period / self.shifts**_DELAY)
        returned[..., -1], ripple[..., -1] = 1.0, 0.0
        shares = self.of_cut[p], self.of_hopping[p], self.of_late_cut[p], self.of_chain
        of_cut, of_hopping, of_late_cut, of_chain = (x[:, None, None] for x in shares)
        found = {
            "truncation": of_cut * (_OF_CUT * size + _OF_CHANGE * change)
            + (of_cut + self.cooled[p][:, None, None]) * slope
            + (of_hopping + of_late_cut * returned**2 + self.lost[p][:, None, under]) * change,
            "discretization": self.of_mesh[p] * (_OF_MESH * size + change + slope),
            "chain": of_chain * (_OF_CUT * size + change),
        }
        for errors in found.values():
            errors[1:] *= OF_DERIVATIVE
        if self.band:
            waves = _OF_RIPPLE * ripple / self.shifts**0.5 + _AT_ONCE / self.shifts**2
            found["discretization"] += self.period * waves * change
            found["reflection"] = _OF_OFFSET * course.offset() * returned**_ONSET
            # A frequency that moves makes the ripple of a derivative grow with the time.
            away = np.abs(signal - lasting[..., under])[1:, ..., :-1]
            noise = np.maximum(away, by_z[:, 1:].std(axis=0) / len(by_z) ** 0.5)
            found["reflection"][1:, ..., :-1] += noise * returned[1:, ..., :-1] ** 2
        return {cause: x[..., np.append(np.argsort(order), -1)] for cause, x in found.items()}

    def errors(self, averages: Arrays) -> Errors:
        """By cause, from the arrays [point, z, jet, T, operator, ...] of `evolution`."""
        lasting, thermal = (averages[name].mean(axis=1) for name in ("lasting", "thermal"))
        slope = np.abs(averages["warmer"].mean(axis=1) - thermal[..., :1]) / math.log(WARMER)
        given = zip(averages["signal"], lasting, thermal, slope, strict=True)
        each = [self._at_point(p, *own) for p, own in enumerate(given)]
        return {cause: np.stack([one[cause] for one in each]) for cause in each[0]}


def of_cutoffs(signal: np.ndarray, top: np.ndarray) -> np.ndarray:
    """For a `signal[point, jet, T, operator, time]`, if a boson's last level has `top[point, T]`.

    Like the other errors it has one more time. What that level holds would have gone on upwards.
    """
    size = np.abs(signal).max(axis=-1, keepdims=True).repeat(signal.shape[-1] + 1, axis=-1)
    return np.minimum(10 * top, 1.0)[:, None, :, None, None] * size


def warnings_of_cutoffs(top: np.ndarray) -> dict[str, Warning]:
    if not (most := np.nanmax(top, initial=0.0)) > 10 * phonons.TOLERATED:
        return {}
    message = (
        f"a boson is driven up to its cutoff, whose level gets the weight {most:.1g}: give it more "
        "levels. For anderson_holstein, leave out phonons and pass accuracy=0.01"
    )
    return {"phonons": TruncationWarning(message)}
