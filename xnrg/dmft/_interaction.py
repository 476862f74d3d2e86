"""The interaction on one site of the lattice."""

from dataclasses import dataclass
from itertools import combinations

import xnrg


@dataclass(frozen=True)
class Interaction:
    """`kind` names a built-in model. Without `U12`, the repulsion between bands is that model's."""

    bands: int
    kind: str
    U: float
    J: float
    U12: float | None

    @property
    def _lowered(self) -> int:
        """The built-in's repulsion between bands is U less so many J."""
        return 2 if self.kind == "kanamori" else 0

    @property
    def slopes(self) -> dict[str, float]:
        """μ at half filling is the sum of these, each times its coupling."""
        others = self.bands - 1
        J = -2.5 * others if self.kind == "kanamori" else 0.75
        if self.U12 is None:
            return {"U": others + 0.5, "J": J}
        return {"U": 0.5, "J": J + self._lowered * others, "U12": others}

    @property
    def half_filling(self) -> float:
        return sum(slope * getattr(self, name) for name, slope in self.slopes.items())

    @property
    def means(self) -> tuple[float, float]:
        """The mean repulsion of opposite spins, and by how much that of equal spins is less."""
        if self.bands == 1:
            return self.U, 0.0
        added = self.J / 2 if self.kind == "hund" else 0.0  # by its S², to opposite spins
        between = (self.U - self._lowered * self.J if self.U12 is None else self.U12) + added
        opposite = (self.U + 3 * added + (self.bands - 1) * between) / self.bands
        return opposite, opposite - (between - self.J)

    def terms(self, ds: "list[xnrg.Orbital]") -> "dict[str, tuple[float, xnrg.Operator]]":
        within = sum((d.n_up * d.n_down for d in ds), xnrg.Operator())
        if self.bands == 1:
            return {"U": (self.U, within)}
        between = sum((a.n * b.n for a, b in combinations(ds, 2)), xnrg.Operator())
        exchange = getattr(xnrg, self.kind)(0, 0, 0, 0, orbitals=self.bands).operators["J"]
        if self.U12 is None:
            return {"U": (self.U, within + between), "J": (self.J, exchange)}
        exchange += self._lowered * between
        return {"U": (self.U, within), "J": (self.J, exchange), "U12": (self.U12, between)}
