"""The cotangents of the levels, from weights on the thermal sums. They are found on the host."""

from abc import ABC, abstractmethod

import numpy as np

from .._derivatives.dnrg import PerMultiplet, Sources
from .._engine.shell import RawShell
from .._engine.step import Batch
from .._observables.density import complete_ensemble
from .._observables.ensemble import SUMS, Sums, ensemble_of
from .._observables.environment import later
from .._observables.levels import Levels
from .._types import Arrays


def _on_levels(sums: Sums, weights: Arrays) -> Arrays:
    """For `weights[batch]` on each of the `SUMS`."""
    found: Arrays = {}
    for name in SUMS:
        for field, values in sums.on_levels(name).items():
            found[field] = found.get(field, 0.0) + weights[name][:, None] * values
    return found


class OnLevels(ABC):
    """`direct` holds the gradient in those coefficients of H that act beside the levels."""

    def __init__(self, batch: Batch, shells: list[RawShell]) -> None:
        self.batch, self.shells, self.direct = batch, shells, batch.couplings.zeros()
        self.starts = np.cumsum([0] + [len(shell.dims) for shell in shells])
        self.energies = np.zeros((len(batch), self.starts[-1]))

    def of_step(self, index: int) -> np.ndarray:
        """[batch, multiplet], as a view."""
        return self.energies[:, self.starts[index] : self.starts[index + 1]]

    @abstractmethod
    def traces(self) -> np.ndarray:
        """[step, batch]: the sum of the cotangents of all later steps' levels."""

    def _add_constant(self, weight: np.ndarray, N: int) -> None:
        """That of an energy at iteration N, because the engine counts each n from 1/2."""
        self.direct.onsite[:, : N + 1, : self.batch.compiled.modes] += weight[:, None, None] / 2


class Iterations(OnLevels):
    """Those of `solve`, for `weights[batch, N, ...]` on its sums, ground energy and levels."""

    def __init__(
        self, batch: Batch, shells: list[RawShell], weights: Arrays, beta_bar: float
    ) -> None:
        super().__init__(batch, shells)
        self.totals = np.zeros((len(shells), len(batch)))
        for index, shell in [(i, shell) for i, shell in enumerate(shells) if shell.closes]:
            own = {name: values[:, shell.N] for name, values in weights.items()}
            sums = Sums(ensemble_of(shell, PerMultiplet()), shell.scale / beta_bar)
            self.of_step(index)[...] = _on_levels(sums, own)["energy"]
            self._add_lowest(index, own["levels"] / shell.scale[:, None], own["ground_energy"])
            self.totals[index] = own["free_energy"] + own["ground_energy"]
            self._add_constant(self.totals[index], shell.N)

    def _add_lowest(self, index: int, on_excitations: np.ndarray, on_ground: np.ndarray) -> None:
        """A degenerate level may split, so only its mean has a gradient."""
        levels = Levels(self.shells[index], on_excitations.shape[1])
        weights = np.zeros(levels.real.shape)
        weights[:, : levels.count] = on_excitations * levels.real[:, : levels.count]
        weights[:, 0] += on_ground - weights.sum(axis=1)
        points = np.arange(len(weights))[:, None] + 0 * levels.starts
        total, size = np.zeros((2, *weights.shape))
        np.add.at(total, (points, levels.starts), weights)
        np.add.at(size, (points, levels.starts), 1.0)
        shared = total[points, levels.starts] / size[points, levels.starts]
        np.add.at(self.of_step(index), (points, levels.multiplet), shared)

    def traces(self) -> np.ndarray:
        return later(self.totals)


class Discarded(OnLevels):
    """Those of the complete ensemble."""

    def __init__(self, batch: Batch, shells: list[RawShell]) -> None:
        super().__init__(batch, shells)
        parts = [ensemble_of(shell, PerMultiplet()) for shell in shells]
        self.ensemble = complete_ensemble(
            batch, shells, Sources({}, 0), parts, [{} for _ in shells]
        )
        self.sums = np.zeros((len(shells), len(batch)))  # of all cotangents of a step's levels
        self.total = np.zeros(len(batch))  # what those add up to, without rounding

    def _by_step(self, values: np.ndarray) -> np.ndarray:
        return np.add.reduceat(values, self.starts[:-1], axis=1).T

    def _add_gaps(self, sums: Sums, cotangents: Arrays) -> None:
        if self.ensemble.environment is not None:
            self.direct.local[...] += self.ensemble.environment.on_gaps(sums.T, cotangents)

    def add_normalization(self, T: float, contributions: np.ndarray) -> None:
        """That of 1/Z, for a weighted sum of the steps' `contributions[step, batch]`."""
        sums = Sums(self.ensemble, T)
        own = sums.weights * contributions.sum(axis=0)[:, None] / T
        self.energies += own
        both = self._by_step(own) - contributions / T
        self.sums += both
        self._add_gaps(sums, {"energy": both, "entropy": -T * both})

    def add_thermal(self, T: float, weights: Arrays) -> None:
        """For `weights[batch]` on each of the `SUMS`."""
        sums = Sums(self.ensemble, T)
        found = _on_levels(sums, weights)
        self.energies += found["energy"]
        self.sums += self._by_step(found["energy"])
        self.total += weights["free_energy"]
        self._add_constant(weights["free_energy"], self.shells[-1].N)
        self._add_gaps(sums, {name: self._by_step(values) for name, values in found.items()})

    def traces(self) -> np.ndarray:
        """Each is summed from the end at which it is small."""
        earlier = np.cumsum(self.sums, axis=0)
        sizes = np.abs(self.sums)
        return np.where(
            later(sizes) < np.cumsum(sizes, axis=0), later(self.sums), self.total - earlier
        )
