"""Seeded questions for `transport`, `tunneling` and `critical_point`, with known answers."""

from collections.abc import Callable
from functools import partial

import numpy as np

import xnrg

from .truths import Question, ResonantLevel, some_bath

_X = np.linspace(-30, 30, 1201)  # ω/T


def smeared(function: Callable[[np.ndarray], np.ndarray], bias: np.ndarray, T: float) -> np.ndarray:
    """∫ (-f')(ω - bias) function(ω) dω."""
    return np.array(
        [np.trapezoid(function(x + T * _X) / np.cosh(_X / 2) ** 2, _X) / 4 for x in bias]
    )


def golden_rule(bias: np.ndarray, threshold: float, T: float) -> np.ndarray:
    """A step of unit height, which is smeared by the tip and by the substrate."""
    return smeared(lambda omega: 0.5 + 0.5 * np.tanh((omega - threshold) / (2 * T)), bias, T)


def dot(eps: np.ndarray | float, U: float, left: float, right: float) -> xnrg.Model:
    """Between two flat leads, which give it these widths."""
    d, L, R = xnrg.Orbital("d"), xnrg.Channel("L"), xnrg.Channel("R")
    return xnrg.Model(
        eps=(eps, d.n),
        U=(U, d.n_up * d.n_down),
        VL=(np.sqrt(2 * left / np.pi), xnrg.hopping(d, L)),
        VR=(np.sqrt(2 * right / np.pi), xnrg.hopping(d, R)),
    )


def _free_device(random: np.random.Generator, proportional: bool) -> Question:
    """Two spinless orbitals, each of which may couple to both leads."""
    Gamma, bath = 10 ** random.uniform(-2.7, -1.7), some_bath(random)
    h, v = Gamma * random.uniform(-1, 1, (2, 2)), random.uniform(-1, 1, (2, 2))
    h, v = h + h.T, np.sqrt(Gamma) * (np.outer(v[0], v[1]) if proportional else v + np.eye(2))
    a, b = (xnrg.Orbital(name, spinful=False) for name in "ab")
    terms = {"h": (1.0, h[0, 0] * a.n + h[1, 1] * b.n + h[0, 1] * xnrg.hopping(a, b))}
    for name, own in zip("LR", v.T, strict=True):
        f = xnrg.Channel(name, bath, spinful=False)
        terms[name] = 1.0, own[0] * xnrg.hopping(a, f) + own[1] * xnrg.hopping(b, f)

    def transmission(omega: np.ndarray) -> np.ndarray:
        g = bath.green(omega)
        G = np.linalg.inv(omega[:, None, None] * np.eye(2) - h - g[:, None, None] * (v @ v.T))
        return 2 * g.imag**2 * np.abs(v[:, 0] @ G @ v[:, 1]) ** 2

    T = Gamma * 10 ** random.uniform(-2, 0)
    call = partial(xnrg.transport, xnrg.Model(terms), T, between=("L", "R"))
    answer = smeared(transmission, np.zeros(1), T)[0]
    return Question("Meir-Wingreen" if proportional else "Kubo", call, {"conductance": answer})


def _level_under_a_tip(random: np.random.Generator) -> Question:
    level = ResonantLevel(random)
    T, bias = level.Gamma * 10 ** random.uniform(-1.5, 0), level.Gamma * random.uniform(-2, 2, 3)
    T = min(T, 0.01)
    call = partial(xnrg.tunneling, level.model, T, bias=bias, tip="d:up")
    answer = smeared(lambda omega: -level.G(omega).imag / np.pi, bias, T)
    return Question("level under a tip", call, {"dI_dV": answer})


def _inelastic_step(random: np.random.Generator) -> Question:
    S, f, D = xnrg.Spin("S", 1), xnrg.Channel("f"), 10 ** random.uniform(-3, -2)
    model = xnrg.Model(J=(0.002, xnrg.exchange(S, f)), D=(D, S.Sz * S.Sz))
    T, bias = D / random.uniform(12, 30), D * random.uniform(1, 2, 3)
    own = {"tip": xnrg.spin_tip(S, f)["up"], "broadening": "adaptive"}
    call = partial(xnrg.tunneling, model, T, bias=bias, **own)
    return Question("inelastic step", call, {"dI_dV": golden_rule(bias, D, T)})


def _critical_level(random: np.random.Generator) -> Question:
    """In a tilted pseudogap it is critical where ε + Re Δ(0) = 0, with ν = 1/r."""
    r, tilt, Gamma = random.uniform([0.3, 0.3, 0.05], [0.7, 0.8, 0.2])
    bath = xnrg.Band(lambda x: np.abs(x) ** r * (1 + tilt * x))
    model = xnrg.anderson(0, 0, Gamma=Gamma, bath=bath)
    call = partial(xnrg.critical_point, model, "eps", (-0.05, 0.12))
    answers = {"critical": 2 * tilt * Gamma / (np.pi * (r + 1)), "nu": 1 / r}
    return Question("critical level", call, answers)


KINDS = [
    partial(_free_device, proportional=True),
    partial(_free_device, proportional=False),
    _level_under_a_tip,
    _inelastic_step,
    _critical_level,
]
