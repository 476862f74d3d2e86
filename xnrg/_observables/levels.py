"""The lowest levels of a shell, one per state, and the perturbations between them."""

import math
from collections.abc import Iterator
from functools import cached_property, lru_cache

import numpy as np

from .._derivatives.denominators import Key
from .._derivatives.dnrg import Projection, Response
from .._engine.cut import merge_close, picked
from .._engine.precision import MARGINS
from .._engine.shell import RawShell
from .._kernels.tiles import DOWN, OFFSET, ranges
from .._symmetry.matrix import BlockMatrix, outer_sum
from .._symmetry.stacks import Stack, Stacks
from .._symmetry.states import Sectors, States
from .._symmetry.symmetry import Component, Sector
from .._types import Arrays
from .level_derivatives import Perturbations


@lru_cache(maxsize=256)
def _members(part: Component, sectors: Sectors) -> np.ndarray:
    """[copy, member, member]: what multiplies a component's reduced elements in these sectors."""
    pattern, ends = sectors.pattern(part[0]), sectors.dims.cumsum()
    spans = dict(zip(sectors.labels, map(slice, ends - sectors.dims, ends), strict=True))
    found = np.zeros((pattern.copy.max(initial=0) + 1, ends[-1], ends[-1]))
    for block in pattern.places:
        members = sectors.symmetry.members(part, block)
        found[block.copy, spans[block.bra], spans[block.ket]] = members
    return found


@lru_cache(maxsize=128)
def _numbers(sectors: Sectors) -> tuple[list[str], np.ndarray]:
    """The names of the quantum numbers, and their values over all members of these sectors."""
    tables = [sectors.symmetry.numbers(sector) for sector in sectors.labels]
    values = [np.concatenate([table[k] for table in tables]) for k in tables[0]]
    return [f"level_{k}" for k in tables[0]], np.reshape(values, (-1, sectors.dims.sum()))


