"""The one step routine, and the loop over it."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from .._arrays import Backend, diagonalize
from .._symmetry.blocks import Tensor
from .basis import BySector, sandwich
from .compiled import CompiledModel, Couplings, combine, upload
from .cut import Ceiling, Cut, merge_close
from .gathered import of_site
from .hamiltonian import first_shell, later_shell
from .precision import MARGINS, Drift, first_in_single, units
from .product import HEAVY_EIGH, Product
from .shell import RawShell
from .site import SiteOperator

_HELD_AT_ONCE = 2**22  # elements of a step's blocks
_FAR = 1e3  # over ω_N: no level of an ordinary shell is that high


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
    kept_only: bool = False  # nobody reads the eigenvectors of discarded states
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
    starts = np.array([previous.starts[sector] for sector in product.old])[product.layout.old_of]
    places = np.repeat(starts - product.offsets, product.widths)
    return np.where(previous.is_kept, previous.energy, np.inf)[:, places + np.arange(len(places))]


def step(
    batch: Batch, index: int, previous: RawShell | None, ends: dict[int, Tensor]
) -> Callable[[], RawShell]:
    """Add a site to the states that `previous` kept, and start to diagonalize.

    The function returned ends that and chooses the cut.

    Together they are the R of the paper's Eq. (14), which solves its Eq. (9).
    """
    compiled, N = batch.compiled, batch.compiled.steps[index][0]
    backend, scale, unit = batch.backends[N], batch.scale[:, N], batch.units[N]
    if previous is None:
        product = Product(compiled, backend, compiled.sizes, index, unit, 1 / unit)
        matrices = first_shell(product, batch.couplings, scale)
        real = np.ones(matrices.diagonal.shape, bool)
    else:
        rescale = previous.product.unit / unit
        product = Product(compiled, backend, previous.kept, index, unit, rescale)
        energies = _old_energies(product, previous) / scale[:, None]
        matrices = later_shell(product, batch.couplings, scale, energies, ends)
        real = np.isfinite(energies)
    if batch.disturb is not None:
        noise = batch.disturb(index, product)
        matrices.diagonal += noise
        matrices.ceiling += np.abs(noise).max()
    few_stay = product.site.states >= 16 and product.squares > _HELD_AT_ONCE / 32
    if batch.kept_only and len(batch) == 1 and (few_stay or product.squares > _HELD_AT_ONCE):
        matrices.wanted = Ceiling(batch.cut, N, product.symmetry.dim)
    matrices.deferred = batch.kept_only and batch.backend.precision == "double"
    finish = diagonalize(backend, matrices, len(batch) * product.cubes > HEAVY_EIGH)
    return lambda: _sort_and_cut(batch, index, product, ends, real, *finish())


def _sort_and_cut(
    batch: Batch,
    index: int,
    product: Product,
    ends: dict[int, Tensor],
    real: np.ndarray,
    values: np.ndarray,
    vectors: BySector,
) -> RawShell:
    """`real` marks the product states that are no padding, and `values` are in units of ω_N."""
    compiled, N, scale = batch.compiled, product.N, batch.scale[:, product.N]
    sizes, starts = list(product.sizes.values()), list(product.starts.values())
    points, columns = np.arange(len(batch))[:, None], np.arange(values.shape[1])
    if not real.all():
        limits = np.add.reduceat(real, starts, axis=1, dtype=int) + starts
        values = np.where(columns < np.repeat(limits, sizes, axis=1), values, np.inf)
    order = np.argsort(values, axis=1, kind="stable")
    levels = values[points, order]
    ground = levels[:, 0]
    highest = np.max(np.abs(levels), axis=1, where=np.isfinite(levels), initial=0.0)
    levels, _ = merge_close(levels - ground[:, None], batch.rounding(N, highest))
    dims = np.repeat(product.layout.dims, sizes)
    final = index + 1 == len(compiled.steps)
    cut = replace(batch.cut, split=MARGINS[product.backend.precision].split)
    unit = np.maximum(1.0, batch.gap / scale)
    count = 0 if final and batch.complete else cut.multiplets(N, levels, dims[order], unit)[:, None]
    energy, is_kept = np.empty_like(values), np.empty(values.shape, bool)
    energy[points, order], is_kept[points, order] = levels * scale[:, None], columns < count
    if batch.leader is not None:
        is_kept = is_kept[batch.leader]
    closes = final or compiled.steps[index + 1][0] != N
    shell = RawShell(
        product, ends, closes, scale, ground * scale, energy, order, is_kept, dims, vectors
    )
    if deferred := [sector for sector, found in vectors.items() if callable(found)]:
        kept = shell.kept
        found = shell.backend.map(lambda x: vectors[x](kept.get(x, 0)), deferred, shell.busy)
        vectors.update(zip(deferred, found, strict=True))
    return shell


def _next_ends(shell: RawShell) -> dict[int, Tensor]:
    """f† of each chain's last site on the kept states: the η_N of the paper's Eq. (13)."""
    kept, product, found = shell.kept_basis, shell.product, {}
    for i, old in shell.ends.items():
        if i in product.site.flavours and product.is_fine(len(shell.scale)):
            name = SiteOperator("create", i)
            found[i] = {product.site.tensors[name][0]: of_site(product.on_site(name), kept)}
        else:
            found[i] = {part: sandwich(x, kept, kept) for part, x in product.end(i, old).items()}
    return found


def run(batch: Batch, ahead: bool = True) -> Iterator[RawShell]:
    """The stream of shells.

    With `ahead`, other threads or the device diagonalize the next shell while this one is read.
    The reader is mostly Python and they are not, so the two overlap. The backend must stay active.

    This is the paper's Eq. (15).
    """
    ones, steps = np.ones((len(batch), 1)), len(batch.compiled.steps)
    ends = {
        i: upload(batch.backends[0], combine([f], ones)) for i, f in batch.compiled.ends.items()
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
