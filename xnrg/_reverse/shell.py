"""The transpose of `_observables/sides.py`: what one shell's poles and density ask of its H."""

from dataclasses import dataclass

import numpy as np

from .._arrays import Array
from .._derivatives.denominators import Denominators
from .._engine.lifted import older
from .._observables.mirror import Members
from .._observables.poles import regions_of
from .._observables.sides import Sides
from .._symmetry.matrix import BlockMatrix, Diagonal, product
from .._symmetry.stacks import Stack, Stacks
from .poles import OnSide, Polynomials, TransposedRegion
from .rotation import summed


@dataclass
class ShellCotangents:
    """Cotangents of ∂H in a shell's eigenbasis, and of the probes on the states before it."""

    changes: BlockMatrix | None
    probes: Stacks


class TransposedShell:
    """For each temperature, `densities` is ρ on the kept states and `populations` on the others.

    Afterwards `contributions[t]` holds what each point's discarded states add to the weighted sum.
    """

    def __init__(
        self,
        denominators: Denominators,
        densities: list[list[BlockMatrix]],
        populations: list[np.ndarray],
        polynomials: list[Polynomials],
    ) -> None:
        self.denominators, self.polynomials = denominators, polynomials
        shell, self.backend = denominators.shell, denominators.shell.backend
        self.shell, self.sides, states = shell, Sides(denominators), shell.states
        for rho, own_populations, at in zip(densities, populations, polynomials, strict=True):
            self.sides.add_density(rho, own_populations, None, at.bins.T)
        self.kept, self.discarded = OnSide(shell.kept), OnSide(shell.discarded)
        # The cotangent of Ω.
        self.turn = BlockMatrix.zeros(
            self.backend, states.sectors.scalar, states, states, len(shell.scale)
        )
        self.contributions: list[list[Array]] = [[] for _ in polynomials]

    def add_poles(self, probes: Stacks, terms: dict[Stack, dict[int, list[Members]]]) -> Stacks:
        """Returns the cotangents of the `probes`."""
        jobs = [
            (x, stack) for stack in probes if terms[stack] for x in regions_of(self.sides, stack)
        ]
        found: Stacks = {}
        while jobs:  # as many at a time as there are threads, for the sake of memory
            some, jobs = jobs[: self.backend.workers], jobs[self.backend.workers :]
            regions = [TransposedRegion(x, self.denominators.crowded, s, terms[s]) for x, s in some]
            on_probes = self.backend.map(
                lambda x: x.run(self.polynomials, probes[x.stack]), regions, self.shell.busy
            )
            for own, bar in zip(regions, on_probes, strict=True):
                self.discarded.add(own.on_rows)
                (self.discarded if own.region.warm else self.kept).add(own.on_columns)
                if bar is not None:
                    found[own.stack] = summed(found.get(own.stack), bar)
        return found

    def add_trace(self, t: int, operator: BlockMatrix) -> BlockMatrix:
        """For Tr(ρ `operator`) on the old states. Returns the operator that goes with the kept ρ.

        Call it after `add_poles`, whose cotangent of that ρ it takes in.
        """
        shell, sides, states, kept = self.shell, self.sides, self.shell.states, self.shell.kept
        dims, warm = states.sectors.dims.astype(float), sides.discarded.densities[t]
        lifted = [older(shell.product, operator)]
        rotated = shell.scalar(lifted, states, states if warm else kept)[0].copy(dims)
        total = rotated.window(kept, kept)
        if isinstance(poles := self.kept.densities.get(t), BlockMatrix):
            total = (total + poles / 2).plus(poles.H, 0.5)
        for rho in sides.kept.densities[t]:
            turn = (rotated.window(states, kept) @ rho).plus(rho @ total)
            self.turn = self.turn.plus(sides.kept.masked(turn), 2.0)
        for p in warm:
            self.turn = self.turn.plus(rotated.window(states, shell.discarded) @ p, 2.0)
            inner = rotated.window(shell.discarded, shell.discarded)
            crowded, real = self.denominators.crowded, self.backend.real
            self.discarded.add_density(
                t, inner.copy() if crowded else inner.diagonal().map_data(real)
            )
        return shell.masked(total.copy(1 / dims))

    def _add_thermal(self) -> None:
        """The populations of the discarded states follow their energies."""
        backend = self.backend
        for t, bar in self.discarded.densities.items():
            factor = -self.shell.product.unit / self.polynomials[t].bins.T
            (p,) = self.sides.discarded.densities[t]
            if isinstance(bar, Diagonal):
                diagonal = bar.data * p.data
                self.discarded.add_rest(Diagonal(factor * diagonal))
            else:
                own = product(p, bar, product(bar, p, factor=0.5), 0.5)
                diagonal = backend.real(own.diagonal().data)
                self.discarded.add_rest(own * factor)
            self.contributions[t].append(backend.xp.sum(backend.widened(diagonal), axis=-1))

    def changes(self) -> BlockMatrix:
        """The cotangent of ∂H, once all has been added."""
        self._add_thermal()
        turn, (inverse, near) = self.turn, self.denominators.inverse()
        for side, bars in ((self.sides.kept, self.kept), (self.sides.discarded, self.discarded)):
            if bars.basis is not None:
                turn = turn.plus(side.masked(self.shell.vectors.H @ bars.basis))
        change = turn * -inverse
        for rest in (self.kept.rest, self.discarded.rest):
            if isinstance(rest, Diagonal):
                change = change.plus_diagonal(rest)
            elif rest is not None and near is not None:
                change = change.plus(rest * near.window(rest.rows, rest.rows))
        return change
