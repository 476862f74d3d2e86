"""The chains without the impurity, which impurity contributions are measured against."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from .._arrays import choose_backend
from .._engine.problem import Couplings, Problem
from .._engine.step import Batch
from .._models.detect import Hamiltonians, find_symmetry
from .._models.fock import Fock
from .._observables.readings import Request
from .prepare import Setup
from .work import Arrays

_IMPURITY = {"entropy": "entropy_imp", "heat_capacity": "heat_capacity_imp", "chi": "chi_imp"}


def subtract_bare_chain(setup: Setup, measure: Callable[..., Arrays], arrays: Arrays) -> Arrays:
    chains, options = setup.chains, setup.options
    fock = Fock(setup.model._channels)
    bare = Hamiltonians(fock, {}, np.zeros((1, 0)), chains.spins_alike(), not chains.onsite.any())
    problem = Problem(fock, find_symmetry("auto", bare, bare)[1], [], chains.N, options.interleave)
    couplings = Couplings(np.zeros((len(chains.scale), 0)), chains.hopping, chains.onsite)
    backend = choose_backend("numpy", None, options.workers)
    with backend.active():
        found = measure(Batch(problem, backend, couplings, chains.scale, setup.cut), Request())
    arrays = dict(arrays)
    for name, impurity in _IMPURITY.items():
        arrays[impurity] = arrays[name] - np.tile(found[name], (setup.grid.size, 1))
    del arrays["heat_capacity"], arrays["chi"]
    return arrays
