"""Grids, symmetries, several channels, spectra and DMFT."""

from collections.abc import Callable
from functools import partial

import numpy as np

import xnrg

from .common import BACKENDS, MODEL, SMALL, N, _Measured, needs, needs_backend, sizes


class Grid(_Measured):
    params, param_names = (sizes(4, 16, 64, 256, 1024), BACKENDS), ("points", "backend")

    def prepare(self, points: int, backend: str) -> Callable[..., object]:
        needs_backend(backend)
        line = MODEL.replace(eps=np.linspace(-0.29, 0, points))
        return partial(xnrg.solve, line, N=N, keep=64, wrt="U", backend=backend)


class Symmetry(_Measured):
    params = (sizes(100, 500), ["none", "charge+sz", "charge+spin", "isospin+spin"])
    param_names = ("keep", "symmetry")

    def prepare(self, keep: int, symmetry: str) -> Callable[..., object]:
        model = MODEL.replace(eps=-0.15)
        return partial(xnrg.solve, model, N=N, keep=keep, wrt="V", symmetry=symmetry)


class TwoChannelKondo(_Measured):
    params, param_names = (sizes(200, 4000), [False, True]), ("keep", "interleave")

    def prepare(self, keep: int, interleave: bool) -> Callable[..., object]:
        model = xnrg.kondo(0.7, channels=2)
        return partial(xnrg.solve, model, N=N, keep=keep, interleave=interleave)


class Superconductor(_Measured):
    params, param_names = (sizes(100, 1000),), ("keep",)

    def prepare(self, keep: int) -> Callable[..., object]:
        needs("Superconductor")
        model = xnrg.anderson(-0.14, 0.3, 0.1, bath=xnrg.Superconductor(gap=3.0 ** (4 - N / 2)))
        return partial(xnrg.solve, model, N=N, keep=keep)


class Green(_Measured):
    params = (sizes(100, 500, 2000), [0, 1, 3], BACKENDS)
    param_names = ("keep", "parameters", "backend")

    def prepare(self, keep: int, count: int, backend: str) -> Callable[..., object]:
        needs_backend(backend)
        settings = {"T": 3.0 ** (3 - N / 2), "N": N, "keep": keep, "backend": backend}
        return partial(xnrg.green, MODEL, wrt=["eps", "U", "V"][:count], **settings)


class Dmft(_Measured):
    repeat = 1

    def prepare(self) -> Callable[..., object]:
        coarse = {"T": 0.05, "keep": 100, "Lambda": 3.0, "z": 1.0, "tolerance": 0.02}
        return partial(xnrg.dmft.solve, U=2.0, **(coarse if SMALL else {"T": 1e-4}))
