"""The transpose of one step of forward AD, in `_derivatives/forward.py`."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from .._arrays import Array
from .._derivatives.denominators import Denominators
from .._engine.basis import BySector
from .._engine.compiled import Couplings
from .._engine.product import Lifted, times
from .._engine.shell import RawShell
from .._engine.site import ONE, Link, OnSite
from .._observables.density import summed
from .._symmetry.blocks import Blocks, Tensor, add_block
from .._symmetry.stacks import Stacks
from .._symmetry.symmetry import Sector
from .rotation import TransposedRotation
from .shell import ShellCotangents


@dataclass
class Carried:
    """Cotangents of what a step hands on: ∂H in its unit, the chains' ends, and the probes."""

    changes: Blocks = field(default_factory=dict)
    ends: dict[int, Tensor] = field(default_factory=dict)
    probes: Stacks = field(default_factory=dict)


class Amplitude(NamedTuple):
    """A term of H at iteration N. A change of its amplitude counts as Re(that · `cotangent`)."""

    N: int
    of: Link | OnSite
    cotangent: Array


def _unlifted(lifted: Lifted, shell: RawShell, whole: BySector) -> dict[int, Array]:
    """From the cotangent of a scalar on the product basis, those of its old blocks."""
    spans, found = shell.product.spans, dict[int, Array]()
    for (sector, _), target in lifted.plan.targets.items():
        for row, entries in target.rows if sector in whole else ():
            for source, column, factor in entries:
                piece = times(factor, whole[sector][:, spans[row], spans[column]])
                found[source] = found[source] + piece if source in found else piece
    return found


