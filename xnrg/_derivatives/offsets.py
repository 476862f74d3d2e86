"""What the steps take out of H and of its derivatives."""

from typing import NamedTuple

import numpy as np

from .._engine.shell import RawShell
from .._engine.step import Batch
from .denominators import Key
from .dnrg import Sources


class Constants(NamedTuple):
    """A shell's ground energy, and the multiple of the identity that each operator lacks."""

    ground_energy: np.ndarray
    operators: dict[Key, np.ndarray]

    def of(self, key: Key) -> np.ndarray:
        return self.operators[key] if key in self.operators else np.zeros(len(self.ground_energy))

    @classmethod
    def joined(cls, each: list["Constants"]) -> "Constants":
        """As the points of one batch."""
        keys = {key for one in each for key in one.operators}
        operators = {key: np.concatenate([one.of(key) for one in each]) for key in keys}
        return cls(np.concatenate([one.ground_energy for one in each]), operators)


class Offsets:
    """Each step counts energies from its ground state, and centres the operators that it carries.

    What is taken out adds up here. For each shell: `enter`, ask for them `now`, and `leave`.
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

    def now(self) -> Constants:
        operators = dict(self._centres)
        for key, constants in self._constants.items():
            operators[key] = operators.get(key, self._zero) + constants[:, self._N]
        return Constants(self._shifts + self._constant[:, self._N], operators)
