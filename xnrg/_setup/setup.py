"""All that a call has settled, before any array work."""

import math
from dataclasses import dataclass

import numpy as np

from .._engine.compiled import CompiledModel, Couplings
from .._engine.cut import Cut
from .._models.model import Model, terms_of
from .._models.symmetries.generator import Generator
from .._observables.readings import Differentiation
from .._options.parsed import Options
from .chains import Chains
from .grid import Grid

_USUAL_BLOCK = 10  # `keep` over a large block's size, with the groups up to SU(2)


@dataclass
class Setup:
    """In all `Couplings` here, local arrays run over the grid, and chain arrays over z."""

    model: Model
    options: Options
    grid: Grid
    chains: Chains
    free: list[Chains]  # those that `merging.py` has taken out of the run
    wrt: list[str]
    of_band: list[str]  # those that change a continuous bath
    symmetry: str
    generators: tuple[Generator, ...]
    reflected: int | None  # the place of a label whose sign does not matter
    compiled_by_z: list[CompiledModel]  # those that add the same sites are one object
    couplings: Couplings
    differentiation: Differentiation
    complex: bool

    @property
    def compiled(self) -> CompiledModel:
        return self.compiled_by_z[0]

    def mean_over_z(self, values: np.ndarray) -> np.ndarray:
        """[point, ...] from [row, ...]."""
        return values.reshape(self.grid.size, -1, *values.shape[1:]).mean(axis=1)

    def as_reported(self, values: np.ndarray) -> np.ndarray:
        """Rows as the result has them: for each z, or their mean if the run averages."""
        return self.mean_over_z(values) if self.options.averaged else values

    @property
    def gain_of_group(self) -> float:
        """So many times the usual states make blocks of the usual size, under SU(N) or Sp(2N).

        It is 0 without such a group.
        """
        if not any(generator.large for generator in self.generators):
            return 0.0
        divisor = math.prod(generator.group.shape.divisor for generator in self.generators)
        return divisor / 2 ** len(self.chains.modes) / _USUAL_BLOCK

    def coupling_sizes(self) -> np.ndarray:
        """For each name in `wrt`, its largest value; or if that is zero, the model's smallest."""
        values = np.abs(self.couplings.local).max(axis=0)
        sizes = np.full(len(self.wrt), values.min(where=values > 0, initial=self.chains.D))
        for a, name in enumerate(self.wrt):
            if (term := terms_of(self.model).get(name)) is not None and term.role:
                sizes[a] = 1.0 if term.role == "phase" else float(term.value.max()) or sizes[a]
                continue
            change = np.abs(self.differentiation.sources.directions[(a,)].local).max(axis=0)
            if change.any() and values[change.argmax()]:
                sizes[a] = values[change.argmax()] / change.max()
        return sizes

    def edges(self) -> np.ndarray:
        """[row]: where the continuum begins. It is 0 unless all leads have a gap."""
        shifts = len(self.chains.scale)
        rows = np.divmod(np.arange(self.grid.size * shifts), shifts)
        if not (self.compiled.cross.uniform or any(x.pair for x in self.compiled.cross.sites)):
            return np.zeros(len(rows[0]))
        return self.compiled.edge(self.couplings.pick(*rows), self.chains.scale[rows[1], -1])

    @property
    def cut(self) -> Cut:
        keep = self.options.keep
        counts = keep if isinstance(keep, list) else [keep] * (self.chains.N + 1)
        return Cut(
            tuple(min(count, 2**60) for count in counts),
            self.options.keep_energy,
            self.options.cut_gap,
            self.options.keep_min,
        )
