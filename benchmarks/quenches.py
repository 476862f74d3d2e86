"""Seeded questions for `evolve` and `absorption`: free levels, against a band of many levels."""

from functools import partial
from typing import Any

import numpy as np
from scipy.special import expit

import xnrg

from .truths import Question, some_bath

Steps = list[tuple[float, dict[str, float]]]


class EvenBand:
    """One spin of a level on so many evenly spaced ones. It holds up to the time π · count."""

    def __init__(self, bath: Any, count: int) -> None:
        self.levels = (np.arange(count) + 0.5) * 2 / count - 1
        self.amplitudes = np.sqrt(bath.density(self.levels) * 2 / count)

    def solved(self, eps: float, V: float) -> tuple[np.ndarray, np.ndarray]:
        h = np.diag([eps, *self.levels])
        h[1:, 0] = V * self.amplitudes
        return np.linalg.eigh(h)

    def occupation(
        self, now: dict[str, float], steps: Steps, T: float, t: np.ndarray
    ) -> np.ndarray:
        energies, orbitals = self.solved(**now)
        filled, found, clock = orbitals * np.sqrt(expit(-energies / T)), np.zeros(len(t)), 0.0
        found += 2 * np.sum(filled[0] ** 2)
        for start, change in steps:
            phases = np.exp(-1j * energies * (start - clock))
            filled = (orbitals * phases) @ (orbitals.T @ filled)
            (energies, orbitals), clock = self.solved(**(now := now | change)), start
            on_level = np.exp(-1j * np.outer(t[t >= start] - start, energies)) * orbitals[0]
            found[t >= start] = 2 * np.sum(np.abs(on_level @ orbitals.T @ filled) ** 2, axis=1)
        return found


def _level(random: np.random.Generator, Gamma: float, spinful: bool = True) -> tuple[Any, ...]:
    bath = some_bath(random)
    d, f = xnrg.Orbital("d", spinful=spinful), xnrg.Channel("f", bath, spinful=spinful)
    now = {"eps": Gamma * random.uniform(-2, 2), "V": (Gamma / np.pi / bath.density(0.0)) ** 0.5}
    return xnrg.Model(eps=(now["eps"], d.n), V=(now["V"], xnrg.hopping(d, f))), bath, now


def _driven(random: np.random.Generator, kind: str) -> Question:
    Gamma = 10 ** random.uniform(-1.8, -1.3)
    (model, bath, now), T = _level(random, Gamma), Gamma * 10 ** random.uniform(-1, 0)
    starts = np.cumsum([0, *random.uniform(0.2, 1, 2 * (kind == "pulse"))]) / Gamma
    steps: Steps = [(x, {"eps": Gamma * random.uniform(-2, 2)}) for x in starts]
    if kind == "quench of V":
        steps = [(0.0, {"V": now["V"] * random.uniform(0.5, 1.6)})]
    t, band = 10 ** np.sort(random.uniform(-1, 1.3, 6)) / Gamma, EvenBand(bath, 1200)
    t[0] = -t[0]  # before the first step
    options: dict[str, Any] = {"t": t, "observe": "eps"}
    answers: dict[str, Any] = {"expectation": band.occupation(now, steps, T, t)[None]}
    if kind == "quench":
        step, options["wrt"] = 1e-6 * Gamma, "eps@0"
        moved = band.occupation(now, [(0.0, {"eps": steps[0][1]["eps"] + step})], T, t)
        slopes = (moved - answers["expectation"][0]) / step
        answers["d_expectation"] = lambda x: x[0, 1:, 0], slopes[1:]
        answers["work"] = (steps[0][1]["eps"] - now["eps"]) * answers["expectation"][0, 0]
    return Question(kind, partial(xnrg.evolve, model, steps, T, **options), answers)


def _edge(random: np.random.Generator) -> Question:
    """The correlator of the photon's operator is a determinant at each time."""
    Gamma, T = random.uniform([0.05, 0.02], [0.1, 0.04])
    model, bath, now = _level(random, Gamma, spinful=False)
    change, band = {"eps": Gamma * random.uniform(-1, 1)}, EvenBand(bath, 200)
    (before, old), (after, new) = band.solved(**now), band.solved(**now | change)
    threshold = after.clip(max=0).sum() - before.clip(max=0).sum()
    f, overlap, t, correlator = expit(-before / T), old.T @ new, np.arange(300.0), []
    for time in t:
        evolved = (overlap * np.exp(-1j * after * time)) @ overlap.T
        B = np.diag(1 - f) + evolved * (f * np.exp(1j * before * time))
        correlator.append(
            np.linalg.det(B) * (old[0] * (1 - f)) @ np.linalg.solve(B, evolved @ old[0])
        )
    omega = Gamma * np.sort(random.uniform(0, 3, 4))
    answer = np.trapezoid(np.exp(1j * np.outer(omega + threshold, t)) * correlator, t).real / np.pi
    call = partial(xnrg.absorption, model, change, T, operator="d.dag", omega=omega)
    return Question("edge", call, {"absorption": answer})


KINDS = [*(partial(_driven, kind=x) for x in ("quench", "quench of V", "pulse")), _edge]
