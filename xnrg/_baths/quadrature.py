"""Gauss-Legendre panels that adapt to the kinks, steps and edges of a density."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

Density: TypeAlias = Callable[[np.ndarray], np.ndarray]

_X, _W = np.polynomial.legendre.leggauss(12)
_MAX_PANELS = 2_000_000

# The check is a Lobatto rule with an odd number of nodes. It samples the ends and the middle of a
# panel, where two Gauss rules would both miss a step.
_LEGENDRE = np.polynomial.Legendre.basis(12)
_LOBATTO_X = np.concatenate([[-1 + 1e-13], np.sort(_LEGENDRE.deriv().roots().real), [1 - 1e-13]])
_LOBATTO_W = 2 / (13 * 12 * _LEGENDRE(np.concatenate([[-1], _LOBATTO_X[1:-1], [1]])) ** 2)


def gauss(low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights on each panel, along a new last axis."""
    half = (high - low)[..., None] / 2
    return low[..., None] + half * (1 + _X), half * _W


def refine(density: Density, edges: np.ndarray) -> np.ndarray:
    """Halve the panels between rising `edges` until each is integrated to rounding."""
    found = [edges]
    low, high = edges[:-1], edges[1:]
    allowed = None
    while low.size:
        if low.size > _MAX_PANELS:
            raise ValueError("the bath's density is too rough to integrate; give it as a table")
        nodes, weights = gauss(low, high)
        half = (high - low) / 2
        masses = density(nodes) * weights
        first = masses.sum(axis=-1)
        second = density(low[:, None] + half[:, None] * (1 + _LOBATTO_X)) @ _LOBATTO_W * half
        if allowed is None:
            allowed = 1e-13 * np.maximum(np.abs(masses).sum(axis=-1), np.abs(second))
        split = (np.abs(first - second) > allowed) & (half > 4e-16 * np.abs(high))
        middle = (low + half)[split]
        found.append(middle)
        low, high = np.concatenate([low[split], middle]), np.concatenate([middle, high[split]])
        allowed = np.tile(allowed[split], 2)
    return np.unique(np.concatenate(found))


def mirrors(nodes: np.ndarray, omega: np.ndarray) -> bool:
    """Whether the nodes are symmetric about zero, and `omega` has many sizes with both signs."""
    return np.array_equal(nodes, -nodes[::-1]) and len(np.unique(np.abs(omega))) < 0.6 * len(omega)


def by_mirror(
    transform: Callable[[np.ndarray, np.ndarray], np.ndarray],
    values: np.ndarray,
    omega: np.ndarray,
    parity: float,
) -> np.ndarray:
    """`transform(values, omega)` from half its kernel, which has this `parity`."""
    sizes, places = np.unique(np.abs(omega), return_inverse=True)
    plain, turned = transform(np.stack([values, values[..., ::-1]]), sizes)
    return np.where(omega < 0, parity * turned[..., places], plain[..., places])


def hilbert(
    nodes: np.ndarray, values: np.ndarray, z: np.ndarray, derivative: bool = False
) -> np.ndarray:
    """∫ y(x)/(z - x) dx as [..., z], for y linear between `values[..., node]`.

    A real z means the principal value. With `derivative`, the result is d/dz of that. The
    logarithm that diverges where z meets a node is dropped: it cancels unless y steps there.
    """
    if np.isrealobj(z) and not derivative and mirrors(nodes, z):
        return by_mirror(lambda both, sizes: hilbert(nodes, both, sizes), values, z, -1.0)
    pieces = np.array_split(z, 1 + len(z) * len(nodes) // 2**15)
    return np.concatenate(
        [values @ _weights(nodes, piece, derivative).T for piece in pieces], axis=-1
    )


def hilbert_matrix(nodes: np.ndarray, z: np.ndarray) -> np.ndarray:
    """`hilbert` as a matrix [z, node], for many values on the same nodes."""
    pieces = np.array_split(z, 1 + len(z) * len(nodes) // 2**15)
    return np.concatenate([_weights(nodes, piece, False) for piece in pieces])


def hilbert_transposed(nodes: np.ndarray, weights: np.ndarray, omega: np.ndarray) -> np.ndarray:
    """From `weights[..., omega]` on the principal values, those on the `nodes`."""
    pieces = np.array_split(np.arange(len(omega)), 1 + len(omega) * len(nodes) // 2**17)
    return np.sum([weights[..., x] @ _weights(nodes, omega[x], False) for x in pieces], axis=0)


def _weights(nodes: np.ndarray, z: np.ndarray, derivative: bool) -> np.ndarray:
    """What each node's value gives to `hilbert`, as [z, node]."""
    distance = z[:, None] - nodes
    width = np.diff(nodes)
    middle = (distance[:, :-1] + distance[:, 1:]) / 2
    near = np.nonzero(np.abs(middle) <= 2 * width)

    def safe(x: np.ndarray) -> np.ndarray:
        return np.where(x == 0, 1.0, x)

    # On a logarithmic mesh a difference of logarithms would lose every digit far from a segment.
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        mean = (width / 2) / middle
    mean[near] = 0.0
    np.arctanh(mean, out=mean)
    left, right = safe(distance[near]), safe(distance[near[0], near[1] + 1])
    if np.isrealobj(z):
        left, right = np.abs(left), np.abs(right)
    mean[near] = (np.log(left) - np.log(right)) / 2
    matrix, steps = np.zeros(distance.shape, mean.dtype), np.flatnonzero(width == 0)
    tilt = mean / (safe(width) / 2)
    if derivative:
        mean[:] = 0.0
        for index, sign in ((0, 1), (-1, -1), (steps, -1), (steps + 1, 1)):
            matrix[:, index] += sign / safe(distance[:, index])
    else:
        tilt *= middle
        tilt -= 1
        tilt[:, steps] = 0.0
    matrix[:, :-1] += mean - tilt
    matrix[:, 1:] += mean + tilt
    return matrix
