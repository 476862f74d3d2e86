"""Sums over intermediate states, h^a X h^b, for all pairs (a, b) of some stacks at once."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._symmetry.coupling import Coupling, coupled
from .._symmetry.matrix import BlockMatrix
from .._symmetry.stacks import Member, Stack, Stacks, mixed
from .._symmetry.states import States
from .._symmetry.symmetry import Component, Sector, Symmetry
from .denominators import Key

Weighting = Callable[[Sector], BlockMatrix]  # for a rank: between all states and the leading ones
Mixes = dict[Stack, np.ndarray]  # for each stack, what its members take of some others


class Contribution(NamedTuple):
    """Members `i` and `j`, counted within a meeting, give this share of a `pair`."""

    pair: Key
    i: int
    j: int
    share: float


@dataclass(eq=False)
class Meeting:
    """The `rows` of the members of one stack are multiplied with the `columns` of another."""

    left: Stack
    right: Stack
    rows: slice
    columns: slice
    contributions: list[Contribution]

    def components(self, c: Contribution) -> tuple[Component, Component]:
        left, right = self.left.members[self.rows][c.i], self.right.members[self.columns][c.j]
        return (self.left.rank, left.q), (self.right.rank, right.q)


def orders(pair: Key, active: int) -> list[Key]:
    """An observable's derivative is one-sided: the states do not respond to it."""
    return [pair] if pair[0] == pair[1] or pair[0] >= active else [pair, pair[::-1]]


def meetings(stacks: list[Stack], pairs: list[Key], active: int) -> list[Meeting]:
    places: dict[Key, list[tuple[Stack, int]]] = {}
    for stack in stacks:
        for i, member in enumerate(stack.members):
            places.setdefault(member.name, []).append((stack, i))
    found: dict[tuple[Stack, Stack], list[Contribution]] = {}
    for pair in pairs:
        for a, b in (both := orders(pair, active)):
            for left, i in places.get((a,), ()):
                for right, j in places.get((b,), ()):
                    contribution = Contribution(pair, i, j, 1 / len(both))
                    found.setdefault((left, right), []).append(contribution)
    result = []
    for (left, right), listed in found.items():
        rows = slice(min(c.i for c in listed), max(c.i for c in listed) + 1)
        columns = slice(min(c.j for c in listed), max(c.j for c in listed) + 1)
        listed = [c._replace(i=c.i - rows.start, j=c.j - columns.start) for c in listed]
        result.append(Meeting(left, right, rows, columns, listed))
    return result


class SecondOrder:
    """Adds ½ (h^a X^b + h^b X^a) and its adjoint to the operator of each pair.

    X^b is h^b times a kernel. Components that no stack carries drop out.
    """

    def __init__(self, symmetry: Symmetry, stacks: list[Stack], meetings: list[Meeting]) -> None:
        self.symmetry = symmetry
        self.homes = {
            (name, (stack.rank, q)): (stack, i)
            for stack in stacks
            for i, (name, q) in enumerate(stack.members)
            if len(name) == 2
        }
        self.of_products = {meeting: self._of_product(meeting) for meeting in meetings}
        self.of_adjoints = {stack: self._of_adjoint(stack) for stack, _ in self.homes.values()}

    def _mixes(self, count: int, entries: list[tuple[Key, Component, int, float]]) -> Mixes:
        """`entries` holds (pair, component, which of so many sources, factor)."""
        mixes: Mixes = {}
        for pair, part, source, factor in entries:
            if factor and (home := self.homes.get((pair, part))):
                stack, i = home
                mixes.setdefault(stack, np.zeros((len(stack.members), count)))[i, source] += factor
        return mixes

    def _of_product(self, meeting: Meeting) -> dict[tuple[Stack, int], np.ndarray]:
        """For each stack, and each copy of its rank in the product."""
        rows, columns = (x.stop - x.start for x in (meeting.rows, meeting.columns))
        left, right = meeting.left.rank, meeting.right.rank
        carried = {stack.rank for stack, _ in self.homes.values()}
        entries: dict[int, list[tuple[Key, Component, int, float]]] = {}
        for rank in sorted(carried & self.symmetry.copies(right, left).keys()):
            for c in meeting.contributions:
                (_, i), (_, j) = meeting.components(c)
                for (copy, q), x in np.ndenumerate(
                    self.symmetry.clebsch(right, left, rank)[:, j, i]
                ):
                    entry = c.pair, (rank, q), c.i * columns + c.j, c.share * x
                    entries.setdefault(copy, []).append(entry)
        return {
            (stack, copy): weights
            for copy, own in entries.items()
            for stack, weights in self._mixes(rows * columns, own).items()
        }

    def _of_adjoint(self, stack: Stack) -> Mixes:
        entries = [
            (name, part, i, factor)
            for i, (name, q) in enumerate(stack.members)
            for part, factor in self.symmetry.adjoint_members(stack.rank, q).items()
        ]
        return self._mixes(len(stack.members), entries)

    def _halves(self, stacks: Stacks, leading: States, kernel: Weighting) -> Stacks:
        halves: Stacks = {}
        kernels: dict[Sector, BlockMatrix] = {}
        for meeting, mixes in [x for x in self.of_products.items() if x[1]]:
            left, right = stacks[meeting.left], stacks[meeting.right]
            if (rank := meeting.right.rank) not in kernels:
                kernels[rank] = kernel(rank)
            top = left[meeting.rows, None].window(leading, left.columns)
            side = right[meeting.columns].window(right.rows, leading) * kernels[rank]
            products = coupled(top, side, [Coupling(stack.rank, copy) for stack, copy in mixes])
            for ((stack, _), weights), square in zip(mixes.items(), products, strict=True):
                half = mixed(square, weights)
                halves[stack] = halves[stack] + half if stack in halves else half
        return halves

    def __call__(self, stacks: Stacks, leading: States, kernel: Weighting) -> Stacks:
        """The stacks that hold pairs, on the `leading` states."""
        found = {stack: stacks[stack].window(leading, leading) for stack in self.of_adjoints}
        for stack, half in self._halves(stacks, leading, kernel).items():
            found[stack] = found[stack] + half
            if stack.scalar:
                found[stack] = found[stack].plus(half.H)
                continue
            for other, weights in self.of_adjoints[stack].items():
                found[other] = found[other] + mixed(half.adjoint(), weights)
        return found


def scalar_member(stacks: Stacks, key: Key) -> tuple[Stack, int] | None:
    """Where the scalar part of an operator is, if it has one."""
    member = Member(key, 0)
    return next(((s, s.index[member]) for s in stacks if s.scalar and member in s.index), None)
