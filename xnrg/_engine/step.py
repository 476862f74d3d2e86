"""The one step routine, and the loop over it."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from .._arrays import Array, Backend, diagonalize
from .._symmetry.blocks import Tensor, map_blocks, scalar_part
from .._symmetry.symmetry import Sector
from .cut import Cut, merge_close
from .problem import Couplings, Problem, combine, upload
from .product import Product
from .shell import HEAVY_EIGH, Frame, Shell

# Levels this close, in units of ω_N, differ by rounding and are made equal. Left alone, such a
# splitting acts as a field and grows like Λ^(N/2) until it quenches a free moment.
_ROUNDING = 1e-13

Disturb = Callable[[int, Sector, Array], Array]


@dataclass
class Batch:
    """Points that are solved together."""

    problem: Problem
    backend: Backend
    couplings: Couplings
    scale: np.ndarray  # ω_N, of shape (batch, N + 1)
    cut: Cut
    leader: np.ndarray | None = None  # the point whose cut each point copies
    complete: bool = False  # discard all of the last shell, as a complete basis needs
    beta_bar: float = 1.0  # the largest ω_N/T at which every shell will be read
    coldest: float = np.inf  # the lowest temperature at which the last shell will be read
    disturb: Disturb | None = None  # alters a block of H/ω_N, given the step's index
    tick: Callable[[], None] | None = None  # called after each iteration

    def __len__(self) -> int:
        return len(self.scale)

    @property
    def rounding(self) -> np.ndarray:
        """Levels are never merged across a splitting that a tiny coupling may have caused."""
        sizes = np.abs(self.couplings.local)
        smallest = np.min(sizes, axis=1, where=sizes > 0, initial=np.inf) / self.scale[:, 0]
        return np.minimum(_ROUNDING, 1e-3 * smallest)[:, None]


def _diagonal(product: Product, previous: Shell | None, size: int) -> np.ndarray:
    """The old energies on the product basis, infinite on padding."""
    if previous is None:
        return np.zeros((size, sum(product.sizes.values())))
    old = np.where(previous.is_kept, previous.energy, np.inf)
    pieces = [
        old[:, previous.starts[sector] : previous.starts[sector] + stop - start]
        for new in product.sizes
        for (sector, _), (start, stop) in product.parts[new].items()
    ]
    return np.concatenate(pieces, axis=1)


def step(
    batch: Batch, index: int, previous: Shell | None, ends: dict[int, Tensor]
) -> Callable[[], Shell]:
    """Add a site to the states that `previous` kept, and start to diagonalize.

    The function returned ends that and chooses the cut.
    """
    problem, backend, couplings = batch.problem, batch.backend, batch.couplings
    N, site = problem.steps[index]
    product = Product(
        problem, backend, problem.sizes if previous is None else previous.kept, N, site
    )
    scale, scalar = batch.scale[:, N], problem.symmetry.scalar
    diagonal = _diagonal(product, previous, len(batch)) / scale[:, None]
    real = np.isfinite(diagonal)
    if previous is None:
        factor = backend.upload(0.5 / scale[:, None, None])
        local = scalar_part(problem.symmetry, problem.local(couplings, backend))
        half = product.lift(map_blocks(lambda _, __, block: factor * block, local))
    else:
        half = product.half_hopping(couplings, ends, scale)
        product.add_onsite(half, couplings, 2 * scale)
        # Padding goes just above the spectrum: a huge value would cost the solver its accuracy.
        reach = np.abs(couplings.hopping[:, N - 1]) + np.abs(couplings.onsite[:, N])
        top = np.max(diagonal, axis=1, where=real, initial=0.0) + reach.sum(axis=1) / scale + 1
        diagonal = np.where(real, diagonal, top[:, None])

    starts = product.starts
    uploaded = backend.upload(diagonal)

    def build(sector: Sector) -> Array:
        span = slice(starts[sector], starts[sector] + product.sizes[sector])
        block = product.hamiltonian(
            half.get(scalar, {}).get((sector, sector), {}), uploaded[:, span]
        )
        return block if batch.disturb is None else batch.disturb(index, sector, block)

    heavy = len(batch) * product.cubes > HEAVY_EIGH
    finish = diagonalize(backend, product.sizes, build, heavy)
    return lambda: _sort_and_cut(batch, index, product, ends, real, *finish())


def _sort_and_cut(
    batch: Batch,
    index: int,
    product: Product,
    ends: dict[int, Tensor],
    real: np.ndarray,
    values: np.ndarray,
    vectors: Frame,
) -> Shell:
    """`real` marks the product states that are no padding, and `values` are in units of ω_N."""
    problem, N, sizes = batch.problem, product.N, list(product.sizes.values())
    scale, bounds = batch.scale[:, N], np.cumsum([0, *sizes])
    position = np.arange(bounds[-1]) - np.repeat(bounds[:-1], sizes)
    counts = np.add.reduceat(real, bounds[:-1], axis=1, dtype=int)
    values = np.where(position < np.repeat(counts, sizes, axis=1), values, np.inf)
    order = np.argsort(values, axis=1, kind="stable")
    levels = np.take_along_axis(values, order, axis=1)
    ground = levels[:, 0]
    levels, _ = merge_close(levels - ground[:, None], batch.rounding)
    dims = np.repeat([problem.symmetry.dim(sector) for sector in product.sizes], sizes)
    final = index + 1 == len(problem.steps)
    count = batch.cut.multiplets(N, levels, dims[order]) * (not (final and batch.complete))
    energy, is_kept = np.empty_like(values), np.empty(values.shape, bool)
    np.put_along_axis(energy, order, levels * scale[:, None], axis=1)
    np.put_along_axis(is_kept, order, np.arange(bounds[-1]) < count[:, None], axis=1)
    if batch.leader is not None:
        is_kept = is_kept[batch.leader]
    closes = final or problem.steps[index + 1][0] != N
    return Shell(
        product, ends, closes, scale, ground * scale, energy, order, is_kept, dims, vectors
    )


def run(batch: Batch, ahead: bool = True) -> Iterator[Shell]:
    """The stream of shells.

    With `ahead`, other threads diagonalize the next shell while this one is read. The reader is
    mostly Python and they are not, so the two overlap. It needs the backend to stay active.
    """
    ones, steps = np.ones((len(batch), 1)), len(batch.problem.steps)
    ends = {i: upload(batch.backend, combine([f], ones)) for i, f in batch.problem.ends.items()}
    finish = step(batch, 0, None, ends)
    for index in range(1, steps + 1):
        shell = finish()
        if not ahead or index == steps:
            yield shell
        if index < steps:
            frame = shell.columns(shell.kept)
            ends = {
                i: shell.truncate(shell.sandwich(lifted, frame, frame))
                for i, lifted in shell.product.ends(ends).items()
            }
            finish = step(batch, index, shell, ends)
            if ahead:
                yield shell
        if shell.closes and batch.tick is not None:
            batch.tick()
