"""Eigenproblems on NumPy: by the compiled twin if they are real, and else by LAPACK, on threads."""

from collections.abc import Callable

import numpy as np

from .._arrays import Backend
from . import compiler, lapack
from .eigenproblem import Eigensystem, Matrices, failure_of
from .tiles import Tiles, side_by_side
from .twins import address

_TINY = 28  # below this size NumPy's own call of LAPACK is the faster, in single precision too
_SMALL = 64  # below this size the twin is as fast in double precision, which rounds less
_TASK = 2**19  # elements of one task, unless a single block has more
_HEAVY = 1e6  # the sum of the cubed sizes from which threads pay
_ROUGH = 5e6  # the multiplications for some vectors, from which single precision pays
_NOTES = 13  # as in c/eigh.c


class _Task:
    """Some consecutive blocks. `start` finds their `values`, and `finish` their `vectors`."""

    def __init__(self, backend: Backend, matrices: Matrices, blocks: np.ndarray) -> None:
        self.backend, self.matrices, self.blocks = backend, matrices, blocks
        self.sizes, self.batch = matrices.sizes[blocks], len(matrices.ceiling)
        small = not backend.complex and self.sizes.max() < _SMALL
        self.kind = np.dtype(float if small else backend.dtype)
        self.library = None if backend.complex else compiler.library(self.kind.char)
        self.held: list[np.ndarray] = []  # what the twin leaves for its second stage
        self.whole: list[np.ndarray] = []  # or else all vectors of each block
        self.vectors: np.ndarray | None = None

    def _built(self, lower: bool = True) -> np.ndarray:
        return self.matrices.built(self.backend, self.blocks, self.sizes, lower)

    def _stacks(self, lower: bool) -> list[np.ndarray]:
        pieces = np.split(self._built(lower), np.cumsum(self.sizes**2)[:-1], axis=1)
        return [x.reshape(-1, n, n) for x, n in zip(pieces, self.sizes.tolist(), strict=True)]

    def _by_lapack(self) -> np.ndarray:
        single, self.held = self.backend.precision == "single", []
        try:
            found = [
                (lapack if single and x.shape[1] >= _TINY else np.linalg).eigh(x.copy())
                for x in self._stacks(lower=True)
            ]
        except np.linalg.LinAlgError:
            # LAPACK can fail on a highly degenerate matrix, and then succeed on its mirror image.
            mirrored = [np.linalg.eigh(x[:, ::-1, ::-1]) for x in self._stacks(lower=False)]
            found = [(values, vectors[:, ::-1]) for values, vectors in mirrored]
        self.whole = [vectors for _, vectors in found]
        return np.hstack([values for values, _ in found], dtype=float)

    def _twin(self, stage: str, *arrays: np.ndarray) -> bool:
        """Whether that stage has passed its own check."""
        function = getattr(compiler.library(arrays[0].dtype.char), stage)
        return not function(self.batch, len(self.sizes), *map(address, (self.sizes, *arrays)))

    def start(self) -> None:
        states, matrices = int(self.sizes.sum()), self.matrices
        self.values = np.empty((self.batch, states))
        if self.library:
            flat = self._built().astype(self.kind, copy=False)
            notes = np.empty((self.batch, _NOTES * (states + len(self.sizes))))
            self.held = [flat, np.empty_like(flat), notes]
        if not (self.library and self._twin("eigenvalues", *self.held, self.values)):
            self.values = self._by_lapack()
        if matrices.wanted is not None:
            each = zip(self.blocks, np.split(self.values, self.sizes.cumsum()[:-1], 1), strict=True)
            self.finish(np.array([matrices.wanted(int(block), x) for block, x in each]))
        elif not matrices.deferred:
            self.finish(self.sizes)

    def _by_twin(self, first: np.ndarray, end: np.ndarray, kind: np.dtype) -> np.ndarray | None:
        """[batch, element]: these vectors of each block, or None if they fail their check."""
        *matrices, notes = self.held
        with np.errstate(over="ignore"):  # in elements that are not read again
            held = [*(x.astype(kind, copy=False) for x in matrices), notes]
        found = np.empty((self.batch, int(self.sizes @ (end - first))), kind)
        return found if self._twin("eigenvectors", *held, first, end - first, found) else None

    def _blocks_of(self, vectors: np.ndarray, counts: np.ndarray) -> list[np.ndarray]:
        each = zip(np.split(vectors, (self.sizes * counts).cumsum()[:-1], 1), counts, strict=True)
        return [x.reshape(self.batch, n, k) for n, (x, k) in zip(self.sizes, each, strict=True)]

    def _in_two_precisions(self, counts: np.ndarray, exact: np.ndarray) -> np.ndarray | None:
        rough = self._by_twin(exact, counts, np.dtype(np.float32))
        if rough is None or (fine := self._by_twin(0 * exact, exact, self.kind)) is None:
            return None
        found = np.empty((self.batch, int(self.sizes @ counts)), self.kind)
        parts = self._blocks_of(fine, exact), self._blocks_of(rough, counts - exact)
        for whole, *pair in zip(self._blocks_of(found, counts), *parts, strict=True):
            np.concatenate(pair, axis=2, out=whole)
        return found

    def _single_pays(self, rough: np.ndarray) -> bool:
        large = self.sizes**2 @ rough > _ROUGH * len(rough)
        return bool(large and self.kind.char == "d" and compiler.library("f"))

    def finish(self, counts: np.ndarray, exact: np.ndarray | None = None) -> None:
        self.counts, vectors = np.ascontiguousarray(counts, np.int64), None
        if self.held and exact is not None and self._single_pays(counts - exact):
            vectors = self._in_two_precisions(self.counts, exact.astype(np.int64))
        elif self.held:
            vectors = self._by_twin(np.zeros_like(self.counts), self.counts, self.kind)
        if vectors is None:
            if self.held:
                self._by_lapack()
            each = zip(self.whole, counts, strict=True)
            vectors = np.hstack([x[..., :n].reshape(self.batch, -1) for x, n in each])
        self.vectors, self.held, self.whole = self.backend.cast(vectors), [], []


