"""Which orbital and spin each index of a `gf_struct` is.

Any choice gives the same answer, as it only names the modes. The right one lets xnrg find the
symmetry of the spin, which makes a run many times faster.
"""

import re
from collections.abc import Iterator, Mapping, Sequence, Sized
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import permutations
from typing import NamedTuple, TypeAlias

import numpy as np

from .. import _checks
from .._models.algebra import Factor
from .._models.sites import Orbital, spins_of
from .._types import Unchecked

GfStruct: TypeAlias = Sequence[tuple[str, int]] | Mapping[str, int]
Blocks: TypeAlias = dict[str, np.ndarray]  # [..., row, column], by the block's name

_UP, _DOWN = ("up", "u", "↑", "+"), ("down", "dn", "do", "dw", "d", "↓", "-")
_MOST_TRIED = 6  # modes, up to which every choice of the spins is tried


class Index(NamedTuple):
    block: str
    inner: int


def _checked(gf_struct: Unchecked) -> dict[str, int]:
    listed = list(gf_struct.items()) if isinstance(gf_struct, Mapping) else gf_struct
    pairs = isinstance(listed, list | tuple) and all(
        isinstance(x, list | tuple) and len(x) == 2 and isinstance(x[0], str) for x in listed
    )
    if not (pairs and listed):
        raise TypeError(
            'gf_struct must list the name and the size of each block, as [("up", 1), ("down", 1)] '
            f"does, and is {_checks.shown(gf_struct)}"
        )
    sizes = {
        name: _checks.count(f"the size of block {name!r}", len(x) if isinstance(x, Sized) else x)
        for name, x in listed
    }
    if len(sizes) < len(listed):
        raise ValueError("gf_struct names a block twice")
    return sizes


def _partners(sizes: dict[str, int]) -> dict[str, str]:
    """For each block whose name says spin up, the one of spin down, if all have a partner."""
    lowered = {name.lower(): name for name in sizes}
    for up in _UP:
        for down in _DOWN:
            others = {x: re.sub(re.escape(up), down, x.lower(), count=1) for x in sizes}
            found = {x: lowered[y] for x, y in others.items() if y in lowered and y != x.lower()}
            whole = sorted([*found, *found.values()]) == sorted(sizes)
            if whole and all(sizes[x] == sizes[y] for x, y in found.items()):
                return found
    return {}


@dataclass(frozen=True, eq=False)
class BlockLayout:
    """`indices` has those of xnrg's modes: up and down of each orbital in turn.

    An odd number of modes have no spin. Unless the blocks `say_spin`, the order is a guess.
    """

    sizes: dict[str, int]
    indices: list[Index]
    say_spin: bool
    named: list[Orbital] | None = None  # a user's own orbitals

    @classmethod
    def of(cls, gf_struct: Unchecked) -> "BlockLayout":
        sizes = _checked(gf_struct)
        flat = [Index(name, i) for name, size in sizes.items() for i in range(size)]
        if len(flat) % 2:
            return cls(sizes, flat, False)
        if partners := _partners(sizes):
            pairs = [(x, x._replace(block=partners[x.block])) for x in flat if x.block in partners]
        else:  # TRIQS's own helpers put all of spin up first
            pairs = list(zip(flat, flat[len(flat) // 2 :], strict=False))
        return cls(sizes, [x for pair in pairs for x in pair], bool(partners) or len(flat) == 2)

    def alternatives(self) -> Iterator["BlockLayout"]:
        """Itself, and then the other choices of the spins, if those are in doubt."""
        yield self
        if not self.say_spin and self.spins == 2 and len(self.indices) <= _MOST_TRIED:
            for order in permutations(self.indices):
                if order[0] == self.indices[0] and list(order[2::2]) == sorted(order[2::2]):
                    yield replace(self, indices=list(order))

    @property
    def gf_struct(self) -> list[tuple[str, int]]:
        return list(self.sizes.items())

    @property
    def spins(self) -> int:
        return 1 if len(self.indices) % 2 else 2

    @cached_property
    def orbitals(self) -> list[Orbital]:
        """They are named as in the built-in models."""
        count = len(self.indices) // self.spins
        names = ["d"] if count == 1 else [f"d{i + 1}" for i in range(count)]
        return self.named or [Orbital(name, spinful=self.spins == 2) for name in names]

    @cached_property
    def modes(self) -> list[Factor]:
        """The annihilators."""
        return [Factor(d, spin, False) for d in self.orbitals for spin in spins_of(d)]

    @cached_property
    def places(self) -> dict[str, np.ndarray]:
        """For each block, where its indices stand among the modes."""
        return {
            name: np.array([self.indices.index(Index(name, i)) for i in range(size)])
            for name, size in self.sizes.items()
        }

    @cached_property
    def between_blocks(self) -> np.ndarray:
        """[mode, mode]: the elements that a `BlockGf` lacks."""
        names = np.array([x.block for x in self.indices])
        return names[:, None] != names

    def joined(self, blocks: Blocks) -> np.ndarray:
        """As one matrix [..., mode, mode]."""
        count, first = len(self.indices), next(iter(blocks.values()))
        found = np.zeros((*first.shape[:-2], count, count), np.result_type(*blocks.values()))
        for name, own in self.places.items():
            found[..., own[:, None], own] = blocks[name]
        return found

    def split(self, matrices: np.ndarray) -> Blocks:
        return {name: matrices[..., own[:, None], own] for name, own in self.places.items()}

    def refuse_between_blocks(self, what: str, matrices: np.ndarray, rounding: float) -> None:
        sizes = np.abs(matrices).reshape(-1, *matrices.shape[-2:]).max(axis=0)
        for a, b in np.argwhere(self.between_blocks & (sizes > rounding))[:1]:
            raise ValueError(
                f"{what} joins {tuple(self.indices[a])} and {tuple(self.indices[b])}, which lie in "
                "different blocks of gf_struct: make those one block"
            )
