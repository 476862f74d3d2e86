"""Operators of one rank in one array, so that they share every pass over them."""

import math
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from .._arrays import Backend
from .blocks import Blocks, Tensor
from .matrix import BlockMatrix
from .symmetry import Component, Sector, Symmetry

OperatorName: TypeAlias = Any  # the key of a derivative, or the index of a probe


class Member(NamedTuple):
    """Component `q` of the operator `name`."""

    name: OperatorName
    q: int


@dataclass(frozen=True, eq=False)
class Stack:
    """Names the first axis of a matrix's data [member, batch, element].

    Operators that are treated differently have different `role`s, and stacks of their own.
    `counts` marks the members that count particles on every site, by their place in `counted`.
    """

    rank: Sector
    role: Hashable
    members: tuple[Member, ...]
    counts: tuple[int | None, ...] = ()

    @cached_property
    def scalar(self) -> bool:
        return not any(self.rank)

    @cached_property
    def parts(self) -> set[Component]:
        return {(self.rank, member.q) for member in self.members}

    @cached_property
    def index(self) -> dict[Member, int]:
        return {member: i for i, member in enumerate(self.members)}


Stacks: TypeAlias = dict[Stack, BlockMatrix]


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
    """Host blocks [sample, member, batch, row, column], for some values of the same operators."""
    given = [
        (k, m, tensors.get(name, {}).get((stack.rank, q), {}))
        for k, tensors in enumerate(samples)
        for m, (name, q) in enumerate(stack.members)
    ]
    shape, kind = (len(samples), len(stack.members), batch), complex if backend.complex else float
    blocks = {
        name: np.zeros((*shape, sizes[name.bra], sizes[name.ket]), kind)
        for name in sorted({name for *_, found in given for name in found})
    }
    for k, m, found in given:
        for name, block in found.items():
            blocks[name][k, m] = block
    return blocks


def product_parts(symmetry: Symmetry, left: Component, right: Component) -> set[Component]:
    """The components that a product of two others can have."""
    return {
        (rank, int(q))
        for rank in symmetry.copies(right[0], left[0])
        for q in np.nonzero(symmetry.clebsch(right[0], left[0], rank)[:, right[1], left[1]])[1]
    }


def mixed(matrix: BlockMatrix, weights: np.ndarray) -> BlockMatrix:
    """Linear combinations along the axes in front of the batch, with host `weights[result, :]`."""
    matrix = matrix.packed()
    backend, data, shape = matrix.backend, matrix.data, matrix.data.shape[-2:]
    flat = backend.upload(weights) @ backend.reshape(data, weights.shape[1], math.prod(shape))
    return matrix.map_data(lambda _: backend.reshape(flat, len(weights), *shape))
