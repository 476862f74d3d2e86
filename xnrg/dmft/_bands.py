"""The map from one set of hybridizations to the next, for any bands, spins and sublattices.

Arrays end in the axes [sublattice, band, spin].
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, TypeAlias

import numpy as np
import xarray as xr

import xnrg

from .._types import Keywords
from ._free_band import Findings, FreeBand
from ._interaction import Interaction
from ._neel import close_ordered, hybridization, ordered_slopes
from ._slopes import Dependence, Index

Move: TypeAlias = dict[str, float]  # of the couplings, and of μ

SPINS = ("up", "down")
OF_SOLVER = ("Sigma", "Sigma_matsubara", "Z", "expectation")


class Solved(NamedTuple):
    """What the impurities give, or its tangents, or its errors. `double` has no axis of spin."""

    Sigma: np.ndarray
    Sigma_matsubara: np.ndarray
    Z: np.ndarray
    n: np.ndarray
    double: np.ndarray


def _double_slope(n: np.ndarray, double: np.ndarray) -> np.ndarray:
    """dD/dn is n/2 for free electrons, and goes to 0 or 1 where D or the empty state is rare."""
    full, empty = np.sqrt(np.maximum([double, 1 - n + double], 1e-300))
    return full / (full + empty)


@dataclass
class Bands:
    """`lattices` has one for each band. `moving` names couplings that a response will change.

    `spins` is 1 if one spin stands for both. `half_filled` says that symmetry fixes every
    occupation, and its change.
    """

    lattices: list[FreeBand]
    interaction: Interaction
    crystal_field: float
    B: float
    neel: bool
    spins: int
    moving: frozenset[str] = frozenset()
    half_filled: bool = False

    @property
    def shape(self) -> tuple[int, int, int]:
        return 2 if self.neel else 1, len(self.lattices), self.spins

    @property
    def widest(self) -> FreeBand:
        return max(self.lattices, key=lambda lattice: lattice.dos.D)

    @property
    def stiffness(self) -> float:
        """Roughly the shift of μ that adds one electron."""
        repulsion = max(2 * self.interaction.half_filling, 0.0)
        return (self.widest.width + repulsion) / (2 * len(self.lattices))

    @property
    def half_filling(self) -> float:
        return float(np.mean([x.centre for x in self.lattices]) + self.interaction.half_filling)

    @property
    def symmetric(self) -> bool:
        """Whether particles and holes of opposite spin are alike at half filling."""
        return all(lattice.symmetric for lattice in self.lattices) and not self.crystal_field

    def _is_zero(self, name: str) -> bool:
        return not getattr(self, name) and name not in self.moving

    @property
    def is_paramagnetic(self) -> bool:
        return self._is_zero("B") and not self.neel

    @cached_property
    def _stand_ins(self) -> list[int]:
        """For each band, the first that is equal to it."""
        apart = not self._is_zero("crystal_field")
        keys = [(x.dos, apart and b == 0) for b, x in enumerate(self.lattices)]
        return [keys.index(key) for key in keys]

    def constrained(self, Gamma: np.ndarray, mirrored: bool) -> np.ndarray:
        """Exactly as symmetric as the phase is, so that the solver finds that symmetry."""
        if mirrored:
            Gamma = (Gamma + Gamma[::-1, ..., ::-1]) / 2
        equal = np.array(self._stand_ins)
        Gamma = np.stack([Gamma[:, :, equal == b].mean(axis=2) for b in equal], axis=2)
        return (Gamma + Gamma[:, ::-1, :, ::-1]) / 2 if self._is_zero("B") else Gamma

    def potentials(self, mu: float) -> np.ndarray:
        """[band, spin]: μ less the fields."""
        count = len(self.lattices)
        fields = self.crystal_field * (np.eye(count)[0] - 1 / count)
        return mu - fields[:, None] - self.B * np.array([0.5, -0.5])[: self.spins]

    def model(self, Gamma: np.ndarray, mu: float, moves: Sequence[Move] = ()) -> "xnrg.Model":
        """That of one sublattice. Each move is a coupling, "move0" and so on, which is zero."""
        count = len(self.lattices)
        ds = [xnrg.Orbital(f"d{b + 1}") for b in range(count)]
        n, Sz = sum((d.n for d in ds), xnrg.Operator()), sum((d.Sz for d in ds), xnrg.Operator())
        terms = {"mu": (mu, -n), "B": (self.B, Sz), **self.interaction.terms(ds)}
        if count > 1:
            terms["crystal_field"] = self.crystal_field, ds[0].n - n / count
        for i, move in enumerate(moves):
            terms[f"move{i}"] = (
                0.0,
                sum((x * terms[k][1] for k, x in move.items()), xnrg.Operator()),
            )
        observables: dict[str, xnrg.Operator] = {}
        for b, (d, lattice) in enumerate(zip(ds, self.lattices, strict=True)):
            bath: xnrg.Hybridization | xnrg.SpinDependent = lattice.bath(Gamma[:, b, 0])
            if not np.array_equal(Gamma[:, b, 0], Gamma[:, b, -1]):
                bath = xnrg.SpinDependent(bath, lattice.bath(Gamma[:, b, -1]))
            channel = xnrg.Channel(f"f{b + 1}", bath)
            terms |= xnrg.hybridize(d, channel, suffix=str(b + 1))
            terms[f"centre{b + 1}"] = lattice.centre, d.n
            observables |= {f"up{b}": d.n_up, f"down{b}": d.n_down, f"both{b}": d.n_up * d.n_down}
        return xnrg.Model(terms, observables=observables)

    @property
    def solved_sites(self) -> range:
        """The sublattices that are not the other with its spins flipped."""
        return range(1 if self._is_zero("B") else self.shape[0])

    @property
    def asked(self) -> Keywords:
        """What the solver is to measure."""
        bands = range(len(self.lattices))
        return {
            "orbital": [f"d{b + 1}" for b in sorted(set(self._stand_ins))],
            "observe": [f"{name}{b}" for b in bands for name in (*SPINS, "both")],
            **({"matsubara": 0} if self.half_filled else {}),
        }

    def impurities(self, Gamma: np.ndarray, mu: float, **more: str) -> list[xr.Dataset]:
        models = [self.model(Gamma[:, site], mu) for site in self.solved_sites]
        return [self.lattices[0].green(model, **self.asked, **more) for model in models]

    def read(self, runs: list[xr.Dataset], pattern: str = "{}") -> Solved:
        """The variables whose names fit a `pattern`. With "d_{}" the axis `wrt` comes first."""
        orbitals, sites = [f"d{b + 1}" for b in self._stand_ins], []
        names = [pattern.format(name) for name in OF_SOLVER]
        for run in runs:
            run = (
                run[[x for x in names if x in run]]
                .sel(orbital=orbitals)
                .isel(spin=slice(self.spins))
            )
            run = run.transpose("wrt", ..., "orbital", "spin", missing_dims="ignore")
            found = [run.get(name) for name in names]
            # A run without Matsubara frequencies gives an empty array for them.
            none = run[pattern.format("Sigma")].isel(omega=[])
            *arrays, averages = ((none if x is None else x).values for x in found)
            averages = averages.reshape(*averages.shape[:-1], -1, 3)
            sites.append([*arrays, averages[..., : self.spins], averages[..., 2:]])
        if len(sites) < self.shape[0]:
            sites.append([x[..., ::-1] for x in sites[0]])
        *arrays, double = (np.stack(x, axis=-3) for x in zip(*sites, strict=True))
        return Solved(*arrays, double[..., 0])  # type: ignore[call-arg]

    def weights_of_runs(self, weights: Solved) -> list[dict[str, np.ndarray]]:
        """The transpose of `read`."""
        merged = np.equal.outer(sorted(set(self._stand_ins)), self._stand_ins) * 1.0
        both = np.eye(self.spins, 2)  # the solver has both spins in any case
        arrays = [*(x @ both for x in weights[:4]), weights.double[..., None]]
        if len(self.solved_sites) < self.shape[0]:
            arrays = [x[..., :1, :, :] + x[..., 1:, :, ::-1] for x in arrays]
        found = []
        for site in self.solved_sites:
            *own, n, double = (x[..., site, :, :] for x in arrays)
            by_orbital = [np.einsum("ob,...bs->os...", merged, x) for x in own]
            averages = np.hstack([n, double]).ravel()
            each = zip(OF_SOLVER, [*by_orbital, averages], strict=True)
            found.append({name: x for name, x in each if x.size})
        return found

    def _arguments(self, Sigma: np.ndarray, mu: float, index: Index) -> list[np.ndarray]:
        """ζ of one component, and that on the other sublattice."""
        site, b, spin = index
        potential = self.potentials(mu).item(b, spin)
        return [
            self.lattices[b].argument(Sigma[:, i, b, spin], potential) for i in (site, 1 - site)
        ]

    def lattice_sums(self, Sigma: np.ndarray, mu: float) -> dict[str, np.ndarray]:
        """G, Δ and the next Γ."""
        found = []
        for index in np.ndindex(self.shape):
            lattice = self.lattices[index[1]]
            if self.neel:
                found.append(close_ordered(lattice, *self._arguments(Sigma, mu, index)))
            else:
                found.append(lattice.close(Sigma[:, *index], self.potentials(mu).item(*index[1:])))
        return {k: np.stack([x[k] for x in found], -1).reshape(Sigma.shape) for k in found[0]}

    def links(self, Sigma: np.ndarray, mu: float) -> list[Dependence]:
        """The slopes of `lattice_sums`."""
        found = []
        for index in np.ndindex(self.shape):
            lattice, (site, b, spin) = self.lattices[index[1]], index
            if self.neel:
                own, other = ordered_slopes(lattice, *self._arguments(Sigma, mu, index))
                found.append(Dependence((..., *index), (..., 1 - site, b, spin), other))
            else:
                own = lattice.slopes(Sigma[:, *index], self.potentials(mu).item(b, spin))
            found.append(Dependence((..., *index), (..., *index), own))
        return found

    def _occupations(self, solved: Solved, mu: float) -> np.ndarray:
        """The impurity's ⟨n⟩ errs where its discretized bath misses sharp structure, which is at
        weak coupling. The lattice's Matsubara sum errs with Σ, which is at strong coupling. So the
        two are mixed with the weight Z²."""
        if self.half_filled:
            return solved.n
        frequencies = self.lattices[0].frequencies[:, None, None, None]
        zeta, found = frequencies + self.potentials(mu) - solved.Sigma_matsubara, solved.n.copy()
        for site, b, spin in np.ndindex(self.shape):
            lattice, own = self.lattices[b], zeta[:, site, b, spin]
            if self.neel:
                G = 1 / (own - hybridization(lattice, own, zeta[:, 1 - site, b, spin]))
            else:
                G = lattice.dos.green(own)
            share = min(solved.Z.item(site, b, spin), 1.0) ** 2
            of_lattice = 0.5 + 2 * G.real @ lattice.matsubara[1]
            found[site, b, spin] += share * (of_lattice - solved.n[site, b, spin])
        return found

    def averages(self, solved: Solved, mu: float) -> Findings:
        occupation, each = self._occupations(solved, mu), 2 / self.spins
        n, electrons = each * solved.n.sum(axis=-1), each * occupation.sum(axis=-1)
        found = {
            "Z": solved.Z,
            "occupation": occupation,
            "double_occupancy": solved.double + _double_slope(n, solved.double) * (electrons - n),
            "filling": electrons.sum() / self.shape[0],
        }
        moments = (occupation[..., 0] - occupation[..., -1]).sum(axis=1)
        found |= {"magnetization": moments.mean()} if self.spins == 2 else {}
        return found | ({"staggered_magnetization": moments @ [0.5, -0.5]} if self.neel else {})

    def close(self, solved: Solved, mu: float) -> Findings:
        """The results of one iteration, with the `next` Γ."""
        closed = self.lattice_sums(solved.Sigma, mu)
        found = {"A": -closed["G"].imag / np.pi, **closed, "Sigma": solved.Sigma}
        found |= self.averages(solved, mu)
        if not (self.interaction.U or self.interaction.J or self.interaction.U12):  # Wick's theorem
            found["double_occupancy"] = found["occupation"][..., 0] * found["occupation"][..., -1]
        return found
