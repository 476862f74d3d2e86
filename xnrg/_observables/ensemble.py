"""Thermal sums over a table of multiplets, on the host."""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from .._derivatives.denominators import Key
from .._derivatives.dnrg import PerMultiplet
from .._derivatives.offsets import Offsets
from .._engine.shell import RawShell
from .._symmetry.symmetry import Sector, Symmetry
from .environment import Environment


@dataclass
class Sums:
    """Thermal sums [batch] at one temperature, and the `weights` of the multiplets in them."""

    weights: np.ndarray
    free_energy: np.ndarray
    entropy: np.ndarray
    heat_capacity: np.ndarray
    d_free_energy: dict[Key, np.ndarray]  # first derivatives and second
    d_entropy: dict[Key, np.ndarray]

    def plus(self, offsets: Offsets) -> "Sums":
        """With the constants that the steps took out."""
        return replace(
            self,
            free_energy=self.free_energy + offsets.ground_energy,
            d_free_energy={key: x + offsets.of(key) for key, x in self.d_free_energy.items()},
        )


@dataclass
class Ensemble:
    """Arrays are [batch, multiplet]; see `PerMultiplet` for `means` and `spreads`.

    `log_count` is the logarithm of each multiplet's number of states. The key `FIELD` stands for
    a uniform field on the impurity and the chain.
    """

    energy: np.ndarray
    log_count: np.ndarray
    means: dict[Key, np.ndarray]
    spreads: dict[Key, np.ndarray]
    environment: Environment | None = None

    def sums(self, T: np.ndarray) -> Sums:
        """∂F is the paper's Eqs. (23) and (24), and ∂²F its Eq. (25)."""
        if self.environment is None:
            return self._sums(T)
        later, spread = self.environment.at(T), self.environment.per_multiplet
        means, spreads = dict(self.means), dict(self.spreads)
        for key in means.keys() & later.d_free_energy.keys():
            means[key] = means[key] + spread(later.d_free_energy[key])
        if (FIELD, FIELD) in spreads:
            spreads[FIELD, FIELD] = spreads[FIELD, FIELD] + spread(later.spin_variance)
        energy, log_count = (
            self.energy + spread(later.energy),
            self.log_count + spread(later.entropy),
        )
        sums = Ensemble(energy, log_count, means, spreads)._sums(T)
        sums.heat_capacity += np.vecdot(sums.weights, spread(later.heat_capacity))
        return sums

    def _sums(self, T: np.ndarray) -> Sums:
        real = np.isfinite(self.energy)
        x = np.where(real, self.energy, 0.0) / T[:, None]
        exponent = np.where(real, self.log_count - x, -np.inf)
        peak = exponent.max(axis=1, keepdims=True)
        weights = np.exp(exponent - peak, out=np.zeros(x.shape), where=exponent - peak > -700)
        total = weights.sum(axis=1)
        weights /= total[:, None]
        log_z, mean = peak[:, 0] + np.log(total), np.vecdot(weights, x)
        x = np.where(weights > 0, x - mean[:, None], 0.0)
        d_F = {key: np.vecdot(weights, values) for key, values in self.means.items()}
        shifted = {key: v - d_F[key][:, None] for key, v in self.means.items() if len(key) == 1}
        for (a, b), spread in self.spreads.items():
            d_F[a, b] -= np.vecdot(weights, spread + shifted[(a,)] * shifted[(b,)]) / T
        return Sums(
            weights=weights,
            free_energy=-T * log_z,
            entropy=log_z + mean,
            heat_capacity=np.vecdot(weights, x * x),
            d_free_energy=d_F,
            d_entropy={key: -np.vecdot(weights * x, v) / T for key, v in shifted.items()},
        )


FIELD = -1


def entropy_of(x: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """From E/T and the Boltzmann weights, along the last axis."""
    total = weights.sum(axis=-1)
    return np.log(total) + np.vecdot(weights, x) / total


@cache
def _spin_moments(symmetry: Symmetry, sector: Sector) -> tuple[float, float]:
    """The mean and the variance of S_z in a multiplet."""
    sz = symmetry.numbers(sector).get("sz", np.zeros(1))
    return float(sz.mean()), float(sz.var())


def ensemble_of(shell: RawShell, found: PerMultiplet) -> Ensemble:
    """The multiplets of one shell. S_z comes from their labels, if no field was carried."""
    means, spreads = dict(found.means), dict(found.spreads)
    if (FIELD,) not in means:
        moments = [_spin_moments(shell.symmetry, sector) for sector in shell.sizes]
        mean, variance = np.repeat(moments, list(shell.sizes.values()), axis=0).T
        zero = means[FIELD, FIELD] = np.zeros(shell.energy.shape)
        means[(FIELD,)], spreads[FIELD, FIELD] = mean + zero, variance + zero
    energy = shell.energy if found.energy is None else found.energy
    return Ensemble(energy, np.log(shell.dims), means, spreads)
