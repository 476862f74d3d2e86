"""The three methods against each other: python -m benchmarks.methods prints the table."""

from functools import partial
from typing import Any

import numpy as np

import xnrg

from .timing import best

METHODS = ["dnrg", "forward_ad", "finite_difference"]
EPS, V, N = -0.02, 0.1, 30


def options(method: str, order: int) -> dict[str, Any]:
    """Finite differences get one step that suits the order, and so their lowest cost."""
    step = {"step": (1e-6, 1e-5)[order - 1]} if method == "finite_difference" else {}
    return {"method": method, "order": order, **step}


def exact(order: int) -> float:
    """A derivative of F with eps at U = 0, from the one-particle spectrum of the same chain."""
    T = 3.0 ** (-(N - 1) / 2) / 0.9
    h = np.diag([V, *xnrg.wilson_chain(xnrg.FlatBand(), N=N).hoppings], -1)
    h[0, 0] = EPS
    e, vectors = np.linalg.eigh(h)
    weight, fermi = vectors[0] ** 2, (1 - np.tanh(e / (2 * T))) / 2
    kernel = (fermi[:, None] - fermi) / (e[:, None] - e + np.eye(len(e)))
    np.fill_diagonal(kernel, -fermi * (1 - fermi) / T)
    return float(2 * weight @ (fermi if order == 1 else kernel @ weight))


def error(method: str, order: int, keep: int) -> float:
    run = xnrg.solve(
        xnrg.anderson(EPS, 0.0, V), N=N, keep=keep, wrt="eps", **options(method, order)
    )
    return abs(
        run["d_free_energy" if order == 1 else "d2_free_energy"][-1].item() / exact(order) - 1
    )


if __name__ == "__main__":
    print(
        "| keep | method | gradient | Hessian | error of ∂F | error of ∂²F |\n" + "| --- " * 6 + "|"
    )
    for keep in (500, 2000):
        solve = partial(xnrg.solve, xnrg.anderson(-0.14, 0.3, 0.1), N=N, keep=keep)
        works = [
            partial(solve, wrt=["eps", "U", "V"], **options(m, n)) for m in METHODS for n in (1, 2)
        ]
        plain, *times = best(solve, *works, repeat=2)
        print(f"| {keep} | plain solve | {plain:.2f} s | | | |")
        for i, method in enumerate(METHODS):
            costs = " | ".join(f"{t / plain:.1f} ×" for t in times[2 * i : 2 * i + 2])
            errors = " | ".join(f"{error(method, order, keep):.0e}" for order in (1, 2))
            print(
                f"| {keep} | `{method}` | {costs} | {errors} |",
                flush=True,
            )
