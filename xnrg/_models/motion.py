"""The equation of motion of one orbital, derived from the model's terms."""

from dataclasses import dataclass

import numpy as np

from .algebra import Factor, Operator
from .sites import Channel, Fermion


def commutator(a: Operator, b: Operator) -> Operator:
    return a * b - b * a


def anticommutator(a: Operator, b: Operator) -> Operator:
    return a * b + b * a


def _coefficients(operators: list[Operator], site: Fermion, spin: str) -> np.ndarray:
    return np.array([op._words.get((Factor(site, spin, False),), 0j) for op in operators])


@dataclass
class EquationOfMotion:
    """[d, h_a] = level[a] d + Σ_f hybridization[f][a] f + rest[a], for each term h_a.

    The sum runs over the first sites f that couple to d alone. All else is in `rest`, and so in
    the self-energy: the interaction, but also hopping to other orbitals or to a shared channel.
    """

    level: np.ndarray
    hybridization: dict[tuple[Channel, str], np.ndarray]
    rest: list[Operator]


def equation_of_motion(
    orbital: Fermion, spin: str, terms: list[Operator], modes: list[tuple[Channel, str]]
) -> EquationOfMotion:
    d = orbital._mode(spin)
    moved = [commutator(d, term) for term in terms]
    level, hybridization = _coefficients(moved, orbital, spin), {}
    rest = [operator - value * d for operator, value in zip(moved, level, strict=True)]
    for mode in modes:
        f, amplitudes = mode[0]._mode(mode[1]), _coefficients(moved, *mode)
        touched = {word for term in terms for word in commutator(f, term)._words}
        if amplitudes.any() and touched == d._words.keys():
            hybridization[mode] = amplitudes
            rest = [operator - value * f for operator, value in zip(rest, amplitudes, strict=True)]
    return EquationOfMotion(level.real, hybridization, rest)
