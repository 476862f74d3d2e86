"""Replace each interval of the logarithmic mesh by one pole.

Interval j lies between D Λ^-(z + j) and the mesh point above it. Its pole has the interval's
weight, at the energy E given by

    wilson   E = ∫ω s / ∫s
    campo    E = ∫s / ∫(s/ω)
    zitko    ∫_low^E s = ∫ φ s, with φ = ln(high/ω)/ln Λ, plus 1 - z in the outermost interval

The last is the differential equation of arXiv:0810.4765, integrated once.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .quadrature import Density, gauss, refine

# A pole is weak if it has less than this share of the weight below it. It is folded into the next
# one if it also lies far above the band that holds that weight, or if it has next to none.
_WEAK, _FAR, _NEGLIGIBLE = 2e-3, 1.2, 1e-6
_BISECTIONS = 54  # which find an energy to its last bit


@dataclass(frozen=True)
class Mesh:
    D: float
    Lambda: float
    z: float
    scheme: str
    intervals: int

    @property
    def bounds(self) -> np.ndarray:
        """Rising."""
        return self.D * np.append(self.Lambda ** -(self.z + np.arange(self.intervals))[::-1], 1.0)


class Perturbation(NamedTuple):
    """A change of the density, which is zero but between `low` and `high`."""

    function: Density
    low: float
    high: float

    def mirrored(self) -> "Perturbation":
        return Perturbation(lambda omega: self.function(-omega), -self.high, -self.low)


class Panels:
    """The intervals at ω > 0, divided into panels on each of which a density is smooth."""

    def __init__(self, mesh: Mesh, kinks: np.ndarray, shape: Density | None = None) -> None:
        """If a `shape` is given, they are halved until it is integrated to rounding."""
        self.mesh, log, bounds = mesh, math.log(mesh.Lambda), mesh.bounds
        splits = math.ceil(log / 0.5)
        inner = np.outer(bounds[:-1], mesh.Lambda ** (np.arange(splits) / splits)).ravel()
        edges = np.unique(np.concatenate([bounds, inner, kinks]))
        edges = edges[(edges >= bounds[0]) & (edges <= mesh.D)]
        self.edges = edges = edges if shape is None else refine(shape, edges)
        self.first = np.searchsorted(edges, bounds[:-1])  # of each interval
        self.owner = np.searchsorted(bounds, edges[:-1], side="right") - 1  # of each panel
        self.nodes, self.rule = gauss(edges[:-1], edges[1:])
        if mesh.scheme == "zitko":
            outermost = (self.owner == mesh.intervals - 1)[:, None] * (1 - mesh.z)
            self.moment = np.log(bounds[self.owner + 1, None] / self.nodes) / log + outermost
        else:
            self.moment = self.nodes if mesh.scheme == "wilson" else 1 / self.nodes

    def partial(self, density: Density, panel: np.ndarray, upper: np.ndarray) -> np.ndarray:
        """The integral from the lower edge of some panels up to `upper`."""
        points, weights = gauss(self.edges[panel], upper)
        return np.sum(density(points) * weights, axis=-1)


class Placed(NamedTuple):
    """The poles of the intervals that are `live`: each lies in a `panel`; `target` is ∫moment·s."""

    live: np.ndarray
    energy: np.ndarray
    weight: np.ndarray
    target: np.ndarray
    panel: np.ndarray


def place(panels: Panels, shape: Density) -> Placed:
    """One pole for each interval in which the density has weight."""
    first, owner, scheme = panels.first, panels.owner, panels.mesh.scheme
    masses = shape(panels.nodes) * panels.rule
    each = masses.sum(axis=-1)
    weight, target = (
        np.add.reduceat(x, first) for x in (each, np.sum(masses * panels.moment, axis=-1))
    )
    # For each panel, the weight below it in its interval.
    below = np.concatenate([np.cumsum(part) - part for part in np.split(each, first[1:])])
    panel = first + np.maximum(np.add.reduceat(below < target[owner], first) - 1, 0)
    live = weight > 0
    weight, target, panel = weight[live], target[live], panel[live]
    energy = weight / target if scheme == "campo" else target / weight
    low, high = panels.edges[panel], panels.edges[panel + 1]
    for _ in range(_BISECTIONS if scheme == "zitko" else 0):
        energy = (low + high) / 2
        short = below[panel] + panels.partial(shape, panel, energy) < target
        low, high = np.where(short, energy, low), np.where(short, high, energy)
    return Placed(live, energy, weight, target, panel)


def _side(
    mesh: Mesh, shape: Density, kinks: np.ndarray, changes: Sequence[Perturbation]
) -> np.ndarray:
    """The poles at ω > 0: the top of each one's interval, then the rows of `Poles`."""
    panels = Panels(mesh, kinks, shape)
    live, energy, weight, target, panel = place(panels, shape)
    tops, owner = mesh.bounds[1:][live], panels.owner
    if not changes:
        return np.array([tops, energy, weight])
    of_pole = np.zeros(mesh.intervals, int)
    of_pole[live] = panel
    is_below = np.arange(len(owner)) < of_pole[owner]

    def integrals(change: Perturbation) -> list[np.ndarray]:
        """For each interval ∫δs, ∫moment·δs, and the ∫δs below its pole.

        Only the panels that it reaches are sampled, so a table's many narrow changes are cheap.
        """
        start, stop = np.searchsorted(panels.edges, [change.low, change.high])
        own = slice(max(start - 1, 0), stop)
        moved = change.function(panels.nodes[own]) * panels.rule[own]
        sums = moved.sum(axis=-1), np.vecdot(moved, panels.moment[own])
        found = [
            1.0 * np.bincount(owner[own], x, mesh.intervals)
            for x in (*sums, sums[0] * is_below[own])
        ]
        inside = (panel >= own.start) & (panel < own.stop)
        found[2][np.flatnonzero(live)[inside]] += panels.partial(
            change.function, panel[inside], energy[inside]
        )
        return found

    d_weight, d_target, d_below = np.swapaxes([integrals(change) for change in changes], 0, 1)
    if d_weight[:, ~live].any():
        raise ValueError("along changes Γ where the bath has no weight, so no derivative exists")
    d_weight, d_target = d_weight[:, live], d_target[:, live]
    if mesh.scheme == "zitko":
        d_energy = (d_target - d_below[:, live]) / shape(energy)
    else:
        sign = 1 if mesh.scheme == "wilson" else -1
        d_energy = sign * energy * (d_target / target - d_weight / weight)
    return np.vstack([tops, energy, weight, d_energy, d_weight])


