"""The product of the kept states with a new site."""

import numpy as np

from .._arrays import Array, Backend
from .._kernels.tiles import DOWN, OFFSET, ROWS
from .._symmetry.states import States
from .compiled import CompiledModel, Couplings
from .plans import layout_of
from .site import Link, OnSite


class Product:
    """Part i has `widths[i]` of the `states`, from the row `within[i]` of its new sector on.

    Derivatives of H and the energies on the device count in `unit`. `rescale` takes them there
    from the unit of the step before.

    Its states are those of the paper's Eq. (10).
    """

    def __init__(
        self,
        compiled: CompiledModel,
        backend: Backend,
        old: States,
        index: int,
        unit: float = 1.0,
        rescale: float = 1.0,
    ) -> None:
        self.compiled, self.backend, self.symmetry = compiled, backend, compiled.symmetry
        self.old, self.unit, self.rescale = old, unit, rescale
        self.N, self.site = compiled.steps[index]
        self.layout = layout = layout_of(self.site, old.sectors)
        self.widths = old.sizes[layout.old_of]
        self.states = States.whole(layout.sectors, np.add.reduceat(self.widths, layout.firsts))
        self.within = self.widths.cumsum() - self.widths - self.states.starts[layout.new_of]

    def rows_in(self, table: np.ndarray, blocks: np.ndarray, parts: np.ndarray) -> np.ndarray:
        """The tiles that hold the rows of some `parts`, within those `blocks` of a table."""
        found = table.take(blocks, axis=0)
        found[:, OFFSET] += self.within[parts] * found[:, DOWN]
        found[:, ROWS] = self.widths[parts]
        return found

    def amplitude(self, hopping: np.ndarray, link: Link) -> np.ndarray:
        """That of a link at this step, from `hopping[..., iteration, column]`."""
        return hopping[..., self.N - 1, link.columns] @ link.weights

    def strength(self, couplings: Couplings, term: OnSite) -> np.ndarray:
        """What multiplies the tensor of a term on the new site."""
        values = couplings.local if term.uniform else couplings.onsite[..., self.N, :]
        return values[..., term.column] * term.phase

    def factors(self, values: np.ndarray) -> Array:
        """Host values [..., batch] on the device, to multiply a matrix with."""
        return self.backend.upload(values[..., None])