def _groups(sizes: np.ndarray, batch: int, threads: int) -> list[np.ndarray]:
    """Few enough for their calls not to count, and enough for the threads and the cache."""
    squares = sizes**2
    limit = min(_TASK / batch, squares.sum() / (3 * threads) if threads > 1 else np.inf)
    if squares.sum() <= limit:
        return [np.arange(len(sizes))]
    groups, first, total = [], 0, 0
    for block, square in enumerate(squares.tolist()):
        if total and total + square > limit:
            groups.append(np.arange(first, block))
            first, total = block, 0
        total += square
    return [*groups, np.arange(first, len(sizes))]


def on_threads(backend: Backend, matrices: Matrices) -> Callable[[], Eigensystem]:
    sizes, batch = matrices.sizes, len(matrices.ceiling)
    heavy = backend.workers > 1 and batch * float(np.sum(sizes**3.0)) > _HEAVY
    groups = _groups(sizes, batch, backend.workers if heavy else 1)
    tasks = [_Task(backend, matrices, blocks) for blocks in groups]
    largest_first = sorted(tasks, key=lambda task: -np.sum(task.sizes**3.0)) if heavy else tasks
    started = backend.begin(_Task.start, largest_first, heavy)

    def vectors(counts: np.ndarray, exact: np.ndarray) -> Tiles:
        waiting = [task for task in largest_first if task.vectors is None]
        backend.map(
            lambda task: task.finish(counts[task.blocks], exact[task.blocks]), waiting, heavy
        )
        table = side_by_side(sizes, np.concatenate([task.counts for task in tasks])).table
        return Tiles(backend.join([task.vectors for task in tasks], -1), table)

    def finish() -> Eigensystem:
        started()
        values = backend.join([task.values for task in tasks], -1)
        if failure := failure_of(backend, values, 0.0):
            raise failure
        return Eigensystem(values, vectors)

    return finish
