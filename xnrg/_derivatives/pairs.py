"""Sums over intermediate states, h^a X h^b, for all pairs (a, b) of some stacks at once."""

from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

from .._arrays import Array, Backend
from .._engine.shell import RawShell, Widths
from .._symmetry.blocks import Blocks, Pair
from .._symmetry.stacks import Member, Mix, Stack, Stacks
from .._symmetry.symmetry import Component, Sector, Symmetry
from .denominators import Key

Weighting = Callable[[Sector, Sector], Array]  # [batch, state, leading state], for a bra and a ket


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

    X^b is h^b times a kernel. The coefficients depend on the sectors alone, and are kept.
    """

    def __init__(self, symmetry: Symmetry, stacks: list[Stack], meetings: list[Meeting]) -> None:
        self.symmetry, self.meetings = symmetry, meetings
        self.homes = {
            (name, (stack.rank, q)): (stack, i)
            for stack in stacks
            for i, (name, q) in enumerate(stack.members)
            if len(name) == 2
        }
        self._mixes: dict[Hashable, dict[Stack, Mix]] = {}
        self._shared: dict[Hashable, Mix] = {}

    def _to_mixes(
        self, backend: Backend, entries: list[tuple[Key, Component, int, float]]
    ) -> dict[Stack, Mix]:
        """`entries` holds (pair, component, source, factor). Components not carried drop out."""
        terms: dict[Stack, list[list[tuple[int, float]]]] = {}
        for pair, part, source, factor in entries:
            if home := self.homes.get((pair, part)):
                stack, i = home
                terms.setdefault(stack, [[] for _ in stack.members])[i].append((source, factor))
        mixes = {}
        for stack, listed in terms.items():
            key = backend.precision, tuple(map(tuple, listed))
            if key not in self._shared:
                self._shared[key] = Mix(backend, key[1])
            mixes[stack] = self._shared[key]
        return mixes

    def _of_product(self, backend: Backend, meeting: Meeting, *sectors: Sector) -> dict[Stack, Mix]:
        scalars = meeting.left.scalar and meeting.right.scalar
        key = backend.precision, meeting, None if scalars else sectors
        if key not in self._mixes:
            count = meeting.columns.stop - meeting.columns.start
            entries = [
                (c.pair, part, c.i * count + c.j, c.share * factor)
                for c in meeting.contributions
                for part, factor in self.symmetry.product(*meeting.components(c), *sectors).items()
            ]
            self._mixes[key] = self._to_mixes(backend, entries)
        return self._mixes[key]

    def _of_adjoint(self, backend: Backend, stack: Stack, pair: Pair) -> dict[Stack, Mix]:
        key = backend.precision, stack, pair
        if key not in self._mixes:
            entries = [
                (name, part, i, factor)
                for i, (name, q) in enumerate(stack.members)
                for part, factor in self.symmetry.adjoint((stack.rank, q), *pair).items()
            ]
            self._mixes[key] = self._to_mixes(backend, entries)
        return self._mixes[key]

    def _halves(
        self, shell: RawShell, stacks: Stacks, widths: Widths, kernel: Weighting
    ) -> Iterator[tuple[Pair, dict[Stack, Array]]]:
        """For each block of the leading corner, the products of every stack that it goes to."""
        backend = shell.backend
        kernels: dict[Pair, Array] = {}
        jobs: dict[Pair, list[tuple[Meeting, Sector]]] = {}
        for meeting in self.meetings:
            kets: dict[Sector, list[Sector]] = {}
            for middle, ket in stacks[meeting.right]:
                kets.setdefault(middle, []).append(ket)
            for bra, middle in stacks[meeting.left]:
                for ket in kets.get(middle, ()) if bra in widths else ():
                    if ket in widths and self._of_product(backend, meeting, bra, middle, ket):
                        jobs.setdefault((bra, ket), []).append((meeting, middle))
                        kernels[middle, ket] = None
        kernels = {pair: kernel(*pair) for pair in kernels}

        def task(pair: Pair) -> dict[Stack, Array]:
            bra, ket = pair
            found: dict[Stack, Array] = {}
            for meeting, middle in jobs[pair]:
                top = stacks[meeting.left][bra, middle][meeting.rows, None, :, : widths[bra], :]
                side = stacks[meeting.right][middle, ket][meeting.columns, :, :, : widths[ket]]
                products = top @ (side * kernels[middle, ket])
                products = backend.reshape(products, -1, *products.shape[2:])
                for stack, mix in self._of_product(backend, meeting, bra, middle, ket).items():
                    found[stack] = found[stack] + mix(products) if stack in found else mix(products)
            return found

        return zip(jobs, backend.map(task, list(jobs), shell.heavy), strict=True)

    def __call__(
        self, shell: RawShell, stacks: Stacks, widths: Widths, kernel: Weighting
    ) -> Stacks:
        """The stacks that hold pairs, on the leading `widths`."""
        backend = shell.backend
        result = {
            stack: corner(stacks[stack], widths) for stack in {x for x, _ in self.homes.values()}
        }

        def add(blocks: Blocks, pair: Pair, block: Array) -> None:
            blocks[pair] = blocks[pair] + block if pair in blocks else block

        for pair, halves in self._halves(shell, stacks, widths, kernel):
            for stack, half in halves.items():
                add(result[stack], pair, half)
                if stack.scalar:
                    add(result[stack], pair, backend.dagger(half))
                    continue
                for other, mix in self._of_adjoint(backend, stack, pair).items():
                    add(result[other], (pair[1], pair[0]), mix(backend.dagger(half)))
        return result


def corner(blocks: Blocks, widths: Widths) -> Blocks:
    return {
        (bra, ket): block[..., : widths[bra], : widths[ket]]
        for (bra, ket), block in blocks.items()
        if bra in widths and ket in widths
    }


def scalar_member(stacks: Stacks, key: Key) -> tuple[Stack, int] | None:
    """Where the scalar part of an operator is, if it has one."""
    member = Member(key, 0)
    return next(((s, s.index[member]) for s in stacks if s.scalar and member in s.index), None)
