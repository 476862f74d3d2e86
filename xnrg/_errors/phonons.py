"""Whether a boson's cutoff is high enough, from the impurity and the first sites alone."""

import math

import numpy as np

from .._checks import TruncationWarning
from .._models.algebra import words_of
from .._models.fock import MAX_STATES
from .._models.model import Model, fock_of, terms_of, with_sites
from .._models.protocol import at_all_steps
from .._models.sites import Boson
from .._setup.grid import Grid
from .._symmetry.groups import Sparse

TOLERATED = 1e-4  # weight of the highest level in a ground state
_MOST_LEVELS = 200  # where the search for a cutoff ends
_DENSE = 400  # states up to which a block is diagonalized whole


def bosons(model: Model) -> list[Boson]:
    return [site for site in model.sites.values() if isinstance(site, Boson)]


def enlarged(model: Model, levels: dict[str, int]) -> Model | None:
    """The model with other cutoffs, or None if it would be too large."""
    old = math.prod(site.levels for site in bosons(model) if site.name in levels)
    if fock_of(model).size // old * math.prod(levels.values()) > MAX_STATES:
        return None
    return with_sites(model, {name: Boson(name, count) for name, count in levels.items()})


def _ground_states(matrix: Sparse) -> tuple[np.ndarray, np.ndarray]:
    """The block of each basis state, and its probability in that block's lowest state."""
    from scipy.sparse import csgraph, linalg

    count, labels = csgraph.connected_components(abs(matrix), directed=False)
    found = np.ones(len(labels))
    for label in np.flatnonzero(np.bincount(labels, minlength=count) > 1):
        states = np.flatnonzero(labels == label)
        block = matrix[states][:, states]
        if len(states) <= _DENSE:
            vectors = np.linalg.eigh(block.toarray())[1]
        else:
            vectors = linalg.eigsh(block, 1, which="SA", v0=np.ones(len(states)), tol=1e-6)[1]
        found[states] = np.abs(vectors[:, 0]) ** 2
    return labels, found


def top_weights(model: Model) -> dict[str, float]:
    """For each boson, the most weight that its highest level has in such a state.

    Of a grid it looks at a few points, among them those where each coupling is at its extremes.
    """
    if not bosons(model):
        return {}
    fock, values = fock_of(model), Grid(at_all_steps(model)).values()
    matrices = [fock.matrix(term.operator) for term in terms_of(model).values()]
    spread = np.linspace(0, len(values) - 1, 5).astype(int)
    backwards = len(values) - 1 - values[::-1].argmax(axis=0)
    points = np.unique([*spread, *values.argmax(axis=0), *values.argmin(axis=0), *backwards])
    found = dict.fromkeys((site.name for site in bosons(model)), 0.0)
    for row in values[points]:
        blocks, weights = _ground_states(
            sum(x * matrix for x, matrix in zip(row, matrices, strict=True))
        )
        for site in bosons(model):
            level = np.rint(fock.matrix(site.n).diagonal())
            # A block that never leaves one level shows a conserved number, and no cutoff.
            reaches = np.bincount(blocks, level < site.levels - 1) > 0
            top = np.bincount(blocks, np.where(level == site.levels - 1, weights, 0.0))[reaches]
            found[site.name] = max(found[site.name], top.max(initial=0.0))
    return found


def needed_levels(model: Model, tolerated: float) -> dict[str, int]:
    """Cutoffs, from the present ones up, at which the highest levels are all but empty."""
    levels: dict[str, int] = {}
    trial: Model | None = model
    while trial and (low := [k for k, x in top_weights(trial).items() if x > tolerated]):
        levels |= {name: math.ceil(1.25 * trial.sites[name].levels) + 1 for name in low}
        trial = enlarged(model, levels) if max(levels.values()) < _MOST_LEVELS else None
    return levels


def thermal_ratio(model: Model, T: np.ndarray) -> np.ndarray:
    """[point, *T.shape]: the energy of the lowest cutoff over T, or infinity without a boson."""
    values = Grid(model).values() if bosons(model) else np.zeros((1, 0))
    top = np.full(len(values), np.inf)
    for site in bosons(model):
        (word,) = words_of(site.n)
        frequency = values @ [
            words_of(term.operator).get(word, 0).real for term in terms_of(model).values()
        ]
        top = np.minimum(top, np.where(frequency > 0, site.levels * frequency, np.inf))
    return np.divide.outer(top, T)


def missing_share(x: np.ndarray) -> np.ndarray:
    """What the cutoff takes from a free oscillator's ⟨n⟩, relative to the rest."""
    x = np.clip(x, 1e-3, 100)
    return x / (np.expm1(x) - x)


def warnings_of(model: Model) -> dict[str, Warning]:
    if not (levels := needed_levels(model, TOLERATED)):
        return {}
    wanted = ", ".join(f"{name} needs about {count} levels" for name, count in levels.items())
    message = (
        f"a boson is displaced up to its cutoff: {wanted}. For anderson_holstein pass "
        f"phonons={max(levels.values())}, or leave that out and pass accuracy=0.01"
    )
    return {"phonons": TruncationWarning(message)}
