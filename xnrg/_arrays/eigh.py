"""Hermitian eigenproblems for many blocks, in few solver calls."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import partial
from itertools import accumulate

import numpy as np

from .._checks import NumericalWarning, warn
from . import cusolver, grouping, lapack
from .backend import Array, Backend
from .grouping import BlockKey
from .memory import may_pass_in_halves, out_of_memory

Solved = tuple[
    np.ndarray, dict[BlockKey, Array]
]  # eigenvalues side by side, and each block's vectors

_MAX_RESIDUAL = {"double": 1e-9, "single": 1e-3}
_TINY = 28  # below this size a block is mostly Python
_PARTLY = 128  # from this size on it pays to leave out the vectors that nobody wants
_AHEAD = 2**23  # elements that may be built ahead, where few vectors are wanted
_JACOBI = 512  # CuPy's stacked solver is Jacobi's, which takes too many sweeps beyond this size


@dataclass
class Matrices:
    """Hermitian blocks for a batch of points.

    Their diagonals lie side by side in `diagonal[batch, :]`, on the host, and `ceiling[batch]` is
    above every eigenvalue. `below(key)` gives the pieces under the diagonal, as (rows, columns,
    values); no two overlap. `wanted(key, eigenvalues)`, if given, says how many vectors of a block
    to hold on to. If the vectors are `deferred`, those of a large block may come as a function,
    which takes the number that is wanted.
    """

    sizes: Mapping[BlockKey, int]
    diagonal: np.ndarray
    ceiling: np.ndarray
    below: Callable[[BlockKey], Iterable[tuple[slice, slice, Array]]]
    wanted: Callable[[BlockKey, np.ndarray], int] | None = None
    deferred: bool = False

    def __post_init__(self) -> None:
        starts = accumulate(self.sizes.values(), initial=0)
        self.spans = {
            k: slice(a, a + n) for (k, n), a in zip(self.sizes.items(), starts, strict=False)
        }

    def lower(self, backend: Backend, keys: list[BlockKey], share: float = 1.0) -> Array:
        """Lower triangles [key · batch, :, :], padded alike, with a `share` of the diagonal."""
        batch, width = len(self.ceiling), self.sizes[keys[0]]
        diagonal = self.diagonal[:, self.spans[keys[0]]]
        if len(keys) > 1:
            diagonal = np.tile(self.ceiling[:, None], (len(keys), width))
            for i, key in enumerate(keys):
                own = self.diagonal[:, self.spans[key]]
                diagonal[i * batch : (i + 1) * batch, : self.sizes[key]] = own
        stack = backend.zeros(len(diagonal), width, width)
        for i, key in enumerate(keys):
            points = slice(i * batch, (i + 1) * batch)
            for rows, columns, piece in self.below(key):
                stack[points, rows, columns] = piece
        flat = backend.reshape(stack, len(diagonal), width * width)
        flat[:, :: width + 1] = backend.upload(diagonal if share == 1 else share * diagonal)
        return backend.reshape(flat, len(diagonal), width, width)

    def whole(self, backend: Backend, keys: list[BlockKey]) -> Array:
        half = self.lower(backend, keys, 0.5)
        return half + backend.dagger(half)

    def unpadded(
        self, groups: list[grouping.BlockGroup], values: list[np.ndarray], vectors: list[Array]
    ) -> Solved:
        """From each group's eigenvalues, on the host, and its vectors."""
        batch, spectra, bases = len(self.ceiling), np.empty(self.diagonal.shape), {}
        for group, spectrum, basis in zip(groups, values, vectors, strict=True):
            for i, key in enumerate(group.keys):
                points, size = slice(i * batch, (i + 1) * batch), self.sizes[key]
                spectra[:, self.spans[key]] = spectrum[points, :size]
                bases[key] = basis[points, :size, :size] if len(group.keys) > 1 else basis
        return spectra, {key: bases[key] for key in self.sizes}


def _failure(backend: Backend, values: np.ndarray, residual: float) -> Exception | None:
    if np.isfinite(values).all() and residual < _MAX_RESIDUAL[backend.precision]:
        return None
    return np.linalg.LinAlgError(
        f"the eigensolver of {backend.name} failed: residual {residual:.1e}, "
        f"{np.count_nonzero(~np.isfinite(values))} eigenvalues not finite"
    )


def _partly(stack: np.ndarray, wanted: Callable[[np.ndarray], int] | None) -> tuple[Array, Array]:
    """The eigenvalues, and the `wanted` vectors or a function that gives so many."""
    each = [lapack.Tridiagonal(matrix, few=wanted is not None) for matrix in stack]

    def vectors(count: int) -> np.ndarray:
        return np.array([one.vectors(count) for one in each])

    found = vectors if wanted is None else vectors(wanted(each[0].values[None]))
    return np.array([one.values for one in each]), found


