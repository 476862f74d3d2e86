"""The transpose of left† O right, for an operator on the product basis."""

from .._arrays import Array, Backend
from .._engine.basis import Action, Basis, BySector
from .._engine.product import Lifted, times
from .._symmetry.blocks import Pair


def over_members(backend: Backend, array: Array) -> Array:
    """Summed over any axis in front of the batch."""
    if array.ndim == 3:
        return array
    return array[0, ...] if array.shape[0] == 1 else backend.xp.sum(array, axis=0)


class TransposedRotation:
    """Give `add` the cotangent of each block. Then `on_left` holds that of the left basis."""

    def __init__(self, lifted: Lifted, left: Basis, right: Basis, weighted: bool = False) -> None:
        self.lifted, self.left, self.right, self.backend = lifted, left, right, left.backend
        self.action = Action(lifted, right, weighted)
        self.pairs = self.action.pairs(left)
        self.on_left: BySector = {}
        self._products: dict[int, Array] = {}  # of each old block with the regrouped right basis

    def _add_to_left(self, pair: Pair, rows: Array) -> None:
        if pair[0] not in self.on_left:
            self.on_left[pair[0]] = self.backend.xp.zeros_like(self.left.vectors[pair[0]])
        start = 0
        for span in self.left.spans(self.action.targets[pair].runs):
            stop = start + span.stop - span.start
            self.on_left[pair[0]][:, span, :] += rows[:, start:stop, :]
            start = stop

    def add(self, pair: Pair, image: Array, cotangent: Array) -> None:
        """`image` is that of the `action`."""
        backend, action, target = self.backend, self.action, self.action.targets[pair]
        self._add_to_left(pair, over_members(backend, image @ backend.dagger(cotangent)))
        back = action.scaled(pair, self.left.rows(pair[0], target.runs) @ cotangent)
        (rows, columns), spans, start = self.right.regrouped(), self.right.product.spans, 0
        for row, entries in target.rows:
            piece = back[..., start : (start := start + spans[row].stop - spans[row].start), :]
            for source, part, factor in entries:
                if source not in self._products:
                    width = rows[self.lifted.kets[source]].shape[-1]
                    self._products[source] = backend.zeros(*piece.shape[:-1], width)
                self._products[source][..., columns[part]] += times(factor / entries[0][2], piece)

    def on_blocks(self) -> dict[int, Array]:
        """The cotangents of the operator's blocks, by their place in it."""
        rows, kets = self.right.regrouped().rows, self.lifted.kets
        return {i: x @ self.backend.dagger(rows[kets[i]]) for i, x in self._products.items()}

    def on_right(self) -> BySector:
        backend, product, regrouped = self.backend, self.right.product, BySector()
        for source, cotangent in self._products.items():
            block, ket = self.lifted.blocks[source], self.lifted.kets[source]
            own = cotangent if block is None else backend.dagger(block) @ cotangent
            own = over_members(backend, own)
            regrouped[ket] = regrouped[ket] + own if ket in regrouped else own
        found = {sector: backend.xp.zeros_like(x) for sector, x in self.right.vectors.items()}
        columns = self.right.regrouped().columns
        for old, cotangent in regrouped.items():
            for part, new in product.layout.of_old[old]:
                if new in found:
                    found[new][:, product.spans[part], :] = cotangent[..., columns[part]]
        return found
