"""One iteration to first order, forward and transposed.

The solver's part is its forward or reverse AD, and that of the lattice sums in ζ on the real axis
is written out. The rest are cheap and smooth formulas, and differenced.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np

import xnrg

from .._types import Keywords
from ._averages import averages
from ._bands import Bands
from ._free_band import holding_truncation_warnings
from ._impurity import Impurities, Solved
from ._on_site import Move
from ._slopes import Tangent
from ._sums import Arguments, Summed

_SUMS = ("G", "Delta", "next")
_STEP = 1e-5  # of a coupling or of ζ, over the width


class Pulled(NamedTuple):
    """The gradient of a weighted sum of results, along each move and in Γ."""

    moves: np.ndarray
    Gamma: np.ndarray


def weighted(weights: Tangent, changes: Tangent) -> float:
    return float(sum(np.vdot(x, changes[name]).real for name, x in weights.items()))


class _Closure:
    """From what the solver gives to the results, to first order around `solved`."""

    def __init__(self, bands: Bands, solved: Solved, mu: float) -> None:
        self.bands, self.solved, self.mu, self.h = bands, solved, mu, _STEP * bands.widest.width
        self.at = bands.arguments(solved.Sigma, mu)
        self.links = bands.sums.links(self.at)
        zeta, outer = bands.on_matsubara(solved.Sigma_matsubara, mu)
        self.summed = bands.sums.summed(Arguments(zeta, outer))
        # The sums at each Matsubara frequency are analytic in that frequency's ζ alone.
        steps, slopes = self.h + 10 * _STEP * np.abs(bands.widest.frequencies), []
        for unit in np.eye(zeta[0].size).reshape(-1, *bands.shape):
            step = np.multiply.outer(steps, unit)
            above, below = (bands.sums.summed(Arguments(zeta + x, outer)) for x in (step, -step))
            slopes.append([((a - b).T / (2 * steps)).T for a, b in zip(above, below, strict=True)])
        self.slopes = [np.array(x) for x in zip(*slopes, strict=True)]

    def _at_fixed_sigma(self, move: Move) -> tuple[Tangent, Summed]:
        """What a move does to the sums: on the real axis, that beside its change of ζ."""
        sides, summed = [], []
        for h in (self.h, -self.h):
            bands, mu = self.bands.shifted(move, h), self.mu + h * move.get("mu", 0.0)
            summed.append(bands.sums.summed(bands.on_matsubara(self.solved.Sigma_matsubara, mu)))
            if bands.sums is not self.bands.sums or bands.sums.uncorrelated_levels.size:
                outer = bands.arguments(self.solved.Sigma, mu).outer
                sides.append(bands.sums.close(Arguments(self.at.zeta, outer)))
        closed = {k: (sides[0][k] - sides[1][k]) / (2 * self.h) for k in _SUMS if sides}
        return closed, Summed(*((a - b) / (2 * self.h) for a, b in zip(*summed, strict=True)))

    def of_averages(self, moved: Solved, move: Move, direct: Summed | None = None) -> Tangent:
        width, dz = self.bands.widest.width, -moved.Sigma_matsubara.reshape(len(self.summed.G), -1)
        changes = [np.einsum("cn...,nc->n...", x, dz) for x in self.slopes]
        changes = [a + b for a, b in zip(changes, direct, strict=True)] if direct else changes
        sizes = [abs(x) / width for x in move.values()]
        for name, x, dx in list(zip(Solved._fields, self.solved, moved, strict=True))[1:]:
            unit = width if name == "Sigma_matsubara" else 1.0
            sizes.append(np.nanmax(np.abs(dx) / (np.abs(x) + unit), initial=0.0))
        h = 1e-6 / max(*sizes, 1e-30)

        def at(h: float) -> Tangent:
            fields = (x + h * dx for x, dx in zip(self.solved[1:], moved[1:], strict=True))
            summed = Summed(*(x + h * dx for x, dx in zip(self.summed, changes, strict=True)))
            bands = self.bands.shifted(move, h) if move else self.bands
            return averages(bands, Solved(moved.Sigma, *fields), summed)

        above, below = at(h), at(-h)
        return {name: (above[name] - below[name]) / (2 * h) for name in above}

    def tangent(self, moved: Solved, move: Move) -> Tangent:
        closed, direct = self._at_fixed_sigma(move) if move else ({}, None)
        potentials = replace(self.bands, site=self.bands.site.shifted(move, 1.0)).potentials
        dz = potentials(move.get("mu", 0.0)).zeta - self.bands.potentials(0.0).zeta - moved.Sigma
        sums = {
            k: closed.get(k, 0) + np.zeros(dz.shape, float if k == "next" else complex)
            for k in _SUMS
        }
        for link in self.links:
            for name, values in link.slopes.tangent(dz[link.by]).items():
                sums[name][link.of] += values
        found = {"A": -sums["G"].imag / np.pi, **sums, "Sigma": moved.Sigma}
        return found | self.of_averages(moved, move, direct) | {"mu": np.array(move.get("mu", 0.0))}

    def slopes_of_averages(self, name: str) -> list[Tangent]:
        """In each entry of one field; imaginary parts follow the real ones."""
        zero, values = Solved(*map(np.zeros_like, self.solved)), getattr(self.solved, name)
        units = np.eye(values.size).reshape(values.size, *values.shape)
        units = np.concatenate([units, 1j * units]) if np.iscomplexobj(values) else units
        return [self.of_averages(zero._replace(**{name: x}), {}) for x in units]

    def on_sigma(self, weights: Tangent) -> np.ndarray:
        zero = np.zeros(self.at.zeta.shape)
        sums = {name: weights.get(name, zero) for name in _SUMS}
        sums["G"] = sums["G"] - 1j / np.pi * weights.get("A", zero).real
        sums["next"] = sums["next"].real
        found = weights.get("Sigma", zero) + 0j
        for link in self.links:
            own = {name: x[link.of] for name, x in sums.items()}
            found[link.by] -= link.slopes.transposed(own)
        return found


class Linearized:
    """At a loop's Γ and μ, for some `moves` of its couplings."""

    def __init__(
        self, bands: Bands, Gamma: np.ndarray, mu: float, mirrored: bool, moves: Sequence[Move]
    ) -> None:
        slopes = {"mu": -1.0} | (bands.mirror_slopes or {})
        self.mirrored = mirrored and not any(
            sum(x * slopes.get(name, np.inf) for name, x in move.items()) for move in moves
        )
        bands = replace(bands, moving=frozenset(name for move in moves for name in move))
        self.bands = bands.at_half_filling(self.mirrored)
        self.impurities = Impurities(self.bands)
        self.Gamma, self.mu, self.moves = Gamma, mu, moves

    def orbits(self, count: int) -> list[np.ndarray]:
        """A Γ of `count` points for each set of entries that symmetry ties, with their signs."""
        shape = (count, *self.Gamma.shape[1:])
        # Only entries that are averaged with each other come out alike from random values.
        random = np.random.default_rng(0).random(shape)
        means = self.bands.constrained(random, self.mirrored).ravel()
        sizes = np.abs(means)
        firsts = np.unique(np.argmax(np.abs(sizes[:, None] - sizes) < 1e-15, axis=1))
        return [
            (np.sign(means) * (np.abs(sizes - sizes[i]) < 1e-15)).reshape(shape)
            for i in firsts[sizes[firsts] > 0]
        ]

    def _calls(
        self, moves: Sequence[Move], changes: Sequence[np.ndarray]
    ) -> "list[tuple[xnrg.Model, Keywords]]":
        """For each run of the solver."""
        found, wrt, own = [], [f"move{i}" for i in range(len(moves))], self.impurities
        changes = [self.bands.constrained(x, self.mirrored) for x in changes]
        for site in own.solved_sites:
            along = {
                f"change{i}": own.direction(self.Gamma[:, site], x[:, site])
                for i, x in enumerate(changes)
            }
            model = own.model(self.Gamma, self.mu, site, moves)
            found.append((model, own.asked | {"wrt": wrt, "along": along or None}))
        return found

    def tangents(self, moves: Sequence[Move], changes: Sequence[np.ndarray]) -> list[Tangent]:
        """Of all results, along each move at fixed Γ and then along each δΓ, from one run."""
        green, read = self.bands.widest.green, self.impurities.read
        runs = [green(model, **asked) for model, asked in self._calls(moves, changes)]
        closure, every = _Closure(self.bands, read(runs), self.mu), [*moves, *({} for _ in changes)]
        return [
            closure.tangent(Solved(*own), move)
            for move, *own in zip(every, *read(runs, "d_{}"), strict=True)
        ]

    def pullback(self) -> Callable[[Tangent], Pulled]:
        """The transpose of `tangents`: from weights on the results to their gradient."""
        options, orbits = self.bands.widest.green_options, self.orbits(len(self.Gamma))
        with holding_truncation_warnings():
            runs, backs = zip(
                *(
                    xnrg.pullback(xnrg.green, model, **options(**asked))
                    for model, asked in self._calls(self.moves, orbits)
                ),
                strict=True,
            )
        closure = _Closure(self.bands, self.impurities.read(list(runs)), self.mu)
        zero = Solved(*map(np.zeros_like, closure.solved))
        of_lattice = [closure.tangent(zero, move) for move in self.moves]
        of_averages = cache(closure.slopes_of_averages)

        def on_field(name: str, weights: Tangent) -> np.ndarray:
            none = getattr(zero, name)
            own = {k: x for k, x in weights.items() if k not in (*_SUMS, "A", "Sigma", "mu")}
            if not (own and none.size):
                return none
            parts = np.reshape([weighted(own, x) for x in of_averages(name)], (-1, *none.shape))
            return parts[0] + 1j * parts[1] if len(parts) > 1 else parts[0]

        def pull(weights: Tangent) -> Pulled:
            fields = [on_field(name, weights) for name in Solved._fields[1:]]
            on_solved = Solved(closure.on_sigma(weights), *fields)
            on_runs = self.impurities.weights_of_runs(on_solved)
            with holding_truncation_warnings():
                total = np.sum([back(x).values for back, x in zip(backs, on_runs, strict=True)], 0)
            on_moves, on_orbits = np.split(total, [len(self.moves)])
            on_Gamma = np.tensordot(on_orbits / [x.sum() for x in orbits], orbits, 1)
            return Pulled(on_moves + [weighted(weights, x) for x in of_lattice], on_Gamma)

        return pull
