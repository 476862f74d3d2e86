"""The transpose of the thermal sums over the discarded states, on the host."""

from dataclasses import dataclass, replace

import numpy as np

from .._derivatives.dnrg import PerMultiplet, Sources
from .._engine.shell import RawShell
from .._engine.step import Batch
from .._observables.density import complete_ensemble, probabilities
from .._observables.ensemble import FIELD, ensemble_of
from .._observables.environment import Environment, environment_of, later

THERMAL = ("free_energy", "entropy", "heat_capacity", "chi")


@dataclass
class OnLevels:
    """Cotangents [batch, multiplet] of what `Ensemble` holds of each one, its later sites' too."""

    energy: np.ndarray
    entropy: np.ndarray
    heat_capacity: np.ndarray
    spin_variance: np.ndarray


class Discarded:
    """The complete ensemble. Its methods add to `energies`, the cotangent of its levels."""

    def __init__(self, batch: Batch, shells: list[RawShell]) -> None:
        self.batch, self.shells = batch, shells
        parts = [ensemble_of(shell, PerMultiplet()) for shell in shells]
        self.ensemble = complete_ensemble(shells, parts, [{} for _ in shells])
        self.ensemble.environment = environment_of(batch, shells, Sources({}, 0))
        self.starts = np.cumsum([0] + [len(shell.dims) for shell in shells[:-1]])
        self.energies = np.zeros(self.ensemble.energy.shape)
        self.on_gaps = np.zeros(batch.couplings.local.shape)
        self.sums = np.zeros((len(shells), len(batch)))  # of all cotangents of a step's levels
        self.total = np.zeros(len(batch))  # what those add up to, without rounding

    def weights(self, T: float) -> np.ndarray:
        return self.ensemble.sums(np.full(len(self.batch), T)).weights

    def populations(self, T: float) -> list[np.ndarray]:
        return probabilities(self.shells, self.weights(T))

    def _by_step(self, values: np.ndarray) -> np.ndarray:
        return np.add.reduceat(values, self.starts, axis=1).T

    def _add_gaps(self, T: float, cotangents: dict[str, np.ndarray]) -> None:
        """The later sites' share is a smooth formula in the gaps, and is differenced."""
        batch = self.batch
        for column in {column for column, _ in batch.compiled.cross.uniform}:
            step, sides = 1e-5 * np.maximum(batch.gap, T), []
            for sign in (1, -1):
                local = batch.couplings.local.copy()
                local[:, column] += sign * step
                moved = replace(batch, couplings=replace(batch.couplings, local=local))
                sides.append(
                    Environment(moved, self.shells, Sources({}, 0)).at(np.full(len(batch), T))
                )
            for name, cotangent in cotangents.items():
                slope = (getattr(sides[0], name) - getattr(sides[1], name)) / (2 * step)
                self.on_gaps[:, column] += np.sum(cotangent * slope, axis=0)

    def add_normalization(self, T: float, contributions: np.ndarray) -> None:
        """That of 1/Z, for a weighted sum of the steps' `contributions[step, batch]`."""
        own = self.weights(T) * contributions.sum(axis=0)[:, None] / T
        self.energies += own
        both = self._by_step(own) - contributions / T
        self.sums += both
        self._add_gaps(T, {"energy": both, "entropy": -T * both})

    def add_thermal(self, T: float, weights: dict[str, np.ndarray]) -> None:
        """For `weights[batch]` on the results in `THERMAL`."""
        ensemble, w = self.ensemble, self.weights(T)
        F, S, C, chi = (weights[name][:, None] for name in THERMAL)
        energy, capacity, variance = (
            ensemble.energy,
            np.zeros(w.shape),
            ensemble.spreads[FIELD, FIELD],
        )
        if (environment := ensemble.environment) is not None:
            more, spread = environment.at(np.full(len(w), T)), environment.per_multiplet
            energy, capacity = energy + spread(more.energy), spread(more.heat_capacity)
            variance = variance + spread(more.spin_variance)

        def centred(values: np.ndarray) -> np.ndarray:
            values = np.where(w > 0, values, 0.0)
            return values - np.vecdot(w, values)[:, None]

        x, moment = centred(energy / T), centred(ensemble.means[(FIELD,)])
        spread_out = S * x + C * centred(x * x + capacity) + chi / T * centred(moment**2 + variance)
        bars = OnLevels(
            w * (F + (2 * C * x - spread_out) / T), w * (S - T * F + spread_out), w * C, w * chi / T
        )
        self.energies += bars.energy
        self.sums += self._by_step(bars.energy)
        self.total += weights["free_energy"]
        self._add_gaps(T, {name: self._by_step(values) for name, values in vars(bars).items()})

    def of_step(self, index: int) -> np.ndarray:
        return self.energies[:, self.starts[index] :][:, : len(self.shells[index].dims)]

    def traces(self) -> np.ndarray:
        """[step, batch]: the sum over all later steps, from the end at which it is small."""
        earlier = np.cumsum(self.sums, axis=0)
        sizes = np.abs(self.sums)
        return np.where(
            later(sizes) < np.cumsum(sizes, axis=0), later(self.sums), self.total - earlier
        )
