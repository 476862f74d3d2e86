"""The loop for several bands, a field, or Néel order."""

from functools import partial

import numpy as np
import xarray as xr

from ._bands import Bands, Solved
from ._estimates import SolverErrors, one_loop
from ._lattice import Findings, Guess, Lattice
from ._loop import Loop, Step, check_start

AXES = ("sublattice", "band", "spin")


def _from_result(bands: Bands, start: xr.Dataset) -> np.ndarray:
    """A paramagnet is moved by a staggered field, as a loop would never leave it."""
    Gamma, omega = np.minimum(-start.Delta.imag, 2 * start.Gamma.max()), bands.lattices[0].omega
    whole = Gamma.expand_dims([x for x in AXES if x not in Gamma.dims]).transpose("omega", *AXES)
    if any(size not in (1, own) for size, own in zip(whole.shape[1:], bands.shape, strict=True)):
        raise ValueError("start has bands or sublattices which this call has not")
    values = np.broadcast_to(whole.values, (len(whole), *bands.shape))
    seed = bands.lattices[0].U / 8 if bands.neel and "sublattice" not in start.dims else 0.0
    found = np.zeros((len(omega), *bands.shape))
    for site, b, spin in np.ndindex(bands.shape):
        moved = omega - (seed if site == spin else -seed)
        found[:, site, b, spin] = np.interp(moved, start.omega, values[:, site, b, spin], 0, 0)
    return found


def _from_limit(bands: Bands, start: str) -> np.ndarray:
    """The free lattice or the atomic limit; with Néel order, moments of half their full size."""
    lattice = bands.lattices[0]
    weight = (lattice.U + (len(bands.lattices) - 1) * bands.interaction.J) ** 2 / 4
    pole = (weight if start == "insulator" else 0.0) / (lattice.omega + 1e-9j * lattice.dos.D)
    staggered = lattice.U / 4 * np.array([[[-1, 1]], [[1, -1]]]) if bands.neel else 0.0
    Sigma = pole[:, None, None, None] + staggered + np.zeros(bands.shape)
    return bands.lattice_sums(Sigma, lattice.centre)["next"]


class BandsLoop(Loop):
    """Exactly one of `mu` and `filling` is given."""

    def __init__(
        self, bands: Bands, mu: float | None, filling: float | None, start: Guess, mixing: float
    ) -> None:
        super().__init__(mixing)
        check_start(start)
        self.bands, count, half = bands, len(bands.lattices), bands.half_filling
        self.lattice = lattice = max(bands.lattices, key=lambda x: x.dos.D)
        at_half = filling == count or (mu is not None and abs(mu - half) <= 1e-15 * abs(half))
        self.mirrored = bands.symmetric and at_half
        self.target = None if self.mirrored else filling
        repulsion = max(2 * bands.interaction.half_filling, 0.0)
        self.stiffness = (lattice.width + repulsion) / (2 * count)
        self.mu = half if mu is None or self.mirrored else mu
        if self.target is not None:
            self.mu = half + self.stiffness * (self.target - count)
        if isinstance(start, xr.Dataset):
            self.Gamma = _from_result(bands, start)
            if self.target is not None and start.sizes.get("band", 1) == count:
                change = lattice.U - start.attrs["U"]
                self.mu = float(start.mu) + change * max(self.target - 0.5, self.target / 2)
        else:
            self.Gamma = _from_limit(bands, start)
        self.start = self.Gamma

    @property
    def lattices(self) -> list[Lattice]:
        return [self.bands.lattices[b] for _, b, _ in np.ndindex(self.bands.shape)]

    def constrained(self, Gamma: np.ndarray) -> np.ndarray:
        return self.bands.constrained(Gamma, self.mirrored)

    def _errors(self, solver: Solved, found: Findings, residual: float) -> Findings:
        """Each component's as if it were one band, whose other spin is alike."""
        each, shape = [], self.bands.shape
        for index, lattice in zip(np.ndindex(shape), self.lattices, strict=True):
            own = {name: found[name][..., *index] for name in ("G", "Delta", "Sigma", "Z")}
            own["filling"] = 2 * found["occupation"][index]
            own["double_occupancy"] = found["double_occupancy"][index[:2]]
            of_solver = SolverErrors(
                solver.Sigma[:, *index],
                solver.Z.item(index),
                2 * solver.n[index],
                solver.double.item(index[:2]),
            )
            each.append(one_loop(lattice, of_solver, own, self.target is not None, residual))
        errors = {
            name: np.stack([x[name] for x in each], axis=-1).reshape(*np.shape(value), *shape)
            for name, value in each[0].items()
        }
        occupation = errors["filling"] / 2
        total = occupation.sum() / shape[0]
        return errors | {
            "occupation": occupation,
            "double_occupancy": errors["double_occupancy"].mean(axis=-1),
            "mu": errors["mu"].max(),
            **{name: total for name in found if name.endswith(("filling", "magnetization"))},
        }

    def evaluate(self, Gamma: np.ndarray, mu: float) -> Step:
        runs = self.bands.impurities(Gamma, mu)
        found = self.bands.close(self.bands.read(runs), mu)
        errors = partial(self._errors, self.bands.read(runs, "{}_error"), found)
        return Step(found, errors, self.stiffness, runs[-1].attrs | runs[0].attrs)
