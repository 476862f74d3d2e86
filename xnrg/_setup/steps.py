"""The steps of finite differences."""

import numpy as np

from .._derivatives.finite import SCAN, Stencil
from .._models.model import terms_of
from .setup import Setup


def _size(setup: Setup, a: int) -> np.ndarray:
    """At each point, what the default steps of the source `a` are relative to."""
    directions, values = setup.differentiation.sources.directions, setup.couplings.local
    direction = directions[(a,)]
    term = terms_of(setup.model).get(setup.wrt[a])
    if term is not None and term.role:
        size = setup.grid.flat(term.value) if term.role == "gap" else np.ones(len(values))
        return np.where(size > 0, size, setup.chains.scale.min())
    if not direction.local.any():
        changed = direction.hopping if direction.hopping.any() else direction.onsite
        site = np.argmax(changed.any(axis=(0, 2)))
        return np.full(len(values), setup.chains.scale[:, site].min())
    column = np.argmax(direction.local.any(axis=0))
    size = np.abs(values[:, column] / direction.local[:, column])
    if (a, a) not in directions:
        size = np.maximum(size, 1e-2 * np.abs(values).max(axis=1))
    return np.where(size > 0, size, setup.chains.D)


def stencil_of(setup: Setup) -> Stencil | None:
    options, count = setup.options, setup.differentiation.sources.active
    if options.method != "finite_difference" or not count:
        return None
    if options.step is None:
        sizes = np.stack([_size(setup, a) for a in range(count)], axis=1)
        steps = SCAN[:, None] * sizes[:, None, :]
    else:
        steps = np.broadcast_to(options.step[:, None], (setup.grid.size, len(options.step), count))
    return Stencil(steps, options.stencil == "central", options.order)
