"""The later sites that go with a discarded state, where they have a gap.

The full density matrix leaves out their hoppings, which are small beside that state's energy. It
also counts them as free, which a superconductor's are not: each mode costs a quasiparticle's energy
E. So against a free one it adds -T ln cosh(E/2T) to the free energy.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._derivatives.denominators import Key
from .._derivatives.dnrg import Sources
from .._engine.shell import RawShell
from .._engine.step import Batch
from .._types import Arrays

_STEP = 1e-5  # of a central difference, over the larger of the gap and T


@dataclass
class Later:
    """What the sites after each step add at one temperature, as [step, batch]."""

    energy: np.ndarray
    entropy: np.ndarray
    heat_capacity: np.ndarray
    spin_variance: np.ndarray
    d_free_energy: dict[Key, np.ndarray]


def later(values: Sequence[np.ndarray | float] | np.ndarray) -> np.ndarray:
    """For each step the sum over the steps after it, added from the small end."""
    table = np.array(values, dtype=float)
    return np.concatenate([np.cumsum(table[:0:-1], axis=0)[::-1], np.zeros_like(table[:1])])


def _sech2(x: np.ndarray) -> np.ndarray:
    return 1 / np.cosh(np.minimum(x, 300)) ** 2


class Environment:
    def __init__(self, batch: Batch, shells: list[RawShell], sources: Sources) -> None:
        self.batch, self.shells, self.sources = batch, shells, sources
        self.sites = [shell.product.site for shell in shells]
        self.sizes = [len(shell.dims) for shell in shells]
        self.gaps = np.array(
            [batch.compiled.gaps(batch.couplings, s.N, s.product.site.modes) for s in shells]
        )

    def per_multiplet(self, values: np.ndarray) -> np.ndarray:
        """From [step, batch], in the layout of the complete ensemble."""
        return np.repeat(values.T, self.sizes, axis=1)

    def at(self, T: np.ndarray) -> Later:
        x = self.gaps / (2 * T[:, None])
        tanh, sech2 = np.tanh(x), _sech2(x)
        log_2cosh_less_x = np.log1p(np.exp(-2 * np.minimum(x, 300)))
        return Later(
            energy=later(np.sum(-self.gaps / 2 * tanh, axis=-1)),
            entropy=later(np.sum(log_2cosh_less_x - math.log(2) + x * (1 - tanh), axis=-1)),
            heat_capacity=later(np.sum(x * x * sech2, axis=-1)),
            spin_variance=later(
                np.sum(sech2 - 1, axis=-1)
                * [[site.spin_variance / max(len(site.modes), 1)] for site in self.sites]
            ),
            d_free_energy={key: later(x) for key, x in self._derivatives(T).items()},
        )

    def by_step(self, values: np.ndarray) -> np.ndarray:
        """The transpose of `per_multiplet`."""
        return np.add.reduceat(values, np.cumsum([0, *self.sizes[:-1]]), axis=1).T

    @cached_property
    def _columns(self) -> list[int]:
        return sorted({column for column, _ in self.batch.compiled.cross.uniform})

    def on_gaps(self, T: np.ndarray, weights: Arrays) -> np.ndarray:
        """[batch, local coupling]: the gradient of a sum of `weights` times the fields of `Later`.

        Those are smooth formulas in the gaps, and are differenced.
        """
        batch, found = self.batch, np.zeros(self.batch.couplings.local.shape)
        for column in self._columns:
            step, sides = _STEP * np.maximum(batch.gap, T), []
            for sign in (1, -1):
                local = batch.couplings.local.copy()
                local[:, column] += sign * step
                moved = replace(batch, couplings=replace(batch.couplings, local=local))
                sides.append(vars(Environment(moved, self.shells, Sources({}, 0)).at(T)))
            for name, weight in weights.items():
                change = (sides[0][name] - sides[1][name]) / (2 * step)
                found[:, column] += np.sum(weight * change, axis=0)
        return found

    def tangents(self, T: np.ndarray, on_levels: Arrays) -> np.ndarray | float:
        """[batch, source]: what the later sites add to the derivatives of a thermal sum."""
        moves = np.array([self.sources.directions[(a,)].local for a in range(self.sources.active)])
        if not moves[..., self._columns].any():
            return 0.0
        weights = {name: self.by_step(values) for name, values in on_levels.items()}
        return np.vecdot(moves, self.on_gaps(T, weights)).T

    def _derivatives(self, T: np.ndarray) -> dict[Key, np.ndarray]:
        """Of each site's free energy, through u = gap², in which it is smooth."""
        directions, local = self.sources.directions, self.batch.couplings.local
        keys = {*directions, *self.sources.pairs}
        found = {key: np.zeros(self.gaps.shape[:2]) for key in keys}
        uniform = self.batch.compiled.cross.uniform
        for mode in {term.left for _, term in uniform}:
            columns = [column for column, term in uniform if term.left == mode]
            moves = {key: d.local[:, columns] for key, d in directions.items()}
            d_u = {key: 2 * np.vecdot(local[:, columns], move) for key, move in moves.items()}
            x = np.maximum(np.linalg.norm(local[:, columns], axis=1) / (2 * T), 1e-30)
            slope = -np.tanh(x) / x / (4 * T)
            series = -2 / 3 + 8 * x * x / 15
            bend = -np.where(x < 1e-3, series, (x * _sech2(x) - np.tanh(x)) / x**3) / (32 * T**3)
            steps = [i for i, site in enumerate(self.sites) if mode in site.modes]
            for key in keys:
                change = slope * d_u.get(key, 0.0)
                if len(key) == 2:
                    a, b = (key[0],), (key[1],)
                    change += 2 * slope * np.vecdot(moves[a], moves[b]) + bend * d_u[a] * d_u[b]
                found[key][steps] += change
        return found


def environment_of(batch: Batch, shells: list[RawShell], sources: Sources) -> Environment | None:
    cross = batch.compiled.cross
    paired = cross.uniform or any(term.pair for term in cross.sites)
    return Environment(batch, shells, sources) if paired else None
