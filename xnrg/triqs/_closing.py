"""A lattice's self-consistency on the solver's own mesh, by the sums of `xnrg.dmft`."""

from collections.abc import Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np

from .._checks import shown
from .._types import Unchecked
from ..dmft._cell import sites_of
from ..dmft._centred import centred
from ..dmft._crystal import Crystal
from ..dmft._elements import MatrixElement
from ..dmft._free_band import DensityOfStates, FreeBand
from ..dmft._lattice import Lattice, arrays_of
from ..dmft._sums import Arguments
from ._hybridization import without_rounding
from ._lattices import OF_TRIQS, from_lattice
from ._layout import BlockLayout
from ._matrices import causal, is_diagonal

_LEAST_DAMPING = 1e-12  # of the mesh's end
_ANY_OTHER = "Solver.set_Delta takes any other self-consistency"


class Closed(NamedTuple):
    """Δ [ω, mode, mode], and the lattice's own terms within a site [mode, mode]."""

    Delta: np.ndarray
    levels: np.ndarray


def _in_xnrg(lattice: Unchecked) -> Unchecked:
    return from_lattice(lattice, "cartesian") if isinstance(lattice, OF_TRIQS) else lattice


def _by_densities(bands: list[FreeBand], zeta: np.ndarray, origin: float) -> Closed:
    """With one band for each mode. ζ = ω + μ - Σ."""
    if not is_diagonal(zeta):
        raise ValueError(
            f"Σ or h_loc0 mixes the modes, which a density of states cannot follow. {_ANY_OTHER}"
        )
    own = np.einsum("waa->aw", zeta) - origin
    closed = [band.close(x) for band, x in zip(bands, own, strict=True)]
    Delta = np.transpose([x["Delta"].real - 1j * x["next"] for x in closed])
    levels = origin + np.array([band.centre for band in bands])
    return Closed(Delta[:, :, None] * np.eye(len(bands)), np.diag(levels))


