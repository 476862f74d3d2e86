"""∂F = Tr(ρ ∂H) for any number of sources, from one backward sweep of the density matrix."""

from dataclasses import replace
from functools import partial
from typing import Literal, NamedTuple

import numpy as np

from .._arrays import Array
from .._derivatives.denominators import Denominators
from .._derivatives.dnrg import Sources
from .._engine.compiled import Couplings, combine
from .._engine.lifted import Lifted, hopping, on_site
from .._engine.shell import RawShell
from .._engine.site import SiteOperator
from .._engine.step import Batch
from .._symmetry.blocks import Blocks
from .._symmetry.matrix import BlockMatrix
from .density import average_local
from .density_sweep import DensitySweep
from .sides import Sides
from .tape import Tape


class Coefficient(NamedTuple):
    """One entry of the arrays of `Couplings`."""

    array: Literal["hopping", "onsite"]
    iteration: int
    mode: int


ChainOperators = dict[Coefficient, Lifted]


def _average(lifted: Lifted, halves: BlockMatrix, basis: BlockMatrix) -> Array:
    """Re Tr(ρ O), for ρ = `halves` @ `basis`† and a scalar O on the product basis."""
    image = lifted.times(halves, weights=basis.pattern.sectors.dims)
    return basis.backend.xp.sum(basis.backend.widened(basis.column_dots(image).data), axis=-1)


def _chain_operators(shell: RawShell, needed: Couplings) -> ChainOperators:
    """∂H/∂t and ∂H/∂e for each mode that this step adds."""
    product, N, found = shell.product, shell.N, {}
    for link in [link for link in product.site.links if link.tensor.kind == "hop"]:
        for mode in link.columns:
            if needed.hopping[0, N - 1, mode]:
                (half,) = hopping(product, link, shell.ends[link.end]).values()
                # A term and its adjoint have one real part.
                found[Coefficient("hopping", N - 1, mode)] = half._replace(factor=2 * half.factor)
            if needed.onsite[0, N, mode]:
                number = on_site(product, SiteOperator("number", mode))
                found[Coefficient("onsite", N, mode)] = number
    return found


def _all_averages(batch: Batch, density: Blocks, of_chain: dict[Coefficient, Array]) -> Couplings:
    """⟨∂H/∂θ⟩ for every coefficient θ of H, once the sweep has reached the impurity."""
    compiled, ones, found = batch.compiled, np.ones((len(batch), 1)), batch.couplings.zeros()
    for target, tensors in ((found.local, compiled.terms), (found.onsite[:, 0], compiled.numbers)):
        for a, tensor in enumerate(tensors):
            target[:, a] = average_local(compiled.symmetry, density, combine([tensor], ones)).real
    for where, average in of_chain.items():
        getattr(found, where.array)[:, where.iteration, where.mode] = average
    return replace(found, onsite=found.onsite + 0.5)


def gradient(batch: Batch, tape: Tape[None], sweep: DensitySweep, sources: Sources) -> np.ndarray:
    """[batch, T, source]."""
    directions = [sources.directions[(a,)] for a in range(sources.active)]
    needed = Couplings(
        *(np.any(x, axis=(0, 1))[None] for x in zip(*(d.arrays() for d in directions), strict=True))
    )
    of_chain: list[dict[Coefficient, Array]] = [{} for _ in sweep.T]

    def add(operators: ChainOperators, t: int, halves: BlockMatrix, basis: BlockMatrix) -> None:
        for where, lifted in operators.items():
            of_chain[t][where] = of_chain[t].get(where, 0.0) + _average(lifted, halves, basis)

    for index, shell, _ in tape.rewind():
        sides = sweep.enter(Sides(Denominators(shell, 0.0)), index)
        sweep.leave(sides, partial(add, _chain_operators(shell, needed)))
    host = zip(*batch.backend.fetch([sweep.kept, of_chain]), strict=True)
    return np.stack(
        [_all_averages(batch, rho.blocks(), x).along(directions) for (rho,), x in host], axis=1
    )
