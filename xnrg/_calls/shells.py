"""`shells`: the iterations one by one, with their matrices."""

from collections.abc import Iterator
from typing import Unpack

import numpy as np

from .. import _checks
from .._arrays import Array, free_memory
from .._declaration import with_options
from .._derivatives.denominators import Denominators, Key, rotate
from .._derivatives.dnrg import Extract, Projection, Response
from .._derivatives.forward import Tangents
from .._derivatives.offsets import Constants, Offsets
from .._engine.precision import MARGINS, Drift
from .._engine.step import Batch, run
from .._models.model import Model
from .._options.entries import ShellsOptions
from .._options.parsed import parse
from .._setup.builder import SetupBuilder
from .._setup.setup import Setup
from .._sweep.connect import connector, warn_of_rounding
from .._sweep.cost import cost_of
from .._sweep.sizing import refuse_oversize, size_of
from .._symmetry.matrix import BlockMatrix
from .._symmetry.symmetry import Sector


def _by_sector(scalar: BlockMatrix) -> dict[Sector, Array]:
    return {name.bra: block for name, block in scalar.blocks().items()}


class Shell:
    """One iteration of `shells`, before its cut.

    Dictionaries are keyed by sector, and energies are physical. Every array has a leading axis
    over the grid points (row-major, z last). Under a non-abelian group a column is a multiplet, and
    matrices hold reduced elements.

    Attributes
    ----------
    N, scale, ground_energy
        The iteration, its ω_N, and its lowest energy.
    sectors, quantum_numbers, multiplicity
        The keys, the quantum numbers of each one's highest member, and the states in a multiplet.
    count, kept
        The multiplets that each point has, and keeps. Sectors are as wide as their widest point,
        and columns from `count[sector]` on are padding.
    basis
        For each sector, the (previous sector, multiplet of the new site, slice of rows) that make
        up its product basis.
    energies, vectors
        On the device: above the ground state, and in the product basis.
    operators
        On the device: each of `observe`, in the eigenbasis.

    Examples
    --------
    A spin and one electron have their singlet at -3J/4.

    >>> first = next(xnrg.shells(xnrg.kondo(J=0.2), wrt="J"))
    >>> first.ground_energy.round(9)
    array([-0.15])
    """

    def __init__(
        self, setup: Setup, projection: Projection, offsets: Constants, keys: list[Key]
    ) -> None:
        shell = self._shell = projection.shell
        self._projection, self._wrt = projection, setup.wrt
        self._offsets = {key: offsets.of(key) for key in keys}
        self.N, self.scale, self.ground_energy = shell.N, shell.scale, offsets.ground_energy
        self.sectors = list(shell.states.sectors.labels)
        self.count = dict(zip(self.sectors, shell.counts(np.isfinite(shell.energy)).T, strict=True))
        self.kept = dict(zip(self.sectors, shell.counts(shell.is_kept).T, strict=True))
        self.multiplicity = {sector: shell.symmetry.dim(sector) for sector in self.sectors}
        self.quantum_numbers = {s: shell.symmetry.highest_numbers(s) for s in self.sectors}
        self.basis: dict[Sector, list[tuple[Sector, int, slice]]] = {s: [] for s in self.sectors}
        product, energies = shell.product, shell.diagonal(shell.finite(shell.energy)).data
        spans = map(slice, product.within.tolist(), (product.within + product.widths).tolist())
        for (new, old, s), span in zip(product.layout.parts, spans, strict=True):
            self.basis[new].append((old, s, span))
        self.energies = {s: energies[:, span] for s, span in shell.states.by_sector().items()}
        self.vectors = _by_sector(shell.vectors)
        self.operators = {
            name: self._whole((len(setup.wrt) + i,)) for i, name in enumerate(setup.options.observe)
        }

    def _key(self, *names: str) -> Key:
        key = tuple(
            sorted(self._wrt.index(_checks.choice("name in wrt", x, self._wrt)) for x in names)
        )
        if key not in self._offsets:
            raise ValueError("second derivatives need order=2")
        return key

    def _whole(self, key: Key) -> dict[Sector, Array]:
        product = self._shell.product
        with product.backend.active():
            centred = self._projection.scalar(key).copy() * product.unit
            return _by_sector(centred.plus_diagonal(product.factors(self._offsets[key])))

    def d_hamiltonian(self, wrt: str) -> dict[Sector, Array]:
        """∂H/∂θ in the eigenbasis. Its diagonal holds the slopes of non-degenerate levels."""
        return self._whole(self._key(wrt))

    def d2_hamiltonian(self, wrt: str, wrt2: str) -> dict[Sector, Array]:
        """The second derivative of this shell's H, which the states discarded earlier give it."""
        return self._whole(self._key(wrt, wrt2))

    def _turned(self, key: Key) -> dict[Sector, Array]:
        shell = self._shell
        denominators = Denominators(shell, MARGINS[shell.backend.precision].degenerate)
        with shell.backend.active():
            changes = {k: self._projection.scalar(k) for k in {key, *((a,) for a in key)}}
            turns, _ = rotate(changes, denominators.gap(), denominators.inverse()[0])
            return _by_sector(shell.vectors @ turns[key])

    def d_vectors(self, wrt: str) -> dict[Sector, Array]:
        """`∂|i⟩ = Σ_j |j⟩ h_ji/(E_i - E_j)`, over the levels j that are not degenerate with i.

        The sum runs within this shell, in a product basis held fixed: what the vectors gain in
        states discarded earlier is not in it. The gauge is parallel transport, ⟨j|∂i⟩ = 0 within
        a degenerate level, so the derivative of that level's projector is exact.

        This is the paper's Eq. (21b).
        """
        return self._turned(self._key(wrt))

    def d2_vectors(self, wrt: str, wrt2: str) -> dict[Sector, Array]:
        """The second derivative of U exp(S), where S has no element within a degenerate level."""
        return self._turned(self._key(wrt, wrt2))


