"""Run a batch with its derivative operators, and bring each shell's results to the host."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from .._arrays import map_arrays
from .._derivatives.denominators import Key
from .._derivatives.dnrg import Extract, Response, Sources
from .._derivatives.forward import Tangents
from .._derivatives.offsets import Constants
from .._derivatives.regularized import Broadening, Noise, regularized
from .._engine.compiled import Couplings
from .._engine.shell import RawShell
from .._engine.step import Batch, Needed, run
from .._symmetry.stacks import Stacks
from .._types import Arrays
from .ensemble import FIELD, Ensemble, Sums, ensemble_of
from .levels import Levels

NO_WEIGHT = 50.0  # E/T from which a state adds nothing to a sum, even with a factor (E/T)²
FAINT = 15.0  # E/T from which a state weighs so little that single precision will do for it


@dataclass
class Differentiation:
    """What to carry along a batch. `uniform` is the field that gives χ where no label holds S_z.

    `series` holds the Taylor coefficients of H, for derivatives beyond the second.
    """

    sources: Sources = field(default_factory=lambda: Sources({}, 0))
    uniform: Couplings | None = None
    forward: bool = False
    regularize: Noise | Broadening | None = None
    series: Sources | None = None


@dataclass
class Reading:
    """One step on the host. Its operators lack the `centres` that earlier steps took out."""

    shell: RawShell
    ensemble: Ensemble | None
    levels: Levels | None
    low: Stacks  # the operators between the `levels`
    centres: dict[Key, np.ndarray]
    trouble: bool


def readings(
    batch: Batch,
    differentiation: Differentiation,
    levels: int = 0,
    every: bool = False,
    warm: np.ndarray | None = None,
    faint: np.ndarray | None = None,
) -> Iterator[Reading]:
    """Steps that close an iteration, or with `every` all of them, come with their ensemble.

    States above `warm[step, batch]` have no weight in it, and those above `faint` hardly any. None
    asks for every eigenvector.
    """
    sources = differentiation.sources
    # Second derivatives and the tangents of the kept states are sums over all discarded ones.
    summed = (
        sources.pairs or differentiation.uniform or (differentiation.forward and sources.active)
    )
    if warm is not None and not summed and differentiation.regularize is None:
        batch = replace(
            batch, needed=Needed(warm, levels, faint) if sources.directions else Needed()
        )
    response: Response
    if differentiation.regularize is not None:
        batch, response = regularized(
            batch, sources, differentiation.forward, differentiation.regularize
        )
    else:
        response = (Tangents if differentiation.forward else Response)(batch, sources, levels > 0)
    responses = [response]
    if differentiation.uniform is not None:
        responses.append(
            Response(
                batch, Sources({(FIELD,): differentiation.uniform}, 0, [(FIELD, FIELD)]), False
            )
        )
    # A device works on the next shell while the host sums up the one before this.
    waiting: Reading | None = None
    for shell in run(batch):
        if waiting is not None:
            yield waiting
        waiting = _read(shell, responses, levels, every or shell.closes)
        if batch.backend.name == "numpy":
            yield waiting
            waiting = None
    if waiting is not None:
        yield waiting


def _extract(shell: RawShell, response: Response, levels: Levels | None, read: bool) -> Extract:
    sloped = levels if response.sources.active else None
    projection = response.project(shell, sloped.states if sloped else None, read)
    extract = response.read(projection) if read else Extract()
    if sloped:
        extract.low = sloped.blocks(response, projection)
    if shell.kept:
        extract.centres = response.carry(projection)
    return extract


def _read(shell: RawShell, responses: list[Response], count: int, read: bool) -> Reading:
    levels = Levels(shell, count) if count and read else None
    extracts = shell.backend.fetch([_extract(shell, x, levels, read) for x in responses])
    found, *others = (x.unpack(shell, host) for x, host in zip(responses, extracts, strict=True))
    for other in others:
        found.means |= other.means
        found.spreads |= other.spreads
        found.centres |= other.centres
    ensemble = ensemble_of(shell, found) if read else None
    trouble = getattr(responses[0], "trouble", False)
    low, unit = extracts[0].low, shell.product.unit
    low = low if unit == 1 else map_arrays(lambda block: block * unit, low)
    return Reading(shell, ensemble, levels, low, found.centres, trouble)


def thermal_results(sums: Sums, constants: Constants, differentiation: Differentiation) -> Arrays:
    """The sums with the constants that the steps took out, and derivatives as [batch, ..., wrt]."""
    results, sources = sums.values(), differentiation.sources
    results["free_energy"] += constants.ground_energy
    results["chi"] -= constants.of((FIELD, FIELD))
    d_F = {key: x + constants.of(key) for key, x in sums.d_free_energy().items()}
    wrt, observed = range(sources.active), range(sources.active, len(sources.singles))

    def table(rows: range, key: Callable[[int, int], Key]) -> np.ndarray:
        return np.moveaxis(np.array([[d_F[key(a, b)] for b in wrt] for a in rows]), -1, 0)

    if observed:
        results["expectation"] = np.stack([d_F[(a,)] for a in observed], axis=-1)
    if wrt:
        results["d_free_energy"] = np.stack([d_F[(a,)] for a in wrt], axis=-1)
        # Unless S_z is conserved, χ is a second derivative itself.
        names = ["entropy", "heat_capacity"] + (["chi"] if differentiation.uniform is None else [])
        results |= {f"d_{name}": x for name, x in sums.tangents(names, sources.active).items()}
    if wrt and (0, 0) in sources.pairs:
        results["d2_free_energy"] = table(wrt, lambda a, b: (min(a, b), max(a, b)))
    if wrt and observed and (observed[0], 0) in sources.pairs:
        results["d_expectation"] = table(observed, lambda a, b: (a, b))
    return results
