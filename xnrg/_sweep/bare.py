"""The chains without the impurity, which impurity contributions are measured against.

Where the cut does little harm, the one-particle spectrum gives them exactly. Otherwise they go
through NRG with the same cut, so that the error of the truncation largely cancels: at Λ = 2 and
keep=500 it is 0.13 in the entropy.
"""

import hashlib
from collections import OrderedDict
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from .._arrays import Backend, choose_backend, free_memory, host_memory
from .._deadline import Deadline, current_deadline
from .._derivatives.dnrg import Sources
from .._engine.compiled import CompiledModel, Couplings
from .._engine.step import Batch
from .._models.algebra import Operator
from .._models.baths import gap_terms
from .._models.choose import Interleave, find_symmetry
from .._models.fock import Fock
from .._models.model import channels_of, terms_of
from .._models.symmetries.generator import has_sz
from .._observables.free_chain import free_chain
from .._observables.readings import Differentiation
from .._setup.setup import Setup
from .._types import Arrays
from .connect import connector
from .cost import cost_of
from .sizing import size_of

_SUMS = ("entropy", "heat_capacity", "chi")
_DEVICE_KEEP = 2000  # below this the blocks of one bare chain are too small for a GPU

# Recent chains, so that a loop over lone solves pays for its chain once.
recent: OrderedDict[str, Arrays] = OrderedDict()
_REMEMBERED = 64


class _Surroundings(NamedTuple):
    """What belongs to the calling thread, and so is found before other threads take over."""

    gpu: Backend | None
    deadline: Deadline


def _surroundings(setup: Setup) -> _Surroundings:
    large = setup.options.executor is None and max(setup.cut.keep) >= _DEVICE_KEEP
    chosen = connector(setup, cost_of(setup))() if large else None
    fits = chosen and chosen.on_gpu and size_of(setup, 1, True, 0).working < free_memory(chosen)
    return _Surroundings(chosen if fits else None, current_deadline())


def _solve(
    setup: Setup,
    measure: partial[Arrays],
    mesh: int,
    gaps: np.ndarray,
    workers: int,
    where: _Surroundings,
    sources: Sources | None = None,
) -> Arrays:
    """`gaps` holds that of each superconductor. Their phases do not matter."""
    chains, options, terms = setup.chains, setup.options, terms_of(setup.model)
    hopping, onsite, present = chains.hopping[mesh], chains.onsite[mesh], chains.present[mesh]
    scale, field = chains.scale[mesh], [x[mesh][None] for x in chains.field()]
    columns = [list(terms).index(gap) for gap, _ in gap_terms(terms)]
    local = np.zeros((1, len(terms)))
    local[0, columns] = gaps
    uniform = tuple(x for x in chains.cross.uniform if local[0, x[0]])
    if "beta_bar" in measure.keywords and chains.blocks is None:
        of_modes = np.zeros(len(chains.modes))
        for column, pair in uniform:
            of_modes[[pair.left, pair.right]] = local[0, column]
        arrays = hopping, onsite, present, field[1][0, 0], of_modes, scale
        if exact := free_chain(*arrays, setup.cut, options.beta_bar):
            return exact
    fock = Fock(channels_of(setup.model))
    pairs = {k: x.operator if local[0, a] else Operator() for a, (k, x) in enumerate(terms.items())}
    bare = chains.hamiltonians(fock, pairs, local, [])
    interleave: Interleave = "channels" if options.interleave else None
    generators = find_symmetry("auto", bare, bare, "any", interleave)[1]
    cross = chains.cross._replace(uniform=uniform)
    compiled = CompiledModel(
        fock, generators, [*pairs.values()], present, options.interleave, cross
    )
    differentiation = Differentiation(sources) if sources else Differentiation()
    if field[1].any() and not has_sz(generators):
        differentiation.uniform = Couplings(0 * local, *field)
    backend = where.gpu or choose_backend("numpy", None, workers)
    imaginary = any(term.imaginary for term in cross.links + cross.sites)
    backend = replace(backend, complex=imaginary, precision="double")
    with backend.active(), np.errstate(all="ignore"):
        couplings = Couplings(local, hopping[None], onsite[None])
        batch = Batch(
            compiled, backend, couplings, scale[None], setup.cut, tick=where.deadline.check
        )
        return measure(batch, differentiation)


