"""The poles of one shell: weights, their tangents, and how fast the poles move.

A correlator ⟨⟨A; B⟩⟩ has a pole at E_i - E_j, of weight conj(A†_ij) {ρ, B}_ij, for each pair of
states that are not both kept. Only those elements are computed: discarded against kept states, the
same for the adjoint operators, and, unless the shell is far above T, discarded against discarded.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

from .._arrays import Array, map_arrays
from .._derivatives.jets import Rotation
from .._symmetry.blocks import Blocks, Pair
from .._symmetry.stacks import Stack
from .bins import Bins
from .density import Scalar, bracket
from .mirror import Members
from .probes import Binned
from .sides import Side, Sides

_POLES = 2**17  # binned at a time on a CPU, so that they stay in its cache
_TASKS = 8


@dataclass
class Totals:
    """What has been binned at one temperature. Both lists run over orders.

    `moments` are [jet, batch · bin]. `traces` holds the averages of a stack's probes, and then
    their tangents.
    """

    moments: dict[Binned, list[Array]] = field(default_factory=dict)
    traces: dict[Stack, list[Array]] = field(default_factory=dict)

    def add(self, more: "Totals") -> None:
        _accumulate(self.moments, more.moments)
        _accumulate(self.traces, more.traces)


def _accumulate(totals: dict[Any, list[Array]], more: dict[Any, list[Array]]) -> None:
    for name, arrays in more.items():
        if name not in totals:
            totals[name] = arrays
            continue
        for order, values in enumerate(arrays):
            totals[name][order] += values


@dataclass
class Region:
    """The rows are discarded states. If `mirrored`, the operators are the adjoints."""

    rotation: Rotation
    pairs: list[Pair]
    columns: Side
    mirrored: bool


class Flat(NamedTuple):
    """Arrays [..., batch, pole]. After the value come its tangent and its motion, if any."""

    left: list[Array]
    right: list[Array]


class Collector:
    """Bins the poles of one stack of probes on one shell.

    `terms[c]` lists the members (i, j) whose product makes up correlator c. With `half`, of
    each pole and its mirror image only one is binned.
    """

    def __init__(
        self,
        sides: Sides,
        stack: Stack,
        jet: list[Blocks],
        terms: dict[Binned, list[Members]],
        bins: list[Bins],
        moments: int,
        half: bool,
    ) -> None:
        self.sides, self.stack, self.terms, self.half = sides, stack, terms, half
        self.bins, self.moments, self.backend = bins, moments, sides.backend
        product, rows, kept = sides.shell.product, sides.discarded, sides.kept
        summands = [product.older(blocks, stack.rank, stack.role == "odd") for blocks in jet]
        lifted = [product.lift([summand]) for summand in summands]
        self.regions = []
        for mirrored in [False] if half else [False, True]:
            if kept.columns:
                adjoint = [product.lift([product.mirrored(x)]) for x in summands if mirrored]
                rotation = Rotation(adjoint or lifted, rows.bases, kept.bases, True)
                self.regions.append(Region(rotation, rotation.pairs, kept, mirrored))
        if any(rows.densities):
            rotation = Rotation(lifted, rows.bases, rows.bases, True)
            pairs = [pair for pair in rotation.pairs if not half or pair[0] >= pair[1]]
            self.regions.append(Region(rotation, pairs, rows, False))

    def tasks(self) -> list[Callable[[], list[Totals]]]:
        """A few of about one size. Each sums up groups of blocks, the largest first."""
        rows, batch = self.sides.discarded.energies, len(self.sides.shell.scale)
        sized = [
            (rows[pair[0]].shape[1] * region.columns.energies[pair[1]].shape[1] * batch, i, pair)
            for i, region in enumerate(self.regions)
            for pair in region.pairs
        ]
        limit = _POLES if self.backend.name == "numpy" else math.inf
        groups: list[list[tuple[Region, Pair]]] = []
        room = 0.0
        for size, i, pair in sorted(sized, reverse=True):
            if room <= 0:
                groups.append([])
                room = limit
            groups[-1].append((self.regions[i], pair))
            room -= size
        count = min(len(groups), max(_TASKS, 2 * self.backend.workers))
        return [partial(self._sum, groups[i::count]) for i in range(count)]

    def _sum(self, groups: list[list[tuple[Region, Pair]]]) -> list[Totals]:
        totals = [Totals() for _ in self.bins]
        for group in groups:
            blocks = [(region, pair, region.rotation(pair)) for region, pair in group]
            for t, warm in enumerate(self.sides.discarded.densities):
                live = [x for x in blocks if warm or x[0].columns is self.sides.kept]
                if live:
                    totals[t].add(self._bin(t, live))
        return totals

    def _elements(self, t: int, region: Region, pair: Pair, jet: list[Array]) -> Flat:
        """The probes and {ρ, B}. A motion is the commutator with what remains of ∂H."""
        rows, columns = self.sides.discarded, region.columns
        before = rows.densities[t] or [Scalar()] * len(jet)
        after = columns.densities[t]
        assert after is not None
        left, right = list(jet), [bracket(before[0], after[0], pair, jet[0])]
        if len(jet) > 1:
            right.append(
                bracket(before[1], after[1], pair, jet[0])
                + bracket(before[0], after[0], pair, jet[1])
            )
            for found in (left, right):
                motion = bracket(rows.rest, columns.rest, pair, found[0], -1)
                found.append(-motion if region.mirrored else motion)
        if region.mirrored:
            return Flat(left, [self.backend.conj(x) for x in right])
        return Flat([self.backend.conj(x) for x in left], right)

    def _averages(self, pair: Pair, weights: list[Array]) -> Totals:
        """From the trace of {ρ, B} on a diagonal block, which holds the root of its dimension."""
        backend, root = self.backend, math.sqrt(self.sides.shell.symmetry.dim(pair[0]))
        diagonals = [backend.widened(backend.xp.linalg.diagonal(x)) for x in weights[:2]]
        traces = [backend.xp.sum(x, axis=-1) * (root / 2) for x in diagonals]
        return Totals(traces={self.stack: traces})

    def _joined(self, blocks: list[Array]) -> Array:
        flat = [self.backend.reshape(x, *x.shape[:-2], x.shape[-2] * x.shape[-1]) for x in blocks]
        return self.backend.widened(self.backend.join(flat, -1))

    def _bin(self, t: int, blocks: list[tuple[Region, Pair, list[Array]]]) -> Totals:
        totals = Totals()
        rows, gaps, elements = self.sides.discarded, [], []
        for region, pair, jet in blocks:
            high = rows.energies[pair[0]][:, :, None]
            low = region.columns.energies[pair[1]][:, None, :]
            gaps.append(low - high if region.mirrored else high - low)
            elements.append(self._elements(t, region, pair, jet))
            if self.stack.scalar and self.stack.role == "even" and region.columns is rows:
                totals.add(self._averages(pair, elements[-1].right))
            if self.half and region.columns is rows and pair[0] == pair[1]:
                elements[-1].right[0] *= 0.5  # such a block is its own mirror image
        left = [self._joined(list(x)) for x in zip(*(e.left for e in elements), strict=True)]
        right = [self._joined(list(x)) for x in zip(*(e.right for e in elements), strict=True)]
        del elements
        totals.moments = self._moments(t, self._joined(gaps), Flat(left, right))
        return totals

    def _moments(self, t: int, poles: Array, flat: Flat) -> dict[Binned, list[Array]]:
        backend, bins, (left, right) = self.backend, self.bins[t], flat
        bins = bins.for_shell(cold=self.sides.discarded.densities[t] is None)
        index, place, scaled = bins.locate(backend, poles)
        size = 2 * bins.half * poles.shape[0]
        moments: dict[Binned, list[Array]] = {c: [] for c in self.terms}
        if moving := len(left) > 1:
            # The half is that of the mean over the two ends of a near pair.
            slope = bins.slope(backend, scaled) * (self.sides.shell.product.unit / 2)

        def product(k: int, m: int, terms: list[tuple[int, int]]) -> Array:
            found = [left[k][..., i, :, :] * right[m][..., j, :, :] for i, j in terms]
            return backend.reshape(sum(found[1:], found[0]), -1, index.shape[0])

        for c, terms in self.terms.items():
            weight = product(0, 0, terms)
            if moving:
                tangent = product(1, 0, terms) + product(0, 1, terms)
                weight = backend.join([weight, tangent], 0)
                speed = (product(2, 0, terms) + product(0, 2, terms)) * slope
            for order in range(self.moments):
                if order:
                    weight *= place
                if order and moving:  # d(w t^k) = t d(w t^(k-1)) + w t^(k-1) dt
                    weight[1:, :] += speed
                    speed *= place
                moments[c].append(backend.histogram(index, weight, size))
        dim = self.sides.shell.symmetry.dim(self.stack.rank)
        return moments if dim == 1 else map_arrays(lambda x: x / dim, moments)
