"""The blocks of H/ω_N on the product basis, as a diagonal and the pieces beside it."""

import numpy as np

from .._kernels.eigenproblem import Matrices, Pieces
from .._kernels.tiles import Tiles
from .._symmetry.matrix import BlockMatrix, DeviceTensor
from .compiled import Couplings
from .lifted import hopping, on_site, with_adjoints
from .product import Product


def first_shell(product: Product, couplings: Couplings, scale: np.ndarray) -> Matrices:
    """The impurity and the first sites, which are small enough for the host.

    This is the paper's Eq. (7) at N = 0.
    """
    local, states = (
        product.compiled.local(couplings).get(product.symmetry.scalar, {}),
        product.states,
    )
    blocks = {pair: block / scale[:, None, None] for pair, block in local.items()}
    ceiling = np.ones(len(scale))
    for block in blocks.values():
        ceiling = np.maximum(ceiling, np.abs(block).sum(axis=2).max(axis=1) + 1)
    H = BlockMatrix.uploaded(product.backend, states, product.symmetry.trivial, blocks, len(scale))
    whole = Pieces.whole(Tiles(H.data, H.table))
    return Matrices(states.sizes, np.zeros((len(scale), states.length)), ceiling, [whole])


def later_shell(
    product: Product,
    couplings: Couplings,
    scale: np.ndarray,
    energies: np.ndarray,
    ends: dict[int, DeviceTensor],
) -> Matrices:
    """`energies` are the old ones on the product basis, over ω_N, and infinite on padding.

    This is the paper's Eq. (13), the matrix of its recursion (8).
    """
    pieces = []
    for link in product.site.links:
        if (amplitude := product.amplitude(couplings.hopping, link) / scale).any():
            t = product.factors(amplitude)
            end = {part: x.on(product.backend) * t for part, x in ends[link.end].items()}
            pieces += [x.pieces() for x in with_adjoints(hopping(product, link, end))]
    shifts = np.zeros((len(scale), len(product.widths)))
    reach = np.abs(couplings.hopping[:, product.N - 1]).sum(axis=1) / scale
    for term in product.site.terms:
        if (values := product.strength(couplings, term) / scale).any():
            # A number moves a level by half its coefficient, and the others by all of theirs.
            reach = reach + np.abs(values) * (1 if term.tensor.kind == "number" else 2)
            plan = on_site(product, term.tensor).plan()
            if (plan.rows == plan.columns).all():
                shifts[:, plan.rows] += np.outer(values.real, plan.factors)
            else:
                pieces.append(on_site(product, term.tensor, product.factors(values)).pieces())

    # Padding goes just above the spectrum: a huge value would cost the solver its accuracy.
    real = np.isfinite(energies)
    top = np.max(energies, axis=1, where=real, initial=0.0) + reach + 1
    diagonal = np.where(real, energies, top[:, None]) + np.repeat(shifts, product.widths, axis=1)
    return Matrices(product.states.sizes, diagonal, top + reach + 1, pieces)
