"""The matrices of a small representation: that of a site, of an operator, or of a low level."""

from collections.abc import Sequence
from functools import cache, cached_property

import numpy as np

from ..groups import Sparse
from .algebra import LieAlgebra, Weight, shifted
from .cache import on_disk

MAX_DIMENSION = 5000  # the matrices of a larger one would take too long to make
_ZERO = 1e-6  # the norms and eigenvalues here are rounding, or of order one
# A column counts as long from this share of the longest. No ratio of small numbers gives it, so
# rounding cannot make two machines choose differently.
_LONG = 0.5 * np.pi - 1


def spanning(vectors: np.ndarray) -> np.ndarray:
    """Orthonormal columns with the same span, which depend on the scalar products alone."""
    rest, found = vectors.copy(), []
    while (norms := np.linalg.norm(rest, axis=0)).max() > _ZERO:
        column = np.argmax(norms > _LONG * norms.max())
        found.append(unit := rest[:, column] / norms[column])
        rest -= np.outer(unit, unit @ rest)
    return np.transpose(found)


class _WeightSpaces:
    """Made from the top down. `lowering[i, weight]` is the block of f_i that starts there."""

    def __init__(self, algebra: LieAlgebra, highest: Weight) -> None:
        self.roots, self.spans = algebra.cartan, {highest: range(1)}
        self.lowering: dict[tuple[int, Weight], np.ndarray] = {}
        self.entries, level = [np.empty((0, 5))], [highest]
        while level := sorted({x for weight in level for x in self._below(weight)}):
            for weight in level:
                self._add(weight)

    def _below(self, weight: Weight) -> list[Weight]:
        """A string of weights along a root goes as far down as it goes up."""
        return [
            shifted(weight, root, -1)
            for root, label in zip(self.roots, weight, strict=True)
            if label > 0 or shifted(weight, root, 1 - label) in self.spans
        ]

    def _overlap(self, i: int, left: Weight, j: int, right: Weight) -> np.ndarray:
        """⟨left| e_i f_j |right⟩, by [e_i, f_j] = δ_ij h_i."""
        found = np.eye(len(self.spans[left]), len(self.spans[right])) * (right[i] if i == j else 0)
        if (top := shifted(right, self.roots[i])) in self.spans:
            found += self.lowering[j, top] @ self.lowering[i, top].T
        return found

    def _add(self, weight: Weight) -> None:
        above = [(i, shifted(weight, root)) for i, root in enumerate(self.roots)]
        above = [(i, source) for i, source in above if source in self.spans]
        overlaps = np.block([[self._overlap(*left, *right) for right in above] for left in above])
        values, vectors = np.linalg.eigh(overlaps)
        roots, rows = np.sqrt(values[values > _ZERO, None]), vectors.T[values > _ZERO]
        turn = spanning(roots * rows).T
        lowering, inverse = turn @ (roots * rows), turn @ (rows / roots)
        start = next(reversed(self.spans.values())).stop
        self.spans[weight], first = range(start, start + len(turn)), 0
        for i, source in above:
            own = slice(first, first := first + len(self.spans[source]))
            self.lowering[i, source] = lowering[:, own]
            row, column = np.meshgrid(self.spans[weight], self.spans[source], indexing="ij")
            table = np.stack([i + 0 * row, row, column, lowering[:, own], inverse[:, own]], axis=-1)
            self.entries.append(table.reshape(-1, 5))


@on_disk
def _elements(algebra: LieAlgebra, highest: Weight) -> np.ndarray:
    """Rows (i, member, member above, f_i, g_i), where Σ_i f_i g_i† = 1 below the highest member."""
    table = np.concatenate(_WeightSpaces(algebra, highest).entries)
    table[np.abs(table) < 1e-14] = 0.0
    return table[table[:, 3:].any(axis=1)]


class Representation:
    """Its members are sorted by how far they lie below the highest, and all matrices are real."""

    def __init__(self, algebra: LieAlgebra, highest: Weight) -> None:
        self.algebra, self.dim = algebra, algebra.dim(highest)
        if self.dim > MAX_DIMENSION:
            raise ValueError(
                f"an operator or a level needs the representation {highest} of {algebra}, which "
                f"has {self.dim} members; the limit is {MAX_DIMENSION}. Name a subgroup as "
                'the symmetry, such as "charge+spin+orbital" or "channel_isospin+spin"'
            )
        table = _elements(algebra, highest)
        self._root, self._row, self._column = table[:, :3].astype(int).T
        self._lowering, self._inverse = table[:, 3:].T
        self.weights, self._depth = np.tile(highest, (self.dim, 1)), np.zeros(self.dim, int)
        for entry in np.unique(self._row, return_index=True)[1].tolist():
            row, above = self._row[entry], self._column[entry]
            self.weights[row] = self.weights[above] - algebra.cartan[self._root[entry]]
            self._depth[row] = self._depth[above] + 1

    @cached_property
    def members(self) -> dict[Weight, slice]:
        """Those of each weight."""
        found: dict[Weight, slice] = {}
        for member, weight in enumerate(map(tuple, self.weights.tolist())):
            found[weight] = slice(found[weight].start if weight in found else member, member + 1)
        return found

    @cached_property
    def lowering(self) -> list[Sparse]:
        """f_i for each simple root."""
        from scipy import sparse

        each = [(self._root == i) & (self._lowering != 0) for i in range(self.algebra.rank)]
        shape = self.dim, self.dim
        return [
            sparse.csr_array((self._lowering[x], (self._row[x], self._column[x])), shape=shape)
            for x in each
        ]

    @cached_property
    def raising(self) -> list[Sparse]:
        """e_α for each positive root, scaled so that [e_α, e_α†] = (α, weight)."""
        simple, found = [f.T.tocsr() for f in self.lowering], dict[Weight, Sparse]()
        for root, (i, parent, divisor) in self.algebra.roots.items():
            if parent is None:
                found[root] = simple[i]
                continue
            found[root] = own = (simple[i] @ found[parent] - found[parent] @ simple[i]) / divisor
            own.data[np.abs(own.data) < 1e-13] = 0.0
            own.eliminate_zeros()
        return [e * np.sqrt(self.algebra.square(np.array(root)) / 2) for root, e in found.items()]

    def lowered(self, highest: Sparse, lowering: Sequence[Sparse]) -> Sparse:
        """From some highest members in another space, all members, one after another."""
        from scipy import sparse

        stacked, (size, count), levels = sparse.vstack(lowering, format="csr"), highest.shape, []
        starts = np.searchsorted(self._depth, np.arange(self._depth[-1] + 2))
        level, copies = highest, np.arange(count)
        for depth in range(1, len(starts) - 1):
            levels.append(level)
            # The images under each f_i, side by side.
            images, width = (stacked @ level).tocoo(), level.shape[1]
            root, row = np.divmod(images.row, size)
            places, shape = (row, root * width + images.col), (size, len(lowering) * width)
            own = self._depth[self._row] == depth
            sources = self._root[own] * width + (self._column[own] - starts[depth - 1]) * count
            targets = (self._row[own] - starts[depth]) * count
            where = tuple(np.add.outer(x, copies).ravel() for x in (sources, targets))
            inverse = sparse.csr_array(
                (self._inverse[own].repeat(count), where),
                shape=(shape[1], (starts[depth + 1] - starts[depth]) * count),
            )
            level = sparse.csr_array((images.data, places), shape=shape) @ inverse
        return sparse.hstack([*levels, level], format="csc") if levels else highest


representation = cache(Representation)
