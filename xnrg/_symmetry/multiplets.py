"""Sort a small Hilbert space into multiplets, and its operators into reduced blocks."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from .blocks import Tensor
from .symmetry import NEGLIGIBLE, Sector, Symmetry

if TYPE_CHECKING:
    from scipy import sparse

Sparse: TypeAlias = "sparse.csr_array"


def _null_space(matrix: Sparse) -> np.ndarray:
    # The eigenvalues of L†L, for raising operators L, are whole numbers.
    values, vectors = np.linalg.eigh((matrix.T @ matrix).toarray())
    return vectors[:, values < 0.5]


class Multiplets:
    """A basis of multiplets.

    `weights[state, group]` holds the doubled charge or projection of each basis state, and
    `raising[group]` the raising operator of each SU(2) factor, or None.
    """

    def __init__(
        self, symmetry: Symmetry, weights: np.ndarray, raising: Sequence["Sparse | None"]
    ) -> None:
        from scipy import sparse

        self.symmetry = symmetry
        ladders = [(i, ladder) for i, ladder in enumerate(raising) if ladder is not None]
        stacked = (
            sparse.vstack([ladder for _, ladder in ladders], format="csc") if ladders else None
        )
        identity = sparse.eye_array(len(weights), format="csc")
        columns = []
        self.sizes: dict[Sector, int] = {}
        for sector in sorted({tuple(row) for row in weights.tolist()}):
            if any(sector[i] < 0 for i, _ in ladders):
                continue
            states = np.flatnonzero((weights == sector).all(axis=1))
            highest = identity[:, states]
            if stacked is not None:
                highest = highest @ sparse.csc_array(_null_space(stacked[:, states]))
            if not highest.shape[1]:
                continue
            members = [highest]
            for i, ladder in ladders:
                rungs = []
                for member in members:
                    rungs.append(member)
                    for step in range(sector[i]):
                        norm = math.sqrt((step + 1) * (sector[i] - step))
                        rungs.append(ladder.T @ rungs[-1] / norm)
                members = rungs
            columns += members
            self.sizes[sector] = highest.shape[1]
        self._basis = sparse.hstack(columns, format="csr")
        self._ends = np.cumsum([size * symmetry.dim(s) for s, size in self.sizes.items()])

    def scalar(self, matrix: Sparse) -> Tensor:
        """The scalar component alone, which is the mean over the members of each multiplet."""
        whole, blocks, start = (self._basis.T @ matrix @ self._basis).tocsr(), {}, 0
        floor = NEGLIGIBLE * np.abs(whole.data).max(initial=0.0)
        for (sector, size), end in zip(self.sizes.items(), self._ends.tolist(), strict=True):
            dense = (
                whole[start:end, start:end].toarray().reshape(2 * (self.symmetry.dim(sector), size))
            )
            mean, start = np.einsum("mimj->ij", dense) / len(dense), end
            if np.abs(mean).max() > floor:
                blocks[sector, sector] = mean
        return {self.symmetry.scalar: blocks} if blocks else {}

    def reduce(self, matrix: Sparse) -> Tensor:
        """Split `matrix` into irreducible components, with two-dimensional host blocks."""
        symmetry, sectors = self.symmetry, list(self.sizes)
        entries = (self._basis.T @ matrix @ self._basis).tocoo()
        floor = NEGLIGIBLE * np.abs(entries.data).max(initial=0.0)
        bras, kets = (np.searchsorted(self._ends, x, side="right") for x in entries.coords)
        starts = np.concatenate([[0], self._ends])
        pairs = bras * len(sectors) + kets
        tensor: Tensor = {}
        order = np.flatnonzero(np.abs(entries.data) > floor)
        order = order[np.argsort(pairs[order], kind="stable")]
        distinct, firsts = np.unique(pairs[order], return_index=True)
        for pair, chosen in zip(distinct.tolist(), np.split(order, firsts[1:]), strict=False):
            i, j = divmod(pair, len(sectors))
            bra, ket = sectors[i], sectors[j]
            dense = np.zeros((starts[i + 1] - starts[i], starts[j + 1] - starts[j]), entries.dtype)
            where = entries.row[chosen] - starts[i], entries.col[chosen] - starts[j]
            dense[where] = entries.data[chosen]
            dense = dense.reshape(symmetry.dim(bra), self.sizes[bra], symmetry.dim(ket), -1)
            for part, block in symmetry.project(bra, ket, dense.transpose(1, 3, 0, 2)).items():
                if np.abs(block).max() > floor:
                    tensor.setdefault(part, {})[bra, ket] = block
        return tensor
