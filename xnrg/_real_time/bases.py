"""The complete bases of all Hamiltonians of a drive, and the initial density matrix in its own."""

from dataclasses import dataclass, replace

import numpy as np

from .._derivatives.forward import Tangents
from .._engine.shell import RawShell
from .._engine.step import Batch
from .._observables.correlators import IncomingOperators, record
from .._observables.density import complete_ensemble
from .._observables.density_sweep import DensitySweep
from .._observables.probes import WARMER
from .._observables.tape import Tape
from .._observables.thermal import cuts_of
from .._symmetry.matrix import BlockMatrix
from .._symmetry.states import States
from .._types import Arrays
from .drive import Drive
from .frame import TurningFrame, identity_on, taken_up
from .varied import Varied, traced_out

_COLD = 1e-13  # a shell's discarded states may have so much thermal weight, and count as empty


def between(matrix: Varied, states: States, traced: bool = False) -> Varied:
    """What a neighbouring shell has handed over, on this one's numbering of the same states."""
    both = matrix.value, matrix.tangent
    value, tangent = (x and x.window(states, states).packed() for x in both)
    return Varied(value, tangent, traced)


@dataclass
class Density:
    """The initial ρ on one shell: a matrix on the `kept` states, and a diagonal on the others.

    The first was `given` by the next shell. Either is None where it has no weight.
    """

    given: Varied | None
    kept: Varied | None
    discarded: Varied | None

    @property
    def cotangent(self) -> BlockMatrix | None:
        return None if self.given is None else self.given.cotangent


class Bases:
    """It runs the chain for all Hamiltonians, and then the density matrix back along it.

    With a `tape` of its own it has the tangents of the drive's sources. `local[t]` is then ρ on
    the impurity and the first sites. No tangent has that of 1/Z. With `slopes`, that list goes on
    with a slightly warmer ρ for each temperature.
    """

    def __init__(
        self,
        batch: Batch,
        drive: Drive,
        T: list[float],
        tape: Tape[IncomingOperators],
        slopes: bool = False,
    ) -> None:
        self.drive, self.T, self.tape = drive, T, tape
        swept = [*T, *(WARMER * x for x in T if slopes)]
        self.batch = replace(drive.whole(batch), coldest=min(T))
        self.backend = batch.backend.in_double()
        self.response = Tangents(self.batch, drive.all_directions(), False)
        self.offsets = record(self.batch, self.response, {}, tape)
        if (drift := batch.drift) is not None and drift.largest is not None:
            each = self.backend.reshape(drift.largest, drive.count, -1)
            drift.largest = self.backend.xp.max(each, axis=0)
        ensemble = complete_ensemble(self.batch, tape.shells, self.response.sources)
        self.weights = DensitySweep(
            ensemble, tape.shells, swept, self.offsets if drive.directions else None
        )
        self.length = len(tape.shells)
        self._changes: dict[int, BlockMatrix] = {}
        self._given: dict[int, list[Varied]] = {}
        self.local = self._sweep_density()

    def _sweep_density(self) -> list[Varied]:
        given: list[Varied] = []
        for index in reversed(range(self.length)):
            shell, stored = self.tape.read(index)
            self.response.carried, self.response.ends = stored.carried, stored.tangents
            for stack in self.response.moving:
                lifted = self.response.lift(shell, stack)
                self._changes[index] = self.tape.put(
                    shell.scalar(lifted, shell.states, shell.states)[0]
                )
            self._given[index] = self.tape.put(given[: len(self.T)])
            (frame,) = self.frames(index, shell, count=1)
            each = self._densities(index, frame, given, len(self.weights.T))
            given = [step_back(frame, rho) for rho in each]
        return given

    def frames(
        self, index: int, shell: RawShell | None = None, count: int = 0, traced: bool = False
    ) -> list[TurningFrame]:
        """Those of the first `count` Hamiltonians on one shell, by default of all."""
        shell, whole, found = shell or self.tape.read(index)[0], self._changes.get(index), []
        whole = whole and self.tape.get(whole).on(self.backend)
        for k in range(count or self.drive.count):
            points, changes = self.drive.points_of(k), Varied(traced=traced)
            if whole is not None:
                data = self.drive.by_source(self.backend, k, whole.data[:, points, :])
                changes.tangent = None if data is None else whole.with_data(data)
            found.append(TurningFrame(shell, points, self.backend, changes, min(self.T)))
        return found

    def by_source(self, k: int, values: np.ndarray) -> np.ndarray:
        """[source, point] for Hamiltonian k, from values [direction, whole batch]."""
        return np.einsum("cab,cb->ab", self.drive.shares(k), values[:, self.drive.points_of(k)])

    def thermal(self, index: int, frame: TurningFrame, k: int, t: int) -> Varied | None:
        """The equilibrium of Hamiltonian k on the discarded states, if they have any weight."""
        populations = self.weights.populations[t][index][self.drive.points_of(k)]
        if (populations @ frame.shell.dims).max() <= _COLD:
            return None
        offset = Varied(traced=frame.changes.traced)
        lacking = self.weights.offsets[t][index]
        if frame.changes.tangent is not None and lacking is not None:
            slopes = self.by_source(k, lacking)
            offset.tangent = self.backend.upload_real(slopes[:, None, :, None])
        frame.offsets.append((t, offset))
        return frame.thermal(populations, offset, self.weights.T[t])

    def densities(self, index: int, frame: TurningFrame) -> list[Density]:
        """At each temperature, in the `frame` of the initial Hamiltonian."""
        return self._densities(index, frame, self.tape.get(self._given[index]), len(self.T))

    def _densities(
        self, index: int, frame: TurningFrame, handed: list[Varied], count: int
    ) -> list[Density]:
        found = []
        for t in range(count):
            given = between(handed[t], frame.kept, frame.changes.traced) if handed else None
            kept = given and taken_up(given, frame)
            found.append(Density(given, kept, self.thermal(index, frame, 0, t)))
        return found

    def cuts(self) -> Arrays:
        """The lowest of any Hamiltonian, as are the numbers of states."""
        found = cuts_of(self.tape.shells)
        return {
            k: x.reshape(self.drive.count, -1, x.shape[1]).min(axis=0) for k, x in found.items()
        }


