"""Seeded questions on transport, two channels, superconductors, gaps and DMFT."""

from functools import partial
from typing import Any

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit

import xnrg

from .truths import Question, ResonantLevel, transport

_X = np.linspace(-40, 40, 1601)  # ω/T


def _coulomb_blockade(random: np.random.Generator) -> Question:
    """Far above Γ the dot is an atom, and electrons pass it one by one."""
    T = 10 ** random.uniform(-2.5, -1.3)
    eps, U, Gamma = T * random.uniform(-3, 2), T * random.uniform(0.7, 5), 1e-4 * T
    n = np.array([0, 1, 1, 2])
    p = np.exp(-(eps * n + U * (n == 2)) / T)
    p /= p.sum()
    poles, weights = np.array([eps, eps + U]), np.array([p[0] + p[1], p[2] + p[3]])
    nu = 1j * np.pi * T * np.array([1, 7])
    G = weights @ (1 / (nu - poles[:, None]))
    answers = transport(
        poles / T, np.pi * Gamma * weights / (4 * T * np.cosh(poles / T / 2) ** 2), T
    )
    answers |= {"G_matsubara": G, "Sigma_matsubara": nu - eps - 1 / G}
    answers["chi_spin_matsubara"] = (lambda x: x[0].real, p[1] / (2 * T))
    options = {"T": T, "T_min": T / 10, "omega": [], "matsubara": [0, 3], "correlators": "chi_spin"}
    mesh = {"Lambda": 2.0} if random.random() < 0.5 else {}
    call = partial(xnrg.green, xnrg.anderson(eps, U, Gamma=Gamma), **options, **mesh)
    return Question("Coulomb blockade", call, answers)


def _two_leads(random: np.random.Generator) -> Question:
    Gamma, share = 10 ** random.uniform(-2.5, -1.5), random.uniform(0.05, 0.5)
    eps, T = Gamma * random.uniform(-2, 2), Gamma * 10 ** random.uniform(-1, 0)
    d, left, right = xnrg.Orbital("d"), xnrg.Channel("L"), xnrg.Channel("R")
    model = xnrg.Model(
        eps=(eps, d.n),
        **xnrg.hybridize(d, left, Gamma=share * Gamma, suffix="L"),
        **xnrg.hybridize(d, right, Gamma=(1 - share) * Gamma, suffix="R"),
    )
    G = 1 / (_X * T - eps - 2 * Gamma / np.pi * xnrg.FlatBand().green(_X * T))
    passing = 4 * share * (1 - share) * np.abs(Gamma * G) ** 2 * (np.abs(_X * T) < 1)
    answers = transport(_X, passing / (4 * np.cosh(_X / 2) ** 2) * (_X[1] - _X[0]), T)
    options = {"T": T, "T_min": T / 10, "omega": [], "self_energy": False}
    return Question("two leads", partial(_with_enough, xnrg.green, model, **options), answers)


def _with_enough(call: Any, model: xnrg.Model, **options: Any) -> Any:
    """The defaults rightly warn of two channels, which would prove nothing."""
    return call(model, **options, **({} if "accuracy" in options else {"Lambda": 5, "keep": 2000}))


def _two_channel_kondo(random: np.random.Generator) -> Question:
    """At its intermediate coupling the flow is at the fixed point within a few decades."""
    model, T = xnrg.kondo(random.uniform(0.6, 0.8), channels=2), 10 ** random.uniform(-6, -5)
    call = partial(_with_enough, xnrg.thermal, model, T=T, T_min=T / 10)
    return Question("two-channel Kondo", call, {"entropy_imp": np.log(2) / 2})


def _two_levels(random: np.random.Generator) -> Question:
    level = ResonantLevel(random)
    T = np.minimum(level.Gamma * 10 ** random.uniform(-1, 0.5, 2), [0.005, 0.01])
    ds = [xnrg.Orbital(f"d{i}") for i in (1, 2)]
    fs = [xnrg.Channel(f"f{i}", level.bath) for i in (1, 2)]
    hopping = xnrg.hopping(ds[0], fs[0]) + xnrg.hopping(ds[1], fs[1])
    model = xnrg.Model(eps=(level.eps, ds[0].n + ds[1].n), V=(level.V, hopping))
    S, C, chi, n, _ = 2 * np.array([level.thermodynamics(x) for x in T]).T
    answers = {"entropy_imp": S, "heat_capacity_imp": C, "chi_imp": chi, "expectation": n[:, None]}
    call = partial(_with_enough, xnrg.thermal, model, T=T, T_min=T.min() / 10, observe="eps")
    return Question("two resonant levels", call, answers)


