"""Operators of one rank in one array for each block, so that they share every pass over them."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from .._arrays import Array, Backend
from .blocks import Blocks, Tensor
from .symmetry import Component, Sector, Symmetry

OperatorName: TypeAlias = Any  # the key of a derivative, or the index of a probe


class Member(NamedTuple):
    """Component `q` of the operator `name`."""

    name: OperatorName
    q: int


@dataclass(frozen=True, eq=False)
class Stack:
    """Names the first axis of some blocks [member, batch, row, column].

    Operators that are treated differently have different `role`s, and stacks of their own.
    """

    rank: Sector
    role: Hashable
    members: tuple[Member, ...]

    @cached_property
    def scalar(self) -> bool:
        return not any(self.rank)

    @cached_property
    def parts(self) -> set[Component]:
        return {(self.rank, member.q) for member in self.members}

    @cached_property
    def index(self) -> dict[Member, int]:
        return {member: i for i, member in enumerate(self.members)}


Stacks: TypeAlias = dict[Stack, Blocks]


def stacks_of(
    parts: Mapping[OperatorName, set[Component]], role: Callable[[OperatorName], Hashable]
) -> list[Stack]:
    """From the components that each named operator has."""
    members: dict[tuple[Sector, Hashable], list[Member]] = {}
    for name, components in parts.items():
        for rank, q in sorted(components):
            members.setdefault((rank, role(name)), []).append(Member(name, q))
    return [Stack(rank, role, tuple(found)) for (rank, role), found in members.items()]


def filled(
    stack: Stack,
    samples: list[Mapping[OperatorName, Tensor]],
    sizes: dict[Sector, int],
    batch: int,
    backend: Backend,
) -> Blocks:
    """Host blocks [sample, member, batch, row, column], for some values of the same operators.

    Scalars get a block in every sector, because a multiple of the identity will be taken out.
    """
    pairs = {(sector, sector) for sector in sizes} if stack.scalar else set()
    given = [
        (k, m, tensors.get(name, {}).get((stack.rank, q), {}))
        for k, tensors in enumerate(samples)
        for m, (name, q) in enumerate(stack.members)
    ]
    shape, kind = (len(samples), len(stack.members), batch), complex if backend.complex else float
    blocks = {
        (bra, ket): np.zeros((*shape, sizes[bra], sizes[ket]), kind)
        for bra, ket in sorted(pairs.union(*(found for *_, found in given)))
    }
    for k, m, found in given:
        for pair, block in found.items():
            blocks[pair][k, m] = block
    return blocks


def product_parts(symmetry: Symmetry, left: Component, right: Component) -> set[Component]:
    """The components that a product of two others can have."""
    return {
        (rank, int(q))
        for rank in symmetry.fuse(left[0], right[0])
        for q in np.flatnonzero(symmetry.clebsch(left[0], right[0], rank)[left[1], right[1]])
    }


class Mix:
    """Linear combinations along the first axis: `terms[i]` holds (index, factor) for result i."""

    def __init__(self, backend: Backend, terms: tuple[tuple[tuple[int, float], ...], ...]) -> None:
        self.backend, self.shape = backend, (max(map(len, terms)), len(terms))
        index, factors = np.zeros(self.shape, np.int64), np.zeros(self.shape)
        for i, found in enumerate(terms):
            for layer, (source, factor) in enumerate(found):
                index[layer, i], factors[layer, i] = source, factor
        self.index = backend.place(index.ravel())
        self.factors = None if (factors == 1).all() else backend.upload_real(factors[..., None])

    def __call__(self, array: Array) -> Array:
        backend = self.backend
        picked = backend.reshape(backend.xp.take(array, self.index, axis=0), *self.shape, -1)
        if self.factors is not None:
            picked = picked * self.factors
        total = backend.xp.sum(picked, axis=0) if self.shape[0] > 1 else picked
        return backend.reshape(total, self.shape[1], *array.shape[1:])
