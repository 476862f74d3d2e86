"""The rows and columns of a block matrix: sectors, which of their pairs have blocks, and sizes.

`Sectors` and `Pattern` do not depend on sizes, so they serve later steps, points and runs.
"""

import itertools
import threading
from functools import cached_property
from typing import NamedTuple
from weakref import WeakValueDictionary

import numpy as np

from .._kernels.tiles import Sink, side_by_side
from .symmetry import Block, Sector, Symmetry


class Sectors:
    """Get one from `sectors_of`, so that equal lists are one object."""

    def __init__(self, symmetry: Symmetry, labels: tuple[Sector, ...]) -> None:
        self.symmetry, self.labels = symmetry, labels
        self.index = {label: i for i, label in enumerate(labels)}
        self.dims = np.array([symmetry.dim(label) for label in labels], int)
        self._patterns: dict[Sector, Pattern] = {}
        self._some: dict[bytes, Sectors] = {}

    def pattern(self, rank: Sector) -> "Pattern":
        """All blocks that a tensor of this rank can have."""
        if rank not in self._patterns:
            pairs = [
                (self.index[bra], k)
                for k, ket in enumerate(self.labels)
                for bra in self.symmetry.fuse(ket, rank)
                if bra in self.index
            ]
            bra, ket = np.array(sorted(pairs), int).reshape(-1, 2).T.copy()
            self._patterns.setdefault(rank, Pattern(self, rank, bra, ket))
        return self._patterns[rank]

    @cached_property
    def scalar(self) -> "Pattern":
        """Its blocks are numbered as the sectors are."""
        return self.pattern(self.symmetry.trivial)

    def some(self, chosen: np.ndarray) -> "Sectors":
        if (key := chosen.tobytes()) not in self._some:
            labels = tuple(x for x, there in zip(self.labels, chosen, strict=True) if there)
            self._some[key] = sectors_of(self.symmetry, labels)
        return self._some[key]


_known: WeakValueDictionary[tuple[Symmetry, tuple[Sector, ...]], Sectors] = WeakValueDictionary()
_lock = threading.Lock()


def sectors_of(symmetry: Symmetry, labels: tuple[Sector, ...]) -> Sectors:
    with _lock:
        if (found := _known.get((symmetry, labels))) is None:
            found = _known[symmetry, labels] = Sectors(symmetry, labels)
        return found


class Mixing(NamedTuple):
    """Each entry adds a block, its source, to another pattern's block, with a factor."""

    sources: np.ndarray
    targets: np.ndarray
    factors: np.ndarray


class Pattern:
    """The sectors `bra` and `ket` of each block, by their places, in rising order.

    Blocks between the same two sectors differ in their `copy`.
    """

    def __init__(self, sectors: Sectors, rank: Sector, bra: np.ndarray, ket: np.ndarray) -> None:
        self.sectors, self.rank, self.bra, self.ket = sectors, rank, bra, ket
        self.scalar = not any(rank)
        self._keys = np.append(bra * len(sectors.labels) + ket, len(sectors.labels) ** 2)
        self.copy = np.arange(len(bra)) - self._keys.searchsorted(self._keys[:-1])
        self._to_adjoint: dict[bytes, Mixing] = {}

    def find(self, bra: np.ndarray, ket: np.ndarray, copy: np.ndarray | int) -> np.ndarray:
        """The numbers of some blocks, and -1 for those that it lacks."""
        keys = bra * len(self.sectors.labels) + ket
        places = np.minimum(self._keys.searchsorted(keys) + copy, len(self.bra))
        return np.where((self._keys[places] == keys) & ((bra | ket) >= 0), places, -1)

    @cached_property
    def places(self) -> dict[Block, int]:
        """Its blocks in their order, each with its number."""
        labels = self.sectors.labels
        each = zip(self.bra.tolist(), self.ket.tolist(), self.copy.tolist(), strict=True)
        return {Block(labels[i], labels[k], copy): n for n, (i, k, copy) in enumerate(each)}

    @cached_property
    def lower(self) -> "Pattern":
        """Its blocks on and below the diagonal."""
        own = self.bra >= self.ket
        return self if own.all() else Pattern(self.sectors, self.rank, self.bra[own], self.ket[own])

    @cached_property
    def in_whole(self) -> np.ndarray:
        """Its own among all blocks of this rank."""
        return self.sectors.pattern(self.rank).find(self.bra, self.ket, self.copy)

    @cached_property
    def mirrored(self) -> "Pattern":
        """That of the adjoint."""
        return self.sectors.pattern(self.sectors.symmetry.dual(self.rank))

    @cached_property
    def from_mirrored(self) -> np.ndarray:
        """For each block of the adjoint, the one here that it comes from, or -1."""
        return self.find(self.mirrored.ket, self.mirrored.bra, self.mirrored.copy)

    def to_adjoint(self, chosen: np.ndarray) -> Mixing:
        """What the transposes of some blocks give to those of the first component's adjoint."""
        if (key := chosen.tobytes()) not in self._to_adjoint:
            entries = [
                (source, self.mirrored.places[Block(block.ket, block.bra, copy)], factor)
                for block, source in itertools.compress(self.places.items(), chosen)
                for copy, factor in self.sectors.symmetry.adjoint(self.rank, block).items()
            ]
            sources, targets, factors = np.reshape(entries, (-1, 3)).T
            self._to_adjoint[key] = Mixing(sources.astype(int), targets.astype(int), factors.copy())
        return self._to_adjoint[key]


class States:
    """A range of multiplets in each sector of a shell. Some ranges may be empty.

    A vector over the whole shell has this `length`, and the ranges begin at its `starts`.
    """

    def __init__(
        self, sectors: Sectors, sizes: np.ndarray, starts: np.ndarray, length: int
    ) -> None:
        self.sectors, self.sizes, self.starts, self.length = sectors, sizes, starts, length
        self._packed: dict[tuple[Pattern, bytes], Sink] = {}
        self.key = sizes.tobytes()

    @classmethod
    def whole(cls, sectors: Sectors, sizes: np.ndarray) -> "States":
        ends = sizes.cumsum()
        return cls(sectors, sizes, ends - sizes, int(ends[-1]))

    def __bool__(self) -> bool:
        return any(self.key)

    def leading(self, sizes: np.ndarray) -> "States":
        return States(self.sectors, sizes, self.starts, self.length)

    def trimmed(self) -> "States":
        """The same, without the empty sectors."""
        there = self.sizes > 0
        return States(self.sectors.some(there), self.sizes[there], self.starts[there], self.length)

    def by_sector(self) -> dict[Sector, slice]:
        """The ranges that are not empty, within a vector over the shell."""
        each = zip(self.sectors.labels, self.starts.tolist(), self.sizes.tolist(), strict=True)
        return {sector: slice(start, start + size) for sector, start, size in each if size}

    def packed(self, pattern: Pattern, columns: "States") -> Sink:
        """The blocks of a matrix with these rows, one after another."""
        if (found := self._packed.get(key := (pattern, columns.key))) is None:
            found = side_by_side(self.sizes[pattern.bra], columns.sizes[pattern.ket])
            found = self._packed.setdefault(key, found)
        return found
