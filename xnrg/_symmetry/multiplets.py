"""Sort a small Hilbert space into multiplets, and its operators into reduced blocks."""

from collections.abc import Collection, Sequence

import numpy as np

from .blocks import Tensor
from .groups import Sparse
from .symmetry import Block, Sector, Symmetry


def _null_space(matrix: Sparse) -> np.ndarray:
    # The other eigenvalues of L†L, for raising operators L, are of order one.
    values, vectors = np.linalg.eigh((matrix.T @ matrix).toarray())
    return vectors[:, values < 1e-6]


class Multiplets:
    """A basis of multiplets.

    For each group, `weights[state, :]` holds the doubled charge or projection of each basis state,
    or its Dynkin labels. `raising` holds the group's raising operators, one for each simple root.
    """

    def __init__(
        self,
        symmetry: Symmetry,
        size: int,
        weights: Sequence[np.ndarray],
        raising: Sequence[Sequence[Sparse]],
    ) -> None:
        from scipy import sparse

        self.symmetry, groups = symmetry, symmetry.groups
        ladders = [ladder for own in raising for ladder in own]
        stacked = sparse.vstack(ladders, format="csc") if ladders else None
        lowering = [[ladder.T.tocsc() for ladder in own] for own in raising]
        identity, whole = (
            sparse.eye_array(size, format="csc"),
            np.hstack([np.ones((size, 1)), *weights]),
        )
        _, firsts, which = np.unique(whole, axis=0, return_index=True, return_inverse=True)
        columns = []
        self.sizes: dict[Sector, int] = {}
        for k, first in enumerate(firsts):
            labels = [g.label(x[first].tolist()) for g, x in zip(groups, weights, strict=True)]
            if len(sector := tuple(x for x in labels if x is not None)) < len(labels):
                continue
            states = np.flatnonzero(which == k)
            members = identity[:, states]
            if stacked is not None:
                members = members @ sparse.csc_array(_null_space(stacked[:, states]))
            if members.shape[1]:
                self.sizes[sector] = members.shape[1]
                for group, label, own in [*zip(groups, sector, lowering, strict=True)][::-1]:
                    members = group.lowered(label, members, own)
                columns.append(members)
        self._basis = sparse.hstack(columns, format="csr")
        self._ends = np.cumsum([size * symmetry.dim(s) for s, size in self.sizes.items()])

    def scalar(self, matrix: Sparse) -> Tensor:
        """The scalar component alone, which is the mean over the members of each multiplet."""
        entries = (self._basis.T @ matrix @ self._basis).tocoo()
        floor = self.symmetry.noise * np.abs(entries.data).max(initial=0.0)
        sizes, starts = np.array([*self.sizes.values()]), np.append(0, self._ends[:-1])
        bra, ket = (np.searchsorted(self._ends, x, side="right") for x in entries.coords)
        (left, row), (right, column) = (
            np.divmod(x - starts[bra], sizes[bra]) for x in entries.coords
        )
        own, firsts = (bra == ket) & (left == right), np.cumsum(sizes**2) - sizes**2
        sums, blocks = np.zeros(sizes @ sizes, entries.dtype), {}
        np.add.at(sums, (firsts[bra] + row * sizes[bra] + column)[own], entries.data[own])
        for (sector, size), flat in zip(
            self.sizes.items(), np.split(sums, firsts[1:]), strict=True
        ):
            if np.abs(mean := flat.reshape(size, size) / self.symmetry.dim(sector)).max() > floor:
                blocks[Block(sector, sector)] = mean
        return {self.symmetry.scalar: blocks} if blocks else {}

    def reduce(self, matrix: Sparse, ranks: Collection[Sector] | None = None) -> Tensor:
        """The irreducible components of some `ranks`, or all, with two-dimensional host blocks."""
        symmetry, sectors = self.symmetry, list(self.sizes)
        entries = (self._basis.T @ matrix @ self._basis).tocoo()
        floor = symmetry.noise * np.abs(entries.data).max(initial=0.0)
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
            left, row = np.divmod(entries.row[chosen] - starts[i], self.sizes[bra])
            right, column = np.divmod(entries.col[chosen] - starts[j], self.sizes[ket])
            shape = symmetry.dim(bra), symmetry.dim(ket), self.sizes[bra], self.sizes[ket]
            dense = np.zeros(shape, entries.dtype)
            dense[left, right, row, column] = entries.data[chosen]
            for (part, copy), block in symmetry.project(bra, ket, dense, floor, ranks).items():
                tensor.setdefault(part, {})[Block(bra, ket, copy)] = block
        return tensor
