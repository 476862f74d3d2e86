"""The lowest levels of a shell, one per state, and their derivatives."""

import math
from collections.abc import Iterator
from functools import cached_property, lru_cache
from itertools import accumulate

import numpy as np

from .._arrays import Array
from .._derivatives.degenerate import curvatures, slopes
from .._derivatives.denominators import Key
from .._derivatives.dnrg import Projection, Response
from .._derivatives.pairs import corner
from .._engine.cut import merge_close
from .._engine.precision import MARGINS
from .._engine.shell import RawShell
from .._symmetry.stacks import Stack, Stacks
from .._symmetry.symmetry import Component, Sector, Symmetry
from .._types import Arrays


@lru_cache(maxsize=512)
def _members(symmetry: Symmetry, part: Component, sectors: tuple[Sector, ...]) -> np.ndarray:
    """What multiplies a component's reduced elements, between all members of some sectors."""
    return np.block(
        [
            [
                symmetry.members(part, bra, ket)
                if bra in symmetry.fuse(ket, part[0])
                else np.zeros((symmetry.dim(bra), symmetry.dim(ket)))
                for ket in sectors
            ]
            for bra in sectors
        ]
    )


@lru_cache(maxsize=128)
def _numbers(symmetry: Symmetry, sectors: tuple[Sector, ...]) -> Arrays:
    """Each quantum number, over all members of some sectors."""
    tables = [symmetry.numbers(sector) for sector in sectors]
    return {f"level_{k}": np.concatenate([table[k] for table in tables]) for k in tables[0]}


