"""The gradient of a weighted sum of what `evolution` gives, in any number of sources.

After the `Bases` it takes four passes along the chain.

1. Forward: what each shell hands on goes onto the tape.
2. Backward: each shell is done again, and pulled back to its ∂H and to the initial ρ.
3. Forward: the transpose of the sweep of that ρ.
4. Backward: from the cotangents of ∂H to those of the couplings, as for any other result.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from .._arrays import Array
from .._engine.step import Batch
from .._observables.correlators import IncomingOperators
from .._observables.readings import Differentiation
from .._observables.tape import Tape
from .._reverse.last_pass import last_pass
from .._reverse.levels import Discarded
from .._reverse.shell import ShellCotangents
from .._symmetry.matrix import BlockMatrix
from .._types import Arrays
from . import phases
from .amplitudes import Amplitudes, Handed
from .bases import Bases, local_weights, step_back
from .drive import Drive
from .evolution import Evolution, Sight, Watch, received
from .frame import TurningFrame
from .varied import Varied, pull_back

Seeds = Iterator[tuple[Varied, BlockMatrix]]


class _PassesInTime:
    """`on_signal` and `on_lasting` are cotangents [T, operator, batch, ...] of those arrays."""

    def __init__(self, evolution: Evolution, on_signal: np.ndarray, on_lasting: np.ndarray) -> None:
        self.evolution, self.bases, self.drive = evolution, evolution.bases, evolution.drive
        self.on_signal, self.on_lasting, self.tape = on_signal, on_lasting, evolution.bases.tape
        weighted = evolution.watch.hamiltonians[on_signal.any(axis=(0, 1))]
        self.read = {*weighted.tolist(), *np.flatnonzero(on_lasting.any(axis=(0, 1, 2))).tolist()}
        self.handed: dict[int, list[Handed]] = {}
        self.on_changes: dict[int, list[BlockMatrix | None]] = {}
        self.on_densities: dict[int, list[BlockMatrix | None]] = {}
        self.stretches = [evolution.stretch(k, True) for k in range(self.drive.count)]
        self.by_delay = np.zeros((len(self.drive.local), len(self.drive.sources)))
        # For each temperature, [step, batch]: the cotangent of a shift of all discarded levels.
        self.on_offsets = np.zeros((len(on_signal), self.bases.length, len(self.bases.batch)))

    def forward(self) -> None:
        evolution, bases, handed = self.evolution, self.bases, list[Handed]()
        for index in range(bases.length):
            frames = bases.frames(index)
            handed = handed or evolution.at_first(frames[0], self.read)[: max(self.read, default=0)]
            self.handed[index] = self.tape.put(handed := received(handed, frames[0]))
            if index + 1 < bases.length:
                amplitudes = Amplitudes(
                    frames[0], bases.densities(index, frames[0]), evolution.in_complex
                )
                handed, sights = evolution.through(
                    frames, amplitudes, handed, [Varied()] * len(frames)
                )
                for _ in sights:
                    pass

    def _seeds(self, sight: Sight) -> Seeds:
        evolution, (k, t, frame, _, rho, weights, motion) = self.evolution, sight
        backend, lasting = weights.value.backend, self.on_lasting[t, :, :, k]
        yield rho, phases.from_total(frame, backend, lasting[-1], frame.identity)
        if lasting[:-1].any():
            yield weights, phases.from_total(frame, backend, lasting[:-1], frame.near)
        on_signal = self.on_signal[t] * (evolution.watch.hamiltonians == k)
        if not len(columns := np.flatnonzero(on_signal.any(axis=(0, 1)))):
            return
        on_signal, elapsed = on_signal[..., columns], evolution.elapsed(k, columns)
        yield weights, phases.from_times(frame, backend, on_signal, elapsed)
        yield motion, phases.from_times(frame, backend, 1j * elapsed * on_signal, elapsed)
        if (delays := evolution.delays(k, columns)).any():
            (rates,) = phases.at_times(frame, [weights.value * frame.denominators.gap()], elapsed)
            rates = -1j * frame.step.unit * evolution.in_complex.fetch(rates)
            self.by_delay += (on_signal.conj() * rates).real.sum(axis=0) @ delays.T

    def _note_offsets(self, index: int, frame: TurningFrame) -> None:
        found = {t: x.cotangent for t, x in frame.offsets if x.cotangent is not None}
        for t, values in frame.backend.fetch(found).items():
            self.on_offsets[t, index, self.drive.points_of(0)] += values[:, 0]

    def backward(self) -> None:
        evolution, bases, later = self.evolution, self.bases, list[Handed]()
        for index in reversed(range(bases.length)):
            frames = bases.frames(index, traced=True)
            before = received(self.tape.get(self.handed.pop(index)), frames[0], traced=True)
            densities = bases.densities(index, frames[0])
            amplitudes = Amplitudes(frames[0], densities, evolution.in_complex)
            after, sights = evolution.through(frames, amplitudes, before, self.stretches)
            seeds = [seed for sight in sights for seed in self._seeds(sight)]
            for own, taken in zip(after, later, strict=False):
                seeds += [
                    (result, x.cotangent.window(*frames[0].corner))
                    for result, x in zip(own.matrices(), taken.matrices(), strict=False)
                    if result and x and x.cotangent
                ]
            pull_back(seeds)
            self._note_offsets(index, frames[0])
            self.on_changes[index] = self.tape.put([x.changes.cotangent for x in frames])
            self.on_densities[index] = self.tape.put([rho.cotangent for rho in densities])
            later = before

    def _on_local(self, frame: TurningFrame) -> list[BlockMatrix | None]:
        """The cotangents of the local ρ, from the times before the first step."""
        evolution, found = self.evolution, []
        for t, local in enumerate(self.bases.local):
            own = self.on_lasting[t, :, :, 0].copy()
            own[:-1] += np.sum(self.on_signal[t] * (evolution.watch.hamiltonians == 0), axis=-1)
            weights = local_weights(
                self.bases, evolution.operators, rho := Varied(local.value, traced=True)
            )
            factors = evolution.backend.upload(
                (own if frame.backend.complex else own.real)[..., None]
            )
            ones = weights.value.elementwise(evolution.backend.xp.ones_like)
            pull_back([(weights, ones * factors)])
            found.append(rho.cotangent)
        return found

    def through_density(self) -> Iterator[tuple[int, ShellCotangents]]:
        """It completes each shell's cotangent of ∂H, for the whole batch."""
        bases, earlier = self.bases, list[BlockMatrix | None]()
        for index in range(bases.length):
            (frame,) = bases.frames(index, count=1, traced=True)
            on_changes = self.tape.get(self.on_changes.pop(index))
            frame.changes.cotangent, densities = on_changes[0], bases.densities(index, frame)
            for rho, cotangent in zip(
                densities, self.tape.get(self.on_densities.pop(index)), strict=True
            ):
                if rho.given is not None:
                    rho.given.cotangent = cotangent
            both = zip(densities, earlier or self._on_local(frame), strict=True)
            old = frame.step.old
            pull_back([(step_back(frame, rho), x.window(old, old)) for rho, x in both if x])
            self._note_offsets(index, frame)
            earlier = [rho.cotangent for rho in densities]
            zero = frame.identity * 0.0
            each = [(x or zero).packed().data for x in [frame.changes.cotangent, *on_changes[1:]]]
            whole = zero.with_data(frame.backend.join(each, 0))
            shell_backend = bases.batch.backends[frame.shell.N]
            yield index, self.tape.put(ShellCotangents(whole.on(shell_backend), {}))

    def by_stretch(self) -> np.ndarray:
        """[batch, source]: what the starts add through the lengths of the steps."""
        drive = self.drive
        found: dict[int, Array] = {k: x.cotangent for k, x in enumerate(self.stretches)}
        host = self.bases.backend.fetch({k: x for k, x in found.items() if x is not None})
        each = [x * (drive.moves_start(k + 1) - drive.moves_start(k)) for k, x in host.items()]
        return sum(each, self.by_delay)


