"""The transpose of the binning of one shell's poles, in `_observables/poles.py`.

The weighted sum is Re Σ conj(Φ(x)) conj(A) {ρ, B} over the poles x, where Φ is a polynomial in
each bin.
"""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

from .._arrays import Array
from .._engine.basis import BySector
from .._observables.bins import Bins
from .._observables.density import Scalar, bracket, summed
from .._observables.mirror import Members
from .._observables.sides import Side, Sides
from .._symmetry.blocks import Blocks, Pair
from .._symmetry.stacks import Stack
from .._symmetry.symmetry import Sector
from .rotation import TransposedRotation

_POLES = 2**16  # at a time on a CPU, so that they stay in its cache


class Polynomials(NamedTuple):
    """At one temperature: Φ of each correlator, as [order, batch · bin].

    `means[member, batch]` is taken from each stack of even scalars, which leaves the fluctuations.
    """

    bins: Bins
    tables: dict[int, Array]
    means: dict[Stack, Array]


@dataclass
class OnSide:
    """Cotangents of a `Side`: of its states, its `rest`, and its density at each temperature.

    The last two are diagonals in sectors that have no near levels, but for the kept density.
    """

    states: BySector = field(default_factory=dict)
    rest: BySector = field(default_factory=dict)
    densities: dict[int, BySector] = field(default_factory=dict)

    def add(self, other: "OnSide") -> None:
        self.states, self.rest = summed(self.states, other.states), summed(self.rest, other.rest)
        for t, frame in other.densities.items():
            self.densities[t] = summed(self.densities.get(t, {}), frame)


class _Flat(NamedTuple):
    """Cotangents [member, batch, pole] of A and of {ρ, B}, and those of their motions."""

    left: Array
    right: Array
    left_motion: Array
    right_motion: Array


def _accumulate(frame: BySector, sector: Sector, value: Array) -> None:
    frame[sector] = frame[sector] + value if sector in frame else value


