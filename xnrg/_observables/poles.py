"""The poles of one shell: weights, their tangents, and how fast the poles move.

A correlator ⟨⟨A; B⟩⟩ has a pole at E_i - E_j, of weight conj(A†_ij) {ρ, B}_ij, for each pair of
states that are not both kept. Only those elements are computed: discarded against kept states, the
same for the adjoint operators, and, unless the shell is far above T, discarded against discarded.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import numpy as np

from .. import _kernels as kernels
from .._arrays import Array
from .._derivatives.jets import rotated
from .._engine.lifted import Lifted
from .._symmetry.matrix import BlockMatrix, outer_sum
from .._symmetry.stacks import Stack
from .._symmetry.states import States
from .bins import Bins
from .density import bracket
from .mirror import Members
from .probes import is_centred, lifted_probes
from .sides import Side, Sides

_POLES = 2**17  # of a portion on a CPU, so that they stay in its cache


@dataclass
class Totals:
    """What has been binned of each stack at one temperature.

    `moments` holds arrays [..., pair, batch · bin, order]: of the weights, of their tangents, and
    of the weights times the poles' speed. `traces` holds the averages, and then their tangents.
    """

    moments: dict[Stack, list[Array]] = field(default_factory=dict)
    traces: dict[Stack, list[Array]] = field(default_factory=dict)

    def add(self, more: "Totals") -> None:
        for totals, others in ((self.moments, more.moments), (self.traces, more.traces)):
            for stack, arrays in others.items():
                if (own := totals.setdefault(stack, arrays)) is not arrays:
                    for k, values in enumerate(arrays):
                        own[k] += values

    def jets(self) -> dict[Stack, np.ndarray]:
        """On the host: the moments and their tangents, by d(w t^k) = t^k dw + k w t^(k-1) dt."""
        found = {}
        for stack, (value, *changes) in self.moments.items():
            found[stack] = np.concatenate([value[None], *changes[:1]])
            if changes:
                found[stack][1:, ..., 1:] += changes[1] * np.arange(1, value.shape[-1])
        return found

    def motions(self) -> dict[Stack, np.ndarray]:
        """Laid out alike, for the last source alone: w dt in the place of w."""
        return {
            stack: np.pad(arrays[2][-1:], [(0, 0)] * (arrays[2].ndim - 1) + [(0, 1)])
            for stack, arrays in self.moments.items()
        }


class Region(NamedTuple):
    """The poles between the discarded states and those `columns` of a `side`.

    If `mirrored`, the operators are the adjoints. If `lower`, they are half of the poles between
    discarded states, of which the others are the mirror images.
    """

    sides: Sides
    side: Side
    columns: States
    mirrored: bool
    lower: bool

    @property
    def warm(self) -> bool:
        """Whether both states of a pole are discarded, so that it needs thermal weight."""
        return self.side is self.sides.discarded

    def lifted(self, stack: Stack, jet: list[BlockMatrix]) -> list[Lifted]:
        found = lifted_probes(self.sides.shell.product, stack, jet)
        return [x.mirrored() for x in found] if self.mirrored else found

    def bases(self) -> list[BlockMatrix]:
        return [basis.window(basis.rows, self.columns) for basis in self.side.bases]

    def weights(self, lifted: Lifted) -> np.ndarray:
        """For each block, the root of how often its elements count, as they come in squares."""
        pattern = lifted.plan(self.lower).pattern
        counts = pattern.sectors.dims[pattern.ket if self.mirrored else pattern.bra]
        # A block on the diagonal is its own mirror image.
        return np.sqrt(np.where(self.lower & (pattern.bra == pattern.ket), counts / 2, counts))

    def poles(self, like: BlockMatrix) -> Array:
        """[batch, pole]: where the elements of a matrix have theirs."""
        energies = -self.sides.energies if self.mirrored else self.sides.energies
        return outer_sum(like.backend, like.pattern, like.rows, like.columns, energies).data

    def bins(self, bins: Bins, t: int) -> Bins:
        return bins.for_shell(cold=not self.sides.discarded.densities[t])


def _portions(sides: Sides, stack: Stack, columns: States) -> list[States]:
    """Sectors of the `columns` that have enough poles between them."""
    pattern = columns.sectors.pattern(stack.rank)
    rows = np.bincount(pattern.ket, sides.discarded.states.sizes[pattern.bra], len(columns.sizes))
    poles = rows * columns.sizes * len(sides.shell.scale)
    if sides.backend.name != "numpy" or poles.sum() < 2 * _POLES:
        return [columns]
    portion = (poles.cumsum() - poles / 2) // _POLES
    return [columns.leading(columns.sizes * (portion == k)) for k in np.unique(portion)]


def regions_of(sides: Sides, stack: Stack, half: bool = False) -> list[Region]:
    """With `half`, of each pole and its mirror image only one is taken."""
    kinds = [(sides.discarded, False, half)] if any(sides.discarded.densities) else []
    kinds += [(sides.kept, mirrored, False) for mirrored in ([False] if half else [False, True])]
    return [
        Region(sides, side, columns, mirrored, lower)
        for side, mirrored, lower in kinds
        if side.states and sides.discarded.states
        for columns in _portions(sides, stack, side.states)
    ]


@dataclass
class Collector:
    """Bins the poles of some `pairs` of members of one stack of probes, on one shell."""

    sides: Sides
    stack: Stack
    jet: list[BlockMatrix]
    pairs: list[Members]
    bins: list[Bins]
    orders: int

    def tasks(self, half: bool) -> list[Callable[[], list[Totals]]]:
        """A few, each of which sums up some regions."""
        regions = regions_of(self.sides, self.stack, half)
        count = min(len(regions), 4 * self.sides.backend.workers - 3)
        return [partial(self._sum, regions[i::count]) for i in range(count)]

    def _sum(self, regions: list[Region]) -> list[Totals]:
        totals, rows = [Totals() for _ in self.bins], self.sides.discarded
        for region in regions:
            lifted = region.lifted(self.stack, self.jet)
            weights = region.weights(lifted[0])
            jet = rotated(lifted, rows.bases, region.bases(), region.lower, weights)
            if jet[0].data.shape[-1]:
                poles = region.poles(jet[0])
                for t in [t for t, rho in enumerate(region.side.densities) if rho]:
                    totals[t].add(self._bin(t, region, jet, poles))
        return totals

    def _traces(self, region: Region, weights: list[BlockMatrix]) -> list[Array]:
        """The averages, from the trace of {ρ, B}. Its blocks hold the region's `weights`."""
        backend, dims = self.sides.backend, self.sides.shell.dims
        roots = backend.place(np.sqrt(dims / (2 if region.lower else 4)))
        diagonals = [x.window(region.columns, region.columns).diagonal().data for x in weights]
        return [backend.xp.sum(backend.widened(x) * roots, axis=-1) for x in diagonals]

    def _bin(self, t: int, region: Region, jet: list[BlockMatrix], poles: Array) -> Totals:
        backend, shell, rows = self.sides.backend, self.sides.shell, self.sides.discarded
        before, after = rows.density(t), region.side.densities[t]
        bins, weights = region.bins(self.bins[t], t), [bracket(before, after[0], jet[0])]
        products = [[(jet[0], weights[0])]]
        if len(jet) > 1:
            moved = bracket(before, after[0], jet[1])
            weights.append(bracket(rows.density(t, 1), after[1], jet[0], plus=moved))
            products.append([(jet[1], weights[0]), (jet[0], weights[1])])
            # A pole moves as the commutator with what remains of ∂H says. The half is that of the
            # mean over the two ends of a near pair.
            pace = shell.product.unit * (-0.5 if region.mirrored else 0.5)
            pace = backend.cast(bins.slope(backend, poles) * pace)
            assert region.side.rest is not None
            left, right = (bracket(rows.rest, region.side.rest, x, -1.0) for x in products[0][0])
            products.append([(left, weights[0] * pace), (jet[0] * pace, right)])

        located, members, totals = bins.locate(backend, poles), np.array(self.pairs), Totals()
        size, dim = 2 * bins.half * poles.shape[0], shell.symmetry.dim(self.stack.rank)
        totals.moments[self.stack] = []
        for terms, orders in zip(
            products, (self.orders, self.orders, self.orders - 1), strict=False
        ):
            both = [
                (a.data, b.conj().data) if region.mirrored else (a.conj().data, b.data)
                for a, b in terms
            ]
            found = kernels.moments(backend, located, both, members, size, orders)
            totals.moments[self.stack].append(found if dim == 1 else found / dim)
        if is_centred(self.stack) and region.warm:
            totals.traces[self.stack] = self._traces(region, weights)
        return totals
