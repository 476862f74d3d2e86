"""The search for the coupling that parts two fixed points, at one z and for all points at once."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import xarray as xr

from .._results.flow import Fingerprint, Passage, distance, fingerprint, passage, scale_distance

_SAME = 0.03  # a smaller distance is that of one fixed point
_DECISIVE = 4  # a flow has chosen its side if it ends so many times closer to that
_MAX_RUNS = 50
_FROM_ENDS = 0.2  # of the interval: the first coupling keeps so far from both
# The crossover scale is no guide once more than so many flows have not lowered δ/ν to that share.
_MOST_SETBACKS, _PROGRESS = 2, 0.7
_NEAR = 5e-4  # of the interval: from further away, interpolation does better than Newton's step
_PRECISE = 2e-3  # the relative doubt of δ or of the exponent, below which they are good enough
_NO_FIXED_POINT = 1e-6  # of the interval: a flow that starts so close would have shown one
_ON_IT = 1e-9  # of the interval: a flow from so close stays as long as it can
_ROUNDING = 1e-14  # of the interval

Flows = Callable[[np.ndarray, np.ndarray], list[xr.Dataset]]  # from points and their couplings


class _Tried(NamedTuple):
    """A coupling, and the δ/ν that the crossover scale of its flow gives."""

    x: float
    distance: float


def _tried(x: float, flow: xr.Dataset, side: float) -> list[_Tried]:
    """Nothing, if that scale contradicts the side on which the flow ends."""
    found = scale_distance(flow)
    return [_Tried(x, found)] if found * side > 0 else []


def _zeros_of(tried: list[_Tried]) -> list[float]:
    """Where δ/ν vanishes on the polynomial through these, the nearest to the first one first."""
    if len({one.x for one in tried}) < max(len(tried), 2):
        return []
    x, distances = np.array(tried).T
    unit = x[1] - x[0]
    zeros = np.roots(np.linalg.solve(np.vander((x - x[0]) / unit), distances))
    return [float(x[0] + unit * zero.real) for zero in sorted(zeros, key=abs) if not zero.imag]


@dataclass
class Bracket:
    """One point's search. The critical coupling lies between `low` and `high`, and `x` is next."""

    low: float
    high: float
    ends: list[Fingerprint]
    at_ends: list[_Tried]
    inside: list[_Tried] = field(default_factory=list)
    setbacks: int = 0
    x: float = np.nan
    doubt: float = np.inf  # of `x`
    aimed_at: float = np.nan  # where Newton's step from the last flow leads
    runs: int = 0
    done: bool = False
    seen: Passage | None = None
    flow: xr.Dataset | None = None
    width: float = field(init=False)

    def __post_init__(self) -> None:
        self.width = self.high - self.low

    @classmethod
    def between(cls, low: float, high: float, flows: list[xr.Dataset], guess: float) -> "Bracket":
        """From the `flows` at its two ends, and a `guess` that may be NaN."""
        at_ends = _tried(low, flows[0], -1) + _tried(high, flows[1], 1)
        found = cls(low, high, [fingerprint(flow) for flow in flows], at_ends)
        margin = _FROM_ENDS * found.width
        found.x = found._first_of(guess, *np.clip(_zeros_of(at_ends), low + margin, high - margin))
        found.done = not distance(*found.ends) > _SAME
        return found

    def _first_of(self, *couplings: float) -> float:
        """That lies within the bracket, or else its middle."""
        return next((x for x in couplings if self.low < x < self.high), (self.low + self.high) / 2)

    def _side(self, flow: xr.Dataset, seen: Passage | None) -> float:
        """Its sign is that of δ. It is 0 if neither the end of the flow nor its levels tell."""
        below, above = (distance(fingerprint(flow), end) for end in self.ends)
        if seen is None or max(below, above) > _DECISIVE * min(below, above):
            return below - above
        return seen.beyond if abs(seen.beyond) > 3 * seen.beyond_doubt else 0.0

    def _interpolated(self, flow: xr.Dataset, side: float) -> list[float]:
        """The best first. δ/ν bends far from its zero, so the nearest flows serve."""
        new, earlier = _tried(self.x, flow, side), self.inside
        self.setbacks += any(
            abs(a.distance) > _PROGRESS * abs(b.distance) for a in new for b in earlier
        )
        self.inside = earlier + new
        if not new or self.setbacks > _MOST_SETBACKS:
            return []
        if not earlier:
            own_side_first = sorted(self.at_ends, key=lambda end: -end.distance * side)
            return [x for end in own_side_first for x in _zeros_of([*new, end])]
        nearest = sorted(self.inside + self.at_ends, key=lambda one: abs(one.x - self.x))
        return _zeros_of(nearest[:3]) + _zeros_of(nearest[:2])

    def _may_step(self, seen: Passage, tolerance: float) -> bool:
        """A flow that only brushes a fixed point can give any δ, but with a large doubt."""
        slack = tolerance * self.width
        sure = seen.beyond_doubt < max(abs(seen.beyond), slack)
        return sure and self.low - slack <= self.x - seen.beyond <= self.high + slack

    def _step(self, seen: Passage, tolerance: float) -> None:
        """Newton's, which alone can end the search with a result."""
        before, self.seen = self.seen, seen
        self.x = float(np.clip(self.x - seen.beyond, self.low, self.high))
        # The levels are not linear in the coupling, but a shorter step errs by a smaller share.
        share = 1.0
        if before is not None and abs(seen.beyond) < abs(before.beyond):
            share = min(abs((self.x - self.aimed_at) / before.beyond), 1.0)
        self.doubt, self.aimed_at = seen.beyond_doubt + share * abs(seen.beyond), self.x
        settled = seen.exponent_doubt < _PRECISE * seen.exponent
        settled |= abs(seen.beyond) < _ON_IT * self.width
        self.done = settled and self.doubt < tolerance * self.width
        self.done |= self.high - self.low < _ROUNDING * self.width

    def take(self, flow: xr.Dataset, tolerance: float) -> None:
        """Newton's step close to the fixed point, interpolation far from it, and else bisection."""
        seen, self.runs, self.flow = passage(flow), self.runs + 1, flow
        side = self._side(flow, seen)
        self.low = self.x if side < 0 else self.low
        self.high = self.x if side > 0 else self.high
        interpolated = [x for x in self._interpolated(flow, side) if self.low < x < self.high]
        if seen is None or not self._may_step(seen, tolerance):
            self.seen, self.x = None, self._first_of(*interpolated)
            self.done = self.high - self.low < min(tolerance, _NO_FIXED_POINT) * self.width
        else:
            self._step(seen, tolerance)
            precise = seen.beyond_doubt / _PRECISE < abs(seen.beyond) < _NEAR * self.width
            if interpolated and not (precise or self.done):
                self.x = interpolated[0]
        if self.runs >= _MAX_RUNS and not self.done:
            self.done, self.seen = True, None


def separate(flows: Flows, brackets: list[Bracket], tolerance: float) -> None:
    """Each round is one batch, of the points that are not done."""
    while points := [i for i, bracket in enumerate(brackets) if not bracket.done]:
        couplings = np.array([brackets[i].x for i in points])
        for i, flow in zip(points, flows(np.array(points), couplings), strict=True):
            if flow.get("failed", False):
                brackets[i].done, brackets[i].seen = True, None
            else:
                brackets[i].take(flow, tolerance)
