"""Eigenproblems on any namespace: blocks of like size are padded, and share a call."""

from collections.abc import Callable

import numpy as np

from .._arrays import Array, Backend, cusolver, grouping, may_pass_in_halves, out_of_memory
from .._checks import NumericalWarning, warn
from .eigenproblem import Eigensystem, Matrices, failure_of
from .tiles import Tiles, ranges, table_of

_JACOBI = 512  # CuPy's stacked solver is Jacobi's, which takes too many sweeps beyond this size


def _solve(backend: Backend, route: str, stack: Array) -> tuple[Array, Array]:
    xp, (count, size, _) = backend.xp, stack.shape
    if route == "single" or (route == "stacked" and backend.name == "cupy" and size > _JACOBI):
        pairs = [xp.linalg.eigh(stack[i, ...]) for i in range(count)]
        return xp.stack([pair[0] for pair in pairs]), xp.stack([pair[1] for pair in pairs])
    solver = cusolver.eigh if route == "XsyevBatched" else xp.linalg.eigh
    most = grouping.most_in_one_call(size)
    pairs = [solver(stack[i : min(i + most, count), ...]) for i in range(0, count, most)]
    return backend.join([pair[0] for pair in pairs], 0), backend.join(
        [pair[1] for pair in pairs], 0
    )


def _residual(backend: Backend, matrix: Array, values: Array, vectors: Array) -> Array:
    """How far U†HU = E and U†U = 1 are from holding, on one probe vector, as [matrix, :, 2]."""
    xp = backend.xp
    probe = backend.upload(np.cos(np.arange(1.0, values.shape[-1] + 1))[:, None])
    image = vectors @ probe
    back = backend.dagger(vectors) @ xp.concat([image, matrix @ image], axis=-1)
    return back - probe * xp.stack([xp.ones_like(values), values], axis=-1)


def _on_device(
    backend: Backend, matrices: Matrices, groups: list[grouping.BlockGroup], route: str
) -> Callable[[], Eigensystem]:
    """GPU solvers report no failure without a wait, so a residual travels with the eigenvalues."""
    xp, sizes, batch = backend.xp, matrices.sizes, len(matrices.ceiling)
    blocks = np.array([key for group in groups for key in group.keys])
    widths = np.array([sizes[group.keys[0]] for group in groups for _ in group.keys])
    flat, start = matrices.built(backend, blocks, widths), 0
    spectra, vectors, misses = [], [], []
    for group in groups:
        width = int(sizes[group.keys[0]])
        own = flat[:, start : (start := start + len(group.keys) * width**2)]
        stack = backend.reshape(own, -1, width, width)
        spectrum, basis = _solve(backend, "single" if group.alone else route, stack)
        spectra.append(spectrum)
        vectors.append(backend.reshape(basis, batch, -1))
        misses.append(xp.max(xp.abs(_residual(backend, stack, spectrum, basis)), axis=1))
    where, squares = np.argsort(blocks), widths**2
    table = table_of((squares.cumsum() - squares)[where], sizes, sizes, widths[where], 1)
    found = Tiles(backend.join(vectors, -1), table)

    def gather() -> Eigensystem:
        padded, on_host = backend.fetch([spectra, misses])
        residuals = np.concatenate(on_host)
        residuals[:, 1] /= np.abs(matrices.ceiling).max() + 1
        values = np.hstack([x.reshape(batch, -1) for x in padded])
        values = values[:, ranges((widths.cumsum() - widths)[where], sizes)]
        if failure := failure_of(backend, values, residuals.max()):
            raise failure
        return Eigensystem(values, lambda *_: found)

    return gather


def with_fallback(
    backend: Backend, matrices: Matrices, groups: list[grouping.BlockGroup], names: list[str]
) -> Callable[[], Eigensystem]:
    """By the first of the routes `names` that works.

    One that fails before it has solved anything of size is dropped. Later it loses that step alone.
    """
    routes, (route, *others) = backend.routes, names

    def retry(error: Exception) -> Callable[[], Eigensystem]:
        if not others or out_of_memory(error):
            raise error
        # The libraries' own stacked solvers fail on too large a stack, which halving mends.
        if route == "stacked" and may_pass_in_halves(error) and len(matrices.ceiling) > 1:
            raise error
        if not routes.stumbled:
            warn(
                f'the eigensolver "{route}" of {backend.name} failed ({error}), so this '
                f'{"step" if routes.proven else "run"} takes the slower "{others[0]}"',
                NumericalWarning,
            )
        if routes.proven:
            routes.stumbled = True
        else:
            routes.names = others
        return with_fallback(backend, matrices, groups, others)

    try:
        gather = _on_device(backend, matrices, groups, route)
    except Exception as error:  # a missing library or symbol has no one class of error
        return retry(error)

    def finish() -> Eigensystem:
        try:
            solved = gather()
        except np.linalg.LinAlgError as error:
            return retry(error)()
        # cuSOLVER has kernels of its own up to 32 × 32, so small blocks prove nothing.
        routes.proven |= bool(matrices.sizes.max() > 32)
        return solved

    return finish