def _key(setup: Setup, measure: partial[Arrays], mesh: int, gaps: np.ndarray) -> str:
    chains = setup.chains
    settings = {name: np.asarray(value).tolist() for name, value in measure.keywords.items()}
    structure = [spin for _, spin in chains.modes], chains.cross, gaps.tolist()
    text = repr((measure.func.__name__, settings, setup.cut, setup.options.interleave, structure))
    numbers = (chains.hopping, chains.onsite, chains.present, chains.scale)
    return hashlib.sha256(text.encode() + b"".join(x[mesh].tobytes() for x in numbers)).hexdigest()


def _recalled(
    setup: Setup, measure: partial[Arrays], cases: list[tuple[int, np.ndarray]]
) -> list[Arrays]:
    """For each mesh and its gaps. Those of several channels are solved side by side."""
    keys, workers = [_key(setup, measure, *case) for case in cases], setup.options.workers
    found = {key: recent.pop(key) for key in dict.fromkeys(keys) if key in recent}
    missing = {key: case for key, case in zip(keys, cases, strict=True) if key not in found}
    fits = workers * size_of(setup, 1, True, 0).working < host_memory() / 4
    apart = len(setup.chains.modes) > 2 and len(missing) >= workers and fits
    host, where = choose_backend("numpy", None, workers), _surroundings(setup)
    with host.active():
        solved = host.map(
            lambda case: _solve(setup, measure, *case, 1 if apart else workers, where),
            list(missing.values()),
            apart,
        )
    found |= zip(missing, solved, strict=True)
    recent.update(found)
    while len(recent) > _REMEMBERED:
        recent.popitem(last=False)
    return [found[key] for key in keys]


def with_bare_chain(setup: Setup, measure: partial[Arrays], arrays: Arrays) -> Arrays:
    """With `bare_entropy` and the other sums. Each z is solved once for each gap."""
    terms, shifts = terms_of(setup.model), len(setup.chains.scale)
    gaps, which = np.zeros((1, 0)), np.zeros(setup.grid.size, int)
    if columns := [setup.grid.flat(terms[gap].value) for gap, _ in gap_terms(terms)]:
        gaps, which = np.unique(np.transpose(columns), axis=0, return_inverse=True)
    found = _recalled(setup, measure, [(mesh, row) for row in gaps for mesh in range(shifts)])
    rows = (which.reshape(-1, 1) * shifts + np.arange(shifts)).ravel()
    arrays = dict(arrays)
    for prefix in [prefix for prefix in ("", "near_") if prefix + _SUMS[0] in arrays]:
        for name in _SUMS:
            bare = np.concatenate([one[prefix + name] for one in found])
            arrays[f"{prefix}bare_{name}"] = bare[rows]
    return arrays


def bare_gradient(setup: Setup, measure_of: Callable[[int], partial[Arrays]]) -> np.ndarray:
    """[row, wrt]: the "gradient" that `measure_of(row)` finds on that row's bare chain."""
    terms, shifts, sources = (
        terms_of(setup.model),
        len(setup.chains.scale),
        setup.differentiation.sources,
    )
    pairs = [[list(terms).index(name) for name in names] for names in gap_terms(terms)]
    found = np.zeros((setup.grid.size * shifts, sources.active))
    for row in range(len(found)):
        point, mesh = divmod(row, shifts)
        values, directions = setup.couplings.local[point], {}
        gaps = np.array([np.hypot(*values[pair]) for pair in pairs])
        for key, direction in sources.pick(np.array([point]), np.array([mesh])).directions.items():
            local = np.zeros((1, len(terms)))
            for pair, gap in zip(pairs, gaps, strict=True):
                local[0, pair[0]] = direction.local[0, pair] @ values[pair] / (gap or 1.0)
            directions[key] = replace(direction, local=local)
        if any(x.any() for direction in directions.values() for x in direction.arrays()):
            own = Sources(directions, sources.active)
            arguments = mesh, gaps, setup.options.workers, _surroundings(setup), own
            found[row] = _solve(setup, measure_of(row), *arguments)["gradient"]
    return found
