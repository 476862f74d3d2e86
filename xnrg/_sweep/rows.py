"""The results of a sweep, and those that the runs of a search share."""

from dataclasses import replace

import numpy as np

from .._checks import NumericalWarning, warn
from .._setup.setup import Setup
from .._types import Arrays
from .chunk import Outcome


class Rows:
    """Arrays [row, ...] over the grid and z, filled as chunks finish. Failed rows are NaN."""

    def __init__(self, size: int) -> None:
        self.arrays: Arrays = {}
        self.done = np.zeros(size, bool)
        self.failures: dict[int, str] = {}
        self.backends: set[str] = set()

    def add(self, outcome: Outcome) -> None:
        for name, values in outcome.arrays.items():
            if name not in self.arrays:
                blank = np.nan if values.dtype.kind in "fc" else 0
                self.arrays[name] = np.full(
                    (len(self.done), *values.shape[1:]), blank, values.dtype
                )
            self.arrays[name][outcome.rows] = values
        self.done[outcome.rows] = True
        self.failures |= outcome.failures
        self.backends.add(outcome.backend)

    def left(self) -> np.ndarray:
        """The rows that are not done, and have not failed in this call."""
        return np.setdiff1d(np.flatnonzero(~self.done), np.array(list(self.failures), int))

    def report(self) -> None:
        if not self.failures:
            return
        row, reason = min(self.failures.items())
        if not self.done.any():
            raise (MemoryError if "MemoryError" in reason else np.linalg.LinAlgError)(
                f"the run failed: {reason}"
            )
        warn(
            f"{len(self.failures)} of {len(self.done)} points failed; they are NaN, and marked in "
            f"`failed`. The first, number {row}: {reason}",
            NumericalWarning,
        )


def key_of(setup: Setup, z: float) -> str:
    """What tells one run of a search from another."""
    options = setup.options
    settings = options.Lambda, options.interleave, options.precision, options.adaptive
    return repr((z, *settings, setup.cut, setup.compiled.fock.size))


def recall(setup: Setup, rows: Rows) -> None:
    """Fill in the values of z that an earlier run of the search has solved."""
    known, shifts = setup.options.known or {}, np.atleast_1d(setup.options.z).tolist()
    for mesh, z in enumerate(shifts):
        if (outcome := known.get(key_of(setup, z))) is not None:
            rows.add(replace(outcome, rows=outcome.rows * len(shifts) + mesh))


def remember(setup: Setup, rows: Rows) -> None:
    if (known := setup.options.known) is None:
        return
    shifts = np.atleast_1d(setup.options.z).tolist()
    for mesh, z in enumerate(shifts):
        points = np.flatnonzero(rows.done[mesh :: len(shifts)])
        arrays = {name: x[mesh :: len(shifts)][points] for name, x in rows.arrays.items()}
        known[key_of(setup, z)] = Outcome(points, arrays, min(rows.backends))
