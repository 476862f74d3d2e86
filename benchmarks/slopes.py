"""Questions on the derivatives of the impurity's thermodynamics, for the calibration."""

from collections.abc import Callable
from copy import copy
from functools import partial
from typing import Any

import numpy as np

import xnrg

from .truths import Question, ResonantLevel

_NAMES = ("d_entropy_imp", "d_heat_capacity_imp", "d_chi_imp", "d_expectation")


def _answers(level: ResonantLevel, T: np.ndarray) -> dict[str, np.ndarray]:
    """[T, wrt], in eps and V, by differences of the closed forms."""
    slopes = []
    for name, step in (("eps", 1e-4 * level.Gamma), ("V", 1e-4 * level.V)):
        sides = []
        for sign in (1, -1):
            moved = copy(level)
            setattr(moved, name, getattr(level, name) + sign * step)
            sides.append(np.array([moved.thermodynamics(x)[:4] for x in T]))
        slopes.append((sides[0] - sides[1]).T / (2 * step))
    return dict(zip(_NAMES, np.stack(slopes, axis=-1), strict=True))


def _of_thermal(random: np.random.Generator) -> Question:
    level = ResonantLevel(random)
    T = np.minimum(
        level.Gamma * 10 ** random.uniform(-1.5, 0.6, 3), random.uniform(0.005, 0.011, 3)
    )
    call = partial(xnrg.thermal, level.model, T=T, wrt=["eps", "V"], observe="eps")
    answers = _answers(level, T)
    answers["d_expectation"] = answers["d_expectation"][:, None]
    return Question("resonant level, thermal", call, answers)


def _of_solve(random: np.random.Generator) -> Question:
    level, N = ResonantLevel(random), int(random.integers(12, 18))

    def call(**options: Any) -> Any:
        return xnrg.solve(level.model, N=N, wrt=["eps", "V"], **options).isel(N=[-4, -1])

    T = 3.0 ** (-(np.array([N - 3, N]) - 1) / 2) * level.bath.D / 0.9
    answers = _answers(level, T)
    return Question("resonant level, solve", call, {name: answers[name] for name in _NAMES[:3]})


def _of_atom(random: np.random.Generator) -> Question:
    """Far above Γ the impurity is an atom."""
    T = 10 ** random.uniform(-2.5, -1.5)
    eps, U = T * random.uniform([-3, 1], [1, 6])
    n = np.array([0, 1, 1, 2])

    def sums(eps: complex, U: complex) -> np.ndarray:
        x = (eps * n + U * (n == 2)) / T
        p = np.exp(-x) / np.exp(-x).sum()
        return np.array([-p @ np.log(p), p @ (x - p @ x) ** 2, p[1] / (2 * T)])

    slopes = np.transpose([sums(eps + 1e-30j, U).imag, sums(eps, U + 1e-30j).imag]) / 1e-30
    call = partial(xnrg.thermal, xnrg.anderson(eps, U, Gamma=1e-5 * T), T=T, wrt=["eps", "U"])
    return Question("atom", call, dict(zip(_NAMES[:3], slopes, strict=True)))


KINDS: list[Callable[[np.random.Generator], Question]] = [_of_thermal, _of_solve, _of_atom]