def evolution_gradient(
    batch: Batch,
    _: Differentiation,
    drive: Drive,
    watch: Watch,
    cotangents: Arrays,
    budget: float | None,
) -> Arrays:
    """[batch, source], for `cotangents[row, T, operator, ...]` of `signal` and `lasting`."""
    rows = np.asarray(batch.rows)
    drive, watch = drive.at(rows), watch.at(rows // drive.shifts)
    on_signal, on_lasting = (np.moveaxis(cotangents[x][rows], 0, 2) for x in ("signal", "lasting"))
    used = np.flatnonzero(on_signal.any(axis=(0, 2, 3)) | on_lasting[:, :-1].any(axis=(0, 2, 3)))
    used = used if len(used) else np.zeros(1, int)
    watch = replace(watch, operators=[watch.operators[i] for i in used])
    with Tape[IncomingOperators](batch.backend, budget) as tape:
        bases = Bases(batch, drive.without_sources(), watch.T, tape)
        passes = _PassesInTime(
            Evolution(bases, drive, watch), on_signal[:, used], on_lasting[:, [*used, -1]]
        )
        passes.forward()
        passes.backward()
        on_shells, levels = dict(passes.through_density()), Discarded(bases.batch, tape.shells)
        for T, on_offsets in zip(watch.T, passes.on_offsets, strict=True):
            levels.add_normalization(T, -T * on_offsets)
        found = last_pass(levels, tape, on_shells, [])
    total = passes.by_stretch()
    if drive.directions:
        slopes = found.along([*drive.all_directions().directions.values()]).T
        for k in range(drive.count):
            total = total + np.einsum("cab,cb->ba", drive.shares(k), slopes[:, drive.points_of(k)])
    return {"gradient": total}
