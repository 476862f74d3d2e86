"""Operators of a site with many states, gathered by index.

Such a site splits a sector into dozens of parts, with ten thousand small pieces between them. One
array call for each piece would take longer than the eigensolver does.
"""

import numpy as np

from .._arrays import Array
from .._symmetry.blocks import Blocks, Pair
from .._symmetry.symmetry import Sector
from .basis import Basis
from .product import Product, Summand


def _ranges(starts: np.ndarray, widths: np.ndarray) -> np.ndarray:
    """All indices of several ranges, in turn."""
    return np.repeat(starts - np.cumsum(widths) + widths, widths) + np.arange(widths.sum())


def of_site(summand: Summand, basis: Basis) -> Blocks:
    """As `sandwich`, for an operator on the new site alone."""
    product, backend, vectors = basis.product, basis.backend, basis.vectors
    entries = product.layout.entries((summand.term,))
    widths = product.widths[entries.rows]
    bounds = np.append(0, np.cumsum(widths)).tolist()
    rows, columns = (
        backend.place(_ranges(product.within[x], widths)) for x in (entries.rows, entries.columns)
    )
    factors = backend.upload_real(np.repeat(entries.factors, widths)[:, None])

    def task(pair: Pair) -> Array:
        own = slice(bounds[entries.spans[pair].start], bounds[entries.spans[pair].stop])
        left = backend.xp.take(vectors[pair[0]], rows[own], axis=-2)
        right = backend.xp.take(vectors[pair[1]], columns[own], axis=-2)
        return backend.dagger(left) @ (right * factors[own, :])

    return basis.map(task, [p for p in entries.spans if p[0] in vectors and p[1] in vectors])


class Hoppings:
    """The links of a step, plus their adjoints. `factors` has one for each of their blocks."""

    def __init__(self, product: Product, summands: list[Summand], factors: list[float]) -> None:
        self.product, backend = product, product.backend
        self.entries = product.layout.entries(tuple(summand.term for summand in summands))
        blocks = [x for summand in summands for x in summand.blocks]
        flat = [backend.reshape(x, x.shape[0], x.shape[1] * x.shape[2]) for x in blocks]
        # Empty places point at the first elements, as far as the widest part reaches.
        room = backend.zeros(flat[0].shape[0], int(product.widths.max()))
        self.flat = backend.join([*flat, room], -1)
        starts = np.cumsum([0] + [x.shape[1] for x in flat])
        self.starts = starts[self.entries.sources]
        self.factors = np.array(factors)[self.entries.sources] * self.entries.factors
        self.firsts = dict(zip(product.layout.sectors, product.layout.firsts.tolist(), strict=True))
        self.counts = dict(zip(product.layout.sectors, product.layout.counts.tolist(), strict=True))

    @property
    def overlap(self) -> bool:
        """Whether two of them land in one place, which an index cannot hold."""
        places = self.entries.rows * len(self.product.widths) + self.entries.columns
        return len(np.unique(places)) < len(places)

    def below(self, sector: Sector) -> list[tuple[slice, slice, Array]]:
        """The part under the diagonal, as one piece."""
        if (own := self.entries.spans.get((sector, sector))) is None:
            return []
        product, backend, xp = self.product, self.product.backend, self.product.backend.xp
        first, count, size = self.firsts[sector], self.counts[sector], product.sizes[sector]
        widths = product.widths[first : first + count]
        rows, columns = self.entries.rows[own] - first, self.entries.columns[own] - first
        starts, strides, factors = (np.zeros((count, count), kind) for kind in (int, int, float))
        starts[rows, columns], strides[rows, columns] = self.starts[own], widths[columns]
        factors[rows, columns] = self.factors[own]
        within = _ranges(0 * widths, widths)
        starts = starts.repeat(widths, 0) + within[:, None] * strides.repeat(widths, 0)
        index = starts.repeat(widths, 1)
        index += within
        picked = xp.take(self.flat, backend.place(index.ravel()), axis=-1)
        half = backend.reshape(picked, -1, size, size)
        half *= backend.upload_real(factors.repeat(widths, 0).repeat(widths, 1))
        return [(slice(0, size), slice(0, size), xp.tril(half + backend.dagger(half), k=-1))]
