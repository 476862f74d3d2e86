"""The poles of one shell: weights, their tangents, and how fast the poles move.

A correlator ⟨⟨A; B⟩⟩ has a pole at E_i - E_j, of weight conj(A†_ij) {ρ, B}_ij, for each pair of
states that are not both kept. For a tangent, the eigenvectors turn by Ω between levels that are
apart, and what remains of ∂H joins near levels only, where it moves the poles. So no single
eigenvector of a degenerate level is ever differentiated.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._arrays import Array
from .._derivatives.kernels import Kernels, Key
from .._engine.product import times
from .._engine.shell import Frame, Shell
from .._symmetry.blocks import Pair, Tensor
from .._symmetry.symmetry import Sector
from .bins import Bins
from .density import Density, trace_out

Jet = dict[Key, Tensor]  # an operator under (), and its tangents under (a,)

_COLD = 1e-22  # a shell with less thermal weight than this has no poles between discarded states


@dataclass
class Motion:
    """∂H on one shell: `turn` is Ω, and `rest` the part between near levels."""

    turn: Frame
    rest: Density


def motion(kernels: Kernels, changes: dict[Key, Frame]) -> dict[Key, Motion]:
    shell = kernels.shell
    backend = shell.backend
    motions = {key: Motion({}, Density(backend)) for key in changes}

    def task(sector: Sector) -> None:
        inverse, near = kernels.inverse(sector, sector)
        for key, frame in changes.items():
            if sector in frame:
                motions[key].turn[sector] = frame[sector] * -inverse
                if near is None:
                    motions[key].rest.diagonal[sector] = backend.real(
                        backend.xp.linalg.diagonal(frame[sector])
                    )
                else:
                    motions[key].rest.dense[sector] = frame[sector] * near

    backend.map(task, list(shell.sizes) if changes else [], shell.heavy)
    return motions


def densities(
    shell: Shell,
    kept: dict[Key, Frame],
    chances: np.ndarray,
    motions: dict[Key, Motion],
    offsets: dict[Key, Array],
    T: float,
) -> dict[Key, Density]:
    """ρ and its tangents in the turned eigenbasis. The tangents leave out that of 1/Z."""
    backend, scalar = shell.backend, shell.symmetry.scalar
    p = shell.split(chances) if (chances @ shell.dims).max() > _COLD else {}
    result: dict[Key, Density] = {(): Density(backend, kept[()], p)}
    for key, move in motions.items():
        turns = shell.truncate({scalar: {(s, s): turn for s, turn in move.turn.items()}})[scalar]
        change = result[key] = Density(backend, dict(kept[key]))
        for (sector, _), turn in turns.items():
            half = kept[()][sector] @ turn
            change.kept[sector] = change.kept[sector] + half + backend.dagger(half)
        for sector, weight in p.items():
            slope = offsets[key][:, None] + move.rest.diagonal.get(sector, 0.0)
            change.diagonal[sector] = weight * slope * (-1 / T)
            if sector in move.rest.dense:
                mean = (weight[:, :, None] + weight[:, None, :]) * (-0.5 / T)
                change.dense[sector] = move.rest.dense[sector] * mean
    return result


def step_back(
    shell: Shell, rho: dict[Key, Density], motions: dict[Key, Motion]
) -> dict[Key, Frame]:
    """The density matrix and its tangents on the states that the step before kept."""
    backend, sectors = shell.backend, list(shell.sizes)

    def halves(sector: Sector) -> dict[Key, Array]:
        vectors = shell.vectors[sector]
        found: dict[Key, Array] = {(): rho[()].times(sector, vectors)}
        for key, move in motions.items():
            # The turning adds X + X† with X = UΩρU†, and the adjoint is supplied after the trace.
            found[key] = 0.5 * rho[key].times(sector, vectors)
            if sector in move.turn:
                found[key] = found[key] + vectors @ rho[()].times(sector, move.turn[sector])
        return found

    found = dict(zip(sectors, backend.map(halves, sectors, shell.heavy), strict=True))
    kept = {key: trace_out(shell, {s: found[s][key] for s in sectors}) for key in rho}
    return kept | {key: {s: x + backend.dagger(x) for s, x in kept[key].items()} for key in motions}


def turned(shell: Shell, jet: Jet, motions: dict[Key, Motion]) -> Jet:
    """Add OΩ - ΩO to the tangents of an operator."""

    def task(item: tuple[Key, Any, Pair]) -> Array:
        key, part, (bra, ket) = item
        block, turn = jet[()][part][bra, ket], motions[key].turn
        total = jet[key].get(part, {}).get((bra, ket))
        total = shell.backend.zeros(*block.shape) if total is None else total
        total = total + block @ turn[ket] if ket in turn else total
        return total - turn[bra] @ block if bra in turn else total

    items = [
        (key, part, pair) for key in motions for part, blocks in jet[()].items() for pair in blocks
    ]
    result = {
        key: {part: dict(blocks) for part, blocks in tensor.items()} for key, tensor in jet.items()
    }
    for (key, part, pair), block in zip(
        items, shell.backend.map(task, items, shell.heavy), strict=True
    ):
        result[key].setdefault(part, {})[pair] = block
    return result


class Collector:
    """Bins the poles of one shell at one temperature."""

    def __init__(
        self,
        kernels: Kernels,
        probes: list[Jet],
        rho: dict[Key, Density],
        motions: dict[Key, Motion],
    ) -> None:
        self.shell, self.kernels = kernels.shell, kernels
        self.backend, self.probes, self.rho, self.motions = self.shell.backend, probes, rho, motions
        self.flags = self.shell.split(self.shell.is_kept) if self.shell.ragged else {}

    def _flat(self, bra: Sector, ket: Sector, matrix: Array) -> Array:
        """The elements that can be poles, as [batch, pole]."""
        xp, shell = self.backend.xp, self.shell
        strips = [matrix]
        if not self.rho[()].diagonal:
            rows, columns = shell.kept.get(bra, 0), shell.kept.get(ket, 0)
            start = 0 if bra in shell.ragged or ket in shell.ragged else columns
            strips = [matrix[:, :rows, start:], matrix[:, rows:, :columns]]
        flat = [xp.reshape(x, (x.shape[0], x.shape[1] * x.shape[2])) for x in strips]
        return flat[0] if len(flat) == 1 else xp.concat(flat, axis=1)

    def _weight(self, pair: Pair, terms: list[tuple[Density, Array]]) -> Array:
        """Σ {ρ, B} over the terms (ρ, B), without the pairs of kept states."""
        out, (bra, ket) = self._bracket(pair, terms), pair
        rows, columns = self.shell.kept.get(bra, 0), self.shell.kept.get(ket, 0)
        if bra in self.shell.ragged or ket in self.shell.ragged:
            out[:, :rows, :columns] *= (
                1 - self.flags[bra][:, :rows, None] * self.flags[ket][:, None, :columns]
            )
        else:
            out[:, :rows, :columns] = 0.0
        return out

    def _bracket(self, pair: Pair, terms: list[tuple[Density, Array]], sign: float = 1.0) -> Array:
        """Σ (D B + sign B D) over the terms (D, B)."""
        out = self.backend.zeros(*terms[0][1].shape)
        for density, block in terms:
            density.left(pair[0], block, out)
            density.right(pair[1], block if sign > 0 else -block, out)
        return out

    def _block(
        self, pair: Pair, correlators: list[tuple[int, int]]
    ) -> tuple[Array, dict[Any, Array]]:
        """Pole positions, and the weights under (correlator, key, whether it is a motion)."""
        backend, symmetry, rho = self.backend, self.shell.symmetry, self.rho
        bra, ket = pair
        zero = backend.zeros(len(self.shell.scale), self.shell.sizes[bra], self.shell.sizes[ket])
        found: dict[Any, Array] = {}
        parts = {part for jet in self.probes for t in jet.values() for part in t if pair in t[part]}
        for part in sorted(parts):
            blocks = [
                {key: t.get(part, {}).get(pair, zero) for key, t in jet.items()}
                for jet in self.probes
            ]
            there = [any(block is not zero for block in jet.values()) for jet in blocks]
            live = [(c, i, j) for c, (i, j) in enumerate(correlators) if there[i] and there[j]]
            factor = symmetry.dim(bra) / symmetry.dim(part[0])
            lefts: dict[Any, Array] = {}
            rights: dict[Any, Array] = {}
            for i in {i for _, i, _ in live}:
                matrices = {(key, False): block for key, block in blocks[i].items()}
                for key, move in self.motions.items():
                    matrices[key, True] = self._bracket(pair, [(move.rest, blocks[i][()])], -1)
                lefts[i] = {
                    k: times(factor, backend.conj(self._flat(bra, ket, x)))
                    for k, x in matrices.items()
                }
            for j in {j for _, _, j in live}:
                value = self._weight(pair, [(rho[()], blocks[j][()])])
                matrices = {((), False): value}
                for key, move in self.motions.items():
                    terms = [(rho[key], blocks[j][()]), (rho[()], blocks[j][key])]
                    matrices[key, False] = self._weight(pair, terms)
                    matrices[key, True] = self._bracket(pair, [(move.rest, value)], -1)
                rights[j] = {k: self._flat(bra, ket, x) for k, x in matrices.items()}
            for c, i, j in live:
                a, b = lefts[i], rights[j]
                for name in a:
                    weight = a[name] * b[(), False]
                    weight = weight + a[(), False] * b[name] if name[0] else weight
                    found[c, *name] = found[c, *name] + weight if (c, *name) in found else weight
        return self._flat(bra, ket, self.kernels.gap(bra, ket)), found

    def moments(
        self, correlators: list[tuple[int, int]], bins: Bins, count: int
    ) -> dict[Any, Array]:
        """Under (correlator, key), the moments [order, batch · bin]."""
        backend, xp, shell = self.backend, self.backend.xp, self.shell
        pairs = sorted(
            {p for jet in self.probes for t in jet.values() for part in t.values() for p in part}
        )
        if not self.rho[()].diagonal:
            pairs = [pair for pair in pairs if pair[0] in shell.kept or pair[1] in shell.kept]
        blocks = backend.map(lambda pair: self._block(pair, correlators), pairs, shell.heavy)
        members = [
            tuple(i for i, (_, found) in enumerate(blocks) if (c, (), False) in found)
            for c in range(len(correlators))
        ]

        def locate(chosen: tuple[int, ...]) -> tuple[Array, Array, Array]:
            index, t, scaled = bins.locate(
                backend, xp.concat([blocks[i][0] for i in chosen], axis=1)
            )
            # The half is that of the mean over the two ends of a near pair.
            return index, t, bins.slope(backend, scaled) / 2 if self.motions else None

        families = sorted({chosen for chosen in members if chosen})
        places = dict(zip(families, backend.map(locate, families, shell.heavy), strict=True))

        def collect(item: tuple[int, Key]) -> Array:
            c, key = item
            index, t, slope = places[members[c]]

            def gather(moving: bool) -> Array:
                return xp.reshape(
                    xp.concat([blocks[i][1][c, key, moving] for i in members[c]], axis=1), (-1,)
                )

            weight, speed = gather(False), gather(True) * slope if key else None
            rows = []
            for order in range(count):
                if order:
                    weight *= t
                if order and key:  # d(w t^k) = t d(w t^(k-1)) + w t^(k-1) dt
                    weight += speed
                    speed *= t
                rows.append(backend.histogram(index, weight, 2 * bins.half * len(shell.scale)))
            return xp.stack(rows)

        items = [(c, key) for c, chosen in enumerate(members) if chosen for key in self.rho]
        return dict(zip(items, backend.map(collect, items, shell.heavy), strict=True))
