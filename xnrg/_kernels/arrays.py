"""The kernels, written against the array API.

Each takes a number of array calls that does not depend on the number of tiles. The host describes
rows of tiles, and the device spreads them into an index for each element.
"""

import math
from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from .._arrays import Array, Backend
from .tiles import ACROSS, COLUMNS, DOWN, OFFSET, ROWS, Located, Sink, Tiles, ranges, table_of

# What a further stack of products costs, and to gather one element, in multiplications on a GPU.
_OF_STACK, _OF_ELEMENT = 2.5e7, 25
_SHORT = 2**15  # elements
_SPLITS = 3  # so a product has at most eight stacks


def _zeros(backend: Backend, size: int, *operands: Array) -> Array:
    shape = np.broadcast_shapes(*(x.shape[:-1] for x in operands))
    return backend.xp.zeros((*shape, size), dtype=operands[0].dtype, device=backend.device)


def _like(backend: Backend, array: Array, factors: np.ndarray) -> Array:
    """Host `factors` in the precision of an array."""
    single = array.dtype in (backend.xp.float32, backend.xp.complex64)
    return factors.astype(np.float32 if single else float)


def _picked(backend: Backend, data: Array, index: Array) -> Array:
    flat = backend.xp.take(data, backend.reshape(index, -1), axis=-1)
    return backend.reshape(flat, *data.shape[:-1], *index.shape)


def _added(found: Array, out: Sink) -> Array:
    return found if out.start is None else out.start + found


def _spread(backend: Backend, edges: np.ndarray, rules: np.ndarray) -> tuple[Array, list[Array]]:
    """For each place, the stretch between two `edges` that holds it, and each operand's index.

    `rules[operand, :, layer, stretch]` holds a first index, and how it rises with the place.
    """
    xp, count = backend.xp, len(edges) - 1
    places = backend.count_to(int(edges[-1]))
    sent = backend.place(np.concatenate([edges[1:], rules.ravel()]))
    stretches = xp.searchsorted(sent[:count], places, side="right")
    spread, indices = xp.take(backend.reshape(sent[count:], *rules.shape), stretches, axis=3), []
    for k, (_, steps) in enumerate(rules):
        index = spread[k, 0, ...]
        if steps.any():
            index = index + (places if (steps == 1).all() else places * spread[k, 1, ...])
        indices.append(index)
    return stretches, indices


def collect(
    backend: Backend, a: Tiles, out: Sink, factors: np.ndarray | None = None, b: Tiles | None = None
) -> Array:
    """out += factor · a, or with `b` its product with that, element by element.

    The array API cannot add into places, so each element of the result fetches what lands on it.
    """
    xp, operands = backend.xp, [a] if b is None else [a, b]
    heights = out.table[:, ROWS] * (out.table[:, COLUMNS] > 0)
    if not heights.any():
        return _added(_zeros(backend, out.size, *(x.data for x in operands)), out)
    tile, row = np.repeat(np.arange(len(heights)), heights), ranges(0, heights)
    starts = out.table[tile, OFFSET] + row * out.table[tile, DOWN]
    # Between two edges lies one row of a tile, or nothing. Rows in one place get different layers.
    edges = np.unique(np.concatenate([[0, out.size], starts, starts + out.table[tile, COLUMNS]]))
    stretch, layer = np.searchsorted(edges, starts), np.empty(len(starts), int)
    layer[np.argsort(stretch, kind="stable")] = ranges(0, np.bincount(stretch))
    weights = np.zeros((layer.max() + 1, len(edges) - 1))
    weights[layer, stretch] = 1.0 if factors is None else factors[tile]
    rules = np.zeros((len(operands), 2, *weights.shape), np.int64)
    for k, (_, table) in enumerate(operands):
        step = rules[k, 1, layer, stretch] = table[tile, ACROSS]
        rules[k, 0, layer, stretch] = table[tile, OFFSET] + row * table[tile, DOWN] - starts * step

    # A short index costs the host less than the calls that would make it on the device.
    maker = backend.on_host(1) if len(weights) * out.size < _SHORT else backend
    stretches, indices = _spread(maker, edges, rules)
    values = [
        _picked(backend, data, index if maker is backend else backend.place(index))
        for (data, _), index in zip(operands, indices, strict=True)
    ]
    found = values[0] if b is None else values[0] * values[1]
    if (weights != 1).any():
        spread = maker.xp.take(maker.place(_like(backend, found, weights)), stretches, axis=1)
        found = found * (spread if maker is backend else backend.place(spread))
    return _added(xp.sum(found, axis=-2) if len(weights) > 1 else found[..., 0, :], out)


