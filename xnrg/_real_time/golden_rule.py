"""The poles of absorption, from one Hamiltonian's equilibrium into another's states.

They are those of a correlator in the full density matrix, with each Hamiltonian's own shells on
one side (Münder, Weichselbaum, Goldstein, Gefen and von Delft, Phys. Rev. B 85, 235104). Each
shell counts them from its own threshold.
"""

from dataclasses import dataclass

import numpy as np

from .. import _kernels as kernels
from .._arrays import Array
from .._engine.compiled import combine, upload
from .._engine.step import Batch
from .._observables.bins import Bins
from .._observables.correlators import IncomingOperators
from .._observables.probes import Measurement
from .._observables.readings import Differentiation
from .._observables.self_energy import product, reciprocal
from .._observables.tape import Tape
from .._symmetry.matrix import outer_sum
from .._types import Arrays
from .bases import Bases, Density, between, local_sums
from .drive import Drive
from .frame import TurningFrame, handed_on, without_kept
from .varied import Varied, lifted_times

_ONE_PAIR = np.zeros((1, 2), int)


@dataclass
class _Transitions:
    """One component of the operator on one shell, from the `initial` states with any weight."""

    initial: TurningFrame
    final: TurningFrame
    operator: Varied

    def _weighted(self, rho: Density) -> Varied | None:
        """The operator times ρ, between states that are not both kept."""
        shape = self.operator.value.rows, self.operator.value.columns
        kept, parts = (shape[0], self.initial.kept), []
        if rho.kept is not None:
            parts.append((self.operator.window(kept, shape) @ rho.kept).widened(kept, shape))
        if rho.discarded is not None:
            parts.append(self.operator @ rho.discarded)
        return without_kept(sum(parts[1:], parts[0]), self.final, self.initial) if parts else None

    def moments(self, rho: Density, bins: Bins, orders: int) -> list[Array]:
        """[..., 1, batch · bin, order]: of the weights, their tangents, and the poles' motion."""
        if (weighted := self._weighted(rho)) is None or not weighted.value.data.shape[-1]:
            return []
        backend, like = self.final.backend, weighted.value
        pattern, columns = like.pattern, (like.columns, like.columns)
        counts = pattern.sectors.dims[pattern.bra] / pattern.sectors.symmetry.dim(pattern.rank)
        counted = self.operator.mapped(lambda x: x.copy(counts), lambda x: x.copy(counts))
        energies = (backend.upload_real(x.energies) for x in (self.final, self.initial))
        poles = outer_sum(backend, pattern, like.rows, like.columns, *energies).data
        left, right = (x.packed().data[None, ...] for x in (counted.value.conj(), like))
        products = [[(left, right)]]
        if weighted.tangent is not None:
            before = self.initial.above_ground.window(columns, self.initial.square)
            moved = self.final.above_ground @ Varied(like) - Varied(like) @ before
            changes = (x.packed().data for x in (counted.tangent.conj(), weighted.tangent))
            pace = backend.cast(bins.slope(backend, poles))
            products.append([(next(changes), right), (left, next(changes))])
            products.append([(left * pace, moved.tangent.packed().data)])
        located, size = bins.locate(backend, poles), 2 * bins.half * poles.shape[0]
        return [
            backend.real(kernels.moments(backend, located, terms, _ONE_PAIR, size, count))
            for terms, count in zip(products, (orders, orders, orders - 1), strict=False)
        ]


def _add(moments: np.ndarray, found: list[np.ndarray]) -> None:
    """To `moments[jet, batch · bin, order]`, by d(w t^k) = t^k dw + k w t^(k-1) dt."""
    for jet, values in zip((slice(1), slice(1, None)), found, strict=False):
        moments[jet] += values[..., 0, :, :]
    for motion in found[2:]:
        moments[1:, :, 1:] += motion[:, 0] * np.arange(1, moments.shape[-1])


def _threshold(bases: Bases, last: list[TurningFrame]) -> np.ndarray:
    """[batch, jet]: the difference of the two ground energies."""
    drive, grounds = bases.drive, []
    for k, frame in enumerate(last):
        energy = sum(shell.shift[drive.points_of(k)] for shell in bases.tape.shells)
        slopes = -bases.by_source(k, bases.offsets[0])
        if frame.varies:
            slopes += frame.backend.fetch(frame.ground_slope.tangent)[:, 0, :, 0]
        grounds.append(np.vstack([energy, slopes]).T)
    return grounds[1] - grounds[0]


def absorbed(
    batch: Batch, _: Differentiation, drive: Drive, measurement: Measurement, budget: float | None
) -> Arrays:
    """The `threshold`, and `weights{t}` as `correlators` gives them, for the one probe."""
    drive = drive.at(np.asarray(batch.rows))
    (probe,), all_bins = measurement.probes, measurement.bins
    jet, points, orders = 1 + len(drive.sources), len(batch), measurement.moments
    moments = [np.zeros((jet, points * 2 * bins.half, orders)) for bins in all_bins]
    with Tape[IncomingOperators](batch.backend, budget) as tape:
        bases = Bases(batch, drive, [bins.T for bins in all_bins], tape)
        local, states = combine([probe.fixed], np.ones((points, 1))), batch.compiled.local_states()
        handed = [Varied(x) for x in upload(bases.backend, states, local, points).values()]
        for index in range(bases.length):
            initial, final = frames = bases.frames(index)
            densities = bases.densities(index, initial)
            columns = initial.states if any(rho.discarded for rho in densities) else initial.kept
            source, found = initial.columns(initial.basis, columns), []
            for part, old in enumerate(handed):
                image = lifted_times(final.step, between(old, final.step.old), source, probe.odd)
                own = _Transitions(initial, final, final.basis.H @ image)
                found.append(
                    [own.moments(*x, orders) for x in zip(densities, all_bins, strict=True)]
                )
                corner = own.operator.window(final.corner, (final.states, columns))
                handed[part] = handed_on(corner, final, initial)
            for each in bases.backend.fetch(found):
                for total, more in zip(moments, each, strict=True):
                    _add(total, more)
        results = bases.cuts() | {"threshold": _threshold(bases, frames)}
        for t, (bins, total) in enumerate(zip(all_bins, moments, strict=True)):
            weights = bins.on_edges(
                total.reshape(jet, points, 1, -1, orders).transpose(1, 0, 2, 4, 3)
            )
            trace = local_sums(bases, None, bases.local[t]).real
            results[f"weights{t}"] = product(reciprocal(trace)[..., None], weights)
    return results
