"""The lattice model of a call: its checks, and the loop that goes with it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

import xnrg

from .._checks import between, shown
from .._types import Keywords, Unchecked
from ._bands import Bands
from ._cell import sites_of
from ._centred import centred
from ._crystal import Crystal, checked_hoppings
from ._defaults import OF_MATRIX, OF_PAIRS, SOLVERS, solver_defaults
from ._elements import Elements
from ._free_band import DensityOfStates, FreeBand, Guess, mesh, narrow_width
from ._guess import free_electrons
from ._interaction import Interaction
from ._k_sum import KSum
from ._lattice import Lattice
from ._loop import Loop
from ._on_site import LocalHamiltonian, built_in, of_model, with_observed
from ._ordered import NeelBands, PairedBands
from ._sums import LatticeSums, SeparateBands

_MAX_ENERGY, _MIN_T = 1e6, 1e-90


def densities_of(dos: Unchecked, bands: int | None) -> list[DensityOfStates]:
    """One for each band."""
    listed = isinstance(dos, Sequence) and not isinstance(dos, str)
    found = list(dos) if listed else [xnrg.Semicircle() if dos is None else dos]
    count = len(found) if bands is None else bands
    if not 1 <= count <= 3 or (listed and len(found) != count):
        raise ValueError("bands must be 1, 2 or 3, and a list in dos must have one for each")
    for one in found:
        if isinstance(one, type) or not all(hasattr(one, x) for x in ("density", "green", "D")):
            raise TypeError(
                "dos must be a continuous bath, such as xnrg.Semicircle() or "
                f"xnrg.Band(function, D), not {shown(one)}"
                + ("; pass it as lattice=" if isinstance(one, Lattice) else "")
            )
    return found if listed else found * count


@dataclass
class Hubbard:
    """The arguments of `solve` that make the model. With no `mu`, `filling` is half by default."""

    U: float | None
    T: float
    mu: float | None
    filling: float | None
    dos: Unchecked
    J: float
    U12: float | None
    interaction: str
    crystal_field: float
    B: float
    neel: bool
    wrt: list[str]
    bands: int | None
    lattice: Lattice | None
    correlated: Unchecked
    double_counting: float | str | None
    local: "xnrg.Model | None"
    orbitals: Unchecked
    observe: Unchecked
    superconducting: bool
    matsubara: int
    former_defaults: bool = False  # those of an older store

    def __post_init__(self) -> None:
        self.crystal: Crystal | None = None
        hoppings = None if self.lattice is None else checked_hoppings(self.lattice)
        if hoppings is None and (self.correlated is not None or self.double_counting is not None):
            raise ValueError("correlated and double_counting need a lattice")
        if hoppings is not None and self.dos is not None:
            raise ValueError("give dos or lattice, not both")
        sites = sites_of(self.correlated, hoppings.size) if hoppings else []
        self.site = self._on_site(len(sites[0]) if sites else None)
        uncorrelated = hoppings.size - np.size(sites) if hoppings else 0
        self._add_double_counting(uncorrelated)
        self._check_wrt(list(hoppings.terms) if hoppings else [])
        self._check_filling(self.count + len(self.site.others) + uncorrelated / max(len(sites), 1))
        if hoppings is None:
            self.dos = densities_of(self.dos, self.count)
            self.origin, self.centred = centred(self.dos, self.neel)
        else:
            alike, mixing = self.site.labels(self.wrt), self.site.mixing(self.wrt)
            self.crystal = Crystal.of(hoppings, sites, alike, mixing, self.wrt, self.neel)
            self.origin = self.crystal.origin
            self.centred = self.crystal.tabulated(
                self.crystal.coarser(self.crystal.default_points)
            ).densities
        self._check_sizes()
        self._check_order()
        if self.double_counting == "fll":
            self._localized_limit()

    @property
    def count(self) -> int:
        """Of the orbitals of a site that hop."""
        return len(self.site.orbitals)

    def _on_site(self, count: int | None) -> LocalHamiltonian:
        of_several = self.J or self.U12 or self.crystal_field or self.interaction == "hund"
        if self.local is not None:
            if self.U is not None or of_several:
                raise ValueError("with local, leave out U, J, U12, interaction and crystal_field")
            site = of_model(self.local, self.orbitals)
            if "mu" in site.values or ("B" in site.values and self.B):
                raise ValueError("local must not have a coupling mu, nor a B beside the option B")
        elif self.U is None or self.orbitals is not None:
            raise TypeError("give U; or a Model as local, with its orbitals")
        else:
            count = count or len(densities_of(self.dos, self.bands))
            if count == 1 and of_several:
                raise ValueError("J, U12, interaction and crystal_field need bands=2 or 3")
            interaction = Interaction(count, self.interaction, self.U, self.J, self.U12)
            site = built_in(interaction, self.crystal_field)
        if len({len(site.orbitals), count, self.bands} - {None}) > 1:
            raise ValueError(
                "bands, orbitals and the correlated orbitals of a site must be equally many"
            )
        site = site if "B" in site.values else site.with_uniform_field(self.B)
        return with_observed(site, self.local, self.observe)

    def _add_double_counting(self, uncorrelated: int) -> None:
        given = self.double_counting
        if bool(uncorrelated) != (given is not None):
            raise ValueError(
                'uncorrelated orbitals need double_counting: "fll" for a band structure, 0 for a '
                "model, or a number. Without such orbitals it would only shift mu"
            )
        if given == "fll" and self.local is not None:
            raise ValueError('double_counting="fll" needs U and J: with local, give a number')
        if given is not None:
            self.site = self.site.with_double_counting(0.0 if isinstance(given, str) else given)

    def _localized_limit(self) -> None:
        """It takes the occupation that the correlated orbitals have without interaction."""
        assert self.crystal is not None
        bands = self.bands_at({"k_points": self.crystal.default_points})
        n = free_electrons(bands, None if self.mu is None else self.mu - self.origin)
        # The mean repulsion of opposite spins, and that less the mean repulsion of equal ones.
        U, exchange = Interaction(self.count, self.interaction, self.site.U, self.J, self.U12).means
        shift = float(f"{U * (n - 0.5) - exchange * (n - 1) / 2:.7g}")
        if self.wrt:
            raise ValueError(
                f'derivatives are taken at a fixed double_counting: give it as {shift}, for "fll"'
            )
        self.site = self.site.with_double_counting(shift)

    def _check_wrt(self, of_lattice: list[str]) -> None:
        for name in {"mu", *self.site.values}.intersection(of_lattice):
            raise ValueError(f"{name} names a coupling of the lattice, and another one")
        known = ["mu", *self.site.values, *of_lattice]
        if not set(map(str, self.wrt)) <= set(known) or len(set(self.wrt)) < len(self.wrt):
            hint = "U and mu, B, and with several bands J, crystal_field and a U12 that is given"
            own = hint if self.local is None and not of_lattice else ", ".join(known)
            raise ValueError(f"wrt takes {own}, each once, not {self.wrt}")

    def _check_filling(self, orbitals: float) -> None:
        self.half = orbitals
        if self.mu is None:
            self.filling = between("filling", self.filling or orbitals, 0, 2 * orbitals)
        elif self.filling is not None:
            raise ValueError("give mu or filling, not both")

    def _check_sizes(self) -> None:
        for name, value in (self.site.values | {"mu": self.mu or 0.0, "T": self.T}).items():
            if abs(value) > _MAX_ENERGY * self.D:
                raise ValueError(
                    f"{name} = {value:g} is beyond the limit of {_MAX_ENERGY:g} times D"
                )
        if self.T < _MIN_T * self.D:
            raise ValueError(f"T = {self.T:g} is below the limit of {_MIN_T:g} times D")

    def _check_order(self) -> None:
        crystal = self.crystal
        if crystal is None and self.site.mixing(self.wrt):
            raise ValueError("local mixes the orbitals that hop, which needs a lattice and no dos")
        if self.neel and not crystal and not all(x.symmetric for x in self._free(self.centred, {})):
            raise ValueError("neel needs a bipartite lattice, whose dos is even about its centre")
        if self.superconducting and (self.neel or self.site.is_polarized(self.wrt)):
            raise ValueError(
                "superconducting finds singlet pairs, so it takes no field and no neel"
            )
        if (
            self.superconducting
            and crystal
            and not (crystal.separate and np.isrealobj(crystal.cell.hoppings.H))
        ):
            raise ValueError(
                "superconducting needs real hoppings, and orbitals that are all correlated and "
                "either equal or without hopping between them"
            )

    @property
    def D(self) -> float:
        return max(dos.D for dos in self.centred)

    @property
    def name_of_dos(self) -> str:
        return ", ".join(dict.fromkeys(map(repr, self.dos or [self.lattice])))

    @property
    def is_plain(self) -> bool:
        """Whether it is the paramagnet of one band."""
        return self.count == 1 and not (self.neel or self.site.is_polarized(self.wrt))

    @property
    def elements(self) -> Elements:
        if self.superconducting:
            return Elements.with_pairs(self.count)
        return self.crystal.cell.elements if self.crystal else Elements(self.count)

    @property
    def has_equal_bands(self) -> bool:
        own = self.dos or self.centred
        mixed = self.elements.between and not self.elements.nambu
        return not (mixed or any(self.site.labels())) and all(dos == own[0] for dos in own)

    @property
    def of_matrix(self) -> Keywords:
        """The defaults that differ if Δ is a matrix."""
        own = OF_MATRIX[self.count] | (OF_PAIRS if self.superconducting else {})
        return own if self.elements.between else {}

    def solver(self, options: Keywords) -> Keywords:
        """The options of `green` and the points in k, from those that the user has passed."""
        count, equal, matrix = self.count, self.has_equal_bands, bool(self.elements.between)
        unitary = count == 3 and self.site.is_unitary(self.wrt)
        defaults = solver_defaults(count, self.T, matrix=matrix, equal=equal, unitary=unitary)
        defaults |= self.of_matrix
        if count == 1 and not (self.crystal or self.local or self.superconducting):
            defaults |= SOLVERS[1]
        if self.former_defaults:
            defaults["T_min"] = self.T / 10
        if options.get("N") is not None:
            del defaults["T_min"]
        if count == 3 and equal and not matrix:
            if self.former_defaults:
                defaults.pop("interleave", None)
            elif self.local is None and options.get("interleave", not unitary):
                defaults["symmetry"] = f"charge+{'sz' if self.B or self.neel else 'spin'}+orbital"
        if self.crystal:
            defaults["k_points"] = self.crystal.default_points
            if options.get("k_points", 0) > self.crystal.most_points:
                raise ValueError(
                    f"k_points is limited to {self.crystal.most_points} for this lattice"
                )
        elif "k_points" in options:
            raise ValueError("k_points needs a lattice")
        options = defaults | options
        Lambda = between("Lambda", options["Lambda"], 1, math.inf)
        options.setdefault("broadening", narrow_width(Lambda, options["z"]))
        return options

    def _free(self, densities: list[DensityOfStates], options: Keywords) -> list[FreeBand]:
        site = self.site
        doping = 0.0 if self.filling == self.half else abs(site.U) / 2 + self.D
        if self.mu is not None:
            doping = abs(self.mu - self.origin - site.half_filling)
        omega = mesh(self.D, site.reach + doping + (site.splitting + abs(self.B)), self.T)
        options = {k: x for k, x in self.solver(options).items() if k != "k_points"}
        options |= {"progress": False}
        return [FreeBand(x, site.U, self.T, omega, options, self.matsubara) for x in densities]

    def _sums(self, options: Keywords, points: int) -> tuple[list[FreeBand], LatticeSums]:
        densities, tables = self.crystal.tabulated(points) if self.crystal else (self.centred, [])
        free = self._free(densities, options)
        if self.crystal and not self.crystal.separate:
            return free, self.crystal.k_sum(points, free[0])
        if tables:
            free = [replace(band, level=x.level) for band, x in zip(free, tables, strict=True)]
        kind = PairedBands if self.superconducting else NeelBands if self.neel else SeparateBands
        return free, kind(free, tables, self.elements)

    def bands_at(self, options: Keywords) -> Bands:
        points = self.solver(options).get("k_points", 0)
        free, sums = self._sums(options, points)
        spins = 1 if self.is_plain or self.superconducting else 2
        bands = Bands(
            free, self.site, self.elements, sums, self.neel, spins, self.origin, self.filling
        )
        if self.crystal is None:
            return bands
        coarser = self._sums(options, self.crystal.coarser(points))[1]
        coarser = replace(coarser, cells=2.0) if isinstance(coarser, KSum) else coarser
        return replace(bands, cell=self.crystal.cell, coarser=coarser, k_points=points)

    def loop(self, options: Keywords, start: Guess, mixing: float) -> Loop:
        mu = None if self.mu is None else self.mu - self.origin
        half = self.site.half_filling
        rounding = 1e-14 * abs(self.origin) + (0.0 if self.local is None else 1e-12 * self.D)
        if mu is not None and abs(mu - half) < rounding:
            mu = half  # which a subtraction has missed
        if isinstance(start, xr.Dataset) and "mu" in start:
            alike = start.attrs.get("dos") == self.name_of_dos and not self.crystal
            start = start.assign(
                mu=start.mu - (self.origin if alike else start.attrs.get("origin", 0))
            )
        return Loop(self.bands_at(options), mu, start, mixing)
