"""The kept and the discarded states of one shell, each with its density matrix and tangents.

For a tangent, the eigenvectors turn by Ω between levels that are apart, and what remains of ∂H
joins near levels only, where it moves the poles. So no single eigenvector of a degenerate level is
ever differentiated. Tangents are [source, 1, batch, ...], and leave out that of 1/Z.
"""

import copy
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np

from .._arrays import Array
from .._derivatives.denominators import Denominators
from .._engine.lifted import trace_out
from .._symmetry.matrix import BlockMatrix, Diagonal, Scalar, product
from .._symmetry.states import States

_COLD = 1e-22  # a shell with less thermal weight than this has no poles between discarded states
_NOTHING = 1e-30  # single precision gets slow on numbers near its smallest


@dataclass
class Side:
    """`bases` is the jet of its `states`. The `mask` clears those on the other side at some point.

    `rest` is the part of ∂H between near levels, in the unit of the shell's product. `densities`
    holds the jet of ρ for each temperature, which is empty where this side has no weight.
    """

    states: States
    bases: list[BlockMatrix]
    mask: Diagonal | None
    rest: Scalar | None = None
    densities: list[list[Scalar]] = field(default_factory=list)

    def density(self, t: int, order: int = 0) -> Scalar | None:
        """None stands for zero."""
        return self.densities[t][order] if self.densities[t] else None

    def masked(self, columns: BlockMatrix) -> BlockMatrix:
        return columns if self.mask is None else columns @ self.mask


class Sides:
    """`changes` holds ∂H on the whole shell, for so many `moving` sources."""

    def __init__(self, denominators: Denominators, changes: BlockMatrix | None = None) -> None:
        shell = self.shell = denominators.shell
        self.backend, self.moving = shell.backend, changes.data.shape[0] if changes else 0
        self.kept = Side(shell.kept, [shell.kept_basis], shell.mask)
        self.discarded = Side(shell.discarded, [], shell.mask and shell.diagonal(~shell.is_kept))
        self.discarded.bases.append(self.discarded.masked(shell.basis(shell.discarded)))
        self._turn: BlockMatrix | None = None  # Ω among the kept states
        if changes is not None:
            self._add_motion(denominators, changes[:, None])

    @cached_property
    def energies(self) -> Array:
        """Physical, and in double precision."""
        return self.backend.place(self.shell.finite(self.shell.energy))

    def _add_motion(self, denominators: Denominators, changes: BlockMatrix) -> None:
        shell, (inverse, near) = self.shell, denominators.inverse()
        turn = changes * -inverse
        slopes = changes.diagonal().map_data(self.backend.real) if near is None else None
        for side in [side for side in (self.kept, self.discarded) if side.states]:
            own, both = side.masked(turn.window(shell.states, side.states)), [side.states] * 2
            side.bases.append(shell.vectors @ own)
            side.rest = slopes if near is None else changes.window(*both) * near.window(*both)
            if side is self.kept:
                self._turn = own.window(*both)

    def without_densities(self) -> "Sides":
        other = copy.copy(self)
        other.kept = replace(self.kept, densities=[])
        other.discarded = replace(self.discarded, densities=[])
        return other

    def add_density(
        self, kept: list[BlockMatrix], populations: np.ndarray, offset: Array, T: float
    ) -> None:
        """At one more temperature. `kept` is the jet that the later steps have left.

        `offset[source, batch]` is what ∂H lacks, against that of the last step.
        """
        shell = self.shell
        jet = [rho.on(self.backend).window(shell.kept, shell.kept) for rho in kept]
        if self._turn is not None:
            half = jet[0] @ self._turn
            jet[1] = (jet[1] + half).plus(half.H)
        self.kept.densities.append([*jet])
        if (populations @ shell.dims).max() <= _COLD:
            self.discarded.densities.append([])
            return
        if self.backend.precision == "single":
            populations = np.where(populations > _NOTHING, populations, 0.0)
        p = shell.diagonal(populations)
        change = [self._thermal_change(p, offset, T)] if self.moving else []
        self.discarded.densities.append([p, *change])

    def _thermal_change(self, p: Diagonal, offset: np.ndarray, T: float) -> Scalar:
        rest, unit = self.discarded.rest, self.shell.product.unit
        shift, weight = offset[:, None, :, None] / unit, Diagonal(p.data * (-unit / T))
        if isinstance(rest, Diagonal):
            return Diagonal(weight.data * (self.backend.upload_real(shift) + rest.data))
        assert rest is not None
        slope = rest.copy().plus_diagonal(self.backend.upload(shift))
        return product(weight, slope, product(slope, weight, factor=0.5), 0.5)

    def step_back(
        self, t: int, watch: Callable[[BlockMatrix, BlockMatrix], None] | None
    ) -> list[BlockMatrix]:
        """The jet of ρ at temperature `t`, on the states that the step before kept."""
        step, batch = self.shell.product, len(self.shell.scale)
        value = tangent = None
        for side in [side for side in (self.kept, self.discarded) if side.densities[t]]:
            basis, rho = side.bases[0], side.densities[t]
            value = trace_out(step, halves := basis @ rho[0], basis, value, hermitian=True)
            if watch is not None:
                watch(halves, basis)
            if self.moving:
                # The turning adds X + X† with X = UΩρU†. The adjoint is supplied after the trace.
                halves = product(basis, rho[1], side.bases[1] @ rho[0], 0.5)
                tangent = trace_out(step, halves, basis, tangent)
        zeros = partial(
            BlockMatrix.zeros, self.backend, step.old.sectors.scalar, step.old, step.old
        )
        if not self.moving:
            return [value or zeros(batch)]
        tangent = tangent or zeros(self.moving, 1, batch)
        return [value or zeros(batch), tangent + tangent.H]
