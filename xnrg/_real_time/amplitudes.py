"""One shell's part of the evolution (Nghiem and Costi, Phys. Rev. B 98, 155107).

For each Hamiltonian k > 0, W is the evolution up to its start, from the initial states of this
shell into its own. The path through the states that Hamiltonian k - 1 has on this shell gives
their phases. The paths through those that it discarded earlier leave the later sites as they
were, so they come along the chain as one more matrix, the `detour`.

W also takes the initial states back in time under their own Hamiltonian. That leaves the initial ρ
as it is, but the hopping to the later sites is then left out in both directions, and cancels. So
a step that changes nothing has W = 1 on every shell, and weak pulses give Kubo's formula.
"""

from dataclasses import dataclass

import numpy as np

from .._arrays import Backend
from .._engine.product import Product
from .._symmetry.states import States
from .bases import Density
from .frame import TurningFrame, among_kept, handed_on, on_backend
from .varied import Varied, lifted_times


@dataclass
class Handed:
    """What one Hamiltonian k > 0 carries from shell to shell, with its kept states as the rows.

    The columns of the `overlap` are those of Hamiltonian k - 1, and those of the `detour` the
    initial ones. `pushed[t]` is ρ from the initial states that earlier shells discarded.
    """

    overlap: Varied
    detour: Varied | None
    operators: Varied | None
    pushed: list[Varied | None]

    def matrices(self) -> list[Varied | None]:
        return [self.overlap, self.detour, self.operators, *self.pushed]


class Amplitudes:
    """`W` for one Hamiltonian after another. Its columns are the initial states with weight."""

    def __init__(
        self, initial: TurningFrame, densities: list[Density], in_complex: Backend
    ) -> None:
        self.initial, self.densities, self.in_complex = initial, densities, in_complex
        warm = any(rho.discarded for rho in densities)
        self.columns: States = initial.states if warm else initial.kept
        self.shape = initial.states, self.columns
        self.source = initial.columns(initial.basis, self.columns)
        self.frame, self.backend, self.W = initial, initial.backend, Varied()

    @property
    def step(self) -> Product:
        return on_backend(self.frame.step, self.backend)

    def cast(self, matrix: Varied) -> Varied:
        """From the numbers of the frames to those of W, which is complex after any evolution."""
        return matrix.cast(self.initial.backend, self.backend)

    def quench(self, frame: TurningFrame, before: Handed) -> Handed:
        """From the initial Hamiltonian into the first one."""
        self.frame = frame
        self.W = frame.basis.H @ lifted_times(frame.step, before.overlap, self.source)
        overlap = handed_on(self.W.window(frame.corner, self.shape), frame, self.initial)
        return Handed(overlap, None, None, [])

    def advance(
        self, frame: TurningFrame, before: Handed, duration: np.ndarray, stretch: Varied
    ) -> Handed:
        """Evolve under the present Hamiltonian for a `duration`, and go over to the next."""
        last, W = self.frame, self.W.cast(self.backend, self.in_complex)
        if self.backend is not self.in_complex:
            self.backend = self.in_complex
            self.source = self.cast(self.source)
        back = self.initial.propagator(duration, stretch, self.backend, sign=1)
        back = back.window((self.columns, self.columns), last.square)
        evolved = last.propagator(duration, stretch, self.backend) @ W @ back
        image = lifted_times(self.step, self.cast(before.overlap), self.cast(last.basis) @ evolved)
        if before.detour is not None:
            image += lifted_times(self.step, before.detour, self.source)
        self.frame, self.W = frame, self.cast(frame.basis).H @ image
        overlap = frame.kept_basis.H @ lifted_times(frame.step, before.overlap, last.kept_basis)
        direct = self.cast(among_kept(overlap, frame, last)) @ evolved.window(
            frame.corner, self.shape
        )
        detour = self.W.window(frame.corner, self.shape) - direct
        return Handed(
            handed_on(overlap, frame, last), handed_on(detour, frame, self.initial), None, []
        )

    def from_discarded(self, t: int, pushed: Varied | None) -> Varied | None:
        """The part of ρ that began in a discarded state, of this shell or of an earlier one."""
        frame, parts = self.frame, []
        if (weights := self.densities[t].discarded) is not None:
            parts.append(self.W @ self.cast(weights) @ self.W.H)
        if pushed is not None:
            basis, share = self.cast(frame.basis), 1 / frame.step.site.states
            parts.append(basis.H @ lifted_times(self.step, pushed.times(share), basis))
        return sum(parts[1:], parts[0]) if parts else None

    def from_kept(self, t: int) -> Varied | None:
        if (rho := self.densities[t].kept) is None:
            return None
        W = self.W.window((self.frame.states, self.frame.kept), self.shape)
        return W @ self.cast(rho) @ W.H
