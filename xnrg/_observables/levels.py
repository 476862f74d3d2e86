"""The lowest levels of a shell, one per state, and their derivatives."""

import math
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np

from .._arrays import Array
from .._derivatives.degenerate import curvatures, slopes
from .._derivatives.dnrg import Projection, Response
from .._derivatives.kernels import Key
from .._engine.cut import merge_close
from .._engine.shell import Shell
from .._symmetry.symmetry import Sector

DEGENERATE = 1e-8  # in units of ω_N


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

    def __init__(self, shell: Shell, count: int) -> None:
        self.shell, self.count = shell, count
        sorted_energy = np.take_along_axis(shell.energy, shell.order, axis=1)
        self._merged, starts = merge_close(sorted_energy, DEGENERATE * shell.scale[:, None])
        dims = shell.dims[shell.order] * np.isfinite(sorted_energy)
        before = np.cumsum(dims, axis=1) - dims
        dims = dims * (np.take_along_axis(before, starts, axis=1) < count)
        points, ranks = np.nonzero(dims)
        sizes = dims[points, ranks]
        points, ranks = np.repeat(points, sizes), np.repeat(ranks, sizes)
        member = np.arange(len(ranks)) - np.repeat(np.cumsum(sizes) - sizes, sizes)
        where = points, before[points, ranks] + member
        shape = len(dims), max(count, int(where[1].max()) + 1)
        self.real = np.zeros(shape, bool)
        self.multiplet, self.member = np.zeros(shape, int), np.zeros(shape, int)
        self.starts = np.tile(np.arange(shape[1]), (shape[0], 1))
        self.real[where], self.multiplet[where], self.member[where] = (
            True,
            shell.order[points, ranks],
            member,
        )
        self.starts[where] = before[points, starts[points, ranks]]
        bounds = np.array(list(shell.starts.values()))
        self.sector = np.searchsorted(bounds, self.multiplet, side="right") - 1
        self._row = self.multiplet - bounds[self.sector]
        self._firsts = np.cumsum([0, *map(shell.symmetry.dim, shell.sizes)])
        self._state = self._firsts[self.sector] + self.member

    def trim(self, values: np.ndarray) -> np.ndarray:
        """The first `count` states, with NaN past the end of the shell."""
        real = self.real.reshape(self.real.shape + (1,) * (values.ndim - 2))
        return np.where(real, values, np.nan)[:, : self.count]

    def values(self) -> dict[str, np.ndarray]:
        """The levels over ω_N and their quantum numbers, which rise within a degenerate group."""
        shell = self.shell
        energy = np.take_along_axis(shell.energy, self.multiplet, axis=1)
        tables = [shell.symmetry.numbers(sector) for sector in shell.sizes]
        numbers = {
            f"level_{name}": np.concatenate([table[name] for table in tables])[self._state]
            for name in tables[0]
        }
        order = np.lexsort([*reversed(numbers.values()), self.starts])
        numbers = {
            name: np.take_along_axis(value, order, axis=1) for name, value in numbers.items()
        }
        return {
            k: self.trim(v) for k, v in {"levels": energy / shell.scale[:, None], **numbers}.items()
        }

    @cached_property
    def widths(self) -> dict[Sector, int]:
        chosen = np.zeros(self.shell.energy.shape, bool)
        chosen[np.nonzero(self.real)[0], self.multiplet[self.real]] = True
        return self.shell.widest(chosen)

    def blocks(self, response: Response, projection: Projection) -> dict[Any, Array]:
        """The derivatives of the effective Hamiltonian on these states, on the device."""
        shell, widths, xp = self.shell, self.widths, self.shell.backend.xp
        tensors: dict[Key, Any] = {
            (a,): projection.tensors[(a,)] for a in range(response.sources.active)
        }
        if response.sources.pairs:
            merged = np.empty_like(self._merged)
            np.put_along_axis(merged, shell.order, self._merged, axis=1)
            energies, kernels = shell.split(shell.finite(merged)), {}
            for bra, ket in {p for t in tensors.values() for part in t.values() for p in part}:
                if ket in widths:
                    gap = energies[ket][:, None, : widths[ket]] - energies[bra][:, :, None]
                    kernels[bra, ket] = 1.0 / xp.where(gap == 0, math.inf, gap)
            divided = response.divided(projection, list(tensors), kernels)
            tensors = {**tensors, **response.second_order(projection, widths, divided)}
        return {
            ("low", key, part, (bra, ket)): block[:, : widths[bra], : widths[ket]]
            for key, tensor in tensors.items()
            for part, blocks in tensor.items()
            for (bra, ket), block in blocks.items()
            if bra in widths and ket in widths
        }

    def _elements(
        self, part: Any, blocks: dict[Any, np.ndarray], pairs: Any
    ) -> tuple[np.ndarray, np.ndarray]:
        """One component's elements between `pairs` of states, and its size at each point."""
        symmetry, firsts = self.shell.symmetry, self._firsts
        index = {sector: i for i, sector in enumerate(self.shell.sizes)}
        offsets = np.zeros((len(index), len(index)), int)
        strides = np.zeros_like(offsets)
        members = np.zeros((firsts[-1], firsts[-1]))
        offset = 0
        for (bra, ket), block in blocks.items():
            i, j = index[bra], index[ket]
            offsets[i, j], strides[i, j] = offset, block.shape[2]
            members[firsts[i] : firsts[i + 1], firsts[j] : firsts[j + 1]] = symmetry.members(
                part, bra, ket
            )
            offset += block[0].size
        flat = np.concatenate([block.reshape(len(block), -1) for block in blocks.values()], axis=1)
        point, left, right = pairs
        sectors = self.sector[point, left], self.sector[point, right]
        place = (
            offsets[sectors] + self._row[point, left] * strides[sectors] + self._row[point, right]
        )
        factor = (
            members[self._state[point, left], self._state[point, right]] * self.real[point, left]
        )
        return factor * flat[point, np.minimum(place, offset - 1)], np.abs(flat).max(axis=1)

    def derivatives(
        self, reading: dict[Any, np.ndarray], count: int, order: int
    ) -> list[np.ndarray]:
        """Slopes [batch, state, a] and curvatures [batch, state, a, b], from the fetched blocks."""
        keys: list[Key] = [(a,) for a in range(count)]
        keys += [(a, b) for a in range(count) for b in range(a, count) if order == 2]
        parts: dict[tuple[Key, Any], dict[Any, np.ndarray]] = {}
        for name, block in reading.items():
            if name[0] == "low":
                parts.setdefault(name[1:3], {})[name[3]] = block
        groups = list(degenerate_groups(self.starts))
        stacks = [
            np.broadcast_arrays(p[:, :, None], c[:, :, None], c[:, None, :]) for p, c in groups
        ]
        pairs = [np.concatenate([stack[i].ravel() for stack in stacks]) for i in range(3)]
        elements = {key: np.zeros(len(pairs[0])) for key in keys}
        sizes = {key: np.zeros(len(self.starts)) for key in keys}
        for (key, part), blocks in parts.items():
            values, size = self._elements(part, blocks, pairs)
            elements[key], sizes[key] = elements[key] + values, np.maximum(sizes[key], size)
        if not all(
            np.isfinite(size**2).all() for size in sizes.values()
        ):  # a regularization failed
            return [np.full(self.starts.shape + (count,) * n, np.nan) for n in range(1, order + 1)]
        ends = np.cumsum([0, *(stack[0].size for stack in stacks)])
        matrices = [
            {key: value[start:stop].reshape(stack[0].shape) for key, value in elements.items()}
            for start, stop, stack in zip(ends, ends[1:], stacks, strict=False)
        ]
        resolution = {
            a: 1e-8 * np.maximum(sizes[(a,)], np.sqrt(sizes[a, a] * self.shell.scale))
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
        for a in range(count):
            first[points, columns, a] = slopes(within[(a,)])
            for b in resolution:
                second[points, columns, a, b] = curvatures(within, fine, a, b)
    return [first, second] if resolution else [first]
