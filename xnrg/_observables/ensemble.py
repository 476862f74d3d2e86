"""The thermal sum over a table of multiplets, and its derivatives. It runs on the host."""

from dataclasses import dataclass
from functools import cache, cached_property, lru_cache

import numpy as np

from .._derivatives.denominators import Key
from .._derivatives.dnrg import PerMultiplet
from .._engine.shell import RawShell
from .._symmetry.states import Sectors
from .._symmetry.symmetry import Sector, Symmetry
from .._types import Arrays
from .environment import Environment

FIELD = -1  # the index of the source that is a uniform field on the impurity and the chain
SUMS = ("free_energy", "entropy", "heat_capacity", "chi")


@dataclass
class Ensemble:
    """Arrays are [batch, multiplet]; see `PerMultiplet` for `means` and `spreads`.

    `log_count` is the logarithm of each multiplet's number of states.
    """

    energy: np.ndarray
    log_count: np.ndarray
    means: dict[Key, np.ndarray]
    spreads: dict[Key, np.ndarray]
    environment: Environment | None = None


def joined_ensembles(each: list[Ensemble]) -> Ensemble:
    """As the points of one batch, padded with multiplets of infinite energy."""
    if len(each) == 1:
        return each[0]
    shape = len(each), len(each[0].energy), max(one.energy.shape[1] for one in each)

    def joined(arrays: list[np.ndarray], padding: float = 0.0) -> np.ndarray:
        found = np.full(shape, padding)
        for rows, own in zip(found, arrays, strict=True):
            rows[:, : own.shape[-1]] = own
        return found.reshape(-1, shape[2])

    return Ensemble(
        joined([one.energy for one in each], np.inf),
        joined([one.log_count for one in each]),
        {key: joined([one.means[key] for one in each]) for key in each[0].means},
        {key: joined([one.spreads[key] for one in each]) for key in each[0].spreads},
    )