class TransposedRegion:
    """The discarded rows against one side's `columns`, for one stack of probes."""

    def __init__(
        self,
        sides: Sides,
        crowded: dict[Sector, int],
        stack: Stack,
        blocks: Blocks,
        columns: Side,
        mirrored: bool,
    ) -> None:
        self.sides, self.crowded, self.stack, self.backend = sides, crowded, stack, sides.backend
        self.pairs, self.columns, self.mirrored = list(blocks), columns, mirrored
        product = sides.shell.product
        summand = product.older(blocks, stack.rank, stack.role == "odd")
        self.lifted = product.lift([product.mirrored(summand) if mirrored else summand])
        self.on_rows, self.on_columns = OnSide(), OnSide()
        self.on_probes: Blocks = {}

    def _groups(self, pairs: list[Pair]) -> list[list[Pair]]:
        limit = _POLES if self.backend.name == "numpy" else math.inf
        groups: list[list[Pair]] = []
        room = 0.0
        for bra, ket in pairs:
            if room <= 0:
                groups.append([])
                room = limit
            groups[-1].append((bra, ket))
            room -= math.prod(self.sides.discarded.energies[bra].shape) * self._width(ket)
        return groups

    def _width(self, ket: Sector) -> int:
        return self.columns.energies[ket].shape[1]

    def _joined(self, blocks: list[Array]) -> Array:
        flat = [self.backend.reshape(x, *x.shape[:-2], x.shape[-2] * x.shape[-1]) for x in blocks]
        return self.backend.join(flat, -1)

    def _flat(
        self,
        t: int,
        at: Polynomials,
        terms: dict[int, list[Members]],
        poles: Array,
        left: Array,
        right: Array,
    ) -> _Flat:
        backend, xp, shell = self.backend, self.backend.xp, self.sides.shell
        bins = at.bins.for_shell(cold=self.sides.discarded.densities[t] is None)
        index, place, scaled = bins.locate(backend, poles)
        share = 1 / shell.symmetry.dim(self.stack.rank)
        pace = bins.slope(backend, scaled) * (shell.product.unit * (-0.5 if self.mirrored else 0.5))
        found = _Flat(*(xp.zeros_like(left) for _ in range(4)))
        for c, members in terms.items():
            table = xp.take(at.tables[c], index, axis=1)
            value, slope = table[-1, :] * place + table[-2, :], table[-1, :]
            for order in range(table.shape[0] - 3, -1, -1):
                value, slope = value * place + table[order, :], slope * place + value
            for phi, on_left, on_right in ((value, *found[:2]), (slope * pace, *found[2:])):
                phi = backend.cast(
                    backend.reshape(phi if share == 1 else share * phi, *poles.shape)
                )
                phi = backend.conj(phi) if self.mirrored else phi
                for i, j in members:
                    on_left[i, ...] += backend.conj(phi) * right[j, ...]
                    on_right[j, ...] += phi * left[i, ...]
        return found

    def _brackets(
        self,
        pair: Pair,
        factors: list[tuple[Array, Array]],
        rows: BySector | None,
        columns: BySector,
        sign: int,
        whole: bool,
    ) -> None:
        """Each of the `factors` is the cotangent of R X ± X C, and X. Add those of R and C."""
        backend, xp = self.backend, self.backend.xp
        dense = pair[0] in self.crowded, whole or pair[1] in self.crowded
        products = None
        if not dense[1] or (rows is not None and not dense[0]):
            each = [backend.real(backend.conj(bar) * x) for bar, x in factors]
            products = xp.sum(sum(each[1:], each[0]), axis=0)
        if rows is not None:
            own = [xp.sum(bar @ backend.dagger(x), axis=0) for bar, x in factors if dense[0]]
            _accumulate(rows, pair[0], sum(own[1:], own[0]) if own else xp.sum(products, axis=2))
        own = [xp.sum(backend.dagger(x) @ bar, axis=0) for bar, x in factors if dense[1]]
        total = sum(own[1:], own[0]) if own else xp.sum(products, axis=1)
        _accumulate(columns, pair[1], total if sign > 0 else -total)

    def _at_temperature(
        self, t: int, at: Polynomials, terms: dict[int, list[Members]], blocks: Blocks
    ) -> list[Array]:
        """The cotangents of the `blocks`."""
        backend, rows, columns = self.backend, self.sides.discarded, self.columns
        (before,), (after,) = rows.densities[t] or [Scalar()], columns.densities[t] or [Scalar()]
        if columns is rows and self.stack in at.means:
            mean, dim = (
                backend.cast(at.means[self.stack])[..., None, None],
                self.sides.shell.symmetry.dim,
            )
            blocks = {
                p: x - math.sqrt(dim(p[0])) * mean * backend.eye(x.shape[-1])
                for p, x in blocks.items()
            }
        weights = [bracket(before, after, pair, x) for pair, x in blocks.items()]
        gaps = [rows.energies[a][:, :, None] - columns.energies[b][:, None, :] for a, b in blocks]
        poles = -self._joined(gaps) if self.mirrored else self._joined(gaps)
        flat = self._flat(
            t, at, terms, poles, self._joined([*blocks.values()]), self._joined(weights)
        )
        of_rows = self.on_rows.densities.setdefault(t, {}) if rows.densities[t] else None
        of_columns, found, start = self.on_columns.densities.setdefault(t, {}), [], 0
        for (pair, x), weight in zip(blocks.items(), weights, strict=True):
            span = slice(start, start := start + x.shape[-2] * x.shape[-1])
            own = _Flat(*(backend.reshape(y[..., span], *x.shape) for y in flat))
            found.append(own.left + bracket(before, after, pair, own.right))
            self._brackets(pair, [(own.right, x)], of_rows, of_columns, 1, columns is not rows)
            motions = [(own.left_motion, x), (own.right_motion, weight)]
            self._brackets(pair, motions, self.on_rows.rest, self.on_columns.rest, -1, False)
        return found

    def run(self, polynomials: list[Polynomials], terms: dict[int, list[Members]]) -> None:
        rows, backend = self.sides.discarded, self.backend
        rotation = TransposedRotation(self.lifted, rows.bases[0], self.columns.bases[0], True)
        live = [t for t, rho in enumerate(self.columns.densities) if rho]
        for group in self._groups(rotation.pairs):
            images = {pair: rotation.action.image(pair) for pair in group}
            blocks = {p: rotation.action.overlap(rotation.left, p, x) for p, x in images.items()}
            each = [self._at_temperature(t, polynomials[t], terms, blocks) for t in live]
            for pair, first, *others in zip(group, *each, strict=True):
                rotation.add(pair, images[pair], sum(others, first))
        self.on_rows.states, self.on_columns.states = rotation.on_left, rotation.on_right()
        self.on_probes = {
            self.pairs[i]: backend.dagger(x) if self.mirrored else x
            for i, x in rotation.on_blocks().items()
        }
