"""Hermitian eigenproblems for all blocks of a step."""

from collections.abc import Callable

from .._arrays import Backend, grouping
from .eigenproblem import Eigensystem, Matrices
from .eigh_device import with_fallback
from .eigh_host import on_threads


def diagonalize(backend: Backend, matrices: Matrices) -> Callable[[], Eigensystem]:
    """Start to diagonalize every block. The function returned ends the work."""
    if backend.name == "numpy":
        return on_threads(backend, matrices)
    table, sizes = backend.table, dict(enumerate(matrices.sizes.tolist()))
    groups = grouping.by_work(sizes) if table is None else grouping.by_table(table, sizes)
    return with_fallback(backend, matrices, groups, backend.routes.names)
