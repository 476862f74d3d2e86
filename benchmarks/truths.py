"""Seeded questions with known answers, for the calibration of the error estimates."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

import xnrg

# u = U/(πΓ): spin and charge susceptibility over their free values (Zlatić and Horvatić).
BETHE_ANSATZ = {1.0: (2.7986550890, 0.3815290126), 2.0: (8.2034054723, 0.1590657197)}
_X = np.linspace(-40, 40, 1601)  # ω/T
_BELL = 1 / (4 * np.cosh(_X / 2) ** 2)


@dataclass
class Question:
    """`answers` holds true values of variables, or a function that picks a part and its value."""

    kind: str
    call: Callable[..., Any]
    answers: dict[str, Any]


def some_bath(random: np.random.Generator) -> Any:
    tilted = xnrg.Hybridization([-1, -0.5, 0.6, 0.8], [0.0, 0.6, 1.4, 0.0])
    return [xnrg.FlatBand(), xnrg.Semicircle(), tilted][random.integers(3)]


class ResonantLevel:
    def __init__(self, random: np.random.Generator) -> None:
        self.Gamma, self.bath = 10 ** random.uniform(-3, -1.3), some_bath(random)
        self.eps = self.Gamma * random.uniform(-2, 2)
        self.V = np.sqrt(self.Gamma / np.pi / self.bath.density(0.0))
        d, f = xnrg.Orbital("d"), xnrg.Channel("f", self.bath)
        self.model = xnrg.Model(eps=(self.eps, d.n), V=(self.V, xnrg.hopping(d, f)))

    def G(self, z: np.ndarray) -> np.ndarray:
        return 1 / (z - self.eps - self.V**2 * self.bath.green(z))

    def thermodynamics(self, T: float) -> list[float]:
        """S, C and χ from the phase shift, by parts; n and ∂n/∂eps from Matsubara sums."""
        phase, tanh = np.unwrap(np.angle(self.G(_X * T))), np.tanh(_X / 2)
        kernels = 2 * _X, 2 * _X * _X * tanh - 4 * _X, tanh / (2 * T)
        found = [np.trapezoid(_BELL * phase * kernel, _X) / np.pi for kernel in kernels]
        near, far = (2 * np.arange(300) + 1) * np.pi * T, np.geomspace(600 * np.pi * T, 1e6, 900)
        for power in (1, 2):
            low, high = ((self.G(1j * nu) ** power).real for nu in (near, far))
            total = 2 * T * low.sum() + np.trapezoid(high * far, np.log(far)) / np.pi
            found.append(2 * total + (1 if power == 1 else 0))
        return found


def _free_thermal(random: np.random.Generator) -> Question:
    level = ResonantLevel(random)
    T = np.minimum(level.Gamma * 10 ** random.uniform(-2, 0.6, 3), random.uniform(0.005, 0.011, 3))
    S, C, chi, n, slope = np.array([level.thermodynamics(x) for x in T]).T
    answers = {"entropy_imp": S, "heat_capacity_imp": C, "chi_imp": chi}
    answers |= {"expectation": n[:, None], "d_expectation": slope[:, None, None]}
    call = partial(xnrg.thermal, level.model, T=T, observe="eps", wrt="eps")
    return Question("resonant level, thermal", call, answers)


def _free_solve(random: np.random.Generator) -> Question:
    level, N = ResonantLevel(random), int(random.integers(12, 18))

    def call(**options: Any) -> Any:
        return xnrg.solve(level.model, N=N, observe="eps", **options).isel(N=[-4, -1])

    T = 3.0 ** (-(np.array([N - 3, N]) - 1) / 2) * level.bath.D / 0.9
    S, _, chi, n, _ = np.array([level.thermodynamics(x) for x in T]).T
    answers = {"entropy_imp": S, "chi_imp": chi, "expectation": n[:, None]}
    return Question("resonant level, solve", call, answers)


def _polaron(random: np.random.Generator) -> Question:
    """Far above Γ, the impurity is an atom with a displaced oscillator."""
    omega = 10 ** random.uniform(-2.5, -1.5)
    U, g, T = omega * random.uniform([0.5, 0.3, 0.3], [4, 1.2, 1.5])
    eps = -U * random.uniform(0.2, 0.5)
    n = np.array([0, 1, 1, 2])
    x = (eps * n + U * (n == 2) - (g * (n - 1)) ** 2 / omega) / T
    p, y = np.exp(-x) / np.exp(-x).sum(), omega / T
    answers = {
        "entropy_imp": -p @ np.log(p) + y / np.expm1(y) - np.log(-np.expm1(-y)),
        "heat_capacity_imp": p @ (x - p @ x) ** 2 + (y / (2 * np.sinh(y / 2))) ** 2,
        "chi_imp": p[1] / (2 * T),
    }
    model = xnrg.anderson_holstein(eps, U, Gamma=1e-5 * T, omega0=omega, g=g)
    return Question("polaron", partial(xnrg.thermal, model, T=T), answers)


def transport(x: np.ndarray, weights: np.ndarray, T: float) -> dict[str, Any]:
    """From the shares of the conductance at the frequencies x T."""
    G, first, second = (weights @ x**k for k in range(3))
    return {
        "conductance": G,
        "thermopower": -first / G,
        "thermal_conductance": T * (second - first**2 / G),
    }


def _free_green(random: np.random.Generator) -> Question:
    level = ResonantLevel(random)
    T = min(level.Gamma * 10 ** random.uniform(-2, 0), 0.01)
    omega = level.Gamma * random.uniform(-3, 3, 3)
    passing = -np.pi * level.V**2 * level.bath.density(_X * T) * level.G(_X * T).imag
    answers = transport(_X, _BELL * passing * (_X[1] - _X[0]), T) | {
        "A": -level.G(omega).imag / np.pi,
        "G_matsubara": level.G(1j * np.pi * T * np.array([1, 21])),
    }
    options = {"T": T, "omega": omega, "matsubara": [0, 10], "self_energy": False}
    return Question("resonant level, green", partial(xnrg.green, level.model, **options), answers)


def _symmetric(random: np.random.Generator) -> tuple[xnrg.Model, float, float, float]:
    """Γ is so small that the band is wide to 0.03%."""
    u, Gamma = random.choice(list(BETHE_ANSATZ)), 10 ** random.uniform(-5, -4)
    U = u * np.pi * Gamma
    return xnrg.anderson(-U / 2, U, Gamma=Gamma), Gamma, *BETHE_ANSATZ[u]


def _bethe_thermal(random: np.random.Generator) -> Question:
    model, Gamma, spin, charge = _symmetric(random)
    T = Gamma / spin * random.uniform(0.005, 0.01)
    S, chi = np.pi * T * (spin + charge) / (3 * Gamma), spin / (2 * np.pi * Gamma)
    answers = {"entropy_imp": S, "heat_capacity_imp": S, "chi_imp": chi, "d2_free_energy": -chi}
    call = partial(xnrg.thermal, model, T=T, wrt="B", order=2)
    return Question("Bethe ansatz, thermal", call, answers)


def _bethe_green(random: np.random.Generator) -> Question:
    model, Gamma, spin, charge = _symmetric(random)
    omega = Gamma / spin * random.uniform(0.015, 0.03)
    T = omega / random.uniform(20, 60)
    rate = (spin - charge) ** 2 * (omega**2 + (np.pi * T) ** 2) / (8 * Gamma)
    answers = {"Z": 2 / (spin + charge), "conductance": 1.0, "Sigma": (np.imag, -rate)}
    return Question("Bethe ansatz, green", partial(xnrg.green, model, T=T, omega=[omega]), answers)


def _pseudogap(random: np.random.Generator) -> Question:
    r, T = random.uniform(0.1, 0.35), 10 ** random.uniform(-9, -8)
    model = xnrg.anderson(0, 0, Gamma=0.1, bath=xnrg.Pseudogap(r))
    answers = {"entropy_imp": 2 * r * np.log(2), "chi_imp": r / (8 * T)}
    return Question("pseudogap", partial(xnrg.thermal, model, T=T), answers)


def _strong(random: np.random.Generator) -> Question:
    """Couplings of the order of the band. No formula is known, so a far finer run serves."""
    if random.random() < 0.4:
        model, observe = xnrg.kondo(random.uniform(0.25, 0.6), bath=some_bath(random)), "J"
    else:
        U = random.uniform(0.3, 2)
        Gamma, eps = U / random.uniform(5, 12), -U * random.uniform(0.25, 0.5)
        model, observe = xnrg.anderson(eps, U, Gamma=Gamma), "double_occupancy"
    T = 10 ** random.uniform(-3.5, -1, 3)
    call = partial(xnrg.thermal, model, T=T, observe=observe)
    fine = call(Lambda=3, z=(np.arange(8) + 0.5) / 8, keep=2000, T_min=T.min() / 20, workers=1)
    names = "entropy_imp", "heat_capacity_imp", "chi_imp", "expectation"
    return Question("strong coupling, thermal", call, {x: fine[x].mean("z").values for x in names})


KINDS = (
    _free_thermal,
    _free_green,
    _free_solve,
    _bethe_thermal,
    _bethe_green,
    _pseudogap,
    _strong,
    _polaron,
)
