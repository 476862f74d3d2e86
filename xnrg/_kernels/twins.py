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
def _copies(left: tuple[int, ...], right: tuple[int, ...]) -> tuple[tuple[int, ...], np.ndarray]:
    """Broadcast the axes in front of the flat one, and number each copy in all three arrays."""
    shape = np.broadcast_shapes(left, right)
    numbers = [
        np.arange(math.prod(own), dtype=np.int64).reshape(own) for own in (left, right, shape)
    ]
    return shape, np.stack(np.broadcast_arrays(*numbers), axis=-1).reshape(-1, 3)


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
    left = np.ascontiguousarray(a.data)
    right = left if b is None else np.ascontiguousarray(b.data)
    if left.dtype != right.dtype:
        raise TypeError(f"a kernel got both {left.dtype} and {right.dtype}")
    (front, starts), start = _copies(left.shape[:-1], right.shape[:-1]), out.start
    shape = (*front, out.size)
    fits = start is not None and (start.shape, start.dtype) == (shape, left.dtype)
    found = start if fits and start.flags.c_contiguous else np.zeros(shape, left.dtype)
    if len(starts) > 1:
        starts = starts * (left.shape[-1], right.shape[-1], out.size)
    own = address(left)
    rest = (
        len(starts),
        starts.tobytes(),
        own,
        own if b is None else address(right),
        address(found),
        *more,
    )
    tables = a.table, None if b is None else b.table, out.table, factors

    def task(chosen: np.ndarray | slice) -> None:
        """To copy a table takes less time than to ask for its address."""
        sent = [None if x is None else x[chosen].tobytes() for x in tables]
        function(len(out.table[chosen]), *sent, *rest)

    if threads and threads.workers > 1 and (shares := _shares(threads, a, out, len(starts))):
        threads.map(task, shares, heavy=True)
    else:
        task(slice(None))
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
