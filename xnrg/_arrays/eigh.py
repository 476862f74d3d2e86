"""Hermitian eigenproblems for many blocks, in few solver calls."""

import math
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import numpy as np

from .. import _checks
from .backend import Array, Backend

K = TypeVar("K")

_MAX_RESIDUAL = 1e-9
_TINY = 28


def eigensolver_table(table: Any) -> tuple[tuple[float, str], ...]:
    """Check a user's mapping from the largest block size of a range to its solver."""
    if not isinstance(table, Mapping):
        raise TypeError('eigensolver must map block sizes to "stacked" or "single"')
    return tuple(
        sorted(
            (
                size
                if size == math.inf
                else _checks.number("a size in eigensolver", size, least=1),
                _checks.choice("eigensolver", solver, ("stacked", "single")),
            )
            for size, solver in table.items()
        )
    )


def _groups(backend: Backend, sizes: Mapping[K, int]) -> list[tuple[list[K], bool]]:
    """Blocks that share a call, largest first, and whether each matrix goes alone."""
    groups: dict[Any, tuple[list[K], bool]] = {}
    for key in sorted(sizes, key=sizes.__getitem__, reverse=True):
        row = next((row for row in backend.table if sizes[key] <= row[0]), (0, ""))
        name = row if row[1] == "stacked" else (None, key)
        groups.setdefault(name, ([], row[1] == "single"))[0].append(key)
    return list(groups.values())


def _stack(backend: Backend, blocks: list[Array]) -> Array:
    """Pad blocks to the first one's size, with the padding just above each spectrum."""
    xp = backend.xp
    batch, width = blocks[0].shape[:2]
    stack = backend.zeros(len(blocks) * batch, width, width)
    for i, block in enumerate(blocks):
        rows, size = slice(i * batch, (i + 1) * batch), block.shape[-1]
        stack[rows, :size, :size] = block
        if size < width:
            bound = xp.max(xp.sum(xp.abs(block), axis=-1), axis=-1) + 1.0
            stack[rows, size:, size:] = bound[:, None, None] * backend.eye(width - size)
    return stack


def _residual(backend: Backend, matrix: Array, values: Array, vectors: Array) -> Array:
    """How far H U = U E and U†U = 1 are from holding, on one probe vector."""
    xp = backend.xp
    probe = backend.upload(np.cos(np.arange(1.0, values.shape[-1] + 1))[:, None])
    image = vectors @ probe
    norm = xp.max(xp.abs(values), axis=-1) + 1.0
    wrong = (matrix @ image - vectors @ (values[..., None] * probe)) / norm[:, None, None]
    return xp.max(xp.abs(wrong) + xp.abs(backend.dagger(vectors) @ image - probe))


def _eigh(xp: Any, stack: Array) -> tuple[Array, Array]:
    """LAPACK can fail on a highly degenerate matrix, and then succeed on its mirror image."""
    try:
        return xp.linalg.eigh(stack)
    except np.linalg.LinAlgError:
        values, vectors = xp.linalg.eigh(xp.flip(stack, axis=(-2, -1)))
        return values, xp.asarray(xp.flip(vectors, axis=-2), copy=True)


def diagonalize(
    backend: Backend, sizes: Mapping[K, int], build: Callable[[K], Array], heavy: bool
) -> Callable[[], tuple[np.ndarray, dict[K, Array]]]:
    """Start to diagonalize the stack `build(key)` of every block.

    The function returned ends the work. It gives the eigenvalues on the host, side by side in the
    order of `sizes`, and the vectors on the device.
    """
    xp = backend.xp

    def solve(group: tuple[list[K], bool]) -> tuple[dict[K, tuple[Array, Array]], Array]:
        keys, single = group
        blocks = [build(key) for key in keys]
        batch = blocks[0].shape[0]
        stack = blocks[0] if len(blocks) == 1 else _stack(backend, blocks)
        if single:
            pairs = [xp.linalg.eigh(stack[i, ...]) for i in range(batch)]
            values, vectors = (xp.stack(part) for part in zip(*pairs, strict=True))
        else:
            values, vectors = _eigh(xp, stack)
        solved = {}
        for i, key in enumerate(keys):
            rows, size = slice(i * batch, (i + 1) * batch), sizes[key]
            solved[key] = values[rows, :size], vectors[rows, :size, :size]
        return solved, None if backend.name == "numpy" else _residual(
            backend, stack, values, vectors
        )

    # Tiny blocks are mostly Python, and two threads on them would only fight for the GIL. They
    # are one task, placed where the other threads have large blocks to work on.
    groups = _groups(backend, sizes)
    tasks = [[group] for group in groups if sizes[group[0][0]] >= _TINY]
    tasks.insert(backend.workers, groups[len(tasks) :])
    finish = backend.begin(lambda task: [solve(group) for group in task], tasks, heavy)
    return lambda: _gather(backend, sizes, [result for task in finish() for result in task])


def _gather(
    backend: Backend, sizes: Mapping[K, int], results: list[Any]
) -> tuple[np.ndarray, dict[K, Array]]:
    """GPU solvers do not report failure without a synchronization, so a residual travels with the
    eigenvalues, in one transfer. NumPy raises by itself."""
    xp = backend.xp
    solved = {key: pair for part, _ in results for key, pair in part.items()}
    wanted = {"values": xp.concat([solved[key][0] for key in sizes], axis=-1)}
    if backend.name != "numpy":
        wanted["residual"] = xp.stack([residual for _, residual in results])
    host = backend.fetch(wanted)
    residual = np.max(host.get("residual", 0.0))
    if not (np.isfinite(host["values"]).all() and residual < _MAX_RESIDUAL):
        raise np.linalg.LinAlgError(
            f"the eigensolver of {backend.name} failed: residual {residual:.1e}, "
            f"{np.count_nonzero(~np.isfinite(host['values']))} eigenvalues not finite"
        )
    return host["values"], {key: solved[key][1] for key in sizes}
