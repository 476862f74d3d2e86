"""The cost and the error of each way to differentiate, against the number of kept states."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

import xnrg

from . import dense_jax
from .common import BACKENDS, MODEL, N, _Measured, _Timed, needs, needs_backend, sizes

METHODS = ["dnrg", "forward_ad", "finite_difference"]
KEEP = sizes(100, 200, 500, 1000, 2000)
WRT = ["eps", "U", "V"]


def options(method: str, order: int) -> dict[str, Any]:
    """Finite differences get one step that suits the order, and so their lowest cost."""
    step = {"step": (1e-6, 1e-5)[order - 1]} if method == "finite_difference" else {}
    return {"method": method, "order": order, **step}


def _exact(eps: float, V: float, order: int) -> float:
    """A derivative of F with eps at U = 0, from the one-particle spectrum of the same chain."""
    T = 3.0 ** (-(N - 1) / 2) / 0.9
    h = np.diag([V, *xnrg.wilson_chain(xnrg.FlatBand(), N=N).hoppings], -1)
    h[0, 0] = eps
    e, vectors = np.linalg.eigh(h)
    weight, fermi = vectors[0] ** 2, (1 - np.tanh(e / (2 * T))) / 2
    kernel = (fermi[:, None] - fermi) / (e[:, None] - e + np.eye(len(e)))
    np.fill_diagonal(kernel, -fermi * (1 - fermi) / T)
    return float(2 * weight @ (fermi if order == 1 else kernel @ weight))


def error(method: str, order: int, keep: int) -> float:
    """The relative error of that derivative."""
    eps, V = -0.02, 0.1
    model = xnrg.anderson(eps, 0.0, V)
    run = xnrg.solve(model, N=N, keep=keep, wrt="eps", workers=1, **options(method, order))
    found = run["d_free_energy" if order == 1 else "d2_free_energy"][-1].item()
    return abs(found / _exact(eps, V, order) - 1)


class Methods(_Timed):
    """The dashboard's front page draws this one."""

    params = (KEEP, METHODS, [1, 2], [1, 3], BACKENDS)
    param_names = ("keep", "method", "order", "parameters", "backend")

    def prepare(
        self, keep: int, method: str, order: int, count: int, backend: str
    ) -> Callable[..., object]:
        needs_backend(backend)
        settings = {"N": N, "keep": keep, "wrt": WRT[:count], "backend": backend}
        return partial(xnrg.solve, MODEL, **settings, **options(method, order))


class MethodsMemory:
    params, param_names = (KEEP, METHODS, [1, 2]), ("keep", "method", "order")

    def peakmem_run(self, keep: int, method: str, order: int) -> None:
        xnrg.solve(MODEL, N=min(N, 12), keep=keep, wrt=WRT, workers=1, **options(method, order))


class MethodsError:
    params, param_names = (KEEP, METHODS, [1, 2]), ("keep", "method", "order")
    unit = "relative error"

    def track_error_at_zero_U(self, keep: int, method: str, order: int) -> float:
        return error(method, order, keep)


class ThermalGradient(_Measured):
    params, param_names = (sizes(100, 1000), [1, 80]), ("keep", "parameters")

    def prepare(self, keep: int, count: int) -> Callable[..., object]:
        wrt = ["eps"] if count == 1 else ["eps", "hoppings", "energies"]
        return partial(xnrg.thermal, MODEL, T=1e-4, N=39, keep=keep, wrt=wrt)


class Pullback(_Measured):
    """A run of `green`, and its gradient in the values of a table."""

    params, param_names = (sizes(40, 200),), ("parameters",)

    def prepare(self, count: int) -> Callable[..., object]:
        needs("pullback")
        omega = np.linspace(-1, 1, count)
        model = xnrg.anderson(-0.1, 0.3, bath=xnrg.Hybridization(omega, 0.05 + 0.02 * omega))
        settings = {"wrt": "table", "T": 3.0 ** (3 - N / 2), "N": N, "matsubara": 30}

        def work(workers: int) -> None:
            _, back = xnrg.pullback(xnrg.green, model, workers=workers, **settings)
            back({"G_matsubara": 1, "A": 1})

        return work


class WithDenseJax(_Measured):
    """The paper's baseline. Compilation is left out of the time, and JAX takes every core."""

    params, param_names = (sizes(16, 50, 100), ["jacfwd", "jacrev"]), ("keep", "mode")

    def prepare(self, keep: int, mode: str) -> Callable[..., object]:
        import jax

        gradient = jax.jit(getattr(jax, mode)(dense_jax.free_energy(keep, N)))
        compiled = gradient.lower(theta := np.array([-0.14, 0.3, 0.1])).compile()
        return lambda workers: compiled(theta).block_until_ready()
