"""The equation of motion of one orbital, derived from the model's terms."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .algebra import Factor, Operator
from .sites import Fermion, Mode


def commutator(a: Operator, b: Operator) -> Operator:
    return a * b - b * a


def anticommutator(a: Operator, b: Operator) -> Operator:
    return a * b + b * a


def holds(operators: list[Operator], values: np.ndarray) -> np.ndarray:
    """For each row of `values`, whether Σ_a values[a] operators[a] is more than rounding."""
    words = list({word for operator in operators for word in operator._words})
    table = np.array([[op._words.get(word, 0j) for word in words] for op in operators])
    return np.asarray(nonzero(table, values).any(axis=-1))


def nonzero(coefficients: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Whether Σ_a values[point, a] coefficients[a, ...] survives the cancellation of its terms."""
    total = np.tensordot(values, coefficients, 1)
    return np.abs(total) > 1e-14 * np.tensordot(np.abs(values), np.abs(coefficients), 1)


def _split(operators: list[Operator], modes: list[Mode]) -> tuple[np.ndarray, list[Operator]]:
    """The coefficient [operator, mode] of each mode's annihilator, and what is left."""
    words = [(Factor(site, spin, False),) for site, spin in modes]
    coefficients = np.array([[op._words.get(word, 0j) for word in words] for op in operators])
    rest = [Operator({w: x for w, x in op._words.items() if w not in words}) for op in operators]
    return coefficients, rest


@dataclass
class EquationOfMotion:
    """For each term h_a, with f_m the first site of lead m:

    [d, h_a] = level[a] d + Σ_m hybridization[a, m] f_m + rest[a]
    [f_m, h_a] = conj(hybridization[a, m]) d + Σ_n potential[a, m, n] f_n + lead_rest[m][a]
    """

    level: np.ndarray
    hybridization: np.ndarray
    rest: list[Operator]
    potential: np.ndarray
    lead_rest: list[list[Operator]]

    def hopping(self) -> list[Operator]:
        """The one-particle part of `rest`: to other orbitals, to the other spin, or pairing."""
        return [Operator({w: x for w, x in op._words.items() if len(w) == 1}) for op in self.rest]


def equation_of_motion(
    orbital: Fermion, spin: str, terms: list[Operator], leads: Sequence[Mode]
) -> EquationOfMotion:
    modes = [(orbital, spin), *leads]
    own, *others = (
        _split([commutator(site._mode(mode), term) for term in terms], modes)
        for site, mode in modes
    )
    linear, rest = own
    return EquationOfMotion(
        level=linear[:, 0].real,
        hybridization=linear[:, 1:],
        rest=rest,
        potential=np.stack([linear[:, 1:] for linear, _ in others], axis=1),
        lead_rest=[rest for _, rest in others],
    )
