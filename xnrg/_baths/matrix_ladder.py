"""The chain of a matrix Γ(ω), over the modes of its channels."""

import math
from dataclasses import replace
from functools import lru_cache

import numpy as np

from .bands import Continuum, FlatBand
from .block_lanczos import MatrixPoles, block_chain, matrix_poles
from .chain import MAX_SITES, ChainEnds, mesh_for, scale
from .discretize import Mesh
from .ladder import Bilinears, Ladder, Origin, for_both_spins, without_rounding
from .matrix_table import MatrixHybridization
from .quadrature import Density
from .table import Hybridization, interpolate

_RESOLVED = 0.02  # below a gap, sites are computed down to hoppings of this share of it


def _hole_signs(bath: MatrixHybridization) -> np.ndarray:
    """A hole hops with the other sign. Turning that sign from site to site shows the spin."""
    size = bath._hopping.shape[1]
    return np.tile([1.0, -1.0], size // 2) if _has_holes(bath) else np.ones(size)


def _has_holes(bath: MatrixHybridization) -> bool:
    return bath.indices == "nambu" and bath._in_pairs


def _from_nambu(matrices: np.ndarray) -> Bilinears:
    """From matrices over (f↑, f†↓) of each channel, in normal order."""
    normal, pair = np.zeros_like(matrices), np.zeros_like(matrices)
    normal[:, ::2, ::2], normal[:, 1::2, 1::2] = (
        matrices[:, ::2, ::2],
        -matrices[:, 1::2, 1::2].conj(),
    )
    pair[:, ::2, 1::2], pair[:, 1::2, ::2] = matrices[:, ::2, 1::2], -matrices[:, 1::2, ::2].conj()
    return Bilinears(normal, pair)


def _spin_symmetric(terms: Bilinears, sizes: np.ndarray) -> Bilinears | None:
    """With both spins exactly alike, if they are so within the accuracy of the chain."""
    normal = (terms.normal[:, ::2, ::2] + terms.normal[:, 1::2, 1::2]) / 2
    pair = (terms.pair[:, ::2, 1::2] - terms.pair[:, 1::2, ::2]) / 2
    alike = for_both_spins(Bilinears(normal, pair))
    miss = np.abs(alike.nambu() - terms.nambu()).max(axis=(1, 2))
    return alike if (miss <= 1e-9 * sizes).all() else None


def _over_modes(
    bath: MatrixHybridization, mesh: Mesh, hoppings: np.ndarray, energies: np.ndarray
) -> Ladder:
    scales = np.abs(hoppings).max(axis=(1, 2)) if len(hoppings) else np.full(1, bath.D)
    of_sites = np.maximum(
        np.append(scales, scales[-1])[: len(energies)], np.abs(energies).max(axis=(1, 2))
    )
    of_links = np.maximum(scales, of_sites[:-1])[: len(hoppings)] if len(hoppings) else scales[:0]
    signs = _hole_signs(bath) ** np.arange(1, len(energies) + 1)[:, None]
    hoppings = without_rounding(
        signs[:-1, :, None] * hoppings * signs[1:, None, :], scales[: len(hoppings)]
    )
    energies = (energies + energies.conj().mT) / 2
    energies = without_rounding(signs[:, :, None] * energies * signs[:, None, :], of_sites)
    if _has_holes(bath):
        links, sites = _from_nambu(hoppings), _from_nambu(energies)
    else:
        links, sites = map(Bilinears.without_pairs, (hoppings, energies))
    if bath._in_pairs:
        alike = _spin_symmetric(links, of_links), _spin_symmetric(sites, of_sites)
        if alike[0] is not None and alike[1] is not None:
            links, sites = alike[0], alike[1]
    # Its sites wait wherever its hoppings are small, as those of a typed chain do.
    return Ladder(links, sites, mesh.D, Origin(mesh.Lambda, mesh.z, 2 * MAX_SITES, False))


def hard_gap(bath: MatrixHybridization) -> float:
    return bath._gap


@lru_cache(maxsize=16)
def own_bands(bath: MatrixHybridization) -> list[Hybridization] | None:
    """The band of each index of the chain, if none of them mix. A hole's is its particle's."""
    density = bath._normalized
    diagonal = np.diagonal(density, axis1=1, axis2=2)
    mixing = np.abs(density - diagonal[..., None] * np.eye(density.shape[1])).max()
    if mixing > 1e-12 * np.abs(diagonal).max():
        return None
    return [
        Hybridization(sign * bath.omega, column.real, mirror=False, clip=True)
        for sign, column in zip(_hole_signs(bath), diagonal.T, strict=True)
    ]


def _above_gap(
    bath: MatrixHybridization, mesh: Mesh, gap: float, N: int
) -> tuple[np.ndarray, np.ndarray]:
    """The mesh is logarithmic in ξ = √(ω² - gap²), so that it closes in on the gap's edges.

    Far below the gap the sites no longer matter, and rounding hides them. They repeat the last.
    """

    def density(xi: np.ndarray) -> np.ndarray:
        omega = np.copysign(np.hypot(xi, gap), xi)
        return bath._density(omega) * (xi / omega)[..., None, None]

    outside = bath.omega[np.abs(bath.omega) > gap]
    kinks = np.copysign(np.sqrt((outside - gap) * (outside + gap)), outside)
    count = math.ceil(math.log(mesh.D / gap * 1e7) / math.log(mesh.Lambda))
    xi, vectors = matrix_poles(replace(mesh, intervals=count), density, kinks)
    last = math.ceil(2 * math.log(mesh.D / gap / _RESOLVED) / math.log(mesh.Lambda))
    poles = MatrixPoles(np.copysign(np.hypot(xi, gap), xi), vectors)
    hoppings, energies = block_chain(poles, last)
    sizes = np.linalg.norm(hoppings, 2, axis=(1, 2))
    usual = scale(mesh.D, mesh.Lambda, mesh.z, 1 + np.arange(len(sizes)))
    good = int(np.append(np.flatnonzero(sizes > 3 * usual), len(sizes))[0])
    if good < N and not (good > 1 and sizes[good - 1] < 5 * _RESOLVED * gap):
        raise ChainEnds(
            f"N = {N} is too long for this bath, whose chain ends at N = {good}: beyond its gap "
            f"of {gap:.3g}, Γ does not rise like a superconductor's, as 1/√(ω² - gap²). Tabulate "
            "the edges more finely, or use from_function"
        )
    more = np.arange(1, max(N - good, 0) + 1)[:, None, None]
    values, axes = np.linalg.eigh(energies[good])
    at_edge = (
        axes
        * np.copysign(np.maximum(gap, np.abs(values) - sizes[good - 1]), values)
        @ axes.conj().T
    )
    tail = hoppings[good - 1] * mesh.Lambda ** (-more / 2)
    # In this gauge a constant gap changes its sign from site to site.
    hoppings = np.concatenate([hoppings[:good], tail])
    energies = np.concatenate([energies[: good + 1], at_edge * (-1.0) ** more])
    return hoppings[:N], energies[: N + 1]


@lru_cache(maxsize=64)
def discretized(
    bath: MatrixHybridization, D: float, Lambda: float, z: float, scheme: str, N: int
) -> Ladder:
    if scheme == "wilson":
        raise ValueError('a MatrixHybridization takes discretization="zitko" or "campo"')
    mesh = mesh_for(bath, D, Lambda, z, scheme, 2 * N)
    if gap := hard_gap(bath):
        return _over_modes(bath, mesh, *_above_gap(bath, mesh, gap, N))
    hoppings, energies = block_chain(matrix_poles(mesh, bath._density, bath.omega), N)
    if len(hoppings) < N:
        raise ChainEnds(
            f"N = {N} is too long for this bath: near ω = 0 some direction has no weight, so its "
            f"chain ends at N = {len(hoppings)}"
        )
    return _over_modes(bath, mesh, hoppings, energies)


def moved_by(
    bath: MatrixHybridization,
    change: Density,
    kinks: np.ndarray,
    area: np.ndarray,
    mesh: Mesh,
    N: int,
) -> tuple[np.ndarray, Ladder]:
    """The first hopping and the chain of Γ + `change`, whose integral is `area`.

    The sum need not be positive everywhere, as it only serves in a difference.
    """
    sizes, axes = np.linalg.eigh(bath._hopping @ bath._hopping.conj().T + area / np.pi)
    inverse = axes / np.sqrt(np.pi * sizes) @ axes.conj().T

    def density(omega: np.ndarray) -> np.ndarray:
        return inverse @ (interpolate(bath.omega, bath.Gamma, omega) + change(omega)) @ inverse

    poles = matrix_poles(mesh, density, np.concatenate([bath.omega, kinks]))
    hopping = axes * np.sqrt(sizes) @ axes.conj().T * _hole_signs(bath)
    return hopping, _over_modes(bath, mesh, *block_chain(poles, N))


def typical_band(bath: MatrixHybridization) -> Continuum:
    """A band on which the mesh errs about as much as on this bath.

    Beyond a gap the mesh is in √(ω² - gap²), in which a superconductor is about flat.
    """
    return FlatBand(bath.D) if bath._gap else bath._trace


def first_hopping(bath: MatrixHybridization) -> tuple[np.ndarray, bool]:
    """V[a, m] of Σ d†_a V f_m + h.c.; and whether the modes m come in pairs, up and down."""
    return bath._hopping * _hole_signs(bath), bath._in_pairs
