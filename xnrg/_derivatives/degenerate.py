"""Degenerate perturbation theory for stacks of small matrices, on the host."""

import numpy as np

from .denominators import Key


def _adjoint(matrices: np.ndarray) -> np.ndarray:
    return matrices.conj().swapaxes(-1, -2)


def _refine(
    groups: np.ndarray, matrix: np.ndarray, resolution: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Diagonalize within each of the `groups`: values (rising in a group), vectors, new groups."""
    inside = np.where(groups[:, :, None] == groups[:, None, :], matrix, 0.0)
    size = np.abs(inside).sum(axis=-1).max(axis=-1)[:, None]
    offsets = 3 * np.where(size > 0, size, 1.0) * groups
    values, vectors = np.linalg.eigh(inside + offsets[:, :, None] * np.eye(groups.shape[1]))
    values -= offsets
    steps = (np.diff(values, axis=1) > resolution[:, None]) | (np.diff(groups, axis=1) > 0)
    return values, vectors, np.cumsum(np.pad(steps, ((0, 0), (1, 0))), axis=1)


def _is_multiple(matrix: np.ndarray, tolerance: np.ndarray) -> np.ndarray:
    rest = matrix - matrix[:, :1, :1] * np.eye(matrix.shape[-1])
    return np.abs(rest).max(axis=(1, 2)) <= tolerance


def slopes(matrix: np.ndarray) -> np.ndarray:
    """The eigenvalues of each matrix, rising."""
    diagonal = np.diagonal(matrix, axis1=1, axis2=2).real
    values = np.sort(diagonal, axis=1)
    mixed = np.count_nonzero(matrix, axis=(1, 2)) > np.count_nonzero(diagonal, axis=1)
    if mixed.any():
        values[mixed] = np.linalg.eigvalsh(matrix[mixed])
    return values


def curvatures(
    matrices: dict[Key, np.ndarray], resolution: dict[int, np.ndarray], a: int, b: int
) -> np.ndarray:
    """∂a∂b E in a degenerate space, in the limit where θ_a comes down to its value from above.

    `matrices` holds the effective Hamiltonian's derivatives there. The levels are sorted by their
    slope with θ_a, then by that with θ_b; slopes within `resolution` count as equal.
    """
    first, second, mixed = matrices[(a,)], matrices[(b,)], matrices[min(a, b), max(a, b)]
    result = slopes(mixed)
    split = ~(_is_multiple(first, resolution[a]) & _is_multiple(second, resolution[b]))
    if not split.any():
        return result
    first, second, mixed, own = (m[split] for m in (first, second, mixed, matrices[a, a]))
    slope, basis, by_a = _refine(np.zeros(first.shape[:2], int), first, resolution[a][split])
    _, turn, by_b = _refine(by_a, _adjoint(basis) @ second @ basis, resolution[b][split])
    basis = basis @ turn
    second, mixed, own = (_adjoint(basis) @ m @ basis for m in (second, mixed, own))
    # The states that θ_a picks turn with it, which changes their slope with θ_b.
    apart = by_a[:, :, None] != by_a[:, None, :]
    turning = second @ (own / 2 / np.where(apart, slope[:, None, :] - slope[:, :, None], np.inf))
    result[split] = _refine(by_b, mixed + turning + _adjoint(turning), resolution[a][split])[0]
    return result
