"""From a matrix Γ(ω) to poles, and from those to a block-tridiagonal chain.

Each interval of the mesh gets one pole for each direction. With W = ∫Γ and Φ = ∫φΓ, where φ is
that of Žitko's scheme, the directions u solve Φu = λWu. Each then has the energy that this scheme
gives the density u†Γu, and couples through Wu. So every interval keeps its weight as a matrix, at
every z, and a constant unitary changes nothing. If the Γ(ω) commute, this is the scheme of Liu,
Wang and Wang (Phys. Rev. B 93, 035102), and the average over z gives Γ back exactly. If not, that
holds up to second order in how far the eigenvectors turn within an interval.
"""

from typing import NamedTuple

import numpy as np

from .discretize import Mesh, Panels, place
from .quadrature import Density

_EMPTY = 1e-12  # a direction with less than this share of an interval's weight has no pole
_DEPENDENT = 1e-7  # the ratio of a hopping's singular values at which the poles have run out


class MatrixPoles(NamedTuple):
    """Γ(ω) = Σ_k v_k v_k† δ(ω - E_k), with `vectors[k]`."""

    energies: np.ndarray
    vectors: np.ndarray


def _side(mesh: Mesh, density: Density, kinks: np.ndarray, sign: int) -> MatrixPoles:
    panels = Panels(mesh, sign * kinks)
    masses = density(sign * panels.nodes) * panels.rule[..., None, None]
    W, Phi = (
        np.add.reduceat(np.einsum("pn,pnab->pab", factor, masses), panels.first)
        for factor in (np.ones(panels.moment.shape), panels.moment)
    )
    sizes, axes = np.linalg.eigh(W)
    live = sizes > np.maximum(_EMPTY * sizes[:, -1:], 1e-290)
    roots = np.sqrt(np.where(live, sizes, 1.0))[:, None, :]
    whiten = axes * live[:, None, :] / roots
    whitened = whiten.conj().mT @ Phi @ whiten
    # Empty directions get a negative λ, so that they stay apart from the others, and come first.
    apart = np.abs(whitened).max(axis=(1, 2))[:, None] + 1e-290
    turn = np.linalg.eigh(whitened - (apart * ~live)[..., None] * np.eye(W.shape[-1]))[1]
    directions, vectors = whiten @ turn * live[:, None, :], axes * roots @ turn
    energies, found, bounds = [], [], mesh.bounds
    for k in range(W.shape[-1]):

        def projected(omega: np.ndarray, k: int = k) -> np.ndarray:
            """u†Γu. Each row of `omega` lies within one interval."""
            u = directions[np.maximum(np.searchsorted(bounds, omega.mean(axis=1)) - 1, 0), :, k]
            return np.einsum("pa,pnab,pb->pn", u.conj(), density(sign * omega), u).real

        placed = place(panels, projected)
        energies.append(sign * placed.energy)
        found.append(vectors[placed.live, :, k])
    return MatrixPoles(np.concatenate(energies), np.concatenate(found))


def matrix_poles(mesh: Mesh, density: Density, kinks: np.ndarray) -> MatrixPoles:
    """On both sides of ω = 0. `density` gives [..., m, m], and is smooth between the `kinks`."""
    sides = (_side(mesh, density, kinks, sign) for sign in (1, -1))
    return MatrixPoles(*map(np.concatenate, zip(*sides, strict=True)))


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
