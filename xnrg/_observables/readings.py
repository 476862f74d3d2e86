"""Run a batch with its derivative operators, and bring each shell's results to the host."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .._derivatives.denominators import Key
from .._derivatives.dnrg import Response, Sources
from .._derivatives.forward import Tangents
from .._derivatives.regularized import Broadening, Noise, regularized
from .._engine.compiled import Couplings
from .._engine.shell import RawShell
from .._engine.step import Batch, run
from .ensemble import FIELD, Ensemble, ensemble_of
from .levels import Levels


@dataclass
class Differentiation:
    """What to carry along a batch. `uniform` is the field that gives χ where no label holds S_z."""

    sources: Sources = field(default_factory=lambda: Sources({}, 0))
    uniform: Couplings | None = None
    forward: bool = False
    regularize: Noise | Broadening | None = None


@dataclass
class Reading:
    """One step on the host. Its operators lack the `centres` that earlier steps took out."""

    shell: RawShell
    ensemble: Ensemble | None
    levels: Levels | None
    arrays: dict[Any, np.ndarray]
    centres: dict[Key, np.ndarray]
    trouble: bool


def readings(
    batch: Batch, differentiation: Differentiation, levels: int = 0, every: bool = False
) -> Iterator[Reading]:
    """Steps that close an iteration, or with `every` all of them, come with their ensemble."""
    sources = differentiation.sources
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


def _read(shell: RawShell, responses: list[Response], levels: int, read: bool) -> Reading:
    low = Levels(shell, levels) if levels and read else None
    wanted: dict[Any, Any] = {}
    for response in responses:
        sloped = low if response.sources.active else None
        projection = response.project(shell, sloped.widths if sloped else None, read)
        own = response.read(projection) if read else {}
        if sloped:
            own |= sloped.blocks(response, projection)
        if shell.kept:
            own |= response.carry(projection)
        wanted |= {(response, name): array for name, array in own.items()}
        del projection
    host = shell.backend.fetch(wanted)
    arrays: dict[Any, np.ndarray] = {}
    for response in responses:
        arrays |= response.unpack(shell, {k: x for (r, k), x in host.items() if r is response})
    centres = {name[1]: value for name, value in arrays.items() if name[0] == "centre"}
    ensemble = ensemble_of(shell, arrays) if read else None
    return Reading(shell, ensemble, low, arrays, centres, getattr(responses[0], "trouble", False))


def thermal_results(sums: dict[Any, np.ndarray], sources: Sources) -> dict[str, np.ndarray]:
    """Name the sums of an ensemble, and arrange its derivatives as [batch, ..., wrt]."""
    results = {name: sums[name] for name in ("free_energy", "entropy", "heat_capacity")}
    results["chi"] = -sums[FIELD, FIELD]
    wrt, observed = range(sources.active), range(sources.active, len(sources.singles))

    def table(rows: range, key: Any) -> np.ndarray:
        return np.moveaxis(np.array([[sums[key(a, b)] for b in wrt] for a in rows]), -1, 0)

    if observed:
        results["expectation"] = np.stack([sums[(a,)] for a in observed], axis=-1)
    if wrt:
        results["d_free_energy"] = np.stack([sums[(a,)] for a in wrt], axis=-1)
        results["d_entropy"] = np.stack([sums["entropy", (a,)] for a in wrt], axis=-1)
    if wrt and (0, 0) in sources.pairs:
        results["d2_free_energy"] = table(wrt, lambda a, b: (min(a, b), max(a, b)))
    if wrt and observed and (observed[0], 0) in sources.pairs:
        results["d_expectation"] = table(observed, lambda a, b: (a, b))
    return results