class _Padded(NamedTuple):
    """Some tiles of the result, padded to one shape. All terms of a tile make up one long sum.

    `entry` and `inner` are [tile, term of that sum]: its entry, or -1, and its place within that.
    """

    table: np.ndarray
    entry: np.ndarray
    inner: np.ndarray


def _cost(shapes: np.ndarray) -> np.ndarray:
    """Of padding the first 1, 2, ... of some shapes (rows, columns, terms) alike."""
    m, n, k = np.maximum.accumulate(shapes, axis=0).T
    return np.arange(1, len(shapes) + 1) * (m * n * k + _OF_ELEMENT * (m * n + m * k + n * k))


def _split(shapes: np.ndarray, chosen: np.ndarray, copies: int, splits: int) -> list[np.ndarray]:
    """Part the `chosen` shapes, which fall in size, as long as that saves more than it costs."""
    if splits and len(chosen) > 1:
        first, last = _cost(shapes[chosen]), _cost(shapes[chosen[::-1]])
        both = first[:-1] + last[-2::-1]
        if copies * (first[-1] - both.min()) > _OF_STACK:
            halves = np.split(chosen, [both.argmin() + 1])
            return [x for half in halves for x in _split(shapes, half, copies, splits - 1)]
    return [chosen]


def _stacks(a: Tiles, b: Tiles, out: Sink) -> Iterator[_Padded]:
    lengths = a.table[:, COLUMNS] * (out.table[:, ROWS] * out.table[:, COLUMNS] > 0)
    used = np.flatnonzero(lengths)
    used = used[np.argsort(out.table[used, OFFSET], kind="stable")]
    if not len(used):
        return
    firsts = np.unique(out.table[used, OFFSET], return_index=True)[1]
    table, terms = out.table[used[firsts]], np.add.reduceat(lengths[used], firsts)
    entry, inner = np.repeat(used, lengths[used]), ranges(0, lengths[used])
    shapes = np.column_stack([table[:, ROWS], table[:, COLUMNS], terms]).astype(float)
    copies = math.prod(np.broadcast_shapes(a.data.shape[:-1], b.data.shape[:-1]))
    for own in _split(shapes, np.argsort(-shapes.prod(axis=1)), copies, _SPLITS):
        term = np.arange(terms[own].max())
        real = term < terms[own, None]
        where = (terms.cumsum() - terms)[own, None] + term * real
        yield _Padded(table[own], np.where(real, entry[where], -1), inner[where])


def _gathered(backend: Backend, stack: _Padded, *operands: tuple[Tiles, int, int]) -> list[Array]:
    """Each operand as [..., tile, line, term].

    It comes with the column of the result's table that counts its lines, and with that of its own
    stride between them. Padding repeats elements: its terms get the factor 0, and its lines are
    not read.
    """
    entry, parts = np.where(stack.entry < 0, stack.entry[:, :1], stack.entry), []
    for tiles, counted_by, stride in operands:
        own, count = tiles.table[entry], stack.table[:, counted_by, None]
        first = own[..., OFFSET] + stack.inner * own[..., DOWN + ACROSS - stride]
        parts += [first, own[..., stride], np.minimum(np.arange(count.max()), count - 1)]
    sent, ends = backend.place(np.hstack(parts)), np.cumsum([0] + [x.shape[1] for x in parts])
    each = [sent[:, start:end] for start, end in pairwise(ends.tolist())]
    return [
        _picked(backend, tiles.data, first[:, None, :] + step[:, None, :] * lines[:, :, None])
        for (tiles, *_), first, step, lines in zip(
            operands, each[::3], each[1::3], each[2::3], strict=True
        )
    ]