def _on_threads(
    backend: Backend, matrices: Matrices, groups: list[grouping.BlockGroup], heavy: bool
) -> Callable[[], Solved]:
    """NumPy: LAPACK reports its own failures."""
    built: dict[int, np.ndarray] = {}
    begun: set[int] = set()

    def solve(i: int) -> tuple[np.ndarray, np.ndarray]:
        begun.add(i)
        keys = groups[i].keys
        stack = built.pop(i) if i in built else matrices.lower(backend, keys)
        single = backend.precision == "single" and stack.shape[1] >= _TINY
        wanted = matrices.wanted if len(keys) == 1 else None
        partly = len(keys) == 1 and stack.shape[1] >= _PARTLY and (wanted or matrices.deferred)
        try:
            if partly and lapack.can_stop_early(stack):
                return _partly(stack, wanted and partial(wanted, keys[0]))
            values, vectors = (lapack if single else np.linalg).eigh(stack)
        except np.linalg.LinAlgError:
            # LAPACK can fail on a highly degenerate matrix, and then succeed on its mirror image.
            values, vectors = np.linalg.eigh(matrices.whole(backend, keys)[:, ::-1, ::-1])
            vectors = vectors[:, ::-1].copy()
        return values, vectors[..., : wanted(keys[0], values)].copy() if wanted else vectors

    # Two threads on tiny blocks would only fight for the GIL. They are one task, placed where the
    # other threads have large blocks to work on.
    tasks = [[i] for i, group in enumerate(groups) if matrices.sizes[group.keys[0]] >= _TINY]
    tasks.insert(backend.workers, list(range(len(tasks), len(groups))))
    finish = backend.begin(lambda task: [solve(i) for i in task], tasks, heavy)
    # For the same reason this thread builds the blocks, and the others stay in LAPACK.
    fits = matrices.wanted is None or sum(n * n for n in matrices.sizes.values()) < _AHEAD
    ahead = heavy and backend.workers > 1 and fits
    for i in range(backend.workers - 1, len(groups)) if ahead else ():
        if i not in begun:
            built[i] = matrices.lower(backend, groups[i].keys)

    def gather() -> Solved:
        values, vectors = zip(*(pair for task in finish() for pair in task), strict=True)
        done = [groups[i] for task in tasks for i in task]
        solved = matrices.unpadded(done, list(values), list(vectors))
        if failure := _failure(backend, solved[0], 0.0):
            raise failure
        return solved

    return gather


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
) -> Callable[[], Solved]:
    """GPU solvers report no failure without a wait, so a residual travels with the eigenvalues."""
    xp, spectra, vectors, misses = backend.xp, [], [], []
    for group in groups:
        stack = matrices.whole(backend, group.keys)
        spectrum, basis = _solve(backend, "single" if group.alone else route, stack)
        spectra.append(spectrum)
        vectors.append(basis)
        misses.append(xp.max(xp.abs(_residual(backend, stack, spectrum, basis)), axis=1))

    def gather() -> Solved:
        values, on_host = backend.fetch([spectra, misses])
        residuals = np.concatenate(on_host)
        residuals[:, 1] /= np.abs(matrices.ceiling).max() + 1
        solved = matrices.unpadded(groups, values, vectors)
        if failure := _failure(backend, solved[0], residuals.max()):
            raise failure
        return solved

    return gather


def _with_fallback(
    backend: Backend, matrices: Matrices, groups: list[grouping.BlockGroup], names: list[str]
) -> Callable[[], Solved]:
    """By the first of the routes `names` that works.

    One that fails before it has solved anything of size is dropped. Later it loses that step alone.
    """
    routes, (route, *others) = backend.routes, names

    def retry(error: Exception) -> Callable[[], Solved]:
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
        return _with_fallback(backend, matrices, groups, others)

    try:
        gather = _on_device(backend, matrices, groups, route)
    except Exception as error:  # a missing library or symbol has no one class of error
        return retry(error)

    def finish() -> Solved:
        try:
            solved = gather()
        except np.linalg.LinAlgError as error:
            return retry(error)()
        # cuSOLVER has kernels of its own up to 32 × 32, so small blocks prove nothing.
        routes.proven |= max(matrices.sizes.values()) > 32
        return solved

    return finish


def diagonalize(backend: Backend, matrices: Matrices, heavy: bool) -> Callable[[], Solved]:
    """Start to diagonalize every block. The function returned ends the work."""
    table, sizes = backend.table, matrices.sizes
    groups = grouping.by_work(sizes) if table is None else grouping.by_table(table, sizes)
    if backend.name == "numpy":
        return _on_threads(backend, matrices, groups, heavy)
    return _with_fallback(backend, matrices, groups, backend.routes.names)