def degenerate_groups(starts: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """For each size of group, the points [group, 1] and the columns [group, member]."""
    points, columns = np.nonzero(starts == np.arange(starts.shape[1]))
    sizes = np.diff(points * starts.shape[1] + columns, append=starts.size)
    for size in np.unique(sizes):
        yield points[sizes == size, None], columns[sizes == size, None] + np.arange(size)


class Levels:
    """At least `count` states of each point, ending with a whole degenerate group.

    Arrays are [batch, state]: `multiplet` is the column in the shell and `member` the state
    within it; `starts` is the first state of each one's group; `real` is False past the end.
    """

    def __init__(self, shell: RawShell, count: int) -> None:
        self.shell, self.count = shell, count
        self._points = np.arange(len(shell.scale))[:, None]
        self._degenerate = MARGINS[shell.backend.precision].degenerate
        sorted_energy = shell.energy[self._points, shell.order]
        self._merged, starts = merge_close(sorted_energy, self._degenerate * shell.scale[:, None])
        dims = np.where(np.isfinite(sorted_energy), shell.dims[shell.order], 0)
        before = np.cumsum(dims, axis=1) - dims
        dims = np.where(before[self._points, starts] < count, dims, 0)
        points, ranks = np.nonzero(dims)
        sizes = dims[points, ranks]
        points, ranks = np.repeat(points, sizes), np.repeat(ranks, sizes)
        member = np.arange(len(ranks)) - np.repeat(np.cumsum(sizes) - sizes, sizes)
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
        bounds = np.array(list(shell.starts.values()))
        self.sector = np.searchsorted(bounds, self.multiplet, side="right") - 1
        self._row = self.multiplet - bounds[self.sector]

    def trim(self, values: np.ndarray) -> np.ndarray:
        """The first `count` states, with NaN past the end of the shell."""
        real = self.real.reshape(self.real.shape + (1,) * (values.ndim - 2))
        return np.where(real, values, np.nan)[:, : self.count]

    def values(self) -> Arrays:
        """The levels over ω_N and their quantum numbers, which rise within a degenerate group."""
        shell, points, dims = self.shell, self._points, self.shell.product.layout.dims
        state = (np.cumsum(dims) - dims)[self.sector] + self.member
        numbers = {k: x[state] for k, x in _numbers(shell.symmetry, tuple(shell.sizes)).items()}
        order = np.lexsort([*reversed(numbers.values()), self.starts])
        found = {"levels": shell.energy[points, self.multiplet] / shell.scale[:, None]}
        found |= {name: value[points, order] for name, value in numbers.items()}
        return {name: self.trim(value) for name, value in found.items()}

    @cached_property
    def widths(self) -> dict[Sector, int]:
        chosen = np.zeros(self.shell.energy.shape, bool)
        chosen[np.nonzero(self.real)[0], self.multiplet[self.real]] = True
        return self.shell.widest(chosen)

    def blocks(self, response: Response, projection: Projection) -> Stacks:
        """The derivatives of the effective Hamiltonian on these states, on the device."""
        shell, widths, stacks = self.shell, self.widths, projection.stacks
        if response.sources.pairs:
            merged = np.empty_like(self._merged)
            merged[self._points, shell.order] = self._merged
            energies = shell.split(shell.finite(merged) / shell.product.unit)

            def inverse(bra: Sector, ket: Sector) -> Array:
                gap = energies[ket][:, None, : widths[ket]] - energies[bra][:, :, None]
                return 1.0 / shell.backend.xp.where(gap == 0, math.inf, gap)

            stacks = stacks | response.second_order(shell, stacks, widths, inverse)
        return {stack: corner(blocks, widths) for stack, blocks in stacks.items()}

    def _elements(
        self, blocks: Stacks, pairs: list[np.ndarray]
    ) -> Iterator[tuple[Key, np.ndarray, np.ndarray]]:
        """Each component's operator, elements between `pairs` of states, and size at each point."""
        shell, widths, (point, left, right) = self.shell, self.widths, pairs
        starts = dict(zip(widths, accumulate(widths.values(), initial=0), strict=False))
        spans = {sector: slice(start, start + widths[sector]) for sector, start in starts.items()}
        matrices: dict[Stack, np.ndarray] = {}
        for stack, own in blocks.items():
            for (bra, ket), block in own.items():
                if stack not in matrices:
                    shape = block.shape[:2] + (sum(widths.values()),) * 2
                    matrices[stack] = np.zeros(shape, block.dtype)
                matrices[stack][:, :, spans[bra], spans[ket]] = block
        # Each state's multiplet among the low ones, and its member among those of their sectors.
        low = np.array([sector in widths for sector in shell.sizes])
        counts = np.array([widths.get(sector, 0) for sector in shell.sizes])
        dims = shell.product.layout.dims * low
        row = ((np.cumsum(counts) - counts)[self.sector] + self._row) * self.real
        state = ((np.cumsum(dims) - dims)[self.sector] + self.member) * self.real
        members, real = (state[point, left], state[point, right]), self.real[point, left]
        for stack, matrix in matrices.items():
            reduced = matrix[:, point, row[point, left], row[point, right]]
            factors = {
                q: _members(shell.symmetry, (rank, q), tuple(widths))[members] * real
                for rank, q in stack.parts
            }
            sizes = np.abs(matrix).max(axis=(2, 3))
            for (key, q), values, size in zip(stack.members, reduced, sizes, strict=True):
                yield key, factors[q] * values, size

    def derivatives(self, blocks: Stacks, count: int, order: int) -> list[np.ndarray]:
        """Slopes [batch, state, a] and curvatures [batch, state, a, b], from the fetched blocks.

        Where no level is degenerate, these are the paper's Eqs. (21a) and (B2a).
        """
        keys: list[Key] = [(a,) for a in range(count)]
        keys += [(a, b) for a in range(count) for b in range(a, count) if order == 2]
        groups = list(degenerate_groups(self.starts))
        pairs = [
            np.concatenate([p.repeat(c.shape[1] ** 2) for p, c in groups]),
            np.concatenate([c.repeat(c.shape[1]) for _, c in groups]),
            np.concatenate([c.repeat(c.shape[1], axis=0).ravel() for _, c in groups]),
        ]
        elements = dict.fromkeys(keys, np.zeros(len(pairs[0])))
        sizes = dict.fromkeys(keys, np.zeros(len(self.starts)))
        for key, values, size in self._elements(blocks, pairs):
            if key in elements:
                elements[key], sizes[key] = elements[key] + values, np.maximum(sizes[key], size)
        if not np.isfinite(np.array(list(sizes.values())) ** 2).all():  # a regularization failed
            return [np.full(self.starts.shape + (count,) * n, np.nan) for n in range(1, order + 1)]
        table, matrices, start = np.array(list(elements.values())), [], 0
        for _, columns in groups:
            many, size = columns.shape
            within = table[:, start : (start := start + many * size * size)]
            matrices.append(dict(zip(keys, within.reshape(-1, many, size, size), strict=True)))
        resolution = {
            a: self._degenerate * np.maximum(sizes[(a,)], np.sqrt(sizes[a, a] * self.shell.scale))
            for a in range(count if order == 2 else 0)
        }
        return resolve(self.starts.shape, groups, matrices, count, resolution)


def resolve(
    shape: tuple[int, ...],
    groups: list[tuple[np.ndarray, np.ndarray]],
    matrices: list[dict[Key, np.ndarray]],
    count: int,
    resolution: dict[int, np.ndarray],
) -> list[np.ndarray]:
    """Slopes, and curvatures if there is a `resolution`, from each degenerate group's matrices."""
    first, second = np.zeros((*shape, count)), np.zeros((*shape, count, len(resolution)))
    for (points, columns), within in zip(groups, matrices, strict=True):
        fine = {a: value[points[:, 0]] for a, value in resolution.items()}
        together = np.concatenate([within[(a,)] for a in range(count)])
        first[points, columns] = slopes(together).reshape(count, *columns.shape).transpose(1, 2, 0)
        for a in resolution:
            for b in resolution:
                second[points, columns, a, b] = curvatures(within, fine, a, b)
    return [first, second] if resolution else [first]
