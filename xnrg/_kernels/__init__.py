"""The few operations on flat arrays that all work on a shell comes down to.

`arrays.py` defines each against the array API. On NumPy a compiled twin takes its place.
"""

from collections.abc import Sequence
from ctypes import CDLL

import numpy as np

from .._arrays import Array, Backend
from . import arrays, compiler, twins
from .tiles import Located, Sink, Tiles


def _twins(backend: Backend, data: Array) -> CDLL | None:
    return compiler.library(data.dtype.char) if backend.name == "numpy" else None


def collect(
    backend: Backend, a: Tiles, out: Sink, factors: np.ndarray | None = None, b: Tiles | None = None
) -> Array:
    if library := _twins(backend, a.data):
        return twins.over_tiles(library.collect, a, b, out, factors)
    return arrays.collect(backend, a, out, factors, b)


def multiply(
    backend: Backend,
    a: Tiles,
    b: Tiles,
    out: Sink,
    factors: np.ndarray | None = None,
    hermitian: bool = False,
) -> Array:
    if library := _twins(backend, a.data):
        return twins.over_tiles(library.multiply, a, b, out, factors, hermitian, threads=backend)
    return arrays.multiply(backend, a, b, out, factors, hermitian)


def row_dots(
    backend: Backend, a: Tiles, b: Tiles, out: Sink, factors: np.ndarray | None = None
) -> Array:
    if library := _twins(backend, a.data):
        return twins.over_tiles(library.row_dots, a, b, out, factors)
    return arrays.row_dots(backend, a, b, out, factors)


def locate(backend: Backend, x: Array, T: float, step: float, half: int) -> Located:
    if library := _twins(backend, x):
        return twins.locate(library, x, T, step, half)
    return arrays.locate(backend, x, T, step, half)


def moments(
    backend: Backend,
    poles: Located,
    products: Sequence[tuple[Array, Array]],
    members: np.ndarray,
    bins: int,
    orders: int,
) -> Array:
    if library := _twins(backend, products[0][0]):
        return twins.moments(library, poles, products, members, bins, orders)
    return arrays.moments(backend, poles, products, members, bins, orders)
