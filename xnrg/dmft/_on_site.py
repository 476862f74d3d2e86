"""The Hamiltonian of one site, without what the lattice gives it: a built-in, or a user's."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TypeAlias

import numpy as np

import xnrg

from .. import _checks
from .._models import atom
from .._models.fock import MAX_STATES
from .._types import Unchecked
from ._elements import MatrixElement
from ._interaction import Interaction

Move: TypeAlias = dict[str, float]  # of the couplings, and of μ


@dataclass(frozen=True, eq=False)
class LocalHamiltonian:
    """H = Σ values · operators. The `orbitals` hop, and the `others` of the site do not.

    `fields` names the terms that are not the model's own, and that count as the orbitals' levels.
    If particles and holes are alike, μ at half filling moves with the couplings by `slopes`.
    `alike` has, for some terms, the first orbital that each one does not tell from each orbital.
    """

    orbitals: "list[xnrg.Orbital]"
    others: "list[xnrg.Orbital]"
    values: dict[str, float]
    operators: "dict[str, xnrg.Operator]"
    Sz: "xnrg.Operator"
    U: float  # the repulsion, or what stands for it
    J: float
    reach: float  # how far the Hubbard bands lie from the Fermi level at half filling
    half_filling: float
    slopes: dict[str, float] | None
    fields: frozenset[str] = frozenset()
    polarizing: frozenset[str] = frozenset()  # the terms that tell the spins apart
    alike: dict[str, list[int]] = field(default_factory=dict)
    observed: "dict[str, xnrg.Operator]" = field(default_factory=dict)
    splitting: float = 0.0  # what its multiplets add to the `reach`
    hubbard: str = ""  # the term that is Σ n↑ n↓ at fixed occupations, if one is

    def with_field(self, name: str, value: float, operator: "xnrg.Operator") -> "LocalHamiltonian":
        values, operators = self.values | {name: value}, self.operators | {name: operator}
        return replace(self, values=values, operators=operators, fields=self.fields | {name})

    def with_uniform_field(self, B: float) -> "LocalHamiltonian":
        slopes = None if self.slopes is None else self.slopes | {"B": 0.0}
        found = self.with_field("B", B, self.Sz)
        return replace(found, slopes=slopes, polarizing=self.polarizing | {"B"})

    def with_double_counting(self, shift: float) -> "LocalHamiltonian":
        found = self.with_field("double_counting", shift, -total(d.n for d in self.orbitals))
        return replace(found, half_filling=self.half_filling - shift, slopes=None)

    @property
    def N(self) -> "xnrg.Operator":
        return total(d.n for d in (*self.orbitals, *self.others))

    @property
    def is_free(self) -> bool:
        return not any(x for name, x in self.values.items() if name not in self.fields)

    @property
    def outer_field(self) -> float:
        """That on the lattice's uncorrelated orbitals."""
        return self.values["B"] if "B" in self.fields else 0.0

    def active(self, moving: Iterable[str] = ()) -> list[str]:
        return [name for name, value in self.values.items() if value or name in moving]

    def is_polarized(self, moving: Iterable[str] = ()) -> bool:
        return not self.polarizing.isdisjoint(self.active(moving))

    def labels(self, moving: Iterable[str] = ()) -> list[int]:
        """For each orbital, the first that is equal to it."""
        own = [self.alike[name] for name in self.active(moving) if name in self.alike]
        keys = [[x[b] for x in own] for b in range(len(self.orbitals))]
        return [keys.index(key) for key in keys]

    def is_unitary(self, moving: Iterable[str] = ()) -> bool:
        """Whether it has the SU(N) of the orbitals that hop."""
        H = total(x * self.operators[name] for name, x in self.values.items())
        moved = [self.operators[name] for name in moving if name in self.operators]
        return all(atom.mixes_in_all_ways(x, self.orbitals) for x in [H, *moved])

    def mixing(self, moving: Iterable[str] = ()) -> tuple[MatrixElement, ...]:
        operators = [self.operators[name] for name in self.active(moving)]
        parts = (False, True) if any(map(atom.is_complex, operators)) else (False,)
        return tuple(
            MatrixElement(*x, y) for x in atom.mixing_pairs(operators, self.orbitals) for y in parts
        )

    @cached_property
    def _one_particle(self) -> dict[str, np.ndarray]:
        return {k: atom.one_particle_part(x, self.orbitals) for k, x in self.operators.items()}

    def one_particle(self, name: str | None = None) -> np.ndarray:
        """[spin, row, column] among the orbitals that hop: of one term, or of H."""
        parts = (x * self._one_particle[k] for k, x in self.values.items() if name in (k, None))
        return np.sum(list(parts), axis=0)

    def shifted(self, move: Mapping[str, float], h: float) -> "LocalHamiltonian":
        found = replace(self, values={k: x + h * move.get(k, 0.0) for k, x in self.values.items()})
        vars(found)["_one_particle"] = self._one_particle
        return found


