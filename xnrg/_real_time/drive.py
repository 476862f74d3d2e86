"""The numbers of a protocol, and the batch that holds all its Hamiltonians."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .._arrays import Array, Backend
from .._derivatives.dnrg import Sources
from .._engine.compiled import Couplings
from .._engine.step import Batch


class Source(NamedTuple):
    """A name in `wrt`. It moves some `hamiltonians` along one of the drive's directions.

    That goes with a `factor[point]`. Without a `direction`, it is the start of its one Hamiltonian.
    """

    direction: int | None
    hamiltonians: range
    factor: np.ndarray


@dataclass
class Drive:
    """Hamiltonian 0 is the initial one, and Hamiltonian k > 0 sets in at `starts[point, k - 1]`.

    `local` is [point, Hamiltonian, term], as are the local arrays of the `directions`. Their
    chain arrays run over the `shifts` values of z.
    """

    local: np.ndarray
    starts: np.ndarray
    directions: list[Couplings]
    sources: list[Source]
    shifts: int

    @property
    def count(self) -> int:
        return self.local.shape[1]

    def at(self, rows: np.ndarray) -> "Drive":
        """With some rows of a sweep as its points."""
        points, chains = np.divmod(rows, self.shifts)
        return Drive(
            self.local[points],
            self.starts[points],
            [direction.pick(points, chains) for direction in self.directions],
            [source._replace(factor=source.factor[points]) for source in self.sources],
            1,
        )

    def without_sources(self) -> "Drive":
        return replace(self, directions=[], sources=[])

    def _in_turn(self, couplings: Couplings) -> Couplings:
        local, hopping, onsite = couplings.arrays()
        chains = (np.tile(x, (self.count, 1, 1)) for x in (hopping, onsite))
        return Couplings(np.concatenate(local.swapaxes(0, 1)), *chains)

    def whole(self, batch: Batch) -> Batch:
        """One batch with all points at the first Hamiltonian, then all at the second, and so on.

        Its padding gives them the same blocks, so their overlaps are products of plain matrices.
        """
        couplings = self._in_turn(replace(batch.couplings, local=self.local))
        scale = np.tile(batch.scale, (self.count, 1))
        return replace(batch, couplings=couplings, scale=scale, complete=True)

    def all_directions(self) -> Sources:
        """Those of the `whole` batch."""
        found: dict[tuple[int, ...], Couplings]
        found = {(c,): self._in_turn(x) for c, x in enumerate(self.directions)}
        return Sources(found, len(found))

    def points_of(self, k: int) -> slice:
        """Where Hamiltonian k lies in the `whole` batch."""
        return slice(k * len(self.local), (k + 1) * len(self.local))

    def shares(self, k: int) -> np.ndarray:
        """[direction, source, point]: how far each source moves Hamiltonian k along each."""
        found = np.zeros((len(self.directions), len(self.sources), len(self.local)))
        for a, source in enumerate(self.sources):
            if source.direction is not None and k in source.hamiltonians:
                found[source.direction, a] = source.factor
        return found

    def by_source(self, backend: Backend, k: int, values: Array) -> Array | None:
        """[source, 1, point, :] from [direction, point, :], or None if no source moves it."""
        shares = self.shares(k)[:, :, None, :, None]
        each = [backend.upload_real(x) * values[c, ...] for c, x in enumerate(shares) if x.any()]
        return sum(each[1:], each[0]) if each else None

    def moves_start(self, k: int) -> np.ndarray:
        """[source]: 1 for the start of Hamiltonian k."""
        return np.array([x.direction is None and k in x.hamiltonians for x in self.sources], float)

    def local_jets(self, k: int) -> np.ndarray:
        """[point, jet, term]: the couplings of Hamiltonian k."""
        each = [direction.local[:, k] for direction in self.directions]
        moves = np.reshape(each, (len(each), *self.local[:, k].shape))
        tangents = np.einsum("cab,cbt->bat", self.shares(k), moves)
        return np.concatenate([self.local[:, None, k], tangents], axis=1)