class TransposedStep:
    """It takes the cotangents `after` the step to those `before` it, and finds its `terms`."""

    def __init__(self, denominators: Denominators, couplings: Couplings, after: Carried) -> None:
        self.denominators, self.couplings, self.after = denominators, couplings, after
        self.shell, self.backend = denominators.shell, denominators.shell.backend
        self.before, self.terms = Carried(), list[Amplitude]()

    def _rotations(self, probes: Stacks) -> BySector:
        """Take the ends and the probes back. Returns the cotangent of the kept states."""
        shell, backend, product, kept = (
            self.shell,
            self.backend,
            self.shell.product,
            self.shell.kept_basis,
        )
        jobs: list[tuple[Lifted, Blocks, Blocks | None, list]] = []
        for flavour, cotangent in self.after.ends.items():
            old, renewed = shell.ends[flavour], flavour in product.site.flavours
            for part, lifted in product.end(flavour, old).items():
                home = (
                    None
                    if renewed
                    else self.before.ends.setdefault(flavour, {}).setdefault(part, {})
                )
                jobs.append((lifted, cotangent.get(part, {}), home, list(old.get(part, ()))))
        for stack, blocks in self.after.probes.items():
            lifted = product.lift([product.older(probes[stack], stack.rank, stack.role == "odd")])
            jobs.append(
                (lifted, blocks, self.before.probes.setdefault(stack, {}), list(probes[stack]))
            )

        def task(job: tuple[Lifted, Blocks, Blocks | None, list]) -> BySector:
            lifted, cotangents, home, pairs = job
            rotation = TransposedRotation(lifted, kept, kept)
            for pair in [pair for pair in rotation.pairs if pair in cotangents]:
                rotation.add(pair, rotation.action.image(pair), backend.cast(cotangents[pair]))
            if home is not None:
                home |= {pairs[i]: x for i, x in rotation.on_blocks().items()}
            return summed(rotation.on_left, rotation.on_right())

        found: BySector = {}
        for frame in backend.map(task, jobs, shell.heavy):
            found = summed(found, frame)
        return found

    def _carried(self, trace: np.ndarray) -> Blocks:
        """The cotangent of the kept ∂H, with the `trace` that it must have.

        Forward AD takes a constant out of ∂H at each step. This is the transpose: without it, a
        trace of rounding over T would multiply a ∂H of order one.
        """
        shell, backend, xp = self.shell, self.backend, self.backend.xp
        blocks = shell.truncate({pair: backend.cast(x) for pair, x in self.after.changes.items()})
        lack = backend.place(trace * shell.product.unit)
        for block in blocks.values():
            lack = lack - xp.sum(backend.widened(backend.real(xp.linalg.diagonal(block))), axis=-1)
        lack = backend.cast(lack)
        for sector, here in shell.ground.items():
            width = shell.kept[sector]
            corner = backend.zeros(len(trace), width, width)
            corner[:, 0, 0] = lack * here[:, 0]
            blocks = summed(blocks, {(sector, sector): corner})
        return blocks

    def _on_product(
        self, square: BySector, energies: np.ndarray, carried: Blocks, states: BySector
    ) -> BySector:
        """The cotangent of ∂H on the product basis."""
        shell, backend = self.shell, self.backend
        diagonals = shell.split(energies * shell.product.unit) if energies.any() else {}

        def task(sector: Sector) -> Array:
            vectors, width = shell.vectors[sector], shell.kept.get(sector, 0)
            whole = sector in square or sector in diagonals
            size = shell.sizes[sector]
            change = square.get(sector)
            if change is None:
                change = backend.zeros(len(shell.scale), size, size if whole else width)
            if sector in diagonals:
                change += diagonals[sector][..., None] * backend.eye(size)
            if sector in states:
                across = self.denominators.across(sector, sector)
                change[:, :, :width] += (backend.dagger(vectors) @ states[sector]) * across
            if (sector, sector) in carried:
                change[:, :width, :width] += carried[sector, sector]
            half = (vectors @ change) @ backend.dagger(vectors[..., : change.shape[-1]])
            return (half + backend.dagger(half)) / 2

        sectors = list(shell.sizes if square or diagonals else shell.kept)
        return dict(zip(sectors, backend.map(task, sectors, shell.heavy), strict=True))

    def _dot(self, pairs: list[tuple[Array, Array]]) -> Array:
        """Σ conj(a) b for each point, in physical units."""
        backend, xp = self.backend, self.backend.xp
        flat = [backend.reshape(backend.conj(a) * b, a.shape[0], -1) for a, b in pairs]
        return xp.sum(backend.widened(backend.join(flat, -1)), axis=-1) / self.shell.product.unit

    def _links(self, whole: BySector) -> None:
        shell, product = self.shell, self.shell.product
        for link in product.site.links:
            amplitude = product.amplitude(self.couplings.hopping, link) / product.unit
            factor = product.factors(amplitude.conj())
            for part, old in shell.ends[link.end].items():
                for share, summand in product.hopping(link, {part: old}):
                    found = _unlifted(product.lift([summand]), shell, whole)
                    if not found:
                        continue
                    cotangent = self._dot([(x, summand.blocks[i]) for i, x in found.items()])
                    self.terms.append(Amplitude(shell.N, link, 2 * share * cotangent))
                    ends = self.before.ends.setdefault(link.end, {})
                    for i, x in found.items():
                        add_block(ends, part, summand.term.pairs[i], factor * x, 2 * share)

    def run(
        self, on_shell: ShellCotangents, energies: np.ndarray, trace: np.ndarray, probes: Stacks
    ) -> None:
        """`energies` holds further cotangents of the discarded levels."""
        shell, backend, product = self.shell, self.backend, self.shell.product
        states, carried = (
            (self._rotations(probes), self._carried(trace)) if shell.kept else ({}, {})
        )
        whole = self._on_product(on_shell.changes, energies, carried, states)
        for stack, blocks in on_shell.probes.items():
            self.before.probes[stack] = summed(self.before.probes.get(stack, {}), blocks)
        one = product.on_site(ONE)
        for i, x in _unlifted(product.lift([one]), shell, whole).items():
            self.before.changes[one.term.pairs[i]] = times(product.rescale, x)
        self._links(whole)
        for term in product.site.terms:
            found = _unlifted(product.lift([product.on_site(term.tensor)]), shell, whole)
            if found:
                cotangent = self._dot([(x, backend.eye(x.shape[-1])) for x in found.values()])
                self.terms.append(Amplitude(shell.N, term, cotangent))
