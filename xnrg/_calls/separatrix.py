"""The search for the coupling that parts two fixed points, at one z and for all points at once."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import xarray as xr

from .._results.flow import Fingerprint, Passage, distance, fingerprint, passage

SAME = 0.03  # a smaller distance is that of one fixed point
_DECISIVE = 4  # a flow has chosen its side if it ends so many times closer to that
_MAX_RUNS = 50
_LONG_ENOUGH = 2e-3  # the relative doubt of the exponent, below which no further run is made for it
_NO_FIXED_POINT = 1e-6  # of the interval: a flow that starts so close would have shown one
_ON_IT = 1e-9  # of the interval: a flow from so close stays as long as it can
_ROUNDING = 1e-14  # of the interval

Flows = Callable[[np.ndarray, np.ndarray], list[xr.Dataset]]  # from points and their couplings


@dataclass
class Bracket:
    """One point's search. The critical coupling lies between `low` and `high`, and `x` is next."""

    low: float
    high: float
    ends: list[Fingerprint]
    x: float
    doubt: float = np.inf  # of `x`
    runs: int = 0
    done: bool = False
    seen: Passage | None = None
    flow: xr.Dataset | None = None
    width: float = field(init=False)

    def __post_init__(self) -> None:
        self.width = self.high - self.low

    def _side(self, flow: xr.Dataset, seen: Passage | None) -> float:
        """Its sign is that of δ. It is 0 if neither the end of the flow nor its levels tell."""
        below, above = (distance(fingerprint(flow), end) for end in self.ends)
        if seen is None or max(below, above) > _DECISIVE * min(below, above):
            return below - above
        return seen.beyond if abs(seen.beyond) > 3 * seen.beyond_doubt else 0.0

    def _may_step(self, seen: Passage, tolerance: float) -> bool:
        """A flow that only brushes a fixed point can give any δ, but with a large doubt."""
        slack = tolerance * self.width
        sure = seen.beyond_doubt < max(abs(seen.beyond), slack)
        return sure and self.low - slack <= self.x - seen.beyond <= self.high + slack

    def take(self, flow: xr.Dataset, tolerance: float) -> None:
        """Newton's step, if it stays within the bracket; and else bisection."""
        before, seen = self.seen, passage(flow)
        side = self._side(flow, seen)
        self.low, self.high = (
            (self.x if side < 0 else self.low),
            (self.x if side > 0 else self.high),
        )
        self.runs, self.seen, self.flow = self.runs + 1, seen, flow
        if seen is None or not self._may_step(seen, tolerance):
            self.seen, self.x = None, (self.low + self.high) / 2
            self.done = self.high - self.low < min(tolerance, _NO_FIXED_POINT) * self.width
        else:
            self.x = float(np.clip(self.x - seen.beyond, self.low, self.high))
            settled = seen.exponent_doubt < _LONG_ENOUGH * seen.exponent or (
                abs(seen.beyond) < _ON_IT * self.width
            )
            # The levels are not linear in the coupling, but each step gains more than the last.
            gain = abs(seen.beyond / before.beyond) if before and before.beyond else 1.0
            self.doubt = seen.beyond_doubt + min(gain, 1.0) * abs(seen.beyond)
            self.done = settled and self.doubt < tolerance * self.width
            self.done |= self.high - self.low < _ROUNDING * self.width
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
