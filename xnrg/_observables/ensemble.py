"""Thermal sums over a table of multiplets, on the host."""

from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from .._derivatives.denominators import Key
from .._engine.shell import RawShell
from .._symmetry.symmetry import Sector, Symmetry


@dataclass
class Ensemble:
    """Arrays are [batch, multiplet]; see `Response.read` for `means` and `spreads`.

    `log_count` is the logarithm of each multiplet's number of states. The key `FIELD` stands for
    a uniform field on the impurity and the chain.
    """

    energy: np.ndarray
    log_count: np.ndarray
    means: dict[Any, np.ndarray]
    spreads: dict[Any, np.ndarray]

    def sums(self, T: np.ndarray) -> dict[Any, np.ndarray]:
        """F, S and C; ∂F under each key of `means`; and ∂S under ("entropy", key)."""
        real = np.isfinite(self.energy)
        x = np.where(real, self.energy, 0.0) / T[:, None]
        exponent = np.where(real, self.log_count - x, -np.inf)
        peak = exponent.max(axis=1, keepdims=True)
        weights = np.exp(np.maximum(exponent - peak, -700)) * (exponent - peak > -700)
        total = weights.sum(axis=1)
        weights /= total[:, None]
        log_z, mean = peak[:, 0] + np.log(total), np.vecdot(weights, x)
        x = np.where(weights > 0, x - mean[:, None], 0.0)
        sums: dict[Any, np.ndarray] = {
            "weights": weights,
            "free_energy": -T * log_z,
            "entropy": log_z + mean,
            "heat_capacity": np.vecdot(weights, x * x),
        }
        sums |= {key: np.vecdot(weights, values) for key, values in self.means.items()}
        shifted = {key: v - sums[key][:, None] for key, v in self.means.items() if len(key) == 1}
        for key, values in shifted.items():
            sums["entropy", key] = -np.vecdot(weights * x, values) / T
        for (a, b), spread in self.spreads.items():
            sums[a, b] -= np.vecdot(weights, spread + shifted[(a,)] * shifted[(b,)]) / T
        return sums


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


def ensemble_of(shell: RawShell, reading: dict[Any, np.ndarray]) -> Ensemble:
    """The multiplets of one shell. S_z comes from their labels, if the reading has no field."""
    means: dict[Key, np.ndarray] = {n[1]: value for n, value in reading.items() if n[0] == "mean"}
    spreads: dict[Key, np.ndarray] = {
        n[1]: value for n, value in reading.items() if n[0] == "spread"
    }
    if (FIELD,) not in means:
        moments = [_spin_moments(shell.symmetry, sector) for sector in shell.sizes]
        mean, variance = np.repeat(moments, list(shell.sizes.values()), axis=0).T
        zero = means[FIELD, FIELD] = np.zeros(shell.energy.shape)
        means[(FIELD,)], spreads[FIELD, FIELD] = mean + zero, variance + zero
    return Ensemble(reading.get(("energy", ()), shell.energy), np.log(shell.dims), means, spreads)
