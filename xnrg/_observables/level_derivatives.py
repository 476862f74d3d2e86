"""Slopes and curvatures of levels, by degenerate perturbation theory on many shells at once."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._derivatives.degenerate import curvatures, slopes
from .._derivatives.denominators import Key


def degenerate_groups(starts: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """For each size of group, the points [group, 1] and the columns [group, member]."""
    points, columns = np.nonzero(starts == np.arange(starts.shape[1]))
    sizes = np.diff(points * starts.shape[1] + columns, append=starts.size)
    for size in np.unique(sizes):
        yield points[sizes == size, None], columns[sizes == size, None] + np.arange(size)


class Perturbations(NamedTuple):
    """Some operators within the degenerate groups of levels, which begin at `starts[row, state]`.

    `elements[operator]` holds the matrix of one group after another, and `largest[operator, row]`
    the operator's size. A row has its ω_N in `scale`, and the `margin` of its precision.
    """

    starts: np.ndarray
    elements: np.ndarray
    largest: np.ndarray
    scale: np.ndarray
    margin: np.ndarray


def derivative_keys(count: int, order: int) -> list[Key]:
    pairs = [(a, b) for a in range(count) for b in range(a, count) if order == 2]
    return [*((a,) for a in range(count)), *pairs]


def level_derivatives(each: list[Perturbations], count: int, order: int) -> list[np.ndarray]:
    """Slopes [row, state, a] and curvatures [row, state, a, b], for the rows of `each` in turn.

    Where no level is degenerate, these are the paper's Eqs. (21a) and (B2a).
    """
    width, keys = max(x.starts.shape[1] for x in each), derivative_keys(count, order)
    starts = np.tile(np.arange(width), (sum(len(x.starts) for x in each), 1))
    there, row = np.zeros(starts.shape, bool), 0
    for own in each:
        where = slice(row, row := row + len(own.starts)), slice(own.starts.shape[1])
        starts[where], there[where] = own.starts, True
    elements, largest, scale, margin = (
        np.concatenate(x, axis=-1) for x in list(zip(*each, strict=True))[1:]
    )
    failed = ~np.isfinite(largest**2).all(axis=0)  # a regularization may
    elements, largest = (
        np.where(np.isfinite(elements**2), elements, 0.0),
        np.where(failed, 0.0, largest),
    )
    groups, lengths = list(degenerate_groups(starts)), np.zeros(starts.shape, int)
    for rows, columns in groups:
        lengths[rows, columns] = columns.shape[1]
    firsts = np.cumsum(lengths * there).reshape(starts.shape) - lengths
    matrices = []
    for rows, columns in groups:
        places = (firsts[rows, columns][..., None] + np.arange(columns.shape[1])) * there[
            rows, columns, None
        ]
        matrices.append(dict(zip(keys, elements[:, places], strict=True)))
    sizes = dict(zip(keys, largest, strict=True))
    resolution = {
        a: margin * np.maximum(sizes[(a,)], np.sqrt(sizes[a, a] * scale))
        for a in range(count if order == 2 else 0)
    }
    found = resolve(starts.shape, groups, matrices, count, resolution)
    for values in found:
        values[failed] = np.nan
    return found


def resolve(
    shape: tuple[int, ...],
    groups: list[tuple[np.ndarray, np.ndarray]],
    matrices: list[dict[Key, np.ndarray]],
    count: int,
    resolution: dict[int, np.ndarray],
) -> list[np.ndarray]:
    """Slopes, and curvatures if there is a `resolution`, from each degenerate group's matrices."""
    first, second = np.zeros((*shape, count)), np.zeros((*shape, count, len(resolution)))
    for (points, columns), within in zip(groups, matrices, strict=True):
        fine = {a: value[points[:, 0]] for a, value in resolution.items()}
        together = np.concatenate([within[(a,)] for a in range(count)])
        first[points, columns] = slopes(together).reshape(count, *columns.shape).transpose(1, 2, 0)
        for a in resolution:
            for b in resolution:
                second[points, columns, a, b] = curvatures(within, fine, a, b)
    return [first, second] if resolution else [first]
