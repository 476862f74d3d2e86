"""Which states to keep."""

import threading
from dataclasses import dataclass

import numpy as np

BEYOND = 0.1  # of ω_N: far more than the width of any level that counts as degenerate


@dataclass(frozen=True)
class Cut:
    """`keep[N]` states, none above `energy`, cut where there is a `gap`; both in units of ω_N.

    `energy` never lowers the cut below `least` states. No cut passes between levels that are closer
    than `split`.
    """

    keep: tuple[int, ...]
    energy: float | None
    gap: float
    least: int | None = None
    split: float = 0.0

    def most(self, N: int) -> int:
        """The states beyond which it goes only to end a degenerate level."""
        return 2 * self.keep[N] + 64

    def multiplets(
        self, N: int, levels: np.ndarray, dims: np.ndarray, unit: np.ndarray
    ) -> np.ndarray:
        """How many of the sorted `levels` (infinite for padding) each point keeps.

        `unit` is that of `energy` at each point: 1, or a superconducting gap if that is larger.
        """
        real = np.isfinite(levels)
        gaps = np.where(real, np.inf, 0.0)
        np.subtract(levels[:, 1:], levels[:, :-1], out=gaps[:, :-1], where=real[:, :-1])
        states = np.cumsum(dims * real, axis=1)
        enough = states >= np.minimum(self.keep[N], states[:, -1:])
        wide = gaps >= max(self.gap, self.split)
        last = np.argmax(enough & wide, axis=1)
        # A dense spectrum may have no such gap for a long way, and the next shell would be a
        # multiple of this one. Then the widest gap within reach serves.
        limit = self.most(N)
        if (far := states[np.arange(len(last)), last] > limit).any():
            near = np.where(enough & (states <= limit), gaps, 0.0)
            first = np.argmax(enough & (gaps >= self.split), axis=1)
            last = np.where(
                far, np.where(near.max(axis=1) >= self.split, near.argmax(axis=1), first), last
            )
        if self.energy is not None:
            allowed = levels <= self.energy * unit[:, None]
            index = np.arange(levels.shape[1])
            highest = np.where(allowed & wide, index, -1).max(axis=1)
            lowest = np.argmax(gaps >= self.split, axis=1)
            beyond = ~allowed[np.arange(len(last)), last]
            if self.least is not None:
                suffices = states >= np.minimum(self.least, states[:, -1:])
                lowest = np.minimum(np.argmax(suffices & wide, axis=1), last)
            last = np.where(beyond, np.maximum(highest, lowest), last)
        return last + 1


class Ceiling:
    """For one point, a level above which nothing is kept. It falls as blocks are diagonalized."""

    def __init__(self, cut: Cut, N: int, dims: np.ndarray) -> None:
        self.most, self.dims, self.lock = cut.most(N), dims, threading.Lock()
        self.lowest = np.empty(0)  # one for each state

    def __call__(self, sector: int, levels: np.ndarray) -> int:
        """How many of a further block's `levels` lie below it."""
        with self.lock:
            lowest, dim = self.lowest, self.dims[sector]
            own = levels[0, : -(-self.most // dim)]
            if len(lowest) < self.most or own[0] < lowest[-1]:
                states = np.append(lowest, np.repeat(own, min(dim, self.most)))
                self.lowest = lowest = np.sort(states, kind="stable")[: self.most]
        top = lowest[-1] + BEYOND if len(lowest) == self.most else np.inf
        return int(np.searchsorted(levels[0], top))


def picked(values: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """values[point, columns[point]]. It takes a third of the time of `take_along_axis`."""
    return values.take(columns + np.arange(0, values.size, values.shape[1])[:, None])


def merge_close(levels: np.ndarray, tolerance: np.ndarray | float) -> tuple[np.ndarray, np.ndarray]:
    """Give each run of close sorted levels its first value; also return where each run starts."""
    starts = np.zeros(levels.shape, int)
    with np.errstate(invalid="ignore"):
        joined = levels[:, 1:] - levels[:, :-1] <= tolerance
    np.maximum.accumulate(~joined * np.arange(1, levels.shape[1]), axis=1, out=starts[:, 1:])
    return picked(levels, starts), starts
