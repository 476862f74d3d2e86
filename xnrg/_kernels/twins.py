"""The calls of the compiled kernels. They do what those of `arrays.py` do, without the GIL."""

import math
from collections.abc import Callable, Sequence
from ctypes import CDLL, addressof, c_char
from functools import lru_cache
from typing import Any

import numpy as np

from .._arrays import Backend
from .tiles import COLUMNS, OFFSET, ROWS, Located, Sink, Tiles

_BYTE: Any = c_char
_HEAVY = 1e7  # multiplications from which it pays to share a product among threads


@lru_cache(maxsize=256)
def _copies(left: tuple[int, ...], right: tuple[int, ...]) -> tuple[tuple[int, ...], int, bytes]:
    """Broadcast the axes in front of the flat one, and number each copy in all three arrays."""
    shape = np.broadcast_shapes(left, right)
    numbers = [
        np.arange(math.prod(own), dtype=np.int64).reshape(own) for own in (left, right, shape)
    ]
    return shape, math.prod(shape), np.stack(np.broadcast_arrays(*numbers), axis=-1).tobytes()


def address(array: np.ndarray) -> int:
    """That of a contiguous array, which the caller must hold on to for as long as it uses this."""
    try:
        return addressof(_BYTE.from_buffer(array))  # several times as fast as NumPy's own way
    except (TypeError, ValueError):  # it is empty, or read-only
        assert array.flags.c_contiguous
        return array.ctypes.data


def _shares(backend: Backend, a: Tiles, out: Sink, copies: int) -> list[np.ndarray] | None:
    """Entries for a few tasks, the largest first. Those that add to one tile stay together."""
    work = out.table[:, ROWS] * out.table[:, COLUMNS] * a.table[:, COLUMNS]
    if copies * work.sum() < _HEAVY:
        return None
    tile = np.unique(out.table[:, OFFSET], return_inverse=True)[1]
    rank = np.argsort(np.argsort(-np.bincount(tile, work)))
    task = rank[tile] % (3 * backend.workers)
    return [np.flatnonzero(task == k) for k in range(task.max() + 1)]


def _call(function: Callable[..., int], rest: tuple[Any, ...], *tables: Any) -> None:
    """To copy a table takes less time than to ask for its address."""
    a, b, out, factors = tables
    function(
        len(out),
        a.tobytes(),
        b if b is None else b.tobytes(),
        out.tobytes(),
        factors if factors is None else factors.tobytes(),
        *rest,
    )


def over_tiles(
    function: Callable[..., int],
    a: Tiles,
    b: Tiles | None,
    out: Sink,
    factors: np.ndarray | None,
    *more: int,
    threads: Backend | None = None,
) -> np.ndarray:
    """Call `multiply`, `collect` or `row_dots` of c/tiles.c."""
    left, first = np.ascontiguousarray(a.data), a.table
    right, second = (left, None) if b is None else (np.ascontiguousarray(b.data), b.table)
    if (kind := left.dtype) != right.dtype:
        raise TypeError(f"a kernel got both {kind} and {right.dtype}")
    (front, count, copies), (table, size, start) = _copies(left.shape[:-1], right.shape[:-1]), out
    shape = (*front, size)
    fits = start is not None and start.shape == shape and start.dtype == kind
    found = start if fits and start.flags.c_contiguous else np.zeros(shape, kind)
    own, lengths = address(left), (left.shape[-1], right.shape[-1], size)
    rest = count, copies, *lengths, own, own if b is None else address(right), address(found), *more
    if threads and threads.workers > 1 and (shares := _shares(threads, a, out, count)):
        tables = first, second, table, factors
        tasks = [[None if x is None else x[chosen] for x in tables] for chosen in shares]
        threads.map(lambda task: _call(function, rest, *task), tasks, heavy=True)
    else:
        _call(function, rest, first, second, table, factors)
    return found if start is None or found is start else start + found


def locate(library: CDLL, x: np.ndarray, T: float, step: float, half: int) -> Located:
    x = np.ascontiguousarray(x, float)
    found = Located(np.empty(x.size, np.int32), np.empty(x.size))
    library.locate(*x.shape, address(x), T, step, half, *map(address, found))
    return found


def moments(
    library: CDLL,
    poles: Located,
    products: Sequence[tuple[np.ndarray, np.ndarray]],
    members: np.ndarray,
    bins: int,
    orders: int,
) -> np.ndarray:
    index, place = np.ascontiguousarray(poles.bin, np.int32), np.ascontiguousarray(poles.place)
    front = np.broadcast_shapes(*(x.shape[:-3] for pair in products for x in pair))
    kind = products[0][0].dtype
    found = np.zeros((*front, len(members), bins, orders), np.result_type(kind, float))
    starts = np.empty((*front, len(members), 3), np.int64)
    starts[..., 2] = np.arange(0, found.size, bins * orders).reshape(starts.shape[:-1])
    for pair in products:
        both = [np.ascontiguousarray(x, kind) for x in pair]
        for k, x in enumerate(both):
            starts[..., k] = np.arange(0, x.size, len(index)).reshape(x.shape[:-2])[
                ..., members[:, k]
            ]
        sizes = len(index), address(index), address(place), bins, orders, starts.size // 3
        if library.add_moments(*sizes, *map(address, (starts, *both, found))):
            raise FloatingPointError("a pole lies outside the bins")
    return found
