"""The first guess of a loop, from a limit or from an earlier result.

A store knows its start by a digest of these numbers. So the paramagnet of one band keeps the
formulas with which its first stores were made, where they differ from those for several bands.
"""

from typing import NamedTuple

import numpy as np
import xarray as xr

from ._bands import Bands
from ._free_band import Guess
from ._variables import AXES

# Staggered fields over U: to leave a paramagnet, and to start ordered.
_SEED, _MOMENT = 1 / 8, 1 / 4
_TALLEST = 2  # Δ may have a pole, so a start's Γ is limited to so many times what its solver had


class FirstGuess(NamedTuple):
    Gamma: np.ndarray
    sampled: np.ndarray  # the Γ that names the start in a store


def _from_result(bands: Bands, start: xr.Dataset, limit: float) -> np.ndarray:
    """A paramagnet is moved by a staggered field, as a loop would never leave it."""
    Gamma, omega = np.minimum(-start.Delta.imag, limit), bands.lattices[0].omega
    whole = Gamma.expand_dims([x for x in AXES if x not in Gamma.dims]).transpose("omega", *AXES)
    if any(size not in (1, own) for size, own in zip(whole.shape[1:], bands.shape, strict=True)):
        raise ValueError("start has bands, spins or sublattices which this call has not")
    values = np.broadcast_to(whole.values, (len(whole), *bands.shape))
    seed = _SEED * bands.lattices[0].U if bands.neel and "sublattice" not in start.dims else 0.0
    found = np.zeros((len(omega), *bands.shape))
    for site, b, spin in np.ndindex(bands.shape):
        moved = omega - (seed if site == spin else -seed)
        found[:, site, b, spin] = np.interp(moved, start.omega, values[:, site, b, spin], 0, 0)
    return found


def _from_limit(bands: Bands, start: str) -> dict[str, np.ndarray]:
    """The free lattice or the atomic limit; with Néel order, moments of half their full size."""
    lattice = bands.lattices[0]
    weight = (lattice.U + (len(bands.lattices) - 1) * bands.interaction.J) ** 2 / 4
    pole = (weight if start == "insulator" else 0.0) / (lattice.omega + 1e-9j * lattice.dos.D)
    staggered = _MOMENT * lattice.U * np.array([[[-1, 1]], [[1, -1]]]) if bands.neel else 0.0
    Sigma = pole[:, None, None, None] + staggered + np.zeros(bands.shape)
    return bands.lattice_sums(Sigma, lattice.centre)


def first_hybridization(bands: Bands, start: Guess) -> FirstGuess:
    if (
        isinstance(start, xr.Dataset)
        and {"Delta", "Gamma", "mu"} <= set(start)
        and "U" in start.attrs
    ):
        Gamma = _from_result(bands, start, _TALLEST * float(start.Gamma.max()))
        sampled = _from_result(bands, start, np.inf)
    elif isinstance(start, str) and start in ("metal", "insulator", "unstable"):
        closed = _from_limit(bands, start)
        Gamma, sampled = closed["next"], -closed["Delta"].imag
    else:
        raise ValueError('start must be "metal", "insulator", "unstable" or a result of dmft.solve')
    return FirstGuess(Gamma, sampled if bands.spins == 1 else Gamma)


def first_potential(bands: Bands, start: Guess, filling: float) -> float:
    """The μ that should give about this filling."""
    lattice, count = bands.widest, len(bands.lattices)
    if isinstance(start, xr.Dataset) and start.sizes.get("band", 1) == count:
        hartree = 0.5 if bands.spins == 1 else max(filling - 0.5, filling / 2)
        return float(start.mu) + hartree * (lattice.U - start.attrs["U"])
    wider = (lattice.dos.D - lattice.width) / 2 if bands.spins == 1 else 0.0
    return bands.half_filling + (bands.stiffness + wider) * (filling - count)
