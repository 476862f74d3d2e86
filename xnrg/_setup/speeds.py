"""The source that moves the mesh. It tells how fast each pole moves as z changes."""

from dataclasses import replace

import numpy as np

from .._derivatives.dnrg import Sources
from .._engine.compiled import Couplings
from .chain_plan import chains_of, has_band
from .setup import Setup

_STEP = 1e-6  # of z


def with_speeds(setup: Setup) -> Setup:
    """With z as the last source. It keeps every symmetry that the chains have."""
    if not has_band(setup.model):
        raise ValueError('broadening="adaptive" needs bands or tables, as a Chain has no z')
    options, chains, sources = setup.options, setup.chains, setup.differentiation.sources
    step = np.minimum(_STEP, options.z / 2)
    below = chains_of(setup.model, options.changed(z=options.z - step, N=chains.N, T_min=None))
    if setup.free:
        below = below.of_modes([mode in chains.modes for mode in below.modes])
    # Terms that a source has added to the chains are zero at any z.
    hopping, onsite = chains.padded(below.hopping, below.onsite)
    # Where a site comes at another iteration just beside this z, its pole's speed is unknown.
    alike = (chains.present == below.present).all(axis=(1, 2)) / step
    moved = Couplings(
        np.zeros(setup.couplings.local.shape),
        (chains.hopping - hopping) * alike[:, None, None],
        (chains.onsite - onsite) * alike[:, None, None],
    )
    more = Sources(sources.directions | {(sources.active,): moved}, sources.active + 1)
    differentiation = replace(setup.differentiation, sources=more)
    return replace(setup, wrt=[*setup.wrt, "z"], differentiation=differentiation)
