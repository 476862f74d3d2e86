"""The transpose of one step of forward AD, in `_derivatives/forward.py`."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from .._arrays import Array
from .._derivatives.denominators import Denominators
from .._engine.compiled import Couplings
from .._engine.lifted import Lifted, end_of, hopping, on_site
from .._engine.site import ONE, Link, OnSite
from .._observables.probes import lifted_probes
from .._symmetry.matrix import BlockMatrix, DeviceTensor, Diagonal, product
from .._symmetry.stacks import Stacks
from .rotation import summed, transposed_rotation
from .shell import ShellCotangents


@dataclass
class Carried:
    """Cotangents of what a step hands on: ∂H in its unit, the chains' ends, and the probes."""

    changes: BlockMatrix | None = None
    ends: dict[int, DeviceTensor] = field(default_factory=dict)
    probes: Stacks = field(default_factory=dict)


class Amplitude(NamedTuple):
    """A term of H at iteration N. A change of its amplitude counts as Re(that · `cotangent`)."""

    N: int
    of: Link | OnSite
    cotangent: Array


class TransposedStep:
    """It takes the cotangents `after` the step to those `before` it, and finds its `terms`."""

    def __init__(self, denominators: Denominators, couplings: Couplings, after: Carried) -> None:
        self.denominators, self.couplings, self.after = denominators, couplings, after
        self.shell, self.backend = denominators.shell, denominators.shell.backend
        self.before, self.terms = Carried(), list[Amplitude]()

    def _on_kept(self, matrix: BlockMatrix) -> BlockMatrix:
        return matrix.on(self.backend).window(self.shell.kept, self.shell.kept)

    def _rotations(self, probes: Stacks) -> BlockMatrix | None:
        """Take the ends and the probes back. Returns the cotangent of the kept states."""
        shell, step, kept = self.shell, self.shell.product, self.shell.kept_basis
        on_basis: list[BlockMatrix] = []

        def back(lifted: Lifted, cotangent: BlockMatrix) -> BlockMatrix | None:
            image, cotangent = lifted.times(kept), self._on_kept(cotangent)
            found = transposed_rotation(lifted, kept, kept, image, cotangent)
            on_basis.extend([found.left, found.right])
            return found.blocks

        for flavour, cotangents in self.after.ends.items():
            for part, lifted in end_of(step, flavour, shell.ends[flavour]).items():
                if part in cotangents and (bar := back(lifted, cotangents[part])):
                    self.before.ends.setdefault(flavour, {})[part] = bar
        for stack, cotangent in self.after.probes.items():
            if bar := back(lifted_probes(step, stack, [probes[stack]])[0], cotangent):
                self.before.probes[stack] = bar
        return sum(on_basis[1:], on_basis[0]) if on_basis else None

    def _carried(self, changes: BlockMatrix, trace: np.ndarray) -> BlockMatrix:
        """The cotangent of the kept ∂H, with the `trace` that it must have.

        Forward AD takes a constant out of ∂H at each step. This is the transpose: without it, a
        trace of rounding over T would multiply a ∂H of order one.
        """
        shell, backend = self.shell, self.backend
        kept = shell.masked(self._on_kept(changes)).copy()
        present = backend.xp.sum(backend.widened(backend.real(kept.diagonal().data)), axis=-1)
        lack = backend.cast(backend.place(trace * shell.product.unit) - present)
        ground = backend.upload(np.arange(shell.states.length) == shell.order[:, :1])
        return kept.plus_diagonal(Diagonal(lack[:, None] * ground))

    def _on_product(
        self, change: BlockMatrix | None, energies: np.ndarray, trace: np.ndarray, probes: Stacks
    ) -> BlockMatrix:
        """The cotangent of ∂H on the product basis, from that in the eigenbasis."""
        shell, states = self.shell, self.shell.states
        if change is None:
            shape = states, states if energies.any() else shell.kept
            change = BlockMatrix.zeros(self.backend, states.sectors.scalar, *shape, len(trace))
        if energies.any():
            change = change.plus_diagonal(shell.diagonal(energies * shell.product.unit))
        if (on_basis := self._rotations(probes)) is not None:
            change = change.plus((shell.vectors.H @ on_basis) * self.denominators.across())
        if self.after.changes is not None:
            change = change.plus(self._carried(self.after.changes, trace))
        half = product(shell.vectors @ change, shell.basis(change.columns).H, factor=0.5)
        return half + half.H

    def _total(self, values: Array) -> Array:
        """The sum for each point, in physical units."""
        return self.backend.xp.sum(self.backend.widened(values), axis=-1) / self.shell.product.unit

    def _links(self, whole: BlockMatrix) -> None:
        shell, step = self.shell, self.shell.product
        for link in step.site.links:
            amplitude = step.amplitude(self.couplings.hopping, link) / step.unit
            for part, half in hopping(step, link, shell.ends[link.end]).items():
                assert half.blocks is not None
                bar = half._replace(factor=2 * half.factor).on_pieces(whole)
                self.terms.append(
                    Amplitude(shell.N, link, self._total((bar.conj() * half.blocks).data))
                )
                ends = self.before.ends.setdefault(link.end, {})
                ends[part] = summed(ends.get(part), bar * step.factors(amplitude.conj()))

    def run(
        self, on_shell: ShellCotangents, energies: np.ndarray, trace: np.ndarray, probes: Stacks
    ) -> None:
        """`energies` holds further cotangents of the discarded levels."""
        shell, step = self.shell, self.shell.product
        whole = self._on_product(on_shell.changes, energies, trace, probes)
        for stack, bar in on_shell.probes.items():
            self.before.probes[stack] = summed(self.before.probes.get(stack), bar)
        self.before.changes = on_site(step, ONE).on_pieces(whole) * step.rescale
        self._links(whole)
        for term in step.site.terms:
            diagonal = on_site(step, term.tensor).on_pieces(whole).conj().diagonal()
            self.terms.append(Amplitude(shell.N, term, self._total(diagonal.data)))
