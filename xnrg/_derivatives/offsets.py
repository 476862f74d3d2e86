"""What the steps take out of H and of its derivatives."""

import numpy as np

from .._engine.shell import RawShell
from .._engine.step import Batch
from .denominators import Key
from .dnrg import Sources


class Offsets:
    """Each step counts energies from its ground state, and centres the operators that it carries.

    What is taken out adds up here. For each shell: `enter`, read the offsets, and `leave`.
    """

    def __init__(self, batch: Batch, sources: Sources) -> None:
        self._constant = batch.compiled.constant(batch.couplings)
        self._constants = {
            key: batch.compiled.constant(change) for key, change in sources.directions.items()
        }
        self._zero = self._shifts = np.zeros(len(batch))
        self._centres: dict[Key, np.ndarray] = {}
        self._N = 0

    def enter(self, shell: RawShell) -> None:
        self._N, self._shifts = shell.N, self._shifts + shell.shift

    def leave(self, centres: dict[Key, np.ndarray]) -> None:
        for key, value in centres.items():
            self._centres[key] = self._centres.get(key, self._zero) + value

    @property
    def ground_energy(self) -> np.ndarray:
        return self._shifts + self._constant[:, self._N]

    def of(self, key: Key) -> np.ndarray:
        """The multiple of the identity that a carried operator lacks on this shell."""
        taken = self._centres.get(key, self._zero)
        return taken + self._constants[key][:, self._N] if key in self._constants else taken
