"""The averages of some operators over time, and their tangents: one more pass along the chain."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from .._arrays import Array
from .._engine.step import Batch
from .._observables.correlators import IncomingOperators
from .._observables.readings import Differentiation
from .._observables.tape import Tape
from .._symmetry.blocks import Blocks
from .._symmetry.matrix import BlockMatrix
from .._types import Arrays
from . import phases
from .amplitudes import Amplitudes, Handed
from .bases import Bases, between, local_sums
from .drive import Drive
from .frame import TurningFrame, handed_on, identity_on, without_kept
from .varied import Varied, lifted_times


@dataclass
class Watch:
    """What to average, and when. `operators` holds the scalar blocks of each.

    Time j is `times[point, j]`, and lies under `hamiltonians[point, j]`. From `first_end` on, the
    times are the starts of the steps, and are read just before each sets in.
    """

    operators: list[Blocks]
    T: list[float]
    times: np.ndarray
    hamiltonians: np.ndarray
    first_end: int

    def at(self, points: np.ndarray) -> "Watch":
        return replace(self, times=self.times[points], hamiltonians=self.hamiltonians[points])

    def under(self, k: int) -> np.ndarray:
        """The times that lie under Hamiltonian k at some point."""
        return np.flatnonzero((self.hamiltonians == k).any(axis=0))


class Sight(NamedTuple):
    """One shell under Hamiltonian k, at temperature t. Pairs of kept states are left out.

    `weights` is conj(O) ρ for each operator, and `motion` the same for the commutator of ρ with
    the rest of ∂H, which moves the frequencies.
    """

    k: int
    t: int
    frame: TurningFrame
    operators: Varied
    rho: Varied
    weights: Varied
    motion: Varied


class Evolution:
    def __init__(self, bases: Bases, drive: Drive, watch: Watch) -> None:
        """The `drive` is that of the `bases`, but has its sources even where they have none."""
        self.bases, self.drive, self.watch, self.backend = bases, drive, watch, bases.backend
        self.in_complex = self.backend if self.backend.complex else self.backend.in_complex()

    @cached_property
    def operators(self) -> BlockMatrix:
        """On the impurity and the first sites."""
        compiled, given = self.bases.batch.compiled, self.watch.operators
        front = len(given), len(self.drive.local)
        blocks = {}
        for name in {name for own in given for name in own}:
            shape = (compiled.sizes[name.bra],) * 2
            blocks[name] = np.stack([own.get(name, np.zeros(shape)) for own in given])[:, None]
        states, scalar = compiled.local_states(), compiled.symmetry.trivial
        return BlockMatrix.uploaded(self.backend, states, scalar, blocks, *front)

    def at_first(self, frame: TurningFrame, read: set[int]) -> list[Handed]:
        """What the first shell starts from, if the Hamiltonians `read` are to be read."""
        identity = Varied(identity_on(frame.step.old, self.backend, len(self.drive.local)))
        none = [None] * len(self.watch.T)
        return [
            Handed(identity, None, Varied(self.operators) if k in read else None, [*none])
            for k in range(1, self.drive.count)
        ]

    def elapsed(self, k: int, columns: np.ndarray) -> np.ndarray:
        return self.watch.times[:, columns] - self.drive.starts[:, k - 1 : k]

    def delays(self, k: int, columns: np.ndarray) -> np.ndarray:
        """[source, time]: the derivative of the time `elapsed`."""
        at_end = np.outer(self.drive.moves_start(k + 1), columns == self.watch.first_end + k)
        return at_end - self.drive.moves_start(k)[:, None]

    def stretch(self, k: int, traced: bool) -> Varied:
        """The change of how long Hamiltonian k holds."""
        change = self.drive.moves_start(k + 1) - self.drive.moves_start(k)
        if traced or not change.any() or not self.bases.drive.sources:
            return Varied(traced=traced and bool(change.any()))
        each = np.repeat(change[:, None, None, None], len(self.drive.local), axis=2)
        return Varied(None, self.backend.upload_real(each))

    def _sights(
        self, k: int, amplitudes: Amplitudes, before: Handed, after: Handed
    ) -> Iterator[Sight]:
        assert before.operators is not None
        frame = amplitudes.frame
        operators = frame.basis.H @ lifted_times(frame.step, before.operators, frame.basis)
        after.operators = handed_on(operators.window(frame.corner, frame.square), frame, frame)
        for t, pushed in enumerate(before.pushed):
            warm = amplitudes.from_discarded(t, pushed)
            after.pushed.append(
                warm and handed_on(warm.window(frame.corner, frame.square), frame, frame)
            )
            parts = [x for x in (warm, amplitudes.from_kept(t)) if x] if frame.discards else []
            if parts:
                rho, own = (
                    without_kept(sum(parts[1:], parts[0]), frame, frame),
                    amplitudes.cast(operators),
                )
                half = amplitudes.cast(frame.rest) @ Varied(rho.value)
                yield Sight(
                    k, t, frame, operators, rho, own.overlap(rho), own.overlap(half - half.H)
                )

    def through(
        self,
        frames: list[TurningFrame],
        amplitudes: Amplitudes,
        before: list[Handed],
        stretches: list[Varied],
    ) -> tuple[list[Handed], Iterator[Sight]]:
        """One shell. The list for the next one fills up as the sights are taken."""
        after: list[Handed] = []

        def sights() -> Iterator[Sight]:
            durations = np.diff(self.drive.starts, axis=1)
            for k, own in enumerate(before, 1):
                if k == 1:
                    after.append(amplitudes.quench(frames[k], own))
                else:
                    after.append(
                        amplitudes.advance(frames[k], own, durations[:, k - 2], stretches[k - 1])
                    )
                if own.operators is not None:
                    yield from self._sights(k, amplitudes, own, after[-1])

        return after, sights()


def received(handed: list[Handed], frame: TurningFrame, traced: bool = False) -> list[Handed]:
    """On the states that the `frame`'s step starts from."""
    found = []
    for own in handed:
        overlap, detour, operators, *pushed = (
            x and between(x, frame.step.old, traced) for x in own.matrices()
        )
        assert overlap is not None
        found.append(Handed(overlap, detour, operators, pushed))
    return found


