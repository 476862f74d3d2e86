"""`shells`: the iterations one by one, with their matrices."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from .. import _checks
from .._arrays import Array, free_memory
from .._derivatives.denominators import Denominators, Key, rotate
from .._derivatives.dnrg import Extract, Projection, Response
from .._derivatives.forward import Tangents
from .._derivatives.offsets import Offsets
from .._engine.precision import MARGINS, Drift
from .._engine.step import Batch, run
from .._models.model import Model
from .._setup.builder import SetupBuilder
from .._setup.options import parse
from .._setup.setup import Setup
from .._sweep.connect import connector, warn_of_rounding
from .._sweep.cost import cost_of
from .._sweep.sizing import refuse_oversize, size_of
from .._symmetry.symmetry import Sector


class Shell:
    """One iteration, before its cut. Dictionaries are keyed by sector, and energies are physical.

    Every array has a leading axis over the grid points (row-major, z last). Sectors are as wide
    as their widest point; columns from `count[sector]` on are padding. Under SU(2) a column is a
    multiplet, and matrices hold reduced elements.

    On the host: `N`, `scale`, `ground_energy`, `sectors`, `count`, `kept`, `multiplicity`,
    `quantum_numbers` (of each sector's highest member) and `basis`, which lists for each sector
    the (previous sector, multiplet of the new site, slice of rows) of the product basis.

    On the device: `energies` above the ground state, `vectors` in the product basis, and
    `operators[name]` in the eigenbasis, for each name in `observe`.
    """

    def __init__(
        self, setup: Setup, projection: Projection, offsets: Offsets, keys: list[Key]
    ) -> None:
        shell = self._shell = projection.shell
        self._projection, self._wrt = projection, setup.wrt
        self._offsets = {key: offsets.of(key) for key in keys}
        self.N, self.scale, self.ground_energy = shell.N, shell.scale, offsets.ground_energy
        self.sectors = list(shell.sizes)
        self.count = dict(zip(self.sectors, shell.counts(np.isfinite(shell.energy)).T, strict=True))
        self.kept = dict(zip(self.sectors, shell.counts(shell.is_kept).T, strict=True))
        self.multiplicity = {sector: shell.symmetry.dim(sector) for sector in self.sectors}
        self.quantum_numbers = {
            sector: {
                name: float(values[0]) for name, values in shell.symmetry.numbers(sector).items()
            }
            for sector in self.sectors
        }
        self.basis: dict[Sector, list[tuple[Sector, int, slice]]] = {s: [] for s in self.sectors}
        for (new, old, s), span in zip(
            shell.product.layout.parts, shell.product.spans, strict=True
        ):
            self.basis[new].append((old, s, span))
        self.energies, self.vectors = shell.split(shell.finite(shell.energy)), dict(shell.vectors)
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

    def _centred(self, key: Key, sector: Sector) -> Array:
        block = self._projection.scalar(key).get(sector)
        return self._shell.backend.zeros(*self.vectors[sector].shape) if block is None else block

    def _whole(self, key: Key) -> dict[Sector, Array]:
        backend = self._shell.backend
        with backend.active():
            offset = backend.upload_real(self._offsets[key][:, None, None])
            return {
                s: self._centred(key, s) * self._shell.product.unit + offset * backend.eye(n)
                for s, n in self._shell.sizes.items()
            }

    def d_hamiltonian(self, wrt: str) -> dict[Sector, Array]:
        """∂H/∂θ in the eigenbasis. Its diagonal holds the slopes of non-degenerate levels."""
        return self._whole(self._key(wrt))

    def d2_hamiltonian(self, wrt: str, wrt2: str) -> dict[Sector, Array]:
        """The second derivative of this shell's H, which the states discarded earlier give it."""
        return self._whole(self._key(wrt, wrt2))

    def _turned(self, key: Key) -> dict[Sector, Array]:
        denominators, result = (
            Denominators(self._shell, MARGINS[self._shell.backend.precision].degenerate),
            {},
        )
        with self._shell.backend.active():
            for s in self.sectors:
                changes = {k: self._centred(k, s) for k in {key, *((a,) for a in key)}}
                result[s] = (
                    self.vectors[s]
                    @ rotate(changes, denominators.gap(s, s), denominators.inverse(s, s)[0])[0][key]
                )
        return result

    def d_vectors(self, wrt: str) -> dict[Sector, Array]:
        """∂|i⟩ = Σ_j |j⟩ h_ji/(E_i - E_j), over the levels j that are not degenerate with i.

        The sum runs within this shell, in a product basis held fixed: what the vectors gain in
        states discarded earlier is not in it. The gauge is parallel transport, ⟨j|∂i⟩ = 0 within
        a degenerate level, so the derivative of that level's projector is exact.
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
            public = Shell(setup, projection, offsets, response.keys)
            taken = backend.fetch(Extract(centres=response.carry(projection)))
            offsets.leave(response.unpack(shell, taken).centres)
            if batch.drift is not None and warn_of_rounding(
                batch.drift.result(backend, len(batch))
            ):
                batch.drift = None
        if shell.closes:
            yield public


def shells(model: Model, **options: Any) -> Iterator[Shell]:
    """Iterate over N = 0, 1, ...: spectra, eigenvectors, operators and derivatives, on the device.

    The options are those of `solve`. The whole grid runs as one batch, under a symmetry that
    `wrt` and `observe` keep as well, so that every matrix stays within its sector.
    """
    chosen = parse("shells", options)
    if chosen.method == "finite_difference":
        raise ValueError('shells takes method="dnrg" or "forward_ad"')
    setup = SetupBuilder(model, chosen, one_schedule=True).finish(field=False, scalars=True)
    backend, sources = connector(setup, cost_of(setup))(), setup.differentiation.sources
    points, meshes = np.divmod(np.arange(setup.grid.size * chosen.z.size), chosen.z.size)
    size = size_of(setup, 1, False, 2 * (len(sources.singles) + len(sources.pairs)))
    refuse_oversize(
        setup, replace(size, working=size.working * len(points)), free_memory(backend), 0
    )
    batch = Batch(
        setup.compiled,
        backend,
        setup.couplings.pick(points, meshes),
        setup.chains.scale[meshes],
        setup.cut,
        drift=Drift(),
    )
    response = (Tangents if setup.differentiation.forward else Response)(
        batch, sources.pick(points, meshes), False
    )
    response.whole = True
    return _iterate(setup, batch, response)
