"""The one sweep of the full density matrix, from the last shell back to the impurity."""

from collections.abc import Callable
from functools import partial

import numpy as np

from .._engine.shell import RawShell
from .._symmetry.matrix import BlockMatrix
from .ensemble import Ensemble, Sums
from .sides import Sides


def _populations(shells: list[RawShell], weights: np.ndarray) -> list[np.ndarray]:
    """From the weights of the complete ensemble, those of one state of each step's multiplets."""
    pieces = np.split(weights, np.cumsum([len(shell.dims) for shell in shells[:-1]]), axis=1)
    return [piece / shell.dims for piece, shell in zip(pieces, shells, strict=True)]


class DensitySweep:
    """ρ at several temperatures. For each shell from the last: `enter`, read ρ, and `leave`.

    `kept[t]` is the jet of ρ on the states that the next shell to be entered has kept. It has a
    tangent if there are `offsets[step, source, batch]`: what ∂H lacks against the last step's.
    """

    def __init__(
        self,
        ensemble: Ensemble,
        shells: list[RawShell],
        T: list[float],
        offsets: np.ndarray | None = None,
    ) -> None:
        self.T, self.populations, self.offsets = T, [], []
        for temperature in T:
            sums = Sums(ensemble, temperature)
            self.populations.append(_populations(shells, sums.weights))
            own = offsets
            if offsets is not None and sums.later is not None:  # the later sites add to a slope
                slopes = [sums.later.d_free_energy[(a,)] for a in range(offsets.shape[1])]
                own = offsets + np.stack(slopes, axis=1)
            self.offsets.append([None] * len(shells) if own is None else own)
        self.kept: list[list[BlockMatrix]] = [[] for _ in T]

    def enter(self, sides: Sides, index: int) -> Sides:
        for t, T in enumerate(self.T):
            sides.add_density(self.kept[t], self.populations[t][index], self.offsets[t][index], T)
        return sides

    def leave(
        self, sides: Sides, watch: Callable[[int, BlockMatrix, BlockMatrix], None] | None = None
    ) -> None:
        """`watch` sees each temperature's index with Uρ and U, for each side that has weight."""
        self.kept = [sides.step_back(t, watch and partial(watch, t)) for t in range(len(self.T))]
