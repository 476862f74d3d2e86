"""Replace each interval of the logarithmic mesh by one pole.

Interval j lies between D Λ^-(z + j) and the mesh point above it. Its pole has the interval's
weight, at the energy E given by

    wilson   E = ∫ω s / ∫s
    campo    E = ∫s / ∫(s/ω)
    zitko    ∫_low^E s = ∫ φ s, with φ = ln(high/ω)/ln Λ, plus 1 - z in the outermost interval

The last is the differential equation of arXiv:0810.4765, integrated once.
"""

import math
from dataclasses import dataclass

import numpy as np

from .quadrature import Density, gauss, refine

SCHEMES = ("zitko", "campo", "wilson")


@dataclass(frozen=True)
class Mesh:
    D: float
    Lambda: float
    z: float
    scheme: str
    intervals: int


def _side(
    mesh: Mesh, shape: Density, kinks: np.ndarray, change: Density | None
) -> tuple[np.ndarray, ...]:
    """Energies and weights of the poles at ω > 0, and their tangents along `change`."""
    count, log = mesh.intervals, math.log(mesh.Lambda)
    bounds = mesh.D * np.append(mesh.Lambda ** -(mesh.z + np.arange(count))[::-1], 1.0)
    splits = math.ceil(log / 0.5)
    inner = np.outer(bounds[:-1], mesh.Lambda ** (np.arange(splits) / splits)).ravel()
    edges = np.unique(np.concatenate([bounds, inner, kinks]))
    edges = refine(shape, edges[(edges >= bounds[0]) & (edges <= mesh.D)])
    first = np.searchsorted(edges, bounds[:-1])
    owner = np.searchsorted(bounds, edges[:-1], side="right") - 1
    nodes, rule = gauss(edges[:-1], edges[1:])
    if mesh.scheme == "zitko":
        outermost = (owner == count - 1)[:, None] * (1 - mesh.z)
        moment = np.log(bounds[owner + 1, None] / nodes) / log + outermost
    else:
        moment = nodes if mesh.scheme == "wilson" else 1 / nodes

    def integrate(density: Density) -> tuple[np.ndarray, ...]:
        """Per interval ∫s and ∫moment·s, and per panel the ∫s below it in its interval."""
        masses = density(nodes) * rule
        panels = masses.sum(axis=-1)
        below = [np.cumsum(part) - part for part in np.split(panels, first[1:])]
        moments = np.add.reduceat(np.sum(masses * moment, axis=-1), first)
        return np.add.reduceat(panels, first), moments, np.concatenate(below)

    def partial(density: Density, panel: np.ndarray, upper: np.ndarray) -> np.ndarray:
        points, weights = gauss(edges[panel], upper)
        return np.sum(density(points) * weights, axis=-1)

    weight, target, below = integrate(shape)
    panel = first + np.maximum(np.add.reduceat(below < target[owner], first) - 1, 0)
    live = weight > 0
    weight, target, panel = weight[live], target[live], panel[live]
    if mesh.scheme == "zitko":
        low, high = edges[panel], edges[panel + 1]
        for _ in range(54):
            energy = (low + high) / 2
            short = below[panel] + partial(shape, panel, energy) < target
            low, high = np.where(short, energy, low), np.where(short, high, energy)
    else:
        energy = target / weight if mesh.scheme == "wilson" else weight / target
    if change is None:
        return energy, weight
    d_weight, d_target, d_below = integrate(change)
    if d_weight[~live].any():
        raise ValueError("along changes Γ where the bath has no weight, so no derivative exists")
    d_weight, d_target = d_weight[live], d_target[live]
    if mesh.scheme == "zitko":
        d_energy = (d_target - d_below[panel] - partial(change, panel, energy)) / shape(energy)
    else:
        sign = 1 if mesh.scheme == "wilson" else -1
        d_energy = sign * energy * (d_target / target - d_weight / weight)
    return energy, weight, d_energy, d_weight


def poles(
    mesh: Mesh, shape: Density, kinks: np.ndarray, change: Density | None = None
) -> np.ndarray:
    """Rows: energies and weights by falling |energy|, then their tangents if there is a change."""
    above = np.array(_side(mesh, shape, kinks, change))
    mirrored = None if change is None else lambda omega: change(-omega)
    below = np.array(_side(mesh, lambda omega: shape(-omega), -kinks, mirrored))
    below[::2] *= -1
    both = np.concatenate([above, below], axis=1)
    return both[:, np.argsort(-np.abs(both[0]), kind="stable")]
