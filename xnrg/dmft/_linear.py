"""One iteration to first order, forward and transposed.

The solver's part is its forward or reverse AD, and that of the lattice sums is written out. The
averages are cheap and smooth formulas, and differenced.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np

import xnrg

from .._types import Keywords
from ._bands import SPINS, Bands, Move, Solved
from ._free_band import holding_truncation_warnings
from ._slopes import Dependence, Tangent

_SUMS = ("G", "Delta", "next")
_AVERAGED = ("Sigma_matsubara", "Z", "n", "double")  # the fields of `Solved` after Σ(ω)


class Pulled(NamedTuple):
    """The gradient of a weighted sum of results, along each move and in Γ."""

    moves: np.ndarray
    Gamma: np.ndarray


def weighted(weights: Tangent, changes: Tangent) -> float:
    return float(sum(np.vdot(x, changes[name]).real for name, x in weights.items()))


class Linearized:
    """At a loop's Γ and μ, for some `moves` of its couplings."""

    def __init__(
        self, bands: Bands, Gamma: np.ndarray, mu: float, mirrored: bool, moves: Sequence[Move]
    ) -> None:
        slopes = {"mu": -1.0, "B": 0.0} | bands.interaction.slopes
        self.mirrored = mirrored and not any(
            sum(x * slopes.get(name, np.inf) for name, x in move.items()) for move in moves
        )
        bands = replace(bands, moving=frozenset(name for move in moves for name in move))
        self.bands = replace(bands, half_filled=self.mirrored and bands.is_paramagnetic)
        self.Gamma, self.mu, self.moves = Gamma, mu, moves

    def orbits(self, count: int) -> list[np.ndarray]:
        """A Γ of `count` points for each set of entries that symmetry ties, which marks them."""
        shape = (count, *self.Gamma.shape[1:])
        # Only entries that are averaged with each other come out alike from random values.
        means = self.bands.constrained(
            np.random.default_rng(0).random(shape), self.mirrored
        ).ravel()
        firsts = np.unique(np.argmax(np.abs(means[:, None] - means) < 1e-15, axis=1))
        return [1.0 * (np.abs(means - means[i]) < 1e-15).reshape(shape) for i in firsts]

    def _direction(self, change: np.ndarray, site: int) -> Keywords:
        Gamma, change = self.Gamma[:, site], self.bands.constrained(change, self.mirrored)
        return {
            f"f{b + 1}:{spin}": lattice.direction(Gamma[:, b, s], change[:, site, b, s])
            for b, lattice in enumerate(self.bands.lattices)
            for s, spin in zip((0, -1), SPINS, strict=True)
        }

    def _calls(
        self, moves: Sequence[Move], changes: Sequence[np.ndarray]
    ) -> "list[tuple[xnrg.Model, Keywords]]":
        """For each run of the solver."""
        found, wrt = [], [f"move{i}" for i in range(len(moves))]
        for site in self.bands.solved_sites:
            model = self.bands.model(self.Gamma[:, site], self.mu, moves)
            along = {f"change{i}": self._direction(x, site) for i, x in enumerate(changes)}
            found.append((model, self.bands.asked | {"wrt": wrt, "along": along or None}))
        return found

    def _shifted(self, move: Move, h: float) -> tuple[Bands, float]:
        fields = {
            k: getattr(self.bands, k) + h * move[k] for k in move.keys() & {"B", "crystal_field"}
        }
        return replace(self.bands, **fields), self.mu + h * move.get("mu", 0.0)

    def _of_averages(self, solved: Solved, moved: Solved, move: Move) -> Tangent:
        width = self.bands.lattices[0].width
        sizes = [abs(x) / width for x in move.values()]
        for x, dx, unit in zip(solved[1:], moved[1:], (width, 1, 1, 1), strict=True):
            sizes.append(np.max(np.abs(dx) / (np.abs(x) + unit), initial=0.0))
        h = 1e-6 / max(*sizes, 1e-30)

        def at(h: float) -> Tangent:
            bands, mu = self._shifted(move, h)
            fields = (x + h * dx for x, dx in zip(solved[1:], moved[1:], strict=True))
            return bands.averages(Solved(solved.Sigma, *fields), mu)

        above, below = at(h), at(-h)
        return {name: (above[name] - below[name]) / (2 * h) for name in above}

    def _tangent(
        self, solved: Solved, links: list[Dependence], moved: Solved, move: Move
    ) -> Tangent:
        bands, mu = self._shifted(move, 1.0)
        dz = bands.potentials(mu) - self.bands.potentials(self.mu) - moved.Sigma
        sums = {name: np.zeros(dz.shape, float if name == "next" else complex) for name in _SUMS}
        for link in links:
            for name, values in link.slopes.tangent(dz[link.by]).items():
                sums[name][link.of] += values
        found = {"A": -sums["G"].imag / np.pi, **sums, "Sigma": moved.Sigma}
        return (
            found | self._of_averages(solved, moved, move) | {"mu": np.array(move.get("mu", 0.0))}
        )

    def tangents(self, moves: Sequence[Move], changes: Sequence[np.ndarray]) -> list[Tangent]:
        """Of all results, along each move at fixed Γ and then along each δΓ, from one run."""
        bands = self.bands
        runs = [
            bands.lattices[0].green(model, **asked) for model, asked in self._calls(moves, changes)
        ]
        solved, moved = bands.read(runs), bands.read(runs, "d_{}")
        links, every = bands.links(solved.Sigma, self.mu), [*moves, *({} for _ in changes)]
        return [
            self._tangent(solved, links, Solved(*own), move)
            for move, *own in zip(every, *moved, strict=True)
        ]

    def _slopes_of_averages(self, solved: Solved, name: str) -> list[Tangent]:
        """In each entry of one field; imaginary parts follow the real ones."""
        zero, values = Solved(*map(np.zeros_like, solved)), getattr(solved, name)
        units = np.eye(values.size).reshape(values.size, *values.shape)
        units = np.concatenate([units, 1j * units]) if np.iscomplexobj(values) else units
        before = 1 + _AVERAGED.index(name)
        moved = (Solved(*[*zero[:before], x, *zero[before + 1 :]]) for x in units)
        return [self._of_averages(solved, x, {}) for x in moved]

    def _on_sigma(self, links: list[Dependence], weights: Tangent) -> np.ndarray:
        zero = np.zeros(self.Gamma.shape)
        sums = {name: weights.get(name, zero) for name in _SUMS}
        sums["G"] = sums["G"] - 1j / np.pi * weights.get("A", zero).real
        sums["next"] = sums["next"].real
        found = weights.get("Sigma", zero) + 0j
        for link in links:
            own = {name: x[link.of] for name, x in sums.items()}
            found[link.by] -= link.slopes.transposed(own)
        return found

    def pullback(self) -> Callable[[Tangent], Pulled]:
        """The transpose of `tangents`: from weights on the results to their gradient."""
        bands, orbits = self.bands, self.orbits(len(self.Gamma))
        with holding_truncation_warnings():
            runs, backs = zip(
                *(
                    xnrg.pullback(xnrg.green, model, **bands.lattices[0].green_options(**asked))
                    for model, asked in self._calls(self.moves, orbits)
                ),
                strict=True,
            )
        solved = bands.read(list(runs))
        links, zero = bands.links(solved.Sigma, self.mu), Solved(*map(np.zeros_like, solved))
        of_lattice = [self._tangent(solved, links, zero, move) for move in self.moves]
        of_averages = cache(lambda name: self._slopes_of_averages(solved, name))

        def on_field(name: str, weights: Tangent) -> np.ndarray:
            none = getattr(zero, name)
            own = {k: x for k, x in weights.items() if k not in (*_SUMS, "A", "Sigma", "mu")}
            if not (own and none.size):
                return none
            parts = np.reshape([weighted(own, x) for x in of_averages(name)], (-1, *none.shape))
            return parts[0] + 1j * parts[1] if len(parts) > 1 else parts[0]

        def pull(weights: Tangent) -> Pulled:
            fields = [on_field(name, weights) for name in _AVERAGED]
            on_runs = bands.weights_of_runs(Solved(self._on_sigma(links, weights), *fields))
            with holding_truncation_warnings():
                total = np.sum([back(x).values for back, x in zip(backs, on_runs, strict=True)], 0)
            on_moves, on_orbits = np.split(total, [len(self.moves)])
            on_Gamma = np.tensordot(on_orbits / [x.sum() for x in orbits], orbits, 1)
            return Pulled(on_moves + [weighted(weights, x) for x in of_lattice], on_Gamma)

        return pull
