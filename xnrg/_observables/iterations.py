"""The results of `solve`: one row for each iteration."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from .._derivatives.offsets import Constants, Offsets
from .._engine.shell import NO_CUT, RawShell
from .._engine.step import Batch
from .._types import Arrays
from .ensemble import Ensemble, Sums, entropy_of, joined_ensembles
from .level_derivatives import Perturbations, derivative_keys, level_derivatives
from .levels import Levels
from .readings import FAINT, NO_WEIGHT, Differentiation, readings, thermal_results

_AT_ONCE = 2**15  # multiplets of several iterations, which share the calls of their sums


@dataclass
class _Iteration:
    """What is left of a shell until its sums are formed. `row` holds what is known already."""

    ensemble: Ensemble
    energy: np.ndarray  # which a regularization has left alone
    scale: np.ndarray
    constants: Constants
    row: Arrays
    perturbations: Perturbations | None = None


def _lost_entropy(shell: RawShell, T: np.ndarray) -> np.ndarray:
    """What the cut takes from the entropy at T: close to the error of the next shell's."""
    x = np.minimum(shell.energy / T[:, None], 700)
    weights = shell.dims * np.exp(-x)
    return entropy_of(x, weights) - entropy_of(x, weights * shell.is_kept)


def _results(each: list[_Iteration], differentiation: Differentiation, beta_bar: float) -> Arrays:
    """Arrays [batch, iteration, ...]. For the sums, the iterations are further points."""
    scale, sources = np.concatenate([x.scale for x in each]), differentiation.sources
    constants, T = Constants.joined([x.constants for x in each]), scale / beta_bar
    sums = Sums(joined_ensembles([x.ensemble for x in each]), T)
    found = thermal_results(sums, constants, differentiation)
    if each[0].ensemble.energy is not each[0].energy:  # only derivatives see that spectrum
        pristine = Sums(joined_ensembles([replace(x.ensemble, energy=x.energy) for x in each]), T)
        found |= {name: x for name, x in pristine.values().items() if name != "chi"}
        found["free_energy"] += constants.ground_energy
    found["ground_energy"] = constants.ground_energy
    found |= {name: np.concatenate([x.row[name] for x in each]) for name in each[0].row}
    if perturbations := [x.perturbations for x in each if x.perturbations is not None]:
        derivatives = level_derivatives(perturbations, sources.active, 2 if sources.pairs else 1)
        for prefix, values in zip(("d_", "d2_"), derivatives, strict=False):
            lowest, further = values[:, 0].copy(), tuple(range(2, values.ndim))
            for index in np.ndindex(lowest.shape[1:]):
                lowest[:, *index] += constants.of(tuple(sorted(index)))
            found[prefix + "ground_energy"] = lowest
            unit = np.where(np.isnan(found["levels"]), np.nan, scale[:, None])
            excitations = values[:, : unit.shape[1]] - values[:, :1]
            found[prefix + "levels"] = excitations / np.expand_dims(unit, further)
    return {k: x.reshape(len(each), -1, *x.shape[1:]).swapaxes(0, 1) for k, x in found.items()}


def iterations(
    batch: Batch,
    differentiation: Differentiation,
    beta_bar: float,
    levels: int,
    watch: Callable[[Levels], None] | None = None,
) -> Arrays:
    """Arrays [batch, N, ...]. `watch` sees the levels of each iteration."""
    batch, sources = replace(batch, beta_bar=beta_bar), differentiation.sources
    offsets, waiting, done = Offsets(batch, sources), list[_Iteration](), list[Arrays]()
    keys = derivative_keys(sources.active, 2 if sources.pairs else 1)
    cuts, lost = np.full(batch.scale.shape, NO_CUT), np.zeros(batch.scale.shape)
    T = batch.scale.T[[N for N, _ in batch.compiled.steps]] / beta_bar
    for reading in readings(batch, differentiation, levels, warm=NO_WEIGHT * T, faint=FAINT * T):
        shell, N = reading.shell, reading.shell.N
        offsets.enter(shell)
        if reading.ensemble is not None:
            row = {"kept": shell.is_kept @ shell.dims, "lost_entropy": lost[:, N]}
            waiting.append(
                _Iteration(reading.ensemble, shell.energy, shell.scale, offsets.now(), row)
            )
            if reading.levels is not None:
                row |= reading.levels.values()
                if watch is not None:
                    watch(reading.levels)
                if sources.active:
                    waiting[-1].perturbations = reading.levels.perturbations(reading.low, keys)
            if differentiation.regularize is not None:
                row["trouble"] = np.full(len(batch), reading.trouble)
            if len(waiting) * shell.energy.size > _AT_ONCE or batch.scale.shape[1] == N + 1:
                done.append(_results(waiting, differentiation, beta_bar))
                waiting = []
        offsets.leave(reading.centres)
        cuts[:, N] = np.minimum(cuts[:, N], shell.cut)
        if (following := N + 1 if shell.closes else N) < batch.scale.shape[1]:
            lost[:, following] += _lost_entropy(shell, batch.scale[:, following] / beta_bar)
    return {k: np.concatenate([x[k] for x in done], axis=1) for k in done[0]} | {"cut": cuts}
