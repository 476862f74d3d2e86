"""The error of the discretization, from one run.

It has two parts. Results oscillate in ln T with the period ln Λ, which a filter picks out. And
every low energy scale changes by one factor, as the mesh is coarse near the band edge, and as an
interaction feels the square of the oscillation.
"""

import math
from collections.abc import Iterator
from functools import lru_cache

import numpy as np

from .._baths.bands import Bath, Continuum, FlatBand, is_explicit
from .._baths.chain import Chain, build_chain, origin_of
from .._baths.ladders import Resolution
from .._baths.matrix_ladder import typical_band
from .._baths.matrix_table import MatrixHybridization
from .._models.algebra import Word, words_of
from .._models.model import terms_of
from .._models.sites import Channel
from .._setup.setup import Setup

_STEP = 0.4  # in ln ν
_NU = np.exp(_STEP * np.arange(-24, 10))
_SHORTEST = 3  # a chain renders g(iν) down to so many times its last hopping
_SMOOTH = 0.05  # a smaller exponent is the curvature of a smooth band
_CURVATURE = 2  # of a resonance in its level, over its height and in units of Γ
_FELT = 10  # the impurity feels the bath fully up to so many times Γ
_OF_SQUARE = 120  # δ ln T_K over exp(-2π²/ln Λ), from the Bethe ansatz
HARMONICS = np.arange(1, 9)  # of the period ln Λ


def stands_for_a_band(setup: Setup) -> bool:
    """A chain that was typed in is the model itself, and has no such error."""
    return any(not is_explicit(x.bath) or origin_of(x.bath) for x in setup.chains.strands)


def left_by_average(z: np.ndarray) -> np.ndarray:
    """The share of each harmonic that outlasts the average over `z`."""
    return np.abs(np.exp(2j * np.pi * np.outer(HARMONICS, z)).mean(axis=1))


def surviving(z: np.ndarray, Lambda: float) -> float:
    """The share of the oscillation that outlasts the average over `z`, with its harmonics."""
    strength = HARMONICS**3 * np.exp(-(np.pi**2) * (HARMONICS - 1) / math.log(Lambda))
    return float(left_by_average(z) @ strength)


def sideband(waves: np.ndarray, z: np.ndarray) -> np.ndarray:
    """What no number of z removes of an oscillation with the complex amplitudes [point, z, ...].

    Its phase turns once with z. If its size or its phase shift also depends on z, as on a band
    that is not symmetric, it gains two sidebands of about one size. One does not turn, and so stays
    in the average. The other turns twice, and can be told from the smooth part of the curve.
    """
    if len(z) < 3:  # then the second harmonic survives, which is larger
        return np.zeros_like(waves[:, 0].real)
    return np.abs(np.moveaxis(waves, 1, -1) @ np.exp(4j * np.pi * z)) / len(z)


@lru_cache(maxsize=256)
def _misfit(bath: Bath, D: float, Lambda: float, z: float, scheme: str, N: int) -> np.ndarray:
    """The relative error of the chain's g(iν); zero where the chain is too short for ν."""
    chain, nu = build_chain(bath, D, Lambda, z, scheme, N), D * _NU
    g = np.zeros(len(nu), complex)
    for energy, t in zip(chain.energies[::-1], [0, *chain.hoppings[::-1]], strict=True):
        g = 1 / (1j * nu - energy - t * t * g)
    # Wilson's factor mends low frequencies only, and nothing depends on it far above the band.
    # Where a gap or a pseudogap makes g small, the impurity still has the scales that it got above.
    largest = np.maximum.accumulate(np.abs(_band(bath, D))[::-1])[::-1]
    misfit = (chain.factor * g - _band(bath, D)) / largest
    shortest = (
        _SHORTEST * np.abs(chain.hoppings[-2:]).max(initial=0.0)
        if len(chain.hoppings) == N
        else 0.0
    )
    return np.where(nu > shortest, misfit, 0.0)


@lru_cache(maxsize=16)
def _band(bath: Continuum, D: float) -> np.ndarray:
    return bath.green(1j * D * _NU)


def _weights(setup: Setup) -> dict[Word, np.ndarray]:
    """[point] for each word of the Hamiltonian."""
    weights: dict[Word, np.ndarray] = {}
    for term, column in zip(terms_of(setup.model).values(), setup.grid.values().T, strict=True):
        for word, value in words_of(term.operator).items() if not term.role else ():
            weights[word] = weights.get(word, 0) + value * column
    return weights


def _coupling(setup: Setup) -> tuple[np.ndarray, np.ndarray]:
    """[point]: the energy up to which the impurity feels the band, and about its Γ.

    An exchange feels all of the band, at every temperature.
    """
    reach, width, D = np.zeros(setup.grid.size), np.zeros(setup.grid.size), setup.chains.D
    for word, weight in _weights(setup).items():
        leads, size = len([f for f in word if isinstance(f.site, Channel)]), np.abs(weight)
        if leads:
            width = np.maximum(
                width, size**2 / D if leads == 1 else np.where(size > 1e-14 * D, np.inf, 0)
            )
        elif word:
            reach = np.maximum(reach, size)
    return np.maximum(reach, width), width


def feels_the_bath(setup: Setup, T: np.ndarray) -> np.ndarray:
    """For T[point, ...], a factor that falls from 1 where T is far above Γ."""
    return np.minimum(
        1.0, _FELT * _coupling(setup)[1][:, None] / T.reshape(setup.grid.size, -1)
    ).reshape(T.shape)