class Closing:
    """It keeps the latest lattice's tables, which take longer than an iteration to make."""

    def __init__(self, layout: BlockLayout, omega: np.ndarray, T: float) -> None:
        self.layout, self.omega, self.T = layout, omega, T
        self.latest: tuple[object, Crystal] | None = None

    def _band(self, dos: DensityOfStates, level: float | None = None) -> FreeBand:
        return FreeBand(dos, 0.0, self.T, self.omega, {}, level=level)

    def _densities(self, given: Unchecked) -> list[DensityOfStates]:
        count = len(self.layout.orbitals)
        listed = isinstance(given, Sequence) and not isinstance(given, str)
        found = [_in_xnrg(x) for x in given] if listed else [given] * count
        for x in found:
            if isinstance(x, type) or not all(hasattr(x, y) for y in ("density", "green", "D")):
                raise TypeError(
                    "lattice must be a TBLattice, an xnrg.dmft.Lattice, a density of states such "
                    f"as xnrg.Semicircle(), or a list of densities, not {shown(x)}"
                )
        if len(found) != count:
            raise ValueError(f"lattice lists {len(found)} densities for {count} orbitals")
        if listed:
            self._require_spins()
        return found

    def _require_spins(self) -> None:
        if len(self.layout.orbitals) > 1 and self.layout.spins == 2 and not self.layout.say_spin:
            raise ValueError(
                "gf_struct does not say which indices are the two spins of an orbital: name its "
                f'blocks as "up" and "down". {_ANY_OTHER}'
            )

    def _crystal(self, lattice: Lattice, correlated: Unchecked, zeta: np.ndarray) -> Crystal:
        """`zeta` is [ω, spin, orbital, orbital]."""
        hoppings, count = arrays_of(lattice), zeta.shape[-1]
        sites = sites_of(correlated, hoppings.size)
        if len(sites[0]) != count:
            raise ValueError(
                f"the solver has {count} orbitals, and a site of the lattice {len(sites[0])}: name "
                "those that have its Σ in correlated, counted from 1"
            )
        diagonals = [zeta[..., a, a].tobytes() for a in range(count)]
        alike = [diagonals.index(x) for x in diagonals]
        parts = (False,) if np.array_equal(zeta, zeta.mT) else (False, True)
        mixing = tuple(
            MatrixElement(a, b, part)
            for a, b in combinations(range(count), 2)
            for part in parts
            if zeta[..., [a, b], [b, a]].any()
        )
        key = hoppings.R.tobytes(), hoppings.H.tobytes(), sites, alike, mixing
        if self.latest is None or self.latest[0] != key:
            self.latest = key, Crystal.of(hoppings, sites, alike, mixing, [], False)
        if any(self.latest[1].cell.kinds):
            raise ValueError(
                "the sites in correlated are not equal, and a solver stands for one kind. "
                f"xnrg.dmft.solve takes several, and {_ANY_OTHER}"
            )
        return self.latest[1]

    def _on_lattice(
        self, lattice: Lattice, correlated: Unchecked, zeta: np.ndarray, mu: float
    ) -> Closed:
        self._require_spins()
        spins, count = self.layout.spins, len(self.layout.orbitals)
        whole = zeta.reshape(-1, count, spins, count, spins)
        if spins == 2 and whole[:, :, [0, 1], :, [1, 0]].any():
            raise ValueError(f"Σ or h_loc0 mixes the spins, and a lattice has none. {_ANY_OTHER}")
        by_spin = np.einsum("wasbs->wsab", whole)
        crystal = self._crystal(lattice, correlated, by_spin)
        densities, tables = crystal.tabulated(crystal.default_points)
        if crystal.separate:
            bands = [self._band(x.dos, x.level) for x in tables for _ in range(spins)]
            return _by_densities(bands, zeta, crystal.origin)
        sums, cell = crystal.k_sum(crystal.default_points, self._band(densities[0])), crystal.cell
        inner = cell.elements.of(by_spin - crystal.origin * np.eye(count))
        outer = np.tile(self.omega[:, None] + mu - crystal.origin, spins)
        Delta = sums.close(Arguments(inner[:, None], outer + 1j * self._least))["Delta"]

        def matrices(values: np.ndarray) -> np.ndarray:
            """From [ω, element, spin], with equal orbitals made exactly so."""
            for first in set(cell.alike):
                equal = np.flatnonzero(np.equal(cell.alike, first))
                values[:, equal] = values[:, equal].mean(axis=1, keepdims=True)
            own = np.einsum("wsab,st->wasbt", cell.elements.matrices(values), np.eye(spins))
            return own.reshape(len(values), count * spins, -1)

        levels = matrices(np.tile(sums.levels, spins))[0] + crystal.origin * np.eye(count * spins)
        return Closed(matrices(Delta[:, 0]), levels)

    @property
    def _least(self) -> float:
        return _LEAST_DAMPING * self.omega[-1]

    def __call__(
        self, lattice: Unchecked, correlated: Unchecked, mu: float, Sigma: np.ndarray
    ) -> Closed:
        """`Sigma` includes the terms of a site that the lattice lacks."""
        z = self.omega + mu + 1j * self._least
        zeta = z[:, None, None] * np.eye(Sigma.shape[-1]) - causal(_symmetrized(Sigma, self.omega))
        if isinstance(lattice := _in_xnrg(lattice), Lattice):
            closed = self._on_lattice(lattice, correlated, zeta, mu)
        elif correlated is not None:
            raise ValueError("correlated needs a lattice with hoppings")
        else:
            origin, densities = centred(self._densities(lattice), neel=False)
            bands = [self._band(x) for x in densities for _ in range(self.layout.spins)]
            closed = _by_densities(bands, zeta, origin)
        self.layout.refuse_between_blocks("the lattice", closed.Delta, 0.0)
        return closed


def _symmetrized(Sigma: np.ndarray, omega: np.ndarray) -> np.ndarray:
    """Without rounding, which is judged beside the mesh's end where Σ has a pole."""
    sizes = np.maximum(np.abs(Sigma).max(axis=(1, 2), keepdims=True), omega[-1])
    return sizes * without_rounding(Sigma / sizes)