@dataclass(frozen=True)
class Poles:
    """By falling |energy|. `missing` counts the empty intervals above the lowest poles.

    The tangents are [direction, pole].
    """

    energy: np.ndarray
    weight: np.ndarray
    d_energy: np.ndarray
    d_weight: np.ndarray
    missing: int
    folded: bool


def _fold_tails(side: np.ndarray, both: np.ndarray) -> np.ndarray:
    """Merge the weak, far poles of one side into the next, keeping Σ w and Σ w/E.

    Lanczos finds such a pole late, so it would come as a large hopping some sites down the chain,
    where truncation has begun. Merging keeps Re Δ(0), and moves Δ(iν) by less than its share.
    """
    tops, _, weights, *_ = both[:, np.argsort(both[0])]
    below = np.append(0.0, np.cumsum(weights))  # the weight of the first so many poles
    strong = tops[weights >= _WEAK * below[np.searchsorted(tops, tops)]]
    side, kept = side.copy(), np.ones(side.shape[1], bool)
    for i in range(side.shape[1] - 1, 0, -1):
        top, energy, weight = side[:3, i]
        share = weight / below[np.searchsorted(tops, top)]
        far = energy > _FAR * strong[np.searchsorted(strong, top) - 1]
        if share < (_WEAK if far else _NEGLIGIBLE):
            (E, w), (d_E, d_w) = side[1:3, i - 1 : i + 1], np.split(side[3:, i - 1 : i + 1], 2)
            inverse, d_inverse = np.sum(w / E), np.sum((d_w - w * d_E / E) / E, axis=1)
            merged, d_total = w.sum() / inverse, d_w.sum(axis=1)
            side[1:, i - 1] = merged, w.sum(), *(d_total - merged * d_inverse) / inverse, *d_total
            kept[i] = False
    return side[:, kept]


def poles(
    mesh: Mesh,
    shape: Density,
    kinks: np.ndarray,
    N: int,
    changes: Sequence[Perturbation] = (),
    even: bool = False,
    stretch: tuple[float, float] = (1.0, 1.0),
) -> Poles:
    """The poles for a chain of N + 1 sites, with their tangents along `changes`.

    If the shape is known to be `even`, one side gives the other. `stretch` holds the factors of
    the mesh below ω = 0, and above.
    """
    mirrored = [change.mirrored() for change in changes]
    lower, upper = (replace(mesh, D=mesh.D * factor) for factor in stretch)
    above = _side(upper, shape, kinks, changes)
    below = above.copy() if even else _side(lower, lambda omega: shape(-omega), -kinks, mirrored)
    both = np.concatenate([above, below], axis=1)
    with np.errstate(divide="ignore", over="ignore"):
        fewer = [_fold_tails(side, both) for side in (above, below)]
    # A hard gap leaves so few poles that the chain may need them all to keep pace with ω_N.
    with_all, with_fewer = (in_step(x.shape[1], y.shape[1]) for x, y in ((above, below), fewer))
    if with_fewer >= N or with_all < N:
        above, below = fewer
    below[1] *= -1
    below[3 : (len(below) + 3) // 2] *= -1
    table = np.concatenate([above, below], axis=1)
    table = table[:, np.argsort(-np.abs(table[1]), kind="stable")]
    ends = [side[0].min(initial=mesh.D) for side in (above, below)]
    floor = max(ends) if with_all >= N else min(ends)
    missing = 2 * np.count_nonzero(mesh.bounds > floor) - np.count_nonzero(table[0] > floor)
    (energy, weight), (d_energy, d_weight) = table[1:3], np.split(table[3:], 2)
    return Poles(energy, weight, d_energy, d_weight, int(missing), len(energy) < both.shape[1])


def in_step(one_side: int, other_side: int) -> int:
    """The last site of a chain from so many poles whose hopping still falls like ω_N.

    Beyond it there are no more poles, or only those of one side, whose hoppings fall like Λ^-n.
    """
    return min(one_side + other_side - 1, 2 * min(one_side, other_side) + 1)