def felt_share(setup: Setup, nu: np.ndarray) -> np.ndarray:
    """[point, ν]: a factor that falls from 1 where ν is far above the impurity's energies."""
    return 1 / (1 + nu / np.maximum(_coupling(setup)[0], 1e-30 * setup.chains.D)[:, None])


def _meshes(setup: Setup) -> Iterator[tuple[Continuum, list[Resolution]]]:
    """Each band, with its mesh for each z."""
    meshes = setup.chains.meshes
    for bath in {strand.bath for strand in setup.chains.strands}:
        if isinstance(bath, Continuum):
            yield bath, meshes
        elif isinstance(bath, MatrixHybridization):
            yield typical_band(bath), meshes
        elif isinstance(bath, Chain) and (origin := origin_of(bath)) is not None:
            # It does not remember its band, for which a flat one stands in.
            scheme = "zitko" if bath.factor == 1 else "wilson"
            yield FlatBand(bath.D), [mesh._replace(z=origin.z, scheme=scheme) for mesh in meshes]


def _phase_shifts(setup: Setup) -> Iterator[np.ndarray]:
    """[z] for each band: the error of its chains' phase shift at low energy."""
    for bath, meshes in _meshes(setup):
        misfit = np.array([_misfit(bath, *mesh) for mesh in meshes])
        yield from misfit.real[:, misfit.all(axis=0)].T[:1]


def phase_spread(setup: Setup) -> float:
    """How much that error varies with z. On symmetric bands it is 0."""
    return max((float(np.std(shifts)) for shifts in _phase_shifts(setup)), default=0.0)


def detuning(setup: Setup, T: np.ndarray, averaged: bool) -> np.ndarray:
    """[row as reported, temperature, wrt]: the error of a derivative, over its quantity's value.

    A wrong phase shift moves a level by that share of Γ. A derivative that particle-hole symmetry
    would make zero then errs by that share of its natural size, however small it is itself.
    """
    if not setup.wrt:
        return np.zeros((*T.shape, 0))
    shifts = np.array([np.zeros(setup.options.z.size), *_phase_shifts(setup)])
    shift = np.abs(shifts.mean(axis=1, keepdims=True) if averaged else shifts).max(axis=0)
    width = np.minimum(_coupling(setup)[1], setup.chains.D).repeat(len(shift))[:, None]
    natural = np.maximum(np.maximum(width, T)[..., None], setup.coupling_sizes())
    moved = np.tile(shift, setup.grid.size)[:, None] * np.minimum(width / T, 1.0)
    return _CURVATURE * moved[..., None] / natural * ~np.isin(setup.wrt, setup.of_band)


def scale_error(setup: Setup, averaged: bool) -> np.ndarray:
    """[point, z], or [point, 1] for the average: the relative error of a scale such as T_K."""
    return edge_error(setup, averaged) + _squared_oscillation(setup)[:, None]


def _squared_oscillation(setup: Setup) -> np.ndarray:
    """[point]: an interaction feels the square of g's oscillation, which no average removes."""
    interacts = np.zeros(setup.grid.size, bool)
    for word, weight in _weights(setup).items():
        interacts |= (len(word) > 2) & (weight != 0)
    square = math.exp(-2 * math.pi**2 / math.log(setup.options.Lambda))
    return _OF_SQUARE * square * interacts * stands_for_a_band(setup)


def edge_error(setup: Setup, averaged: bool) -> np.ndarray:
    """The part of `scale_error` that comes from the band's edge.

    To second order in a Kondo coupling, δ ln T_K = ∫ d ln ν δg(iν)/g(iν), up to the reach.
    """
    felt = felt_share(setup, setup.chains.D * _NU)
    found = np.zeros((setup.grid.size, 1 if averaged else setup.options.z.size))
    for bath, meshes in _meshes(setup):
        misfit = np.array([_misfit(bath, *mesh) for mesh in meshes])
        log_scale = _STEP * (felt / (1 + _NU**2 / 4)) @ misfit.T
        if averaged:
            mean = log_scale.mean(axis=1, keepdims=True)
            log_scale = np.abs(mean) + np.var(log_scale, axis=1, keepdims=True) / 4
        found = np.maximum(found, np.abs(log_scale))
    return found


def level_drift(setup: Setup, averaged: bool) -> np.ndarray:
    """Shaped like `scale_error`: how far the mesh moves a bound state within a hard gap.

    Such a level follows Re Δ(0), and counts against T, however low that is.
    """
    found = np.zeros(1 if averaged else setup.options.z.size)
    for bath, meshes in _meshes(setup):
        if not bath.density(setup.chains.D * _NU[0] * np.array([-1, 1])).any():
            largest = np.abs(_band(bath, setup.chains.D)).max()
            shifts = largest * np.array([_misfit(bath, *mesh)[0].real for mesh in meshes])
            found = np.maximum(found, np.abs(shifts.mean(keepdims=True) if averaged else shifts))
    return np.outer(np.minimum(_coupling(setup)[1], setup.chains.D) * setup.chains.D, found) / 2


def steepness(setup: Setup, T: float) -> float:
    """The r of a band that diverges like |ω|^-r under the Fermi function, and else 0."""
    x, found = np.geomspace(1e-4, 6, 60), 0.0
    window = x / np.cosh(x / 2) ** 2
    for band, _ in _meshes(setup):
        low = min(T, band.D / (4 * x[-1]))  # or the band's edge would pass for a divergence
        cold, warm = (np.sum(window * band.density(t * np.array([-x, x]))) for t in (low, 2 * low))
        found = max(found, math.log2(cold / warm) if cold and warm else 0.0)
    return float(np.clip(found - _SMOOTH, 0.0, 1.0))