class _Totals:
    """Arrays [batch, jet, T, operator, ...]. The last operator is the identity."""

    def __init__(self, evolution: Evolution) -> None:
        self.evolution, drive, watch = evolution, evolution.drive, evolution.watch
        front = len(drive.local), 1 + len(drive.sources), len(watch.T), len(watch.operators) + 1
        self.signal = np.zeros((*front, watch.times.shape[1]), complex)
        self.lasting, self.thermal = np.zeros((2, *front, drive.count), complex)
        self.waiting: list[tuple[np.ndarray, tuple[Any, ...], Array]] = []

    def _add_sums(
        self, target: np.ndarray, frame: TurningFrame, weights: Varied, where: BlockMatrix
    ) -> None:
        """To a `target[batch, jet, member]`."""
        for jet, matrix in ((slice(1), weights.value), (slice(1, None), weights.tangent)):
            if matrix is not None:
                sums = phases.total(frame, matrix, where)
                self.waiting.append((target[:, jet].transpose(1, 2, 0), (...,), sums))

    def _add_signal(self, sight: Sight) -> None:
        evolution, (k, t, frame, _, _, weights, motion) = self.evolution, sight
        columns, upload = evolution.watch.under(k), evolution.in_complex.upload
        if not len(columns):
            return
        elapsed, delays = evolution.elapsed(k, columns), evolution.delays(k, columns)
        own = (evolution.watch.hamiltonians[:, columns] == k) * 1.0
        terms = [(slice(1), weights.value, own)]
        if weights.tangent is not None:
            terms.append((slice(1, None), weights.tangent, own))
        if motion.tangent is not None:
            terms.append((slice(1, None), motion.tangent, -1j * elapsed * own))
        if delays.any():
            rates = weights.value * frame.denominators.gap()
            terms.append(
                (slice(1, None), rates, -1j * frame.step.unit * delays[:, None, None] * own)
            )
        found = phases.at_times(frame, [matrix for _, matrix, _ in terms], elapsed)
        for (jet, _, factor), sums in zip(terms, found, strict=True):
            target = self.signal[:, jet, t, :-1].transpose(1, 2, 0, 3)
            self.waiting.append((target, (..., columns), sums * upload(factor)))

    def add(self, index: int, sight: Sight) -> None:
        k, t, frame, operators, rho, weights, _ = sight
        self._add_signal(sight)
        self._add_sums(self.lasting[:, :, t, :-1, k], frame, weights, frame.near)
        self._add_sums(self.lasting[:, :, t, -1:, k], frame, rho, frame.identity)
        if (thermal := self.evolution.bases.thermal(index, frame, k, t)) is not None:
            rho = thermal @ Varied(frame.identity)
            self._add_sums(self.thermal[:, :, t, :-1, k], frame, operators.overlap(rho), frame.near)
            self._add_sums(self.thermal[:, :, t, -1:, k], frame, rho, frame.identity)

    def fetch(self) -> None:
        """In one transfer for each shell."""
        in_complex = self.evolution.in_complex
        host = in_complex.fetch([in_complex.cast(sums) for *_, sums in self.waiting])
        for (target, where, _), sums in zip(self.waiting, host, strict=True):
            target[where] += sums
        self.waiting = []

    def arrays(self) -> Arrays:
        bases, operators = self.evolution.bases, self.evolution.operators
        local = np.stack([local_sums(bases, operators, rho) for rho in bases.local], axis=2)
        initial, warmer = np.split(local[..., None], 2, axis=2)
        self.thermal[..., :1] = self.lasting[..., :1] = initial
        before = self.evolution.watch.hamiltonians[:, None, None, None] == 0
        signal = np.where(before, self.lasting[..., :1], self.signal)[:, :, :, :-1]
        return {
            "signal": signal,
            "lasting": self.lasting,
            "thermal": self.thermal,
            "warmer": warmer,
        }


def evolution(
    batch: Batch, _: Differentiation, drive: Drive, watch: Watch, budget: float | None
) -> Arrays:
    """Tr(O† ρ), in arrays [batch, jet, T, operator, ...] that are not yet divided by the trace.

    `signal` runs over the times. Over the Hamiltonians, `lasting` is the average over long times
    and `thermal` that in its own equilibrium. `warmer` is the initial one at a higher T. These
    three end with the identity.
    """
    rows = np.asarray(batch.rows)
    drive, watch = drive.at(rows), watch.at(rows // drive.shifts)
    with Tape[IncomingOperators](batch.backend, budget) as tape:
        bases = Bases(batch, drive, watch.T, tape, slopes=True)
        own = Evolution(bases, drive, watch)
        totals, handed = _Totals(own), list[Handed]()
        stretches = [own.stretch(k, False) for k in range(drive.count)]
        for index in range(bases.length):
            frames = bases.frames(index)
            if not index:
                handed = own.at_first(frames[0], set(range(drive.count)))
            amplitudes = Amplitudes(frames[0], bases.densities(index, frames[0]), own.in_complex)
            handed, sights = own.through(frames, amplitudes, received(handed, frames[0]), stretches)
            for sight in sights:
                totals.add(index, sight)
            totals.fetch()
        return bases.cuts() | totals.arrays()