def total(operators: "Iterable[xnrg.Operator]") -> "xnrg.Operator":
    return sum(operators, xnrg.Operator())


def built_in(interaction: Interaction, crystal_field: float) -> LocalHamiltonian:
    ds = [xnrg.Orbital(f"d{b + 1}") for b in range(interaction.bands)]
    terms = interaction.terms(ds)
    site = LocalHamiltonian(
        ds,
        [],
        {name: value for name, (value, _) in terms.items()},
        {name: operator for name, (_, operator) in terms.items()},
        total(d.Sz for d in ds),
        interaction.U,
        interaction.J,
        abs(interaction.U) / 2,
        interaction.half_filling,
        None if crystal_field else interaction.slopes,
        hubbard="U",
        splitting=len(ds) * abs(interaction.J) + abs(crystal_field),
    )
    if len(ds) == 1:
        return site
    site = site.with_field("crystal_field", crystal_field, ds[0].n - site.N / len(ds))
    return replace(site, alike={"crystal_field": [0, 1, 1][: len(ds)]})


def _hopping_orbitals(local: "xnrg.Model", orbitals: Unchecked) -> "list[xnrg.Orbital]":
    known = {name: x for name, x in local.sites.items() if isinstance(x, xnrg.Orbital)}
    if any(isinstance(x, xnrg.Channel) for x in local.sites.values()):
        raise ValueError("local must have no Channel, as the loop gives it its bath")
    if not known or not all(x.spinful for x in known.values()):
        raise ValueError("local must act on an Orbital, and all its orbitals must have spin")
    if orbitals is None:
        if len(known) > 1:
            raise ValueError(f"orbitals must say which of {', '.join(known)} hop")
        return list(known.values())
    listed = orbitals if isinstance(orbitals, list | tuple) else [orbitals]
    names = _checks.names("orbitals", [getattr(x, "name", x) for x in listed])
    if not 1 <= len(names) <= 3:
        raise ValueError("orbitals must name 1, 2 or 3 of them")
    return [known[_checks.choice("orbital of local", name, known)] for name in names]


def of_model(local: Unchecked, orbitals: Unchecked) -> LocalHamiltonian:
    if not isinstance(local, xnrg.Model):
        raise TypeError(f"local must be an xnrg.Model without leads, not {_checks.shown(local)}")
    hopping, values = _hopping_orbitals(local, orbitals), {}
    space = atom.Atom(list(local.sites.values()), hopping)
    if space.fock.size * 4 ** len(hopping) > MAX_STATES:
        limit = MAX_STATES // 4 ** len(hopping)
        raise ValueError(f"local has {space.fock.size} states, and the limit is {limit}")
    operators = {name: local.operators[name] for name in local.couplings}
    for name, value in local.couplings.items():
        if np.ndim(value) or not np.isfinite(value):
            raise ValueError(f"{name} of local must be one finite number: a loop solves no grid")
        if not all(space.conserves(operators[name], x) for x in (space.N, space.Sz)):
            raise ValueError(f"the term {name} of local must conserve the charge and S_z")
        values[name] = float(value)
    H = total(value * operators[name] for name, value in values.items())
    less, half, more = space.lowest_levels(H)
    mu, slopes = float(more - less) / 2, None
    if (signs := space.mirror_signs(H)) is not None:
        each = {name: space.mirror_slope(x, signs) for name, x in operators.items()}
        slopes = {name: round(x, 12) for name, x in each.items() if x is not None}
    turning = [name for name, x in operators.items() if not space.same(x, atom.flipped(x))]
    return LocalHamiltonian(
        hopping,
        [x for x in space.orbitals if x not in hopping],
        values,
        operators,
        space.Sz,
        float(less + more - 2 * half),
        0.0,
        space.reach(H - mu * space.N),
        mu,
        slopes,
        polarizing=frozenset(turning),
        alike={name: space.alike(x) for name, x in operators.items()},
    )


def with_observed(
    site: LocalHamiltonian, local: "xnrg.Model | None", observe: Unchecked
) -> LocalHamiltonian:
    """`observe` has names, operators, or a dict from names to either."""
    known = site.operators | (local.operators if local else {})
    if isinstance(observe, Mapping):
        given = dict(observe)
    else:
        listed = list(observe) if isinstance(observe, list | tuple) else [observe]
        given = {x if isinstance(x, str) else repr(x): x for x in listed}
    found = {
        str(label): known[_checks.choice("name in observe", x, known)] if isinstance(x, str) else x
        for label, x in given.items()
    }
    terms = {name: (0.0, operator) for name, operator in site.operators.items()}
    xnrg.Model(terms, observables=found)  # it checks them
    return replace(site, observed=found)