class Sums:
    """The `SUMS` of an ensemble, at one temperature for each point of the batch.

    `on_levels` says how a sum responds to each level. That one linear map gives the derivatives
    of forward mode, and reverse mode starts from it.
    """

    def __init__(self, ensemble: Ensemble, T: np.ndarray | float) -> None:
        self.ensemble, self.T = ensemble, np.broadcast_to(T, len(ensemble.energy))
        self.later = ensemble.environment.at(self.T) if ensemble.environment else None
        energy = self._with_later(ensemble.energy, "energy")
        real = np.isfinite(energy)
        self._x = np.where(real, energy, 0.0) / self.T[:, None]
        exponent = np.where(
            real, self._with_later(ensemble.log_count, "entropy") - self._x, -np.inf
        )
        peak = exponent.max(axis=1, keepdims=True)
        self.weights = np.exp(
            exponent - peak, out=np.zeros(real.shape), where=exponent > peak - 700
        )
        total = self.weights.sum(axis=1)
        self.weights /= total[:, None]
        self._log_z = peak[:, 0] + np.log(total)

    def _with_later(self, values: np.ndarray, name: str) -> np.ndarray:
        """With that share of the later sites, if they have a gap."""
        if self.later is None or self.ensemble.environment is None:
            return values
        return values + self.ensemble.environment.per_multiplet(getattr(self.later, name))

    def _mean(self, values: np.ndarray) -> np.ndarray:
        return np.vecdot(self.weights, values)

    def _centred(self, values: np.ndarray) -> np.ndarray:
        return values - self._mean(values)[:, None]

    @cached_property
    def _excess(self) -> np.ndarray:
        """(E - ⟨E⟩)/T."""
        return np.where(self.weights > 0, self._centred(self._x), 0.0)

    @cached_property
    def _capacity(self) -> np.ndarray:
        """Its thermal average is the heat capacity."""
        return self._with_later(self._excess**2, "heat_capacity")

    @cached_property
    def _spin_variance(self) -> np.ndarray:
        """Its thermal average is Tχ, if S_z is conserved."""
        means, spreads = self.ensemble.means, self.ensemble.spreads
        own = self._centred(means[(FIELD,)]) ** 2 + spreads[FIELD, FIELD]
        return self._with_later(own, "spin_variance")

    def values(self) -> Arrays:
        polarized = -self._mean(self.ensemble.means[FIELD, FIELD])  # Van Vleck's part of χ
        return {
            "free_energy": -self.T * self._log_z,
            "entropy": self._log_z + self._mean(self._x),
            "heat_capacity": self._mean(self._capacity),
            "chi": polarized + self._mean(self._spin_variance) / self.T,
        }

    def d_free_energy(self) -> dict[Key, np.ndarray]:
        """First derivatives by the paper's Eqs. (23) and (24), and second ones by its Eq. (25)."""
        means = {key: x for key, x in self.ensemble.means.items() if FIELD not in key}
        if self.later is not None and (environment := self.ensemble.environment) is not None:
            for key in means.keys() & self.later.d_free_energy.keys():
                means[key] = means[key] + environment.per_multiplet(self.later.d_free_energy[key])
        found = {key: self._mean(values) for key, values in means.items()}
        pairs = [pair for pair in self.ensemble.spreads if FIELD not in pair]
        shifted = {a: means[(a,)] - found[(a,)][:, None] for pair in pairs for a in pair}
        for a, b in pairs:
            found[a, b] -= (
                self._mean(self.ensemble.spreads[a, b] + shifted[a] * shifted[b]) / self.T
            )
        return found

    def on_levels(self, name: str) -> Arrays:
        """The derivative of one sum in each multiplet's `energy`, and in what its later sites add.

        That of χ needs a conserved S_z.
        """
        w, T = self.weights, self.T[:, None]
        if name == "free_energy":
            return {"energy": w, "entropy": -T * w}
        if name == "entropy":
            shift = w * self._excess
            return {"energy": -shift / T, "entropy": w + shift}
        if name == "heat_capacity":
            shift = w * self._centred(self._capacity)
            return {"energy": (2 * w * self._excess - shift) / T, "entropy": shift, name: w}
        shift = w * self._centred(self._spin_variance) / T
        return {"energy": -shift / T, "entropy": shift, "spin_variance": w / T}

    def tangents(self, names: list[str], count: int) -> Arrays:
        """[batch, source]: the derivatives of some sums other than F, in the first sources."""
        slopes = np.stack([self.ensemble.means[(a,)] for a in range(count)], axis=1)
        slopes -= slopes @ self.weights[:, :, None]  # a constant changes F alone
        found = {}
        for name in names:
            on_levels = self.on_levels(name)
            found[name] = (slopes @ on_levels["energy"][:, :, None])[..., 0]
            if (environment := self.ensemble.environment) is not None:
                found[name] += environment.tangents(self.T, on_levels)
        return found


def entropy_of(x: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """From E/T and Boltzmann weights that cannot overflow, along the last axis."""
    total = weights.sum(axis=-1)
    return np.log(total) + np.vecdot(weights, x) / total


@cache
def spin_moments(symmetry: Symmetry, sector: Sector) -> tuple[float, float]:
    """The mean and the variance of S_z in a multiplet."""
    each = [group.spin_moments(x) for group, x in zip(symmetry.groups, sector, strict=True)]
    return sum(mean for mean, _ in each), sum(variance for _, variance in each)


@lru_cache(maxsize=128)
def _of_sectors(sectors: Sectors) -> np.ndarray:
    return np.transpose([spin_moments(sectors.symmetry, label) for label in sectors.labels])


def ensemble_of(shell: RawShell, found: PerMultiplet) -> Ensemble:
    """The multiplets of one shell. S_z comes from their labels, if no field was carried."""
    means, spreads = dict(found.means), dict(found.spreads)
    if (FIELD,) not in means:
        mean, variance = _of_sectors(shell.states.sectors).repeat(shell.states.sizes, axis=1)
        zero = means[FIELD, FIELD] = np.zeros(shell.energy.shape)
        means[(FIELD,)], spreads[FIELD, FIELD] = mean + zero, variance + zero
    energy = shell.energy if found.energy is None else found.energy
    return Ensemble(energy, np.log(shell.dims), means, spreads)
