"""The one step routine, and the loop over it."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._arrays import Backend
from .._kernels.eigenproblem import Eigensystem
from .._kernels.eigh import diagonalize
from .._kernels.tiles import COLUMNS, ranges
from .._symmetry.matrix import BlockMatrix, DeviceTensor
from .compiled import CompiledModel, Couplings, combine, upload
from .cut import BEYOND, Ceiling, Cut, merge_close, picked
from .hamiltonian import first_shell, later_shell
from .lifted import end_of, sandwich
from .precision import MARGINS, Drift, first_in_single, units
from .product import Product
from .shell import RawShell

_HELD_AT_ONCE = 2**22  # elements of a step's blocks
_LARGE = 256  # states of a block, whose faint vectors are worth waiting for the cut
_FAR = 1e3  # over ω_N: no level of an ordinary shell is that high


class Needed(NamedTuple):
    """The eigenvectors that are read, beyond the kept ones.

    They are those of the `lowest` states, and those below the energy `warm[step, batch]`. Above
    `faint` they have so little weight that the rounding of single precision does not show.
    """

    warm: np.ndarray | None = None
    lowest: int = 0
    faint: np.ndarray | None = None


@dataclass
class Batch:
    """Points that are solved together."""

    compiled: CompiledModel
    backend: Backend
    couplings: Couplings
    scale: np.ndarray  # ω_N, of shape (batch, N + 1)
    cut: Cut
    leader: np.ndarray | None = None  # the point whose cut each point copies
    complete: bool = False  # discard all of the last shell, as a complete basis needs
    needed: Needed | None = None  # by default, every eigenvector is
    beta_bar: float = 1.0  # the largest ω_N/T at which every shell will be read
    coldest: float = np.inf  # the lowest temperature at which the last shell will be read
    disturb: Callable[[int, Product], np.ndarray] | None = None  # adds to the diagonal of a step
    drift: Drift | None = None  # follows the rounding of single precision
    rows: np.ndarray | slice = field(default_factory=lambda: slice(None))  # its own, in a sweep
    tick: Callable[[], None] | None = None  # called after each iteration

    def __len__(self) -> int:
        return len(self.scale)

    @cached_property
    def smallest(self) -> np.ndarray:
        """The smallest coupling of each point that is not zero."""
        sizes = np.abs(self.couplings.local)
        return np.min(sizes, axis=1, where=sizes > 0, initial=np.inf)

    @cached_property
    def gap(self) -> np.ndarray:
        """The largest superconducting gap of each point. Below it, energies no longer fall."""
        return self.compiled.gaps(self.couplings, -1).max(axis=1)

    @cached_property
    def backends(self) -> list[Backend]:
        """For each iteration. A run in single precision may start in double."""
        double, count = self.backend.in_double(), self.scale.shape[1]
        # Below a gap the levels differ by far less than their size.
        single = self.backend.precision == "single" and not self.gap.any()
        first = first_in_single(self.scale, self.smallest) if single else count
        return [double] * first + [self.backend] * (count - first)

    @cached_property
    def units(self) -> list[float]:
        single = self.backends[-1].precision == "single"
        return units(self.scale) if single else [1.0] * self.scale.shape[1]

    def rounding(self, N: int, highest: np.ndarray) -> np.ndarray:
        """Levels are never merged across a splitting that a tiny coupling may have caused.

        They all have the rounding of the `highest`, which may lie far above the band.
        """
        precision = self.backends[N].precision
        scale = self.scale[:, N if precision == "single" else 0]
        margin = np.maximum(MARGINS[precision].rounding, 1e-15 * highest * (highest > _FAR))
        margin = np.minimum(margin, 1e-3 * self.smallest / scale)
        return np.maximum(margin, 1e-14 * self.gap / self.scale[:, N])[:, None]


def _old_energies(product: Product, previous: RawShell) -> np.ndarray:
    """On the product basis, and infinite on padding."""
    places = ranges(product.old.starts[product.layout.old_of], product.widths)
    return np.where(previous.is_kept, previous.energy, np.inf)[:, places]


def step(
    batch: Batch, index: int, previous: RawShell | None, ends: dict[int, DeviceTensor]
) -> Callable[[], RawShell]:
    """Add a site to the states that `previous` kept, and start to diagonalize.

    The function returned ends that and chooses the cut.

    Together they are the R of the paper's Eq. (14), which solves its Eq. (9).
    """
    compiled, N = batch.compiled, batch.compiled.steps[index][0]
    backend, scale, unit = batch.backends[N], batch.scale[:, N], batch.units[N]
    if previous is None:
        product = Product(compiled, backend, compiled.local_states(), index, unit, 1 / unit)
        matrices = first_shell(product, batch.couplings, scale)
        real = np.ones(matrices.diagonal.shape, bool)
    else:
        rescale = previous.product.unit / unit
        product = Product(compiled, backend, previous.kept.trimmed(), index, unit, rescale)
        energies = _old_energies(product, previous) / scale[:, None]
        matrices = later_shell(product, batch.couplings, scale, energies, ends)
        real = np.isfinite(energies)
    if batch.disturb is not None:
        noise = batch.disturb(index, product)
        matrices.diagonal += noise
        matrices.ceiling += np.abs(noise).max()
    if (needed := batch.needed) is not None:
        warm = 0.0 if needed.warm is None else np.max(needed.warm[index] / scale)
        if needed.faint is not None and matrices.sizes.max() > _LARGE:
            warm = np.max(needed.faint[index] / scale)
        matrices.deferred = bool(warm < matrices.ceiling.max())
        if (
            needed.warm is None
            and len(batch) == 1
            and matrices.sizes @ matrices.sizes > _HELD_AT_ONCE
        ):
            matrices.wanted = Ceiling(batch.cut, N, product.states.sectors.dims)
    finish = diagonalize(backend, matrices)
    return lambda: _sort_and_cut(batch, index, product, ends, real, finish(), matrices.deferred)


def _widths_needed(needed: Needed | None, index: int, shell: RawShell) -> list[np.ndarray]:
    """The vectors of each sector that are read, and those of them that need all their digits."""
    if needed is None or needed.warm is None:
        return 2 * [shell.states.sizes if needed is None else shell.kept.sizes]
    last = shell.order[:, min(needed.lowest, shell.states.length - 1)]
    lowest = shell.energy[np.arange(len(last)), last] + BEYOND * shell.scale

    def below(energy: np.ndarray) -> np.ndarray:
        counts = shell.counts(shell.energy <= np.maximum(energy[index], lowest)[:, None])
        return np.maximum(shell.kept.sizes, counts.max(axis=0))

    warm = below(needed.warm)
    return [warm, warm if needed.faint is None else below(needed.faint)]


def _sort_and_cut(
    batch: Batch,
    index: int,
    product: Product,
    ends: dict[int, DeviceTensor],
    real: np.ndarray,
    solved: Eigensystem,
    deferred: bool,
) -> RawShell:
    """`real` marks the product states that are no padding, and the values are in units of ω_N."""
    compiled, N, scale = batch.compiled, product.N, batch.scale[:, product.N]
    values, states = solved.values, product.states
    sizes, starts = states.sizes, states.starts
    columns = np.arange(values.shape[1])
    if not real.all():
        limits = np.add.reduceat(real, starts, axis=1, dtype=int) + starts
        values = np.where(columns < np.repeat(limits, sizes, axis=1), values, np.inf)
    order = values.argsort(axis=1, kind="stable")
    levels = picked(values, order)
    ground = levels[:, 0]
    highest = np.max(np.abs(levels), axis=1, where=np.isfinite(levels), initial=0.0)
    levels, _ = merge_close(levels - ground[:, None], batch.rounding(N, highest))
    dims = states.sectors.dims.repeat(sizes)
    final = index + 1 == len(compiled.steps)
    cut = replace(batch.cut, split=MARGINS[product.backend.precision].split)
    unit = np.maximum(1.0, batch.gap / scale)
    count = 0 if final and batch.complete else cut.multiplets(N, levels, dims[order], unit)[:, None]
    rank = np.empty_like(order)
    rank.put(order + np.arange(0, order.size, len(columns))[:, None], columns)
    energy, is_kept = picked(levels, rank) * scale[:, None], rank < count
    if batch.leader is not None:
        is_kept = is_kept[batch.leader]
    closes = final or compiled.steps[index + 1][0] != N
    kept = states.leading(np.add.reduceat(is_kept, starts, axis=1, dtype=int).max(axis=0))
    shell = RawShell(
        product, ends, closes, scale, ground * scale, energy, order, is_kept, dims, kept, None
    )
    data, table = solved.vectors(*_widths_needed(batch.needed if deferred else None, index, shell))
    found = (
        states if (table[:, COLUMNS] == sizes).all() else states.leading(table[:, COLUMNS].copy())
    )
    shell.eigenvectors = BlockMatrix(
        shell.backend, states.sectors.scalar, states, found, data, table
    )
    return shell


def _next_ends(shell: RawShell) -> dict[int, DeviceTensor]:
    """f† of each chain's last site on the kept states: the η_N of the paper's Eq. (13)."""
    return {
        i: {
            part: sandwich(x, shell.kept_basis) for part, x in end_of(shell.product, i, old).items()
        }
        for i, old in shell.ends.items()
    }


def run(batch: Batch, ahead: bool = True) -> Iterator[RawShell]:
    """The stream of shells.

    With `ahead`, other threads or the device diagonalize the next shell while this one is read.
    The reader is mostly Python and they are not, so the two overlap. The backend must stay active.

    This is the paper's Eq. (15).
    """
    ones, steps = np.ones((len(batch), 1)), len(batch.compiled.steps)
    ends = {
        i: upload(batch.backends[0], batch.compiled.local_states(), combine([f], ones), len(batch))
        for i, f in batch.compiled.ends.items()
    }
    finish = step(batch, 0, None, ends)
    for index in range(1, steps + 1):
        shell = finish()
        if not ahead or index == steps:
            yield shell
        if index < steps:
            finish = step(batch, index, shell, _next_ends(shell))
            if batch.drift is not None:
                batch.drift.follow(shell)
            if ahead:
                yield shell
        if shell.closes and batch.tick is not None:
            batch.tick()
