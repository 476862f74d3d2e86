"""The transpose of the binning of one shell's poles, in `_observables/poles.py`.

The weighted sum is Re Σ conj(Φ(x)) conj(A) {ρ, B} over the poles x, where Φ is a polynomial in
each bin.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from .._arrays import Array
from .._observables.bins import Bins
from .._observables.density import bracket
from .._observables.mirror import Members
from .._observables.poles import Region
from .._symmetry.matrix import BlockMatrix, Diagonal, Scalar
from .._symmetry.stacks import Stack
from .._symmetry.states import States
from .rotation import over_members, summed, transposed_rotation


class Polynomials(NamedTuple):
    """At one temperature: Φ of each correlator, as [order, batch · bin].

    `means[member, batch]` is taken from each stack of even scalars, which leaves the fluctuations.
    """

    bins: Bins
    tables: dict[int, Array]
    means: dict[Stack, Array]


def _added(total: Scalar | None, more: Scalar, states: States) -> Scalar:
    """`more` may lie on some of the `states`. Both are used up."""
    if isinstance(more, Diagonal):
        return total + more if isinstance(total, Diagonal) else more
    if isinstance(total, BlockMatrix):
        return total.plus(more)
    return more.widened(states, states)


@dataclass
class OnSide:
    """Cotangents of a `Side`: of its `basis`, its `rest`, and its density at each temperature.

    The last two are diagonal unless the shell has near levels, but for the kept density.
    """

    states: States
    basis: BlockMatrix | None = None
    rest: Scalar | None = None
    densities: dict[int, Scalar] = field(default_factory=dict)

    def add_rest(self, more: Scalar) -> None:
        self.rest = _added(self.rest, more, self.states)

    def add_density(self, t: int, more: Scalar) -> None:
        self.densities[t] = _added(self.densities.get(t), more, self.states)

    def add(self, other: "OnSide") -> None:
        if (bar := other.basis) is not None:
            self.basis = self.basis.plus(bar) if self.basis else bar.widened(bar.rows, self.states)
        if other.rest is not None:
            self.add_rest(other.rest)
        for t, more in other.densities.items():
            self.add_density(t, more)


class _OnPoles(NamedTuple):
    """The cotangents of A and of {ρ, B}."""

    left: BlockMatrix
    right: BlockMatrix


def _on_rows(factors: list[tuple[BlockMatrix, BlockMatrix]], dense: bool) -> Scalar:
    """Each of the `factors` is the cotangent of R X, and X. This is the cotangent of R."""
    if not dense:
        dots = [x.row_dots(bar).data for bar, x in factors]
        return Diagonal(factors[0][0].backend.xp.sum(sum(dots[1:], dots[0]), axis=0))
    total = None
    for bar, x in factors:
        total = bar.contracted(x, total)
    assert total is not None
    return over_members(total)


def _on_columns(factors: list[tuple[BlockMatrix, BlockMatrix]], dense: bool) -> Scalar:
    """The same for X C."""
    return _on_rows([(x.H, bar.H) for bar, x in factors], dense)


class TransposedRegion:
    """One region's poles of one stack of probes, whose `terms` make up the correlators."""

    def __init__(
        self, region: Region, crowded: bool, stack: Stack, terms: dict[int, list[Members]]
    ) -> None:
        self.region, self.crowded, self.stack, self.terms = region, crowded, stack, terms
        self.sides, self.backend = region.sides, region.sides.backend
        self.on_rows, self.on_columns = OnSide(self.sides.discarded.states), OnSide(region.columns)

    def _on_poles(
        self, t: int, at: Polynomials, left: BlockMatrix, right: BlockMatrix
    ) -> list[_OnPoles]:
        """For the weights, and for the motions."""
        backend, xp, shell, region = self.backend, self.backend.xp, self.sides.shell, self.region
        bins, poles = region.bins(at.bins, t), region.poles(left)
        index, place = bins.locate(backend, poles)
        pace = bins.slope(backend, poles) * (
            shell.product.unit * (-0.5 if region.mirrored else 0.5)
        )
        found = [_OnPoles(*(left.elementwise(xp.zeros_like) for _ in "AB")) for _ in range(2)]
        for c, members in self.terms.items():
            table = xp.take(at.tables[c] / shell.symmetry.dim(self.stack.rank), index, axis=1)
            value, slope = table[-1, :] * place + table[-2, :], table[-1, :]
            for order in range(table.shape[0] - 3, -1, -1):
                value, slope = value * place + table[order, :], slope * place + value
            value, slope = (backend.reshape(x, *poles.shape) for x in (value, slope))
            for phi, bar in zip((value, slope * pace), found, strict=True):
                phi = backend.cast(backend.conj(phi) if region.mirrored else phi)
                for i, j in members:
                    bar.left.data[i, ...] += backend.conj(phi) * right.data[j, ...]
                    bar.right.data[j, ...] += phi * left.data[i, ...]
        return found

    def _fluctuations(self, at: Polynomials, elements: BlockMatrix) -> BlockMatrix:
        if not self.region.warm or self.stack not in at.means:
            return elements
        backend, own = self.backend, self.region.columns
        roots = backend.upload(np.sqrt(self.sides.shell.dims))
        means = Diagonal(-backend.cast(at.means[self.stack])[..., None] * roots)
        return elements.window(own, own).copy().plus_diagonal(means).widened(elements.rows, own)

    def _at_temperature(self, t: int, at: Polynomials, elements: BlockMatrix) -> BlockMatrix:
        """The cotangent of the `elements`."""
        before, (after,) = self.sides.discarded.density(t), self.region.side.densities[t]
        x = self._fluctuations(at, elements)
        weight = bracket(before, after, x)
        bar, moving = self._on_poles(t, at, x, weight)
        if before is not None:
            self.on_rows.add_density(t, _on_rows([(bar.right, x)], self.crowded))
        dense = self.crowded or not self.region.warm
        self.on_columns.add_density(t, _on_columns([(bar.right, x)], dense))
        motions = [(moving.left, x), (moving.right, weight)]
        self.on_rows.add_rest(_on_rows(motions, self.crowded))
        self.on_columns.add_rest(_on_columns(motions, self.crowded).map_data(lambda x: -x))
        return bracket(before, after, bar.right, plus=bar.left)

    def run(self, polynomials: list[Polynomials], probes: BlockMatrix) -> BlockMatrix | None:
        """Returns the cotangent of the `probes`, if the region has any poles of theirs."""
        region, left, total = self.region, self.sides.discarded.bases[0], None
        (lifted,), (right,) = region.lifted(self.stack, [probes]), region.bases()
        weights = region.weights(lifted)
        image = lifted.times(right, weights=weights)
        if not (elements := left.H @ image).data.shape[-1]:
            return None
        for t in [t for t, rho in enumerate(region.side.densities) if rho]:
            total = summed(total, self._at_temperature(t, polynomials[t], elements))
        assert total is not None
        found = transposed_rotation(lifted, left, right, image, total, weights)
        self.on_rows.basis, self.on_columns.basis = found.left, found.right
        return found.blocks
