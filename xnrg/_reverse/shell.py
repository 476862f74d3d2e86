"""The transpose of `_observables/sides.py`: what one shell's poles and density ask of its H."""

from dataclasses import dataclass

import numpy as np

from .._arrays import Array
from .._derivatives.denominators import Denominators
from .._engine.basis import BySector
from .._engine.product import times
from .._observables.density import Scalar, summed
from .._observables.mirror import Members
from .._observables.sides import Side, Sides
from .._symmetry.blocks import Blocks
from .._symmetry.stacks import Stack, Stacks
from .._symmetry.symmetry import Sector
from .poles import OnSide, Polynomials, TransposedRegion


@dataclass
class ShellCotangents:
    """Cotangents of ∂H in a shell's eigenbasis, and of the probes on the states before it."""

    changes: BySector
    probes: Stacks


class TransposedShell:
    """For each temperature, `densities` is ρ on the kept states and `populations` on the others.

    Afterwards `contributions[t]` holds what each point's discarded states add to the weighted sum.
    """

    def __init__(
        self,
        denominators: Denominators,
        densities: list[BySector],
        populations: list[np.ndarray],
        polynomials: list[Polynomials],
    ) -> None:
        self.denominators, self.polynomials = denominators, polynomials
        self.shell, self.backend = denominators.shell, denominators.shell.backend
        self.sides = Sides(denominators, {})
        for rho, own_populations, at in zip(densities, populations, polynomials, strict=True):
            self.sides.add_density([rho], own_populations, None, at.bins.T)
        self.kept, self.discarded = OnSide(), OnSide()
        self.turns: BySector = {}  # the cotangent of Ω
        self.contributions: list[list[Array]] = [[] for _ in polynomials]

    def add_poles(self, probes: Stacks, terms: dict[Stack, dict[int, list[Members]]]) -> Stacks:
        """Returns the cotangents of the `probes`."""
        sides, crowded = self.sides, self.denominators.crowded
        kinds = [(sides.discarded, False)] if any(sides.discarded.densities) else []
        kinds += [(sides.kept, False), (sides.kept, True)] if sides.kept.columns else []
        regions = [
            TransposedRegion(sides, crowded, stack, blocks, *kind)
            for kind in (kinds if sides.discarded.columns else ())
            for stack, blocks in probes.items()
            if terms[stack]
        ]
        self.backend.map(
            lambda x: x.run(self.polynomials, terms[x.stack]), regions, self.shell.heavy
        )
        found: Stacks = {}
        for region in regions:
            self.discarded.add(region.on_rows)
            (self.kept if region.columns is sides.kept else self.discarded).add(region.on_columns)
            found[region.stack] = summed(found.get(region.stack, {}), region.on_probes)
        return found

    def _turn(self, sector: Sector) -> Array:
        if sector not in self.turns:
            self.turns[sector] = self.backend.xp.zeros_like(self.shell.vectors[sector])
        return self.turns[sector]

    def add_trace(self, t: int, operator: Blocks) -> Blocks:
        """For Tr(ρ `operator`) on the old states. Returns the operator that goes with the kept ρ.

        Call it after `add_poles`, whose cotangent of that ρ it takes in.
        """
        shell, backend, sides, product = self.shell, self.backend, self.sides, self.shell.product
        (rho,), warm = sides.kept.densities[t] or [Scalar()], sides.discarded.densities[t]
        lifted = product.lift([product.older(operator, shell.symmetry.trivial)])
        rotated, _ = shell.scalar(lifted, shell.sizes, shell.sizes if warm else shell.kept, False)
        later, of_discarded = {}, self.discarded.densities.setdefault(t, {})
        for (sector, _), block in rotated.items():
            dim = float(shell.symmetry.dim(sector))
            if (own := sides.kept.columns.get(sector)) is not None:
                total = times(dim, block[:, own, own])
                if (poles := self.kept.densities.get(t, {}).get(sector)) is not None:
                    total = total + (poles + backend.dagger(poles)) / 2
                later[sector, sector] = times(1 / dim, total)
                turn = 2 * dim * rho.after(sector, block[:, :, own])
                turn[:, own, :] += 2 * rho.before(sector, total)
                mask = shell.masks.get(sector)
                self._turn(sector)[:, :, own] += turn if mask is None else turn * mask[:, None, :]
            if warm and (own := sides.discarded.columns.get(sector)) is not None:
                self._turn(sector)[:, :, own] += 2 * dim * warm[0].after(sector, block[:, :, own])
                inner = dim * block[:, own, own]
                if sector not in self.denominators.crowded:
                    inner = backend.real(backend.xp.linalg.diagonal(inner))
                of_discarded[sector] = (
                    of_discarded[sector] + inner if sector in of_discarded else inner
                )
        return shell.truncate(later) if later else {}

    def _add_thermal(self) -> None:
        """The populations of the discarded states follow their energies."""
        backend, xp, rest = self.backend, self.backend.xp, self.discarded.rest
        for t, frame in self.discarded.densities.items():
            factor = -self.shell.product.unit / self.polynomials[t].bins.T
            for sector, bar in frame.items():
                p = (self.sides.discarded.densities[t] or [])[0].diagonal[sector]
                own = bar * (p if bar.ndim == 2 else (p[:, :, None] + p[:, None, :]) / 2)
                diagonal = own if bar.ndim == 2 else backend.real(xp.linalg.diagonal(own))
                self.contributions[t].append(xp.sum(backend.widened(diagonal), axis=-1))
                rest[sector] = rest[sector] + factor * own if sector in rest else factor * own

    def changes(self) -> BySector:
        """The cotangent of ∂H, once all has been added."""
        self._add_thermal()
        shell, backend, sides = self.shell, self.backend, self.sides
        both: list[tuple[Side, OnSide]] = [
            (sides.kept, self.kept),
            (sides.discarded, self.discarded),
        ]

        def task(sector: Sector) -> Array:
            turn, vectors = self._turn(sector), shell.vectors[sector]
            for side, bars in both:
                if sector in bars.states:
                    own = backend.dagger(vectors) @ bars.states[sector]
                    mask = side.masks.get(sector)
                    turn[:, :, side.columns[sector]] += (
                        own if mask is None else own * mask[:, None, :]
                    )
            inverse, near = self.denominators.inverse(sector, sector)
            change = turn * -inverse
            for side, bars in both:
                if (rest := bars.rest.get(sector)) is not None:
                    own = side.columns[sector]
                    change[:, own, own] += (
                        rest[..., None] * backend.eye(rest.shape[-1])
                        if near is None
                        else rest * near[:, own, own]
                    )
            return change

        sectors = list(shell.sizes)
        return dict(zip(sectors, backend.map(task, sectors, shell.heavy), strict=True))
