"""Rectangles within a flat array, which are what every kernel works on.

A table has one row for each tile. Element (i, j) of the tile is at OFFSET + i DOWN + j ACROSS on
the last axis of the array. The axes in front of that, such as the batch, broadcast. So a transpose,
a window or a diagonal is only another table, and a stride of zero repeats a vector.
"""

from typing import NamedTuple

import numpy as np

from .._arrays import Array

OFFSET, ROWS, COLUMNS, DOWN, ACROSS = range(5)
_TRANSPOSED = np.array([OFFSET, COLUMNS, ROWS, ACROSS, DOWN])


class Tiles(NamedTuple):
    data: Array
    table: np.ndarray


class Sink(NamedTuple):
    """Where a kernel adds its results: tiles of an array of this `size`, with ACROSS = 1.

    Two tiles are the same or do not overlap. The array starts as zeros, or as `start`, which the
    kernel may overwrite.
    """

    table: np.ndarray
    size: int
    start: Array = None


class Located(NamedTuple):
    """For each pole its `bin`, counted through the batch, and its `place` there, within ±1/2."""

    bin: Array
    place: Array


def table_of(
    offset: np.ndarray,
    rows: np.ndarray | int,
    columns: np.ndarray | int,
    down: np.ndarray | int,
    across: np.ndarray | int,
) -> np.ndarray:
    table = np.empty((len(offset), 5), np.int64)
    table[:, OFFSET], table[:, ROWS], table[:, COLUMNS] = offset, rows, columns
    table[:, DOWN], table[:, ACROSS] = down, across
    return table


def side_by_side(rows: np.ndarray, columns: np.ndarray) -> Sink:
    """Blocks of these shapes, one after another."""
    elements = rows * columns
    ends = np.add.accumulate(elements)
    return Sink(
        table_of(ends - elements, rows, columns, columns, 1), int(ends[-1]) if len(ends) else 0
    )


def transposed(table: np.ndarray) -> np.ndarray:
    return table.take(_TRANSPOSED, axis=1)


def diagonals(table: np.ndarray) -> np.ndarray:
    """The diagonal of each square tile, as one column."""
    return table_of(table[:, OFFSET], table[:, ROWS], 1, table[:, DOWN] + table[:, ACROSS], 1)


def repeated(values: Array, count: int) -> Tiles:
    """So many tiles whose elements all are `values[..., 0]`."""
    return Tiles(values, np.zeros((count, 5), np.int64))


def ranges(starts: np.ndarray | int, lengths: np.ndarray) -> np.ndarray:
    """All indices of several ranges, in turn."""
    found = (starts - np.add.accumulate(lengths) + lengths).repeat(lengths)
    return found + np.arange(len(found))
