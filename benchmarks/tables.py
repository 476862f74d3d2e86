"""Seeded questions on the derivatives in a table's values, which are known at U = 0."""

from functools import partial

import numpy as np

import xnrg

from .truths import Question

_X = np.linspace(-30, 30, 3000)  # ω/T


def _exact(table: xnrg.Hybridization, eps: float, T: float) -> dict[str, np.ndarray]:
    def hybridization(z: np.ndarray) -> np.ndarray:
        return table.fixed_V**2 * table.green(z)

    def G(z: np.ndarray) -> np.ndarray:
        return 1 / (z - eps - hybridization(z))

    near, far = (2 * np.arange(300) + 1) * np.pi * T, np.geomspace(600 * np.pi * T, 1e3, 900)
    total = (
        2 * T * G(1j * near).real.sum() + np.trapezoid(G(1j * far).real * far, np.log(far)) / np.pi
    )
    passing = hybridization(_X * T).imag * G(_X * T).imag / (4 * np.cosh(_X / 2) ** 2)
    return {
        "d_expectation": np.array([1 + 2 * total]),
        "d_G_matsubara": G(1j * near[[0, 5]]),
        "d_conductance": np.trapezoid(passing, _X),
    }


def _question(call_green: bool, random: np.random.Generator) -> Question:
    """On 4 to 41 points that are evenly spaced, or crowd near ω = 0. Four values move."""
    omega = np.linspace(-1, 1, random.choice([4, 9, 21, 41]))
    omega = omega if random.random() < 0.7 else np.sinh(4 * omega) / np.sinh(4)
    width, tilt, bend = 10 ** random.uniform(-2.3, -0.8), *random.uniform(-0.4, 0.4, 2)
    Gamma = width * (1 + tilt * omega + bend * np.cos(3 * omega))
    eps, T = width * random.uniform(-3, 3), width * 10 ** random.uniform(-1.8, 0.3)
    moving, step = random.choice(len(omega), 4, replace=False), 1e-3 * width
    above, below = (
        [_exact(xnrg.Hybridization(omega, Gamma + x), eps, T) for x in steps]
        for steps in np.multiply.outer([step, -step], np.eye(len(omega))[moving])
    )
    answers = {
        name: np.stack([a[name] - b[name] for a, b in zip(above, below, strict=True)], -1)
        / (2 * step)
        for name in above[0]
    }
    model = xnrg.anderson(eps, 0.0, bath=xnrg.Hybridization(omega, Gamma))
    options = {"T": T, "wrt": [f"table_{j}" for j in moving], "observe": "n"}
    if call_green:
        call = partial(xnrg.green, model, omega=[], matsubara=[0, 5], self_energy=False, **options)
        return Question("table, green", call, answers)
    call = partial(xnrg.thermal, model, **options)
    return Question("table, thermal", call, {"d_expectation": answers["d_expectation"]})


KINDS = partial(_question, False), partial(_question, True)
