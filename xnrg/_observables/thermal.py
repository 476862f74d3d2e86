"""The results of `thermal`: full-density-matrix sums at a list of temperatures."""

from contextlib import nullcontext
from dataclasses import replace

import numpy as np

from .._derivatives.dnrg import Sources
from .._derivatives.offsets import Offsets
from .._engine.shell import NO_CUT, RawShell
from .._engine.step import Batch
from .._types import Arrays
from .density import (
    complete_ensemble,
)
from .environment import environment_of
from .gradient import gradient
from .readings import Differentiation, readings, thermal_results
from .tape import Tape


def cuts_of(shells: list[RawShell]) -> Arrays:
    """Each iteration's lowest cut, and the states that it kept; the last shell counts whole."""
    counts = [shell.is_kept @ shell.dims for shell in shells[:-1] if shell.closes]
    kept = np.stack([*counts, np.isfinite(shells[-1].energy) @ shells[-1].dims], axis=1)
    cuts = np.full(kept.shape, NO_CUT)
    for shell in shells[:-1]:
        cuts[:, shell.N] = np.minimum(cuts[:, shell.N], shell.cut)
    return {"kept": kept, "cut": cuts}


def thermal(
    batch: Batch,
    differentiation: Differentiation,
    T: np.ndarray,
    nearby: np.ndarray,
    budget: float | None,
) -> Arrays:
    """Arrays [batch, T, ...], and under "near_" names the same at the temperatures `nearby`.

    A gradient costs one operator per source going forward, or one density matrix per temperature
    going backward. The two are the same sum, and the cheaper is taken.
    """
    batch, sources = replace(batch, complete=True, coldest=float(T.min())), differentiation.sources
    backward = not (sources.pairs or differentiation.forward) and sources.active > 2 * len(T)
    backward = backward and not batch.compiled.cross.uniform
    if backward:
        differentiation = replace(differentiation, sources=Sources({}, 0))
    offsets, shells, parts, centres = Offsets(batch, differentiation.sources), [], [], []
    with Tape[None](batch.backend, budget) if backward else nullcontext() as tape:
        for reading in readings(batch, differentiation, every=True, whole=backward):
            assert reading.ensemble is not None
            offsets.enter(reading.shell)
            offsets.leave(reading.centres)
            shells.append(reading.shell.without_matrices())
            parts.append(reading.ensemble)
            centres.append(reading.centres)
            if tape is not None:
                tape.append(reading.shell, None)
        ensemble = complete_ensemble(shells, parts, centres)
        ensemble.environment = environment_of(batch, shells, differentiation.sources)
        rows: list[Arrays] = []
        weights = []
        for temperature in [*T, *nearby]:
            sums = ensemble.sums(np.full(len(batch), temperature)).plus(offsets)
            rows.append(thermal_results(sums, differentiation.sources))
            if backward and len(rows) <= len(T):
                weights.append(sums.weights)
        results = {}
        for name in [name for name in rows[0] if name != "d_entropy"]:
            table = np.stack([row[name] for row in rows], axis=1)
            results[name], results[f"near_{name}"] = table[:, : len(T)], table[:, len(T) :]
        if tape is not None:
            results["d_free_energy"] = gradient(batch, tape, weights, sources)
    return results | cuts_of(shells)
