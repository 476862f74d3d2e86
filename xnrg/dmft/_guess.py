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


class MeanField(NamedTuple):
    mu: float
    Sigma: float


def _electrons(bands: Bands, field: MeanField) -> tuple[float, float]:
    """On a site: in the correlated orbitals, and in all that hop."""
    shift = field.Sigma * bands.elements.charge + np.zeros(bands.shape)
    own, others = bands.occupations(bands.sums.summed(bands.on_matsubara(shift, field.mu)))
    correlated, every = (2 * bands.per_site(own, x).mean() for x in (0 * others, others))
    return float(correlated), float(every)


def _at_filling(bands: Bands, mu: float | None, Sigma: float, precision: float) -> MeanField:
    from scipy.optimize import brentq

    if mu is None:
        assert bands.filling is not None
        hopping = bands.orbitals - len(bands.site.others)
        wanted = np.clip(bands.filling - len(bands.site.others), 0.01, 2 * hopping - 0.01)
        middle, levels = bands.half_filling - bands.hartree + Sigma, bands.sums.uncorrelated_levels
        far = (
            3 * bands.widest.dos.D
            + 30 * bands.widest.T
            + (bands.site.reach + bands.site.splitting)
            + 2 * np.abs(levels - middle).max(initial=0)
        )

        def excess(x: float) -> float:
            return _electrons(bands, MeanField(x, Sigma))[1] - wanted

        mu = brentq(excess, middle - far, middle + far, xtol=precision * bands.widest.width)
    return MeanField(float(mu), Sigma)


def free_electrons(bands: Bands, mu: float | None) -> float:
    """In the correlated orbitals of a site, without interaction."""
    return _electrons(bands, _at_filling(bands, mu, 0.0, 1e-10))[0]


def mean_field(bands: Bands, mu: float | None) -> MeanField:
    """Hartree's, roughly. A band structure's levels are so far apart that a loop needs this."""
    from scipy.optimize import brentq

    rough, count = bands.with_coarser_sums(), len(bands.free)

    def field(n: float) -> MeanField:
        return _at_filling(rough, mu, bands.hartree * n / count, 1e-4)

    def excess(n: float) -> float:
        return _electrons(rough, field(n))[0] - n

    return field(brentq(excess, -0.1, 2 * count + 0.1, xtol=1e-3))


def _from_result(bands: Bands, start: xr.Dataset, limit: float) -> np.ndarray:
    """The diagonal. A paramagnet is moved by a staggered field, as a loop would never leave it."""
    Gamma, omega = np.minimum(-start.Delta.imag, limit), bands.free[0].omega
    shape = bands.shape[0], len(bands.free), bands.spins
    whole = Gamma.expand_dims([x for x in AXES if x not in Gamma.dims]).transpose("omega", *AXES)
    if bands.elements.nambu:
        whole = whole.mean("spin", keepdims=True)
    if any(size not in (1, own) for size, own in zip(whole.shape[1:], shape, strict=True)):
        raise ValueError("start has bands, spins or sublattices which this call has not")
    values = np.broadcast_to(whole.values, (len(whole), *shape))
    seed = _SEED * bands.site.U if bands.neel and "sublattice" not in start.dims else 0.0
    found = np.zeros((len(omega), *shape))
    for site, b, spin in np.ndindex(shape):
        moved = omega - (seed if site == spin else -seed)
        found[:, site, b, spin] = np.interp(moved, start.omega, values[:, site, b, spin], 0, 0)
    return found


def _with_matrices(
    bands: Bands, start: xr.Dataset, diagonal: np.ndarray, field: MeanField
) -> np.ndarray:
    """What its solver had; or, if it has no matrices, its diagonal with half of a limit's Γ."""
    elements, omega = bands.elements, bands.free[0].omega
    name = "Gamma_anomalous" if elements.nambu else "Gamma_matrix"
    if name not in start:
        own = np.concatenate([diagonal, diagonal[::-1]], axis=2)[:, :, : elements.size]
        own = np.pad(own, [(0, 0), (0, 0), (0, len(elements.between)), (0, 0)])
        return (own + _from_limit(bands, "metal", field)["next"]) / 2

    def on_mesh(name: str, *dims: str) -> np.ndarray:
        values = start[name].variable.set_dims(("sublattice", *dims, "omega")).values
        flat = [
            np.interp(omega, start.omega, x, 0, 0) for x in values.reshape(-1, values.shape[-1])
        ]
        return np.transpose(flat).reshape(len(omega), *values.shape[:-1])

    if elements.nambu:
        own, pairs = (on_mesh(x, "band", "spin") for x in ("Gamma", name))
        return np.concatenate([own, own[::-1], pairs], axis=2)
    return elements.of(on_mesh(name, "spin", "row", "column")).real + np.zeros(bands.shape)


def _from_limit(bands: Bands, start: str, field: MeanField) -> dict[str, np.ndarray]:
    """The free lattice or the atomic limit; with order, of half its full size."""
    band, site, elements = bands.free[0], bands.site, bands.elements
    weight = (site.U + (len(bands.free) - 1) * site.J) ** 2 / 4
    pole = (weight if start == "insulator" else 0.0) / (band.omega + 1e-9j * band.dos.D)
    Sigma = pole[:, None, None, None] * elements.unit + np.zeros(bands.shape)
    if bands.neel:
        Sigma += _MOMENT * site.U * np.array([[[-1, 1]], [[1, -1]]]) * elements.unit
    if elements.nambu:
        Sigma -= _MOMENT * abs(site.U) * (1 - elements.unit)
    return bands.close(Sigma + field.Sigma * elements.charge, field.mu)


def first_field(bands: Bands, mu: float | None, mirrored: bool) -> MeanField:
    """A density of states starts as it is at half filling."""
    if bands.cell is None or mirrored:
        return MeanField(bands.free[0].centre + (bands.site.half_filling - bands.hartree), 0.0)
    return mean_field(bands, mu)


def first_hybridization(bands: Bands, start: Guess, field: MeanField) -> FirstGuess:
    if (
        isinstance(start, xr.Dataset)
        and {"Delta", "Gamma", "mu"} <= set(start)
        and "U" in start.attrs
    ):
        Gamma = _from_result(bands, start, _TALLEST * float(start.Gamma.max()))
        sampled = _from_result(bands, start, np.inf)
        if bands.elements.between:
            Gamma = sampled = _with_matrices(bands, start, Gamma, field)
    elif isinstance(start, str) and start in ("metal", "insulator", "unstable"):
        closed = _from_limit(bands, start, field)
        Gamma, sampled = closed["next"], -closed["Delta"].imag
    else:
        raise ValueError('start must be "metal", "insulator", "unstable" or a result of dmft.solve')
    return FirstGuess(Gamma, sampled if bands.spins == 1 else Gamma)


def first_potential(bands: Bands, start: Guess, filling: float, field: MeanField) -> float:
    """The μ that should give about this filling."""
    band, count = bands.widest, len(bands.free)
    if isinstance(start, xr.Dataset) and start.sizes.get("band", 1) == count:
        hartree = 0.5 if bands.spins == 1 else max(filling - 0.5, filling / 2)
        hartree = hartree if bands.site.hubbard and bands.orbitals == count else 0.0
        return float(start.mu) + hartree * (band.U - start.attrs["U"])
    if bands.cell is not None:
        return field.mu
    wider = (band.dos.D - band.width) / 2 if bands.spins == 1 else 0.0
    return bands.half_filling + (bands.stiffness + wider) * (filling - bands.orbitals)
