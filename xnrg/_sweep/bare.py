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
from itertools import product
from typing import NamedTuple

import numpy as np

from .._arrays import Backend, choose_backend, free_memory, host_memory
from .._deadline import Deadline, current_deadline
from .._derivatives.denominators import Key
from .._derivatives.dnrg import Sources
from .._engine.compiled import CompiledModel, Couplings
from .._engine.cut import Cut
from .._engine.step import Batch
from .._models.algebra import Operator
from .._models.baths import gap_terms
from .._models.choose import Interleave, find_symmetry
from .._models.fock import Fock
from .._models.model import terms_of
from .._models.symmetries.generator import has_sz
from .._observables.free_chain import free_chain
from .._observables.readings import Differentiation
from .._setup.setup import Setup
from .._types import Arrays
from .connect import connector
from .cost import cost_of
from .sizing import size_of

_SUMS = ("entropy", "heat_capacity", "chi")
_STEP = 1e-5  # of a central difference of the exact chain, relative to the energies that it moves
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


class _Case(NamedTuple):
    """One bare chain. Its gaps are real, because their phases do not matter."""

    mesh: int
    couplings: Couplings
    sources: Sources


def changes_chain(setup: Setup) -> np.ndarray:
    """For each name in `wrt`, whether the chain alone depends on it."""
    directions, terms = setup.differentiation.sources.directions, terms_of(setup.model)
    return np.array(
        [
            setup.compiled.changes_chain(directions[(a,)])
            and not (name in terms and terms[name].role == "phase")
            for a, name in enumerate(setup.wrt)
        ],
        bool,
    )


def _case(setup: Setup, point: int, mesh: int, moving: np.ndarray) -> _Case:
    """With the sources that `moving` marks."""
    terms, where = list(terms_of(setup.model)), (np.array([point]), np.array([mesh]))
    pairs = [[terms.index(name) for name in names] for names in gap_terms(terms_of(setup.model))]
    whole = setup.couplings.pick(*where)

    def without_impurity(couplings: Couplings) -> Couplings:
        local = np.zeros((1, len(terms)))
        for pair in pairs:
            gap = whole.local[0, pair]
            local[0, pair[0]] = couplings.local[0, pair] @ gap / (np.hypot(*gap) or 1.0)
        return replace(couplings, local=local)

    given = [setup.differentiation.sources.directions[(int(a),)] for a in np.flatnonzero(moving)]
    directions: dict[Key, Couplings] = {
        (a,): without_impurity(direction.pick(*where)) for a, direction in enumerate(given)
    }
    return _Case(mesh, without_impurity(whole), Sources(directions, len(given)))


def _exactly(setup: Setup, case: _Case) -> Arrays | None:
    """The sums of each iteration and their derivatives, or None if the cut would show."""
    chains, beta_bar = setup.chains, setup.options.beta_bar
    scale, spins = chains.scale[case.mesh], chains.field()[1][case.mesh, 0]

    def sums(couplings: Couplings, cut: Cut | None) -> Arrays | None:
        gaps = np.zeros(len(chains.modes))
        for column, pair in chains.cross.uniform:
            gaps[[pair.left, pair.right]] += couplings.local[0, column]
        chain = couplings.hopping[0], couplings.onsite[0], chains.present[case.mesh]
        return free_chain(*chain, spins, gaps, scale, cut, beta_bar)

    if (found := sums(case.couplings, setup.cut)) is None:
        return None
    slopes = []
    for direction in case.sources.directions.values():
        local, hopping, onsite = (np.abs(x[0]) for x in direction.arrays())
        rates = local / max(case.couplings.local.max(), scale[-1]), hopping.T / scale[1:]
        step = _STEP / max(x.max(initial=1e-100) for x in (*rates, onsite.T / scale))
        above, below = (sums(case.couplings.moved(direction, h), None) for h in (step, -step))
        assert above and below
        slopes.append({name: (above[name] - below[name]) / (2 * step) for name in found})
    return found | {f"d_{k}": np.stack([x[k] for x in slopes], axis=-1) for k in found if slopes}


