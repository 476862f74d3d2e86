"""The chains without the impurity, which impurity contributions are measured against.

Where the cut does little harm, the one-particle spectrum gives them exactly. Otherwise they go
through NRG with the same cut, so that the error of the truncation largely cancels: at Λ = 2 and
keep=500 it is 0.13 in the entropy.
"""

import hashlib
from collections import OrderedDict
from dataclasses import replace
from functools import partial

import numpy as np

from .._arrays import choose_backend
from .._engine.compiled import CompiledModel, Couplings
from .._engine.step import Batch
from .._models.detect import Hamiltonians, find_symmetry
from .._models.fock import Fock
from .._models.model import channels_of
from .._observables.free_chain import free_chain
from .._observables.readings import Differentiation
from .._setup.setup import Setup
from .._types import Arrays
from .connect import connector
from .cost import cost_of

_IMPURITY = {"entropy": "entropy_imp", "heat_capacity": "heat_capacity_imp", "chi": "chi_imp"}
_DEVICE_KEEP = 2000  # below this the blocks of one bare chain are too small for a GPU

# Recent chains, so that a loop over lone solves pays for its chain once.
recent: OrderedDict[str, Arrays] = OrderedDict()
_REMEMBERED = 64


def _solve(setup: Setup, measure: partial[Arrays], mesh: int) -> Arrays:
    chains, options = setup.chains, setup.options
    hopping, onsite, present = chains.hopping[mesh], chains.onsite[mesh], chains.present[mesh]
    scale = chains.scale[mesh]
    if "beta_bar" in measure.keywords:
        arrays = hopping, onsite, present, chains.field()[1][0, 0], scale
        if exact := free_chain(*arrays, setup.cut, options.beta_bar):
            return exact
    fock = Fock(channels_of(setup.model))
    bare = Hamiltonians(fock, {}, np.zeros((1, 0)), chains.spins_alike(), not chains.onsite.any())
    compiled = CompiledModel(
        fock, find_symmetry("auto", bare, bare)[1], [], present, options.interleave
    )
    backend = choose_backend("numpy", None, options.workers)
    large = options.executor is None and max(setup.cut.keep) >= _DEVICE_KEEP
    if large and (chosen := connector(setup, cost_of(setup))()).on_gpu:
        backend = replace(chosen, complex=False, precision="double")
    with backend.active(), np.errstate(all="ignore"):
        couplings = Couplings(np.zeros((1, 0)), hopping[None], onsite[None])
        return measure(
            Batch(compiled, backend, couplings, scale[None], setup.cut), Differentiation()
        )


def subtract_bare_chain(setup: Setup, measure: partial[Arrays], arrays: Arrays) -> Arrays:
    """Add the impurity contributions to `arrays`. Each z is solved once, for all grid points."""
    chains, found = setup.chains, []
    for mesh in range(len(chains.scale)):
        settings = {name: np.asarray(value).tolist() for name, value in measure.keywords.items()}
        spins = [spin for _, spin in chains.modes]
        text = repr((measure.func.__name__, settings, setup.cut, setup.options.interleave, spins))
        numbers = (chains.hopping, chains.onsite, chains.present, chains.scale)
        key = hashlib.sha256(
            text.encode() + b"".join(x[mesh].tobytes() for x in numbers)
        ).hexdigest()
        found.append(recent.pop(key, {}) or _solve(setup, measure, mesh))
        recent[key] = found[-1]
        if len(recent) > _REMEMBERED:
            recent.popitem(last=False)
    arrays = dict(arrays)
    for name, impurity in _IMPURITY.items():
        for prefix in [prefix for prefix in ("", "near_") if prefix + name in arrays]:
            bare = np.concatenate([one[prefix + name] for one in found])
            arrays[prefix + impurity] = arrays[prefix + name] - np.tile(bare, (setup.grid.size, 1))
    del arrays["heat_capacity"], arrays["chi"]
    return arrays
