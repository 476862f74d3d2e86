"""The kept and the discarded states of one shell, each with its density matrix and tangents.

For a tangent, the eigenvectors turn by Ω between levels that are apart, and what remains of ∂H
joins near levels only, where it moves the poles. So no single eigenvector of a degenerate level is
ever differentiated. Tangents are [source, 1, batch, ...], and leave out that of 1/Z.
"""

import copy
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from .._arrays import Array
from .._derivatives.denominators import Denominators
from .._engine.basis import Basis, BySector
from .._symmetry.blocks import Blocks
from .._symmetry.symmetry import Sector
from .density import Scalar, discarded_columns, on_all_old, summed, trace_out

_COLD = 1e-22  # a shell with less thermal weight than this has no poles between discarded states
_NOTHING = 1e-30  # single precision gets slow on numbers near its smallest


@dataclass
class Side:
    """`bases` is the jet of its states, zero in `columns` that a point has on the other side.

    `energies` are physical and double. `rest` is the part of ∂H between near levels, in the unit
    of the shell's product. `densities` holds the jet of ρ for each temperature, or None.
    """

    columns: dict[Sector, slice]
    bases: list[Basis]
    energies: BySector
    masks: BySector
    rest: Scalar = field(default_factory=Scalar)
    densities: list[list[Scalar] | None] = field(default_factory=list)


class Sides:
    """`changes` holds ∂H on the whole shell, for so many `moving` sources."""

    def __init__(self, denominators: Denominators, changes: Blocks) -> None:
        shell = self.shell = denominators.shell
        self.backend, self.moving = (
            shell.backend,
            max((x.shape[0] for x in changes.values()), default=0),
        )
        energies = self.backend.place(shell.finite(shell.energy))
        self._energies = {s: energies[:, a : a + shell.sizes[s]] for s, a in shell.starts.items()}
        kept = {sector: slice(0, width) for sector, width in shell.kept.items()}
        self.kept = self._side(kept, shell.masks)
        others = shell.split(~shell.is_kept) if shell.masks else {}
        columns = discarded_columns(shell)
        masks = {s: others[s][:, columns[s]] for s in shell.masks if s in columns}
        self.discarded = self._side(columns, masks)
        self._turns: BySector = {}  # Ω among the kept states
        if changes:
            self._add_motion(denominators, changes)

    def _side(self, columns: dict[Sector, slice], masks: BySector) -> Side:
        vectors = {sector: self.shell.vectors[sector][..., x] for sector, x in columns.items()}
        vectors |= {sector: vectors[sector] * mask[:, None, :] for sector, mask in masks.items()}
        energies = {sector: self._energies[sector][:, x] for sector, x in columns.items()}
        return Side(columns, [Basis(self.shell.product, vectors)], energies, masks)

    def _add_motion(self, denominators: Denominators, changes: Blocks) -> None:
        shell, backend = self.shell, self.backend
        sides = self.kept, self.discarded
        for side in sides:
            side.bases.append(Basis(shell.product, dict.fromkeys(side.columns)))

        def task(sector: Sector) -> None:
            change = changes[sector, sector][:, None, ...]
            inverse, near = denominators.inverse(sector, sector)
            turn = change * -inverse
            for side in sides:
                if (columns := side.columns.get(sector)) is None:
                    continue
                own = turn[..., columns]
                own = own * side.masks[sector][:, None, :] if sector in side.masks else own
                side.bases[1].vectors[sector] = shell.vectors[sector] @ own
                block = change[..., columns, columns]
                if near is None:
                    side.rest.diagonal[sector] = backend.real(backend.xp.linalg.diagonal(block))
                else:
                    side.rest.dense[sector] = block * near[:, columns, columns]
                if side is self.kept:
                    self._turns[sector] = own[..., columns, :]

        backend.map(task, list(shell.sizes), shell.heavy)

    def without_densities(self) -> "Sides":
        other = copy.copy(self)
        other.kept = replace(self.kept, densities=[])
        other.discarded = replace(self.discarded, densities=[])
        return other

    def add_density(
        self, kept: list[BySector], populations: np.ndarray, offset: Array, T: float
    ) -> None:
        """At one more temperature. `kept` is the jet that the later steps have left.

        `offset[source, batch]` is what ∂H lacks, against that of the last step.
        """
        shell, backend = self.shell, self.backend
        jet = [Scalar({s: backend.cast(x) for s, x in frame.items()}) for frame in kept]
        for sector, turn in self._turns.items():
            half = jet[0].dense[sector] @ turn
            jet[1].dense[sector] = jet[1].dense[sector] + half + backend.dagger(half)
        self.kept.densities.append(jet)
        if (populations @ shell.dims).max() <= _COLD:
            self.discarded.densities.append(None)
            return
        if backend.precision == "single":
            populations = np.where(populations > _NOTHING, populations, 0.0)
        whole = shell.split(populations)
        p = {sector: whole[sector][:, x] for sector, x in self.discarded.columns.items()}
        change = [self._thermal_change(p, offset, T)] if self.moving else []
        self.discarded.densities.append([Scalar(diagonal=p), *change])

    def _thermal_change(self, p: BySector, offset: np.ndarray, T: float) -> Scalar:
        backend, rest, unit = self.backend, self.discarded.rest, self.shell.product.unit
        shift, change = backend.upload_real(offset[:, None, :, None] / unit), Scalar()
        for sector, weight in p.items():
            weight = weight * (-unit / T)
            if sector in rest.diagonal:
                change.diagonal[sector] = weight * (shift + rest.diagonal[sector])
            else:
                slope = rest.dense[sector] + shift[..., None] * backend.eye(weight.shape[-1])
                change.dense[sector] = slope * ((weight[:, :, None] + weight[:, None, :]) / 2)
        return change

    def step_back(self, t: int, watch: Callable[[Basis, Basis], None] | None) -> list[BySector]:
        """The jet of ρ at temperature `t`, on the states that the step before kept."""
        backend, product = self.backend, self.shell.product
        value: BySector = {}
        tangent: BySector = {}
        for side in (self.kept, self.discarded):
            if (rho := side.densities[t]) is None or not side.columns:
                continue
            basis = side.bases[0]
            halves = {s: rho[0].after(s, x) for s, x in basis.vectors.items()}
            value = summed(value, trace_out(Basis(product, halves), basis))
            if watch is not None:
                watch(Basis(product, halves), basis)
            if self.moving:
                # The turning adds X + X† with X = UΩρU†. The adjoint is supplied after the trace.
                halves = {
                    s: 0.5 * rho[1].after(s, x) + rho[0].after(s, side.bases[1].vectors[s])
                    for s, x in basis.vectors.items()
                }
                tangent = summed(tangent, trace_out(Basis(product, halves), basis))
        if not self.moving:
            return [on_all_old(self.shell, value)]
        tangent = {sector: x + backend.dagger(x) for sector, x in tangent.items()}
        return [on_all_old(self.shell, value), on_all_old(self.shell, tangent, self.moving, 1)]