def _solve(
    setup: Setup, measure: partial[Arrays], case: _Case, workers: int, where: _Surroundings
) -> Arrays:
    chains, options, terms = setup.chains, setup.options, terms_of(setup.model)
    by_iteration = "beta_bar" in measure.keywords
    if by_iteration and chains.blocks is None and (exact := _exactly(setup, case)):
        return exact
    local, present = case.couplings.local, chains.present[case.mesh]
    scale, field = chains.scale[case.mesh], [x[case.mesh][None] for x in chains.field()]
    uniform = tuple(x for x in chains.cross.uniform if local[0, x[0]])
    fock = Fock({channel for channel, _ in chains.modes})
    pairs = {k: x.operator if local[0, a] else Operator() for a, (k, x) in enumerate(terms.items())}
    moving = [setup.differentiation.sources.directions[(a,)] for a in range(len(setup.wrt))]
    bare = chains.hamiltonians(fock, pairs, local, moving if case.sources.active else [])
    interleave: Interleave = "channels" if options.interleave else None
    generators = find_symmetry("auto", bare, bare, "any", interleave, lambda _: True)[1]
    cross = chains.cross._replace(uniform=uniform)
    compiled = CompiledModel(fock, generators, present, options.interleave, cross)
    compiled.terms = [*map(compiled.scalar_part, pairs.values())]
    forward = bool(case.sources.active) and (
        setup.differentiation.forward or options.method != "dnrg"
    )
    differentiation = Differentiation(case.sources, forward=forward)
    if field[1].any() and not has_sz(generators):
        differentiation.uniform = Couplings(0 * local, *field)
    backend = where.gpu or choose_backend("numpy", None, workers)
    imaginary = any(term.imaginary for term in cross.links + cross.sites)
    backend = replace(backend, complex=imaginary, precision="double")
    with backend.active(), np.errstate(all="ignore"):
        batch = Batch(
            compiled, backend, case.couplings, scale[None], setup.cut, tick=where.deadline.check
        )
        return measure(batch, differentiation)


def _key(setup: Setup, measure: partial[Arrays], case: _Case) -> str:
    chains, options = setup.chains, setup.options
    settings = {name: np.asarray(value).tolist() for name, value in measure.keywords.items()}
    method = case.sources.active and (options.method, setup.differentiation.forward)
    structure = [spin for _, spin in chains.modes], chains.cross, method
    text = repr((measure.func.__name__, settings, setup.cut, options.interleave, structure))
    gaps = [column for column, _ in chains.cross.uniform]
    numbers = [chains.present[case.mesh], chains.scale[case.mesh]]
    for couplings in (case.couplings, *case.sources.directions.values()):
        numbers += [couplings.local[:, gaps], couplings.hopping, couplings.onsite]
    return hashlib.sha256(text.encode() + b"".join(x.tobytes() for x in numbers)).hexdigest()


def _recalled(setup: Setup, measure: partial[Arrays], cases: list[_Case]) -> list[Arrays]:
    """Those of several channels are solved side by side."""
    keys, workers = [_key(setup, measure, case) for case in cases], setup.options.workers
    found = {key: recent.pop(key) for key in dict.fromkeys(keys) if key in recent}
    missing = {key: case for key, case in zip(keys, cases, strict=True) if key not in found}
    fits = workers * size_of(setup, 1, True, 0).working < host_memory() / 4
    apart = len(setup.chains.modes) > 2 and len(missing) >= workers and fits
    host, where = choose_backend("numpy", None, workers), _surroundings(setup)
    with host.active():
        solved = host.map(
            lambda case: _solve(setup, measure, case, 1 if apart else workers, where),
            list(missing.values()),
            apart,
        )
    found |= zip(missing, solved, strict=True)
    recent.update(found)
    while len(recent) > _REMEMBERED:
        recent.popitem(last=False)
    return [found[key] for key in keys]


def bare_sums(setup: Setup, measure: partial[Arrays], differentiate: bool) -> Arrays:
    """`bare_entropy` and the other sums, for each row. Each z is solved once for each gap.

    Their derivatives in a name that changes the chain are NaN, unless told to `differentiate`.
    """
    terms, shifts = terms_of(setup.model), len(setup.chains.scale)
    points, which = np.zeros(1, int), np.zeros(setup.grid.size, int)
    if gaps := [setup.grid.flat(terms[gap].value) for gap, _ in gap_terms(terms)]:
        _, points, which = np.unique(gaps, axis=1, return_index=True, return_inverse=True)
    moving = changes_chain(setup)
    cases = [
        _case(setup, x, mesh, moving & differentiate) for x in points for mesh in range(shifts)
    ]
    solved = _recalled(setup, measure, cases)
    rows, found = (which.reshape(-1, 1) * shifts + np.arange(shifts)).ravel(), {}
    for prefix, name in product(("", "near_"), _SUMS):
        if prefix + name not in solved[0]:
            continue
        values = np.concatenate([one[prefix + name] for one in solved])
        found[f"{prefix}bare_{name}"] = values[rows]
        if setup.wrt:
            slopes = np.where(moving, np.nan, np.zeros_like(values)[..., None])
            if all(f"{prefix}d_{name}" in one for one in solved):
                slopes[..., moving] = np.concatenate([one[f"{prefix}d_{name}"] for one in solved])
            found[f"{prefix}d_bare_{name}"] = slopes[rows]
    return found


def bare_gradient(setup: Setup, measure_of: Callable[[int], partial[Arrays]]) -> np.ndarray:
    """[row, wrt]: the "gradient" that `measure_of(row)` finds on that row's bare chain."""
    shifts, moving = len(setup.chains.scale), changes_chain(setup)
    found = np.zeros((setup.grid.size * shifts, len(setup.wrt)))
    for row in range(len(found) if moving.any() else 0):
        case = _case(setup, *divmod(row, shifts), moving)
        solved = _solve(setup, measure_of(row), case, setup.options.workers, _surroundings(setup))
        found[row, moving] = solved["gradient"][0]
    return found
