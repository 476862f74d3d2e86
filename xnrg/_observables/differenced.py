"""The results of `solve` and `thermal`, with derivatives by finite differences."""

from collections.abc import Callable

import numpy as np

from .._derivatives.finite import Stencil
from .._engine.step import Batch
from .._types import Arrays
from .ensemble import SUMS
from .iterations import iterations
from .level_derivatives import degenerate_groups, resolve
from .levels import Levels
from .readings import Differentiation

_PREFIX = {1: "d_", 2: "d2_"}
_ROUNDING = 1e-14  # of an energy, relative to the total
_ROUNDING_RESCALED = 1e-13  # of a number of order one that a whole run has led to


def _spread(
    batch: Batch, differentiation: Differentiation, stencil: Stencil
) -> tuple[Batch, Differentiation]:
    wide, observed = stencil.spread(batch, differentiation.sources)
    rows = np.repeat(np.arange(len(batch)), stencil.size)
    return wide, Differentiation(
        observed, differentiation.uniform and differentiation.uniform.pick(rows, rows)
    )


def _centre_and_thermal(
    stencil: Stencil, wide: dict[str, np.ndarray], names: list[str]
) -> tuple[dict[str, np.ndarray], np.ndarray]:
    results = {name: values[:: stencil.size] for name, values in wide.items()}
    rounding = _ROUNDING * np.abs(results["free_energy"]).max(axis=1)
    for name in [name for name in names if name in wide]:
        energy = name == "free_energy"
        for order in range(1, stencil.order + 1 if energy else 2):
            size = np.abs(results[name]).max(axis=1) if name == "chi" else np.ones(len(rounding))
            noise = rounding if energy else _ROUNDING_RESCALED * size
            results |= stencil.choose(
                _PREFIX[order] + name, stencil.quotients(wide[name], order), order, noise
            )
    return results, rounding


def differenced_thermal(
    measure: Callable[..., dict[str, np.ndarray]],
    batch: Batch,
    differentiation: Differentiation,
    stencil: Stencil,
) -> Arrays:
    found = measure(*_spread(batch, differentiation, stencil))
    return _centre_and_thermal(stencil, found, [*SUMS, "expectation"])[0]


class _Tracker:
    """Follows each level of the centre through its stencil, by sector and place in the sector."""

    def __init__(self, stencil: Stencil) -> None:
        self.stencil = stencil
        self.rows: list[tuple[list[np.ndarray], np.ndarray, np.ndarray]] = []

    def __call__(self, levels: Levels) -> None:
        stencil, shell = self.stencil, levels.shell
        centres = slice(None, None, stencil.size)
        columns = np.repeat(levels.multiplet[centres], stencil.size, axis=0)
        real = np.repeat(levels.real[centres], stencil.size, axis=0)
        energy = np.where(real, np.take_along_axis(shell.energy, columns, axis=1), 0.0)
        starts, steps = levels.starts[centres], stencil.steps.shape[1]
        groups = list(degenerate_groups(np.repeat(starts, steps, axis=0)))
        found = [self._slopes(energy, groups)]
        if stencil.order == 2:
            sectors = np.repeat(levels.sector[centres], steps, axis=0)
            found.append(
                self._curvatures(
                    energy, np.repeat(columns[centres], steps, axis=0), sectors, groups
                )
            )
        self.rows.append((found, levels.real[centres], shell.scale[centres]))

    def _slopes(
        self, energy: np.ndarray, groups: list[tuple[np.ndarray, np.ndarray]]
    ) -> np.ndarray:
        """Each side's one-sided slopes are sorted within a group, so that a kink does no harm."""
        stencil, changes = self.stencil, self.stencil.changes(energy)
        slopes = []
        for a in range(stencil.count):
            total: np.ndarray | float = 0.0
            for offset, weight in stencil.weights(a).items():
                if any(offset):
                    side = (weight * changes[offset]).reshape(-1, energy.shape[1])
                    for where in groups:
                        side[where] = np.sort(side[where], axis=1)
                    total = total + side.reshape(changes[offset].shape)
            slopes.append(stencil.over_steps(total, a))
        return np.stack(slopes, axis=-1)

    def _curvatures(
        self,
        energy: np.ndarray,
        columns: np.ndarray,
        sectors: np.ndarray,
        groups: list[tuple[np.ndarray, np.ndarray]],
    ) -> np.ndarray:
        stencil, count = self.stencil, self.stencil.count
        first, second = (stencil.quotients(energy, order) for order in (1, 2))
        shape = second.shape
        first, second = (x.reshape(-1, *x.shape[2:]) for x in (first, second))
        sided = self._slopes(energy, groups).reshape(first.shape)
        resolution = 1e-4 * np.abs(sided).max(axis=1)
        matrices = [
            {
                key: values[where][..., *key][:, :, None] * np.eye(where[1].shape[1])
                for values in (first, second)
                for key in np.ndindex(values.shape[2:])
            }
            for where in groups
        ]
        result = resolve(first.shape[:2], groups, matrices, count, dict(enumerate(resolution.T)))[1]
        # Levels that split from one value within one sector cannot be followed through the kink.
        for where in groups:
            distinct = [
                np.count_nonzero(np.diff(np.sort(x[where], axis=1)), axis=1)
                for x in (columns, sectors)
            ]
            lost = (distinct[0] > distinct[1])[:, None] & (
                np.ptp(sided[where], axis=1) > resolution[where[0][:, 0]]
            )
            result[where] = np.where(
                (lost[:, :, None] | lost[:, None, :])[:, None], np.nan, result[where]
            )
        return result.reshape(shape)


def differenced_iterations(
    batch: Batch, differentiation: Differentiation, stencil: Stencil, beta_bar: float, levels: int
) -> Arrays:
    tracker = _Tracker(stencil)
    found = iterations(*_spread(batch, differentiation, stencil), beta_bar, levels, tracker)
    results, rounding = _centre_and_thermal(stencil, found, [*SUMS])
    for order in range(1, stencil.order + 1):
        lowest, excited = [], []
        for slopes, real, scale in tracker.rows:
            values = slopes[order - 1][:, :, :levels]
            lowest.append(values[:, :, 0])
            there = np.expand_dims(real[:, :levels], (1, *range(3, values.ndim)))
            excited.append(np.where(there, ((values - values[:, :, :1]).T / scale).T, np.nan))
        ground = stencil.quotients(found["ground_energy"], order) + np.stack(lowest, axis=2)
        results |= stencil.choose(_PREFIX[order] + "ground_energy", ground, order, rounding)
        noise = np.full(len(batch), _ROUNDING_RESCALED)
        results |= stencil.choose(
            _PREFIX[order] + "levels", np.stack(excited, axis=2), order, noise
        )
    return results
