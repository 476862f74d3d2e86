"""From a matrix Γ(ω) to poles, and from those to a block-tridiagonal chain.

Each interval of the mesh gets one pole for each direction. With W = ∫Γ and Φ = ∫φΓ, where φ is
that of Žitko's scheme, the directions u solve Φu = λWu. Each then has the energy that this scheme
gives the density u†Γu, and couples through Wu. So every interval keeps its weight as a matrix, at
every z, and a constant unitary changes nothing. If the Γ(ω) commute, this is the scheme of Liu,
Wang and Wang (Phys. Rev. B 93, 035102), and the average over z gives Γ back exactly. If not, that
holds up to second order in how far the eigenvectors turn within an interval.
"""

import itertools
import math
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from .discretize import Mesh
from .quadrature import Density, gauss

_EMPTY = 1e-12  # a direction with less than this share of an interval's weight has no pole
_DEPENDENT = 1e-7  # the ratio of a hopping's singular values at which the poles have run out


class MatrixPoles(NamedTuple):
    """Γ(ω) = Σ_k v_k v_k† δ(ω - E_k), with `vectors[k]`."""

    energies: np.ndarray
    vectors: np.ndarray


def _interval(
    density: Density, edges: np.ndarray, mesh: Mesh, outermost: bool
) -> Iterator[tuple[float, np.ndarray]]:
    """The poles between the first and the last of `edges`, between which `density` is smooth."""
    nodes, rule = gauss(edges[:-1], edges[1:])
    masses = density(nodes) * rule[..., None, None]
    sizes, axes = np.linalg.eigh(masses.sum(axis=(0, 1)))
    live = sizes > max(_EMPTY * sizes[-1], 1e-290)
    if not live.any():
        return
    sizes, axes = sizes[live], axes[:, live]
    if mesh.scheme == "zitko":
        moment = np.log(edges[-1] / nodes) / math.log(mesh.Lambda) + (
            1 - mesh.z if outermost else 0
        )
    else:
        moment = nodes if mesh.scheme == "wilson" else 1 / nodes
    whiten = axes / np.sqrt(sizes)
    values, turn = np.linalg.eigh(whiten.conj().T @ np.tensordot(moment, masses, 2) @ whiten)
    directions, vectors = whiten @ turn, axes * np.sqrt(sizes) @ turn
    if mesh.scheme == "zitko":
        energies = _quantiles(density, edges, masses.sum(axis=1), directions, values)
    else:
        energies = values if mesh.scheme == "wilson" else 1 / values
    yield from zip(energies, vectors.T, strict=True)


def _quantiles(
    density: Density, edges: np.ndarray, panels: np.ndarray, u: np.ndarray, shares: np.ndarray
) -> np.ndarray:
    """For each column of `u`, the energy below which u†Γu has its share of the weight."""
    count = np.arange(len(shares))
    weights = np.einsum("ai,pab,bi->pi", u.conj(), panels, u).real
    below = np.cumsum(weights, axis=0) - weights
    panel = np.maximum(np.count_nonzero(below < shares, axis=0) - 1, 0)
    low, width = edges[panel], edges[panel + 1] - edges[panel]
    # Within a panel the density is linear, which two values fix.
    samples = density(low[:, None] + width[:, None] * np.array([0.25, 0.75]))
    first, second = np.einsum("ai,ikab,bi->ki", u.conj(), samples, u).real
    tilt = (second - first) / np.maximum(first + second, 1e-300) * 2
    part = np.clip((shares - below[panel, count]) / np.maximum(weights[panel, count], 1e-300), 0, 1)
    root = np.sqrt(np.maximum((1 - tilt) ** 2 + 4 * tilt * part, 0.0))
    return low + width * np.clip(2 * part / np.maximum(1 - tilt + root, 1e-300), 0, 1)


def matrix_poles(mesh: Mesh, density: Density, kinks: np.ndarray) -> MatrixPoles:
    """On both sides of ω = 0. `density` gives [..., m, m], and is linear between the `kinks`."""
    bounds, splits = mesh.bounds, math.ceil(math.log(mesh.Lambda) / 0.5)
    inner = np.outer(bounds[:-1], mesh.Lambda ** (np.arange(splits) / splits)).ravel()
    energies, vectors = [], []
    for sign in (1, -1):
        edges = np.unique(np.concatenate([bounds, inner, sign * kinks]))
        for low, high in itertools.pairwise(np.searchsorted(edges, bounds)):
            own, top = edges[low : high + 1], edges[high] == bounds[-1]
            for energy, vector in _interval(partial(_one_side, density, sign), own, mesh, top):
                energies.append(sign * energy)
                vectors.append(vector)
    return MatrixPoles(np.array(energies), np.array(vectors))


def _one_side(density: Density, sign: int, omega: np.ndarray) -> np.ndarray:
    return density(sign * omega)


def _polar(block: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
    """Q and a positive T with block = Q T; and T's smallest eigenvalue over its largest."""
    left, sizes, right = np.linalg.svd(block, full_matrices=False)
    root = right.conj().T * sizes @ right
    if not sizes[-1] > _DEPENDENT * sizes[0]:
        return left @ right, root, 0.0
    # Row by row, so that tiny rows keep their relative accuracy.
    return block @ (right.conj().T / sizes @ right), root, sizes[-1] / sizes[0]


def block_chain(poles: MatrixPoles, N: int) -> tuple[np.ndarray, np.ndarray]:
    """Hermitian, positive hoppings [N, m, m] and on-site terms; fewer if the poles run out.

    This is Lanczos's method. Three passes of orthogonalization against all earlier sites keep the
    high poles out of the late ones, and with that the relative accuracy of tiny hoppings.
    """
    site = _polar(poles.vectors.conj())[0]
    earlier, hoppings, energies = site, [], []
    for _ in range(N + 1):
        image = poles.energies[:, None] * site
        energies.append(site.conj().T @ image)
        if len(energies) > N or earlier.shape[1] + site.shape[1] > len(site):
            break
        for _ in range(3):
            image = image - earlier @ (earlier.conj().T @ image)
        site, hopping, independence = _polar(image)
        if not independence:
            break
        earlier = np.concatenate([earlier, site], axis=1)
        hoppings.append(hopping)
    size = site.shape[1]
    return np.reshape(hoppings, (-1, size, size)), np.array(energies)