def _with_factors(
    backend: Backend, array: Array, stack: _Padded, factors: np.ndarray | None
) -> Array:
    weights = (stack.entry >= 0) * (1.0 if factors is None else factors[stack.entry])
    return (
        array
        if (weights == 1).all()
        else array * backend.place(_like(backend, array, weights[:, None]))
    )


def _unpadded(backend: Backend, stacks: list[_Padded], results: list[Array], out: Sink) -> Array:
    """Each of the `results` is [..., tile, row, column]."""
    flat, tables, start = [], [], 0
    for result in results:
        count, rows, columns = result.shape[-3:]
        flat.append(backend.reshape(result, *result.shape[:-3], count * rows * columns))
        tables.append(table_of(start + np.arange(count) * rows * columns, 0, 0, columns, 1))
        start += count * rows * columns
    sink = out._replace(table=np.concatenate([stack.table for stack in stacks]))
    return collect(backend, Tiles(backend.join(flat, -1), np.concatenate(tables)), sink)


def multiply(
    backend: Backend,
    a: Tiles,
    b: Tiles,
    out: Sink,
    factors: np.ndarray | None = None,
    hermitian: bool = False,
) -> Array:
    """out += factor · a @ b. That each result is `hermitian` saves work in the twin alone."""
    if not (stacks := list(_stacks(a, b, out))):
        return _added(_zeros(backend, out.size, a.data, b.data), out)
    results = []
    for stack in stacks:
        left, right = _gathered(backend, stack, (a, ROWS, DOWN), (b, COLUMNS, ACROSS))
        results.append(_with_factors(backend, left, stack, factors) @ right.mT)
    return _unpadded(backend, stacks, results, out)


def row_dots(
    backend: Backend, a: Tiles, b: Tiles, out: Sink, factors: np.ndarray | None = None
) -> Array:
    """out[0, i] += factor Σ_j a[i, j] b[i, j]."""
    if not (stacks := list(_stacks(a, b, out))):
        return _added(_zeros(backend, out.size, a.data, b.data), out)
    results = []
    for stack in stacks:
        left, right = _gathered(backend, stack, (a, COLUMNS, DOWN), (b, COLUMNS, DOWN))
        products = _with_factors(backend, left, stack, factors) * right
        results.append(backend.xp.sum(products, axis=-1)[..., None, :])
    return _unpadded(backend, stacks, results, out)


def locate(backend: Backend, x: Array, T: float, step: float, half: int) -> Located:
    """For poles x[batch, pole], and `half` bins on each side of 0, a `step` wide in asinh(x/T)."""
    xp = backend.xp
    u = xp.asinh(x * (1 / T))
    u *= 1 / step
    floor = xp.floor(u)
    u -= floor
    u -= 0.5
    floor += backend.place(half * (1.0 + 2 * np.arange(x.shape[0]))[:, None])
    return Located(xp.reshape(xp.astype(floor, xp.int64), (-1,)), xp.reshape(u, (-1,)))


def moments(
    backend: Backend,
    poles: Located,
    products: Sequence[tuple[Array, Array]],
    members: np.ndarray,
    bins: int,
    orders: int,
) -> Array:
    """Σ weight · place^order over the poles of each bin, as [..., pair, bin, order], in double.

    Each of the `products` is two arrays [..., member, batch, pole]. For each pair (i, j) among the
    `members`, the weight is the sum over the products of left[i] · right[j].
    """
    xp, sent = backend.xp, backend.place(members.T.copy())
    each = [
        backend.widened(xp.take(left, sent[0, :], axis=-3)) * xp.take(right, sent[1, :], axis=-3)
        for left, right in products
    ]
    total = sum(each[1:], each[0])
    weights, found = backend.reshape(total, math.prod(total.shape[:-2]), -1), []
    for order in range(orders):
        weights = weights * poles.place if order else weights
        found.append(backend.histogram(poles.bin, weights, bins))
    return backend.reshape(xp.stack(found, axis=-1), *total.shape[:-2], bins, orders)
