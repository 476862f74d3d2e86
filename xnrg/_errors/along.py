"""What a direction δΓ adds to the errors of the derivatives along it.

The mesh is made for the whole of Γ, and renders a narrow δΓ far worse. And a derivative that is
small by cancellation errs as much as one that is not.
"""

import math
from typing import NamedTuple

import numpy as np

from .._baths.chain import build_chain
from .._setup.changes import Changes, Moved
from .._setup.setup import Setup
from .discretization import HARMONICS, felt_share, left_by_average

CANCELLED = 0.2  # times a value and δΔ/Δ: a derivative errs as if it were at least this large
SETTLED = 8  # values of z, from which on the error along a δΓ falls steadily
_STEP = 0.4  # in ln ν
_X = np.geomspace(1e-3, 25, 2000)  # |ω|/T


class Directions(NamedTuple):
    """Arrays [row as reported, temperature, wrt], which are 0 for a source that is no δΓ."""

    strength: np.ndarray  # δΔ over Δ
    misfit: np.ndarray  # the relative error of the chain's δΔ


def _each(setup: Setup, changes: dict[str, Changes]) -> list[tuple[int, Moved]]:
    """Each bath that moves, with the index of its source."""
    return [(setup.wrt.index(name), x) for name, own in changes.items() for x in own.moved.values()]


def _of_chains(setup: Setup, moved: Moved, nu: np.ndarray) -> np.ndarray:
    """[z, ν]: the tangent of each chain's continued fraction, as that of ∫ Γ/(iν - ω) dω."""
    tangent = moved.tangent
    chains = [build_chain(moved.bath, *mesh) for mesh in setup.chains.meshes]
    sites = setup.chains.N + 1  # a chain that ends before that goes on with zeros
    energies = np.array([np.pad(x.energies, (0, sites))[:sites] for x in chains])
    hoppings = np.array([np.pad(x.hoppings, (0, sites))[:sites] for x in chains])
    d_hoppings = np.pad(tangent.hopping, ((0, 0), (0, 1)))
    g = d_g = np.zeros((len(chains), len(nu)), complex)
    for site in range(setup.chains.N, -1, -1):
        t, d_t = hoppings[:, [site]], d_hoppings[:, [site]]
        shift = tangent.onsite[:, [site]] + 2 * t * d_t * g + t * t * d_g
        g = 1 / (1j * nu - energies[:, [site]] - t * t * g)
        d_g = g * g * shift
    return chains[0].factor * (d_g + 2 * tangent.log_V * g)


def _frequencies(setup: Setup, T: np.ndarray) -> np.ndarray:
    """From the lowest Matsubara frequency to beyond the band."""
    count = (math.log(max(T.max(), setup.chains.D)) - math.log(T.min())) / _STEP
    return np.pi * T.min() * np.exp(_STEP * np.arange(count + 2))


def coupling_sizes(setup: Setup, changes: dict[str, Changes], T: np.ndarray) -> np.ndarray:
    """Those of the setup. That of a δΓ is the multiple of it that doubles Δ at some frequency."""
    z, strength = 1j * _frequencies(setup, T), np.zeros(len(setup.wrt))
    for a, moved in _each(setup, changes):
        ratio = moved.change.green(z) / (moved.weight * moved.bath.green(z))
        strength[a] = max(strength[a], np.abs(ratio).max())
    return np.divide(1, strength, out=setup.coupling_sizes(), where=strength > 0)


def directions(
    setup: Setup, changes: dict[str, Changes], T: np.ndarray, averaged: bool
) -> Directions:
    """Δ counts on all Matsubara frequencies, as far as the impurity feels them."""
    shape = setup.grid.size, 1 if averaged else setup.options.z.size, len(T), len(setup.wrt)
    strength, misfit = np.zeros(shape), np.zeros(shape)
    nu = _frequencies(setup, T)
    first = np.rint(np.log(T / T.min()) / _STEP).astype(int)
    felt = felt_share(setup, nu)[:, None] if changes else 1.0

    def largest(values: np.ndarray) -> np.ndarray:
        return np.maximum.accumulate((felt * np.abs(values))[..., ::-1], axis=-1)[..., -1 - first]

    for a, moved in _each(setup, changes):
        exact, whole = moved.change.green(1j * nu), moved.weight * moved.bath.green(1j * nu)
        error = _of_chains(setup, moved, nu) - exact
        own = largest(exact / whole)
        share = largest((error.mean(axis=0) if averaged else error) / whole) / np.where(own, own, 1)
        strength[..., a] = np.maximum(strength[..., a], own)
        misfit[..., a] = np.maximum(misfit[..., a], share)
    return Directions(*(x.reshape(shape[0] * shape[1], *shape[2:]) for x in (strength, misfit)))


def roughness(setup: Setup, changes: dict[str, Changes], T: float) -> np.ndarray:
    """[wrt]: the error of δΓ as the transport sums it over the poles, relative to the sum of Γ.

    The poles are a comb in ln |ω|, which picks up what δΓ has at its period and the harmonics.
    """
    found, options = np.zeros(len(setup.wrt)), setup.options
    if not changes:
        return found
    omega, window = T * np.array([-_X, _X]), _X * (1 + _X**2 / 3) / np.cosh(_X / 2) ** 2
    comb = np.exp(2j * np.pi * np.outer(np.log(_X) / math.log(options.Lambda), HARMONICS))
    left = left_by_average(options.z)
    for a, moved in _each(setup, changes):
        waves = left * np.abs((moved.change.function(omega) * window) @ comb).sum(axis=0)
        if whole := moved.weight * np.sum(moved.bath.density(omega) * window):
            found[a] = max(found[a], np.linalg.norm(waves) / whole)
    return found
