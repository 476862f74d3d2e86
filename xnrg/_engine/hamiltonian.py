"""The blocks of H/ω_N on the product basis, as a diagonal and the pieces under it."""

from collections.abc import Callable, Iterator

import numpy as np

from .._arrays import Array, Matrices
from .._symmetry.blocks import Tensor
from .._symmetry.symmetry import Sector
from .compiled import Couplings
from .gathered import Hoppings
from .product import Product, Summand, times


def first_shell(product: Product, couplings: Couplings, scale: np.ndarray) -> Matrices:
    """The impurity and the first sites, which are small enough for the host.

    This is the paper's Eq. (7) at N = 0.
    """
    local = product.compiled.local(couplings).get(product.symmetry.scalar, {})
    blocks = {sector: block / scale[:, None, None] for (sector, _), block in local.items()}
    diagonal, ceiling = np.zeros((len(scale), sum(product.sizes.values()))), np.ones(len(scale))
    for sector, block in blocks.items():
        start = product.starts[sector]
        diagonal[:, start : start + block.shape[1]] = np.diagonal(block, axis1=1, axis2=2).real
        ceiling = np.maximum(ceiling, np.abs(block).sum(axis=2).max(axis=1) + 1)

    def below(sector: Sector) -> Iterator[tuple[slice, slice, Array]]:
        if sector in blocks:
            whole = slice(0, product.sizes[sector])
            yield whole, whole, product.backend.upload(np.tril(blocks[sector], -1))

    return Matrices(product.sizes, diagonal, ceiling, below)


def _coefficient(product: Product, values: np.ndarray) -> float | Array:
    """A number if all points share it, and else a device array."""
    if (values == values[0]).all() and not values[0].imag:
        return float(values[0].real)
    return product.factors(values)


def _below(
    product: Product, summands: list[Summand], factors: list[float | Array], batch: int
) -> Callable[[Sector], list[tuple[slice, slice, Array]]]:
    """The pieces under the diagonal, of the `summands` and their adjoints."""
    only_links = all(block is not None for summand in summands for block in summand.blocks)
    if factors and only_links and product.is_fine(batch):
        hoppings = Hoppings(product, summands, factors)
        if not hoppings.overlap:
            return hoppings.below
    backend, spans, half = product.backend, product.spans, product.lift(summands)

    def below(sector: Sector) -> list[tuple[slice, slice, Array]]:
        pieces: dict[tuple[int, int], Array] = {}
        target = half.plan.targets.get((sector, sector))
        for row, entries in target.rows if target else ():
            for source, column, factor in entries:
                if row == column:
                    continue
                block = half.blocks[source]
                block = backend.eye(int(product.widths[row])) if block is None else block
                piece, place = times(factor * factors[source], block), (row, column)
                if row < column:
                    piece, place = backend.dagger(piece), (column, row)
                pieces[place] = pieces[place] + piece if place in pieces else piece
        return [(spans[row], spans[column], piece) for (row, column), piece in pieces.items()]

    return below


def later_shell(
    product: Product,
    couplings: Couplings,
    scale: np.ndarray,
    energies: np.ndarray,
    ends: dict[int, Tensor],
) -> Matrices:
    """`energies` are the old ones on the product basis, over ω_N, and infinite on padding.

    This is the paper's Eq. (13), the matrix of its recursion (8).
    """
    N = product.N
    # H is the diagonal, plus this half and its adjoint. Each source has a factor and a block.
    summands, factors = [], []
    for link in product.site.links:
        amplitude = product.amplitude(couplings.hopping, link) / scale
        for share, summand in product.hopping(link, ends[link.end]) if amplitude.any() else ():
            factor = _coefficient(product, share * amplitude)
            if not isinstance(factor, float):
                summand, factor = summand._replace(blocks=[factor * x for x in summand.blocks]), 1.0
            summands.append(summand)
            factors += [factor] * len(summand.blocks)
    shifts = np.zeros((len(scale), len(product.widths)))
    reach = np.abs(couplings.hopping[:, N - 1]).sum(axis=1)
    for term in product.site.terms:
        if (values := product.strength(couplings, term) / scale).any():
            # A number moves a level by half its coefficient, and the others by all of theirs.
            reach = reach + np.abs(values) * scale * (1 if term.tensor.kind == "number" else 2)
            number = product.on_site(term.tensor)
            entries = product.layout.entries((number.term,))
            own = entries.rows == entries.columns
            shifts[:, entries.rows[own]] += np.outer(values.real, entries.factors[own])
            if not own.all():
                summands.append(number)
                factors += [_coefficient(product, values / 2)] * len(number.blocks)

    # Padding goes just above the spectrum: a huge value would cost the solver its accuracy.
    real = np.isfinite(energies)
    top = np.max(energies, axis=1, where=real, initial=0.0) + reach / scale + 1
    diagonal = np.where(real, energies, top[:, None]) + np.repeat(shifts, product.widths, axis=1)

    below = _below(product, summands, factors, len(scale))
    return Matrices(product.sizes, diagonal, top + reach / scale + 1, below)
