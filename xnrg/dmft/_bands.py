"""The map from one set of hybridizations to the next, for several bands, spins and sublattices.

Arrays end in the axes [sublattice, band, spin].
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

import xnrg

from ._interaction import Interaction
from ._lattice import Findings, Lattice, double_slope
from ._neel import close_ordered, hybridization

_SPINS = ("up", "down")


class Solved(NamedTuple):
    """What the impurities give, or its tangents, or its errors. `double` has no axis of spin."""

    Sigma: np.ndarray
    Sigma_matsubara: np.ndarray
    Z: np.ndarray
    n: np.ndarray
    double: np.ndarray


@dataclass
class Bands:
    """`lattices` has one for each band. `moving` names couplings that a response will change."""

    lattices: list[Lattice]
    interaction: Interaction
    crystal_field: float
    B: float
    neel: bool
    moving: frozenset[str] = frozenset()

    @property
    def shape(self) -> tuple[int, int, int]:
        return 2 if self.neel else 1, len(self.lattices), 2

    @property
    def half_filling(self) -> float:
        return float(np.mean([x.centre for x in self.lattices]) + self.interaction.half_filling)

    @property
    def symmetric(self) -> bool:
        """Whether particles and holes of opposite spin are alike at half filling."""
        return all(lattice.symmetric for lattice in self.lattices) and not self.crystal_field

    def _is_zero(self, name: str) -> bool:
        return not getattr(self, name) and name not in self.moving

    @cached_property
    def _stand_ins(self) -> list[int]:
        """For each band, the first that is equal to it."""
        apart = not self._is_zero("crystal_field")
        keys = [(x.dos, apart and b == 0) for b, x in enumerate(self.lattices)]
        return [keys.index(key) for key in keys]

    def constrained(self, Gamma: np.ndarray) -> np.ndarray:
        """Exactly as symmetric as the phase is, so that the solver finds that symmetry."""
        equal = np.array(self._stand_ins)
        Gamma = np.stack([Gamma[:, :, equal == b].mean(axis=2) for b in equal], axis=2)
        return (Gamma + Gamma[:, ::-1, :, ::-1]) / 2 if self._is_zero("B") else Gamma

    def potentials(self, mu: float) -> np.ndarray:
        """[band, spin]: μ less the fields."""
        count = len(self.lattices)
        fields = self.crystal_field * (np.eye(count)[0] - 1 / count)
        return mu - fields[:, None] - self.B * np.array([0.5, -0.5])

    def _model(self, Gamma: np.ndarray, mu: float) -> "xnrg.Model":
        """That of one sublattice."""
        count = len(self.lattices)
        ds = [xnrg.Orbital(f"d{b + 1}") for b in range(count)]
        n, Sz = sum((d.n for d in ds), xnrg.Operator()), sum((d.Sz for d in ds), xnrg.Operator())
        terms = {"mu": (mu, -n), "B": (self.B, Sz), **self.interaction.terms(ds)}
        if count > 1:
            terms["crystal_field"] = self.crystal_field, ds[0].n - n / count
        observables: dict[str, xnrg.Operator] = {}
        for b, (d, lattice) in enumerate(zip(ds, self.lattices, strict=True)):
            up, down = (lattice.bath(Gamma[:, b, spin]) for spin in range(2))
            alike = np.array_equal(Gamma[:, b, 0], Gamma[:, b, 1])
            channel = xnrg.Channel(f"f{b + 1}", up if alike else xnrg.SpinDependent(up, down))
            terms |= xnrg.hybridize(d, channel, suffix=str(b + 1))
            terms[f"centre{b + 1}"] = lattice.centre, d.n
            observables |= {f"up{b}": d.n_up, f"down{b}": d.n_down, f"both{b}": d.n_up * d.n_down}
        return xnrg.Model(terms, observables=observables)

    def impurities(
        self, Gamma: np.ndarray, mu: float, along: np.ndarray | None = None, **more: Any
    ) -> list[xr.Dataset]:
        """A run for each sublattice that is not the other with its spins flipped."""
        runs, bands = [], range(len(self.lattices))
        more["orbital"] = [f"d{b + 1}" for b in sorted(set(self._stand_ins))]
        more["observe"] = [f"{name}{b}" for b in bands for name in (*_SPINS, "both")]
        for site in range(1 if self._is_zero("B") else self.shape[0]):
            if along is not None:
                changes = {
                    f"f{b + 1}:{spin}": lattice.table(Gamma[:, site, b, s], along[:, site, b, s])
                    for b, lattice in enumerate(self.lattices)
                    for s, spin in enumerate(_SPINS)
                }
                more["along"] = {"along": changes}
            runs.append(self.lattices[0].green(self._model(Gamma[:, site], mu), **more))
        return runs

    def read(self, runs: list[xr.Dataset], pattern: str = "{}") -> Solved:
        """The variables whose names fit a `pattern`, such as "d_{}"."""
        orbitals, sites = [f"d{b + 1}" for b in self._stand_ins], []
        for run in runs:
            run = run.isel(wrt=0, missing_dims="ignore").sel(orbital=orbitals)
            arrays = [
                run[pattern.format(name)].transpose(..., "orbital", "spin").values
                for name in ("Sigma", "Sigma_matsubara", "Z")
            ]
            averages = run[pattern.format("expectation")].values.reshape(-1, 3)
            sites.append([*arrays, averages[:, :2], averages[:, 2:]])
        if len(sites) < self.shape[0]:
            sites.append([x[..., ::-1] for x in sites[0]])
        *arrays, double = (np.stack(x, axis=-3) for x in zip(*sites, strict=True))
        return Solved(*arrays, double[..., 0])  # type: ignore[call-arg]

    def lattice_sums(self, Sigma: np.ndarray, mu: float) -> dict[str, np.ndarray]:
        """G, Δ and the next Γ."""
        found = []
        for site, b, spin in np.ndindex(self.shape):
            lattice, own = self.lattices[b], Sigma[:, :, b, spin]
            potential = self.potentials(mu).item(b, spin)
            if self.neel:
                both = (lattice.argument(own[:, i], potential) for i in (site, 1 - site))
                found.append(close_ordered(lattice, *both))
            else:
                found.append(lattice.close(own[:, 0], potential))
        return {k: np.stack([x[k] for x in found], -1).reshape(Sigma.shape) for k in found[0]}

    def _occupations(self, solved: Solved, mu: float) -> np.ndarray:
        frequencies = self.lattices[0].frequencies[:, None, None, None]
        zeta, found = frequencies + self.potentials(mu) - solved.Sigma_matsubara, solved.n.copy()
        for site, b, spin in np.ndindex(self.shape):
            lattice, own = self.lattices[b], zeta[:, site, b, spin]
            if self.neel:
                G = 1 / (own - hybridization(lattice, own, zeta[:, 1 - site, b, spin]))
            else:
                G = lattice.dos.green(own)
            found[site, b, spin] = lattice.occupation(
                solved.n.item(site, b, spin), solved.Z.item(site, b, spin), G
            )
        return found

    def close(self, solved: Solved, mu: float) -> Findings:
        """The results of one iteration, with the `next` Γ."""
        closed, occupation = self.lattice_sums(solved.Sigma, mu), self._occupations(solved, mu)
        n, moments = solved.n.sum(axis=-1), (occupation @ [1, -1]).sum(axis=1)
        double = solved.double + double_slope(n, solved.double) * (occupation.sum(axis=-1) - n)
        staggered = {"staggered_magnetization": moments @ [0.5, -0.5]} if self.neel else {}
        return {
            "A": -closed["G"].imag / np.pi,
            **closed,
            "Sigma": solved.Sigma,
            "Z": solved.Z,
            "occupation": occupation,
            "double_occupancy": double,
            "filling": occupation.sum() / self.shape[0],
            "magnetization": moments.mean(),
            **staggered,
        }