def step_back(frame: TurningFrame, rho: Density) -> Varied:
    """ρ on the states that the step before kept."""
    parts = [(frame.kept_basis, rho.kept), (frame.basis, rho.discarded)]
    each = [traced_out(frame.step, basis @ own, basis) for basis, own in parts if own is not None]
    if not each:
        old, points = frame.step.old, len(frame.shell.scale)
        return Varied(BlockMatrix.zeros(frame.backend, old.sectors.scalar, old, old, points))
    return sum(each[1:], each[0])


def local_weights(bases: Bases, operators: BlockMatrix | None, rho: Varied) -> Varied:
    """Their sums are the traces of a local `rho` with some operators, and last its own."""
    states, backend = rho.value.rows, bases.backend
    identity = identity_on(states, backend, len(bases.drive.local))[None]
    pieces = [x.data for x in (operators, identity) if x is not None]
    stack = identity.with_data(backend.join(pieces, 0))
    return Varied(stack.copy(states.sectors.dims.astype(float))).overlap(rho)


def local_sums(bases: Bases, operators: BlockMatrix | None, rho: Varied) -> np.ndarray:
    """Those sums on the host, as [batch, jet, operator]."""
    weights, backend = local_weights(bases, operators, rho), bases.backend
    each = [backend.xp.sum(x.data, axis=-1) for x in (weights.value, weights.tangent) if x]
    value, *tangents = backend.fetch(each)
    still = np.zeros((len(bases.drive.sources), *value.shape))
    return np.moveaxis(np.concatenate([value[None], *(tangents or [still])]), -1, 0)