def _andreev(random: np.random.Generator) -> Question:
    """A free level on a superconductor has one pair of bound states."""
    gap = 10 ** random.uniform(-3, -1.5)
    Gamma, eps, T = gap * random.uniform([0.3, -1, 0.02], [2, 1, 0.05])

    def inverse(z: Any) -> tuple[Any, Any]:
        """The diagonal of 1/G without the level, and its element between particle and hole."""
        root = np.sqrt(gap**2 - z**2)
        g = 2 * Gamma / np.pi * np.arctan(1 / root) / root
        return z * (1 + g), gap * g

    def determinant(z: Any) -> Any:
        return inverse(z)[0] ** 2 - eps**2 - inverse(z)[1] ** 2

    nu, bound = 1j * np.pi * T * np.array([1, 21]), brentq(determinant, 0, gap * (1 - 1e-12))
    answers = {
        "G_matsubara": (inverse(nu)[0] + eps) / determinant(nu),
        "anomalous_matsubara": (np.abs, np.abs(inverse(nu)[1] / determinant(nu))),
        "subgap_position": (lambda x: np.nanmax(np.abs(x)), bound),
    }
    model = xnrg.anderson(eps, 0.0, Gamma=Gamma, bath=xnrg.Superconductor(gap))
    call = partial(xnrg.green, model, T=T, T_min=T / 4, omega=[], matsubara=[0, 10])
    return Question("Andreev level", call, answers)


def _gapped_band(random: np.random.Generator) -> Question:
    """A free level on a band with a hard gap, a pseudogap, or weight on one side alone."""
    edge, Gamma = 10 ** random.uniform([-2.3, -2], [-1, -1.2])
    omega = np.linspace(-1, 1, 41)
    tables = (
        ([-1, -2 * edge, -2 * edge, edge, edge, 1], Gamma * np.array([1, 1, 0, 0, 1, 1])),
        (omega, 3 * Gamma * np.abs(omega) * (1 + 0.3 * omega)),
        ([edge, 1], [Gamma, Gamma]),
    )
    bath = xnrg.Hybridization(*tables[random.integers(3)], mirror=False)
    level = ResonantLevel(random)
    level.bath, level.V, level.eps = bath, bath.fixed_V, Gamma * random.uniform(-1, 1)
    T = Gamma * 10 ** random.uniform(-1.2, -0.3)
    answers = {
        "expectation": np.array([level.thermodynamics(T)[3]]),
        "G_matsubara": level.G(1j * np.pi * T * np.array([1, 7])),
    }
    options = {"T": T, "T_min": T / 10, "omega": [], "matsubara": [0, 3], "observe": "n"}
    model = xnrg.anderson(level.eps, 0.0, bath=bath)
    return Question(
        "gapped band", partial(xnrg.green, model, self_energy=False, **options), answers
    )


def _inelastic_step(random: np.random.Generator) -> Question:
    """The golden rule for a spin 1 with an easy plane, whose step is as wide as T."""
    J, D = 0.002, 10 ** random.uniform(-3, -2)
    T, omega = D * random.uniform(0.02, 0.08), D * random.uniform(0.85, 1.3, 3)
    S, f = xnrg.Spin("S", 1), xnrg.Channel("f")
    model = xnrg.Model(J=(J, xnrg.exchange(S, f)), D=(D, S.Sz * S.Sz))
    answers = {"t_matrix": (np.imag, -np.pi * J**2 / 4 * expit((omega - D) / T))}
    return Question(
        "inelastic step", partial(xnrg.green, model, T=T, T_min=T / 10, omega=omega), answers
    )


def _weak_metal(random: np.random.Generator) -> Question:
    """The half-filled Bethe lattice to second order in U. The next order is below 1%."""
    U, T = random.uniform(0.08, 0.12), 10 ** random.uniform(-2, -1.4)
    x, step = np.linspace(-1, 1, 4001, retstep=True)
    rho = xnrg.Semicircle().density(x)
    empty = rho * expit(x / T)
    # A particle decays into two particles and a hole, and a hole the other way round.
    three = np.convolve(np.convolve(empty, empty), empty) * step**2
    omega, rate = np.linspace(-3, 3, len(three)), np.pi * U**2 * (three + three[::-1])
    slope = np.trapezoid(rate / (omega**2 + (np.pi * T) ** 2), omega) / np.pi
    passing = (1 - x**2) * rho / 3 / np.interp(x, omega, rate)
    answers = {
        "Z": 1 / (1 + slope),
        "resistivity": 1 / np.trapezoid(passing * expit(x / T) * expit(-x / T) / T, x),
    }
    return Question("DMFT, weak coupling", partial(xnrg.dmft.solve, U, T), answers)


def _mott_insulator(random: np.random.Generator) -> Question:
    """At large U the Bethe lattice has E = -t²/2U - t⁴/2U³, with t = 1/2, and D is its slope."""
    U, T = random.uniform(6, 8), 10 ** random.uniform(-2, -1.5)
    answers = {"filling": 1.0, "double_occupancy": 1 / (8 * U**2) + 3 / (32 * U**4)}
    call = partial(xnrg.dmft.solve, U, T, U / 2 + random.uniform(-0.5, 0.5), start="insulator")
    return Question("DMFT, Mott insulator", call, answers)


KINDS = (
    _coulomb_blockade,
    _two_leads,
    _two_channel_kondo,
    _two_levels,
    _andreev,
    _gapped_band,
    _inelastic_step,
    _weak_metal,
    _mott_insulator,
)
