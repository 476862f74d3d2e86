"""What follows from the precision: margins, units, and how far rounding has grown."""

import math
from typing import NamedTuple

import numpy as np

from .._arrays import Array, Backend
from .._symmetry.matrix import BlockMatrix
from .lifted import older, sandwich
from .shell import RawShell


class Margins(NamedTuple):
    """Distances between levels, in units of ω_N.

    `rounding`: they differ by rounding and are made equal. Left alone, such a splitting acts as a
    field and grows like Λ^(N/2) until it quenches a free moment.
    `split`: no cut passes between them.
    `degenerate`: their derivatives are those of one degenerate level.
    `near`: a divided difference between them is taken as the mean of the two derivatives. That errs
    by near²/12, and the quotient at the border by rounding/near.
    """

    rounding: float
    split: float
    degenerate: float
    near: float


MARGINS = {"double": Margins(1e-13, 1e-10, 1e-8, 1e-5), "single": Margins(1e-5, 1e-4, 1e-4, 1e-2)}

_RESOLVED = 30  # single precision waits until ω_N is at most so many times the smallest coupling
_LOWEST_SCALE, _FIRST_SCALES = 1e-30, (1e-6, 1e6)  # beyond these, operators leave its range
_EPSILON = 1e-7


def first_in_single(scale: np.ndarray, smallest: np.ndarray) -> int:
    """The first iteration that single precision can serve, or the number of all iterations."""
    low, high = _FIRST_SCALES
    if scale.min() < _LOWEST_SCALE or not low < scale.max() < high:
        return scale.shape[1]
    return max(1, int(np.count_nonzero((scale > _RESOLVED * smallest[:, None]).any(axis=0))))


def units(scale: np.ndarray) -> list[float]:
    """For each iteration, a power of two near ω_N that seldom changes."""
    return [2.0 ** (10 * round(math.log2(x) / 10)) for x in scale[0].tolist()]


class Drift:
    """How far the rounding of earlier steps has moved the low levels, over ω_N.

    Each step in single precision adds random shifts of the size of its rounding to a perturbation,
    which is carried along as ∂NRG carries a derivative. It stays small at a stable fixed point, and
    grows where a relevant perturbation is allowed by the symmetry. Two samples are taken.
    """

    def __init__(self) -> None:
        self.shifts: BlockMatrix | None = None  # in units of the rounding of ω_N
        self.scale = np.zeros(0)
        self.largest: Array = None
        self.random = np.random.default_rng(0)

    def follow(self, shell: RawShell) -> None:
        backend, xp = shell.backend, shell.backend.xp
        if backend.precision == "double":
            return
        levels = shell.finite(shell.energy) / shell.scale[:, None]
        noise = self.random.normal(size=(2, 1, levels.shape[1])) * levels.max(axis=1)[:, None] / 2
        if self.shifts is None:
            scalar, front = shell.kept.sectors.scalar, (2, len(levels))
            shifts = BlockMatrix.zeros(backend, scalar, shell.kept, shell.kept, *front)
        else:
            growth = float(self.scale[0] / shell.scale[0])
            shifts = sandwich(older(shell.product, self.shifts, factor=growth), shell.kept_basis)
        self.shifts = shell.centre(shifts.plus_diagonal(shell.diagonal(noise)))[0]
        self.scale, weights = shell.scale, shell.diagonal(np.exp(-np.minimum(levels, 50)))
        size = xp.max(xp.abs(self.shifts.diagonal().data) * weights.data, axis=(0, 2))
        self.largest = size if self.largest is None else xp.maximum(self.largest, size)

    def result(self, backend: Backend, points: int) -> np.ndarray:
        """The largest so far, for each point, and 1 if it is more than that."""
        if self.largest is None:
            return np.zeros(points)
        return np.fmin(_EPSILON * backend.fetch(self.largest), 1.0)