def _iterate(setup: Setup, batch: Batch, response: Response) -> Iterator[Shell]:
    backend, stream = batch.backend, run(batch, ahead=False)
    offsets = Offsets(batch, response.sources)
    while True:
        # BLAS is held only while we work, not while the caller does.
        with backend.active():
            if (shell := next(stream, None)) is None:
                return
            projection = response.project(shell, read=False)
            offsets.enter(shell)
            public = Shell(setup, projection, offsets.now(), response.keys)
            taken = backend.fetch(Extract(centres=response.carry(projection)))
            offsets.leave(response.unpack(shell, taken).centres)
            if batch.drift is not None and warn_of_rounding(
                batch.drift.result(backend, len(batch))
            ):
                batch.drift = None
        if shell.closes:
            yield public


def _start(setup: Setup) -> tuple[Batch, Response]:
    """The whole grid as one batch, if that fits."""
    backend, sources = connector(setup, cost_of(setup))(), setup.differentiation.sources
    shifts = setup.options.z.size
    points, meshes = np.divmod(np.arange(setup.grid.size * shifts), shifts)
    size = size_of(setup, 1, False, 2 * (len(sources.singles) + len(sources.pairs)))
    size.working *= len(points)
    if backend.optional and size.working > free_memory(backend):
        backend = backend.on_host(setup.options.workers)
    refuse_oversize(setup, size, free_memory(backend), 0)
    couplings, scale = setup.couplings.pick(points, meshes), setup.chains.scale[meshes]
    batch = Batch(setup.compiled, backend, couplings, scale, setup.cut, drift=Drift())
    kind = Tangents if setup.differentiation.forward else Response
    response = kind(batch, sources.pick(points, meshes), False)
    response.whole = True
    return batch, response


@with_options()
def shells(model: Model, **options: Unpack[ShellsOptions]) -> Iterator[Shell]:
    """Iterate over N = 0, 1, ...: spectra, eigenvectors, operators and derivatives, on the device.

    The whole grid runs as one batch, under a symmetry that `wrt` and `observe` keep as well, so
    that every matrix stays within its sector.

    Parameters
    ----------
    model
        Such as `anderson(...)`.
    order, method
        The order is 1 or 2, and the method is "dnrg" or "forward_ad".

    Yields
    ------
    Shell
        One for each iteration.

    Examples
    --------
    >>> [shell.N for shell in xnrg.shells(xnrg.kondo(J=0.2), N=3)]
    [0, 1, 2, 3]
    """
    chosen = parse("shells", options)
    if chosen.method == "finite_difference":
        raise ValueError('shells takes method="dnrg" or "forward_ad"')
    if chosen.order > 2:
        raise ValueError("shells has order=1 or 2; solve and thermal have 3 and 4")
    setup = SetupBuilder(model, chosen, one_schedule=True).finish(
        field=False, scalars=True, labels="same"
    )
    return _iterate(setup, *_start(setup))
