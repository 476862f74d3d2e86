"""The asv suite. With XNRG_BENCH_SMALL=1 every size is its smallest."""

import os
from functools import partial
from typing import Any

import numpy as np

import xnrg

from . import dense_jax, methods
from .timing import forget

SMALL = bool(os.environ.get("XNRG_BENCH_SMALL"))
MODEL = xnrg.anderson(-0.14, 0.3, 0.1)
N = 8 if SMALL else 30


def sizes(*values: Any) -> list[Any]:
    return list(values[:1] if SMALL else values)


class _Run:
    """Time and peak memory of `self.work`, which `prepare` sets."""

    number, repeat, rounds, warmup_time = 1, (1, 3, 20.0), 1, 0
    work: Any

    def setup(self, *parameters: Any) -> None:
        forget()
        self.work = self.prepare(*parameters)

    def prepare(self, *parameters: Any) -> Any:
        raise NotImplementedError

    def time_run(self, *_: Any) -> None:
        self.work()

    def peakmem_run(self, *_: Any) -> None:
        self.work()


class Methods(_Run):
    params = (sizes(100, 200, 500, 1000, 2000), methods.METHODS, [1, 2], [1, 3])
    param_names = ("keep", "method", "order", "parameters")

    def prepare(self, keep: int, method: str, order: int, count: int) -> Any:
        wrt = ["eps", "U", "V"][:count]
        return partial(xnrg.solve, MODEL, N=N, keep=keep, wrt=wrt, **methods.options(method, order))


class Grid(_Run):
    params, param_names = (sizes(4, 16, 64, 256, 1024),), ("points",)

    def prepare(self, points: int) -> Any:
        return partial(
            xnrg.solve, MODEL.replace(eps=np.linspace(-0.29, 0, points)), N=N, keep=64, wrt="U"
        )


class Symmetry(_Run):
    params = (sizes(100, 500), ["none", "charge+sz", "charge+spin", "isospin+spin"])
    param_names = ("keep", "symmetry")

    def prepare(self, keep: int, symmetry: str) -> Any:
        return partial(
            xnrg.solve, MODEL.replace(eps=-0.15), N=N, keep=keep, wrt="V", symmetry=symmetry
        )


class Backend(_Run):
    params, param_names = (sizes(100, 2000), ["numpy", "torch", "cupy"]), ("keep", "backend")

    def prepare(self, keep: int, backend: str) -> Any:
        try:
            xnrg.solve(MODEL, N=1, backend=backend)
        except ValueError as error:
            raise NotImplementedError(str(error)) from error  # asv's way to skip
        return partial(xnrg.solve, MODEL, N=N, keep=keep, wrt="U", backend=backend)


class TwoChannelKondo(_Run):
    params, param_names = (sizes(200, 4000), [False, True]), ("keep", "interleave")

    def prepare(self, keep: int, interleave: bool) -> Any:
        return partial(
            xnrg.solve, xnrg.kondo(0.7, channels=2), N=N, keep=keep, interleave=interleave
        )


class Green(_Run):
    params, param_names = (sizes(100, 500, 2000), [0, 1, 3]), ("keep", "parameters")

    def prepare(self, keep: int, count: int) -> Any:
        return partial(
            xnrg.green, MODEL, T=3.0 ** (3 - N / 2), N=N, keep=keep, wrt=["eps", "U", "V"][:count]
        )


class ThermalGradient(_Run):
    params, param_names = (sizes(100, 1000), [1, 80]), ("keep", "parameters")

    def prepare(self, keep: int, count: int) -> Any:
        return partial(
            xnrg.thermal,
            MODEL,
            T=1e-4,
            N=39,
            keep=keep,
            wrt=["eps", "hoppings", "energies"][:count],
        )


class Dmft(_Run):
    repeat = 1

    def prepare(self) -> Any:
        coarse = {"T": 0.05, "keep": 100, "Lambda": 3.0, "z": 1.0, "tolerance": 0.02}
        return partial(xnrg.dmft.solve, U=2.0, **(coarse if SMALL else {"T": 1e-4}))


class DenseJax(_Run):
    """Compilation is left out of the time."""

    params, param_names = (sizes(16, 50, 100), ["jacfwd", "jacrev"]), ("keep", "mode")

    def prepare(self, keep: int, mode: str) -> Any:
        try:
            import jax
        except ImportError as error:
            raise NotImplementedError("JAX is not installed") from error
        gradient = jax.jit(getattr(jax, mode)(dense_jax.free_energy(keep, N)))
        compiled = gradient.lower(theta := np.array([-0.14, 0.3, 0.1])).compile()
        return lambda: compiled(theta).block_until_ready()


class Accuracy:
    params = (sizes(100, 200, 500, 1000, 2000), methods.METHODS, [1, 2])
    param_names, unit = ("keep", "method", "order"), "relative error"

    def track_error_at_zero_U(self, keep: int, method: str, order: int) -> float:
        return methods.error(method, order, keep)
