"""The results of `thermal`: full-density-matrix sums at a list of temperatures."""

from contextlib import nullcontext
from dataclasses import replace

import numpy as np

from .._derivatives.dnrg import Sources
from .._derivatives.offsets import Offsets
from .._engine.shell import NO_CUT, RawShell
from .._engine.step import Batch
from .._types import Arrays
from .density import complete_ensemble
from .density_sweep import DensitySweep
from .ensemble import Sums
from .environment import later
from .gradient import gradient
from .readings import NO_WEIGHT, Differentiation, readings, thermal_results
from .tape import Tape


def cuts_of(shells: list[RawShell]) -> Arrays:
    """Each iteration's lowest cut, and the states that it kept; the last shell counts whole."""
    counts = [shell.is_kept @ shell.dims for shell in shells[:-1] if shell.closes]
    kept = np.stack([*counts, np.isfinite(shells[-1].energy) @ shells[-1].dims], axis=1)
    cuts = np.full(kept.shape, NO_CUT)
    for shell in shells[:-1]:
        cuts[:, shell.N] = np.minimum(cuts[:, shell.N], shell.cut)
    return {"kept": kept, "cut": cuts}


def _warm(batch: Batch, hottest: float) -> np.ndarray:
    """[step, batch]: the energy up to which a discarded state has weight, with its later sites."""
    entropy = later([np.log(site.states) for _, site in batch.compiled.steps])
    return hottest * (NO_WEIGHT + entropy[:, None]) + np.zeros(len(batch))


def thermal(
    batch: Batch,
    differentiation: Differentiation,
    T: np.ndarray,
    nearby: np.ndarray,
    budget: float | None,
    backward: bool = False,
) -> Arrays:
    """Arrays [batch, T, ...], and under "near_" names the same at the temperatures `nearby`.

    A `backward` run carries no source, and finds the gradient of F from the density matrix.
    """
    batch, sources = replace(batch, complete=True, coldest=float(T.min())), differentiation.sources
    if backward:
        differentiation = replace(differentiation, sources=Sources({}, 0))
    offsets, shells, parts, centres = Offsets(batch, differentiation.sources), [], [], []
    warm = None if backward else _warm(batch, max(T.max(), nearby.max(initial=0.0)))
    with Tape[None](batch.backend, budget) if backward else nullcontext() as tape:
        for reading in readings(batch, differentiation, every=True, warm=warm):
            assert reading.ensemble is not None
            offsets.enter(reading.shell)
            offsets.leave(reading.centres)
            shells.append(reading.shell.without_matrices())
            parts.append(reading.ensemble)
            centres.append(reading.centres)
            if tape is not None:
                tape.append(reading.shell, None)
        ensemble = complete_ensemble(batch, shells, differentiation.sources, parts, centres)
        rows = [
            thermal_results(Sums(ensemble, x), offsets.now(), differentiation)
            for x in [*T, *nearby]
        ]
        results = {}
        for name in rows[0]:
            table = np.stack([row[name] for row in rows], axis=1)
            results[name], results[f"near_{name}"] = table[:, : len(T)], table[:, len(T) :]
        if tape is not None:
            sweep = DensitySweep(ensemble, shells, T.tolist())
            results["d_free_energy"] = gradient(batch, tape, sweep, sources)
    return results | cuts_of(shells)