class Levels:
    """At least `count` states of each point, ending with a whole degenerate group.

    Arrays are [batch, state]: `multiplet` is the column in the shell and `member` the state
    within it; `starts` is the first state of each one's group; `real` is False past the end.
    """

    def __init__(self, shell: RawShell, count: int) -> None:
        self.shell, self.count = shell, count
        self._points = np.arange(len(shell.scale))[:, None]
        self._degenerate = MARGINS[shell.backend.precision].degenerate
        sorted_energy = picked(shell.energy, shell.order)
        self._merged, starts = merge_close(sorted_energy, self._degenerate * shell.scale[:, None])
        dims = np.where(np.isfinite(sorted_energy), shell.dims[shell.order], 0)
        before = np.cumsum(dims, axis=1) - dims
        dims = np.where(picked(before, starts) < count, dims, 0)
        points, ranks = np.nonzero(dims)
        sizes = dims[points, ranks]
        points, ranks = points.repeat(sizes), ranks.repeat(sizes)
        member = ranges(0, sizes)
        where = points, before[points, ranks] + member
        shape = len(dims), max(count, int(where[1].max()) + 1)
        self.real = np.zeros(shape, bool)
        self.multiplet, self.member = np.zeros(shape, int), np.zeros(shape, int)
        self.starts = np.arange(shape[1]) + 0 * self._points
        self.real[where], self.multiplet[where], self.member[where] = (
            True,
            shell.order[points, ranks],
            member,
        )
        self.starts[where] = before[points, starts[points, ranks]]
        bounds = shell.states.starts
        self.sector = np.searchsorted(bounds, self.multiplet, side="right") - 1
        self._row = self.multiplet - bounds[self.sector]

    def values(self) -> Arrays:
        """The levels over ω_N and their quantum numbers, which rise within a degenerate group.

        They are NaN past the end of the shell.
        """
        shell, (sectors, state) = self.shell, self._among_low
        names, numbers = _numbers(sectors)
        order = np.lexsort([*numbers[::-1, state], self.starts])
        levels = shell.energy[self._points, self.multiplet] / shell.scale[:, None]
        table = np.concatenate([levels[None], numbers[:, state[self._points, order]]])
        table = np.where(self.real, table, np.nan)[..., : self.count]
        return dict(zip(["levels", *names], table, strict=True))

    @cached_property
    def states(self) -> States:
        """The leading multiplets of each sector that hold these levels."""
        sizes = np.zeros_like(self.shell.states.sizes)
        np.maximum.at(sizes, self.sector[self.real], self._row[self.real] + 1)
        return self.shell.states.leading(sizes)

    @cached_property
    def _among_low(self) -> tuple[Sectors, np.ndarray]:
        """The sectors that hold these levels, and each state's place among all their members."""
        sectors, low = self.states.sectors, self.states.sizes > 0
        dims = sectors.dims * low
        return sectors.some(low), ((dims.cumsum() - dims)[self.sector] + self.member) * self.real

    def blocks(self, response: Response, projection: Projection) -> Stacks:
        """The derivatives of the effective Hamiltonian on these states, on the device."""
        shell, low, stacks = self.shell, self.states, projection.stacks
        if response.sources.pairs:
            merged = np.empty_like(self._merged)
            merged[self._points, shell.order] = self._merged
            energies = shell.diagonal(shell.finite(merged) / shell.product.unit).data

            def inverse(rank: Sector) -> BlockMatrix:
                gap = outer_sum(
                    shell.backend, low.sectors.pattern(rank), shell.states, low, energies
                )
                return gap.map_data(lambda x: -1.0 / shell.backend.xp.where(x == 0, math.inf, x))

            stacks = stacks | response.second_order(stacks, low, inverse)
        return {stack: matrix.window(low, low).packed() for stack, matrix in stacks.items()}

    def _elements(
        self, stacks: Stacks, pairs: list[np.ndarray]
    ) -> Iterator[tuple[Stack, np.ndarray, np.ndarray]]:
        """Each stack's elements between `pairs` of states, and its members' size at each point."""
        (point, left, right), (some, state) = pairs, self._among_low
        table = np.array([self.sector, self._row, state, self.real])
        (bra, row, first, real), (ket, column, second, _) = (
            table[:, point, left],
            table[:, point, right],
        )
        for stack, matrix in [x for x in stacks.items() if x[1].data.size]:
            of_parts = {part: _members(part, some)[:, first, second] for part in stack.parts}
            factors = np.stack([of_parts[stack.rank, q] for _, q in stack.members], axis=1)
            for copy, own in enumerate(factors):
                block = matrix.pattern.find(bra, ket, copy)
                there, tile = real * (block >= 0), matrix.table[block]
                places = (tile[:, OFFSET] + row * tile[:, DOWN] + column) * there
                elements = own * there * matrix.data[:, point, places]
                yield stack, elements, np.abs(matrix.data).max(axis=2)

    def perturbations(self, blocks: Stacks, keys: list[Key]) -> Perturbations:
        """Those of some operators, from the fetched `blocks`."""
        groups = self._points * self.starts.shape[1] + self.starts
        sizes = np.bincount(groups.ravel())[groups.ravel()]
        point, left = np.divmod(np.arange(groups.size).repeat(sizes), groups.shape[1])
        pairs = [point, left, ranges(self.starts.ravel(), sizes)]
        table = np.zeros((len(keys), len(point)), complex if self.shell.backend.complex else float)
        sizes = np.zeros((len(keys), len(groups)))
        for stack, elements, largest in self._elements(blocks, pairs):
            for i, member in enumerate(stack.members):
                if member.name in keys:
                    table[k := keys.index(member.name)] += elements[i]
                    np.maximum(sizes[k], largest[i], out=sizes[k])
        margins = np.full(len(groups), self._degenerate)
        return Perturbations(self.starts, table, sizes, self.shell.scale, margins)
