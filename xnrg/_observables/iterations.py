"""The results of `solve`: one row for each iteration."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from .._derivatives.dnrg import Sources
from .._derivatives.offsets import Offsets
from .._engine.shell import NO_CUT, RawShell
from .._engine.step import Batch
from .._symmetry.stacks import Stacks
from .._types import Arrays
from .ensemble import Sums, entropy_of
from .levels import Levels
from .readings import Differentiation, Reading, readings, thermal_results


def _lost_entropy(shell: RawShell, T: np.ndarray) -> np.ndarray:
    """What the cut takes from the entropy at T: close to the error of the next shell's."""
    x = np.minimum(shell.energy / T[:, None], 700)
    weights = shell.dims * np.exp(-x)
    return entropy_of(x, weights) - entropy_of(x, weights * shell.is_kept)


def _thermal_row(
    reading: Reading, offsets: Offsets, differentiation: Differentiation, beta_bar: float
) -> Arrays:
    shell, ensemble, T = reading.shell, reading.ensemble, reading.shell.scale / beta_bar
    assert ensemble is not None
    row = thermal_results(Sums(ensemble, T), offsets, differentiation)
    if ensemble.energy is not shell.energy:  # only derivatives see that spectrum
        pristine = Sums(replace(ensemble, energy=shell.energy), T)
        row |= {name: x for name, x in pristine.values().items() if name != "chi"}
        row["free_energy"] += offsets.ground_energy
    return row | {"ground_energy": offsets.ground_energy, "kept": shell.is_kept @ shell.dims}


def _level_derivatives(
    levels: Levels, blocks: Stacks, offsets: Offsets, sources: Sources
) -> Arrays:
    found, row = levels.derivatives(blocks, sources.active, 2 if sources.pairs else 1), {}
    for prefix, values in zip(("d_", "d2_"), found, strict=False):
        lowest = values[:, 0].copy()
        for index in np.ndindex(lowest.shape[1:]):
            lowest[:, *index] += offsets.of(tuple(sorted(index)))
        unit = levels.shell.scale.reshape((-1,) + (1,) * (values.ndim - 1))
        row[prefix + "ground_energy"] = lowest
        row[prefix + "levels"] = levels.trim((values - values[:, :1]) / unit)
    return row


def iterations(
    batch: Batch,
    differentiation: Differentiation,
    beta_bar: float,
    levels: int,
    watch: Callable[[Levels], None] | None = None,
) -> Arrays:
    """Arrays [batch, N, ...]. `watch` sees the levels of each iteration."""
    batch, sources = replace(batch, beta_bar=beta_bar), differentiation.sources
    offsets, rows = Offsets(batch, sources), []
    cuts, lost = np.full(batch.scale.shape, NO_CUT), np.zeros(batch.scale.shape)
    for reading in readings(batch, differentiation, levels):
        shell, N = reading.shell, reading.shell.N
        offsets.enter(shell)
        if shell.closes:
            row = _thermal_row(reading, offsets, differentiation, beta_bar)
            row["lost_entropy"] = lost[:, N]
            if reading.levels is not None:
                row |= reading.levels.values()
                if watch is not None:
                    watch(reading.levels)
                if sources.active:
                    row |= _level_derivatives(reading.levels, reading.low, offsets, sources)
            if differentiation.regularize is not None:
                row["trouble"] = np.full(len(batch), reading.trouble)
            rows.append(row)
        offsets.leave(reading.centres)
        cuts[:, N] = np.minimum(cuts[:, N], shell.cut)
        if (following := N + 1 if shell.closes else N) < batch.scale.shape[1]:
            lost[:, following] += _lost_entropy(shell, batch.scale[:, following] / beta_bar)
    return {name: np.stack([row[name] for row in rows], axis=1) for name in rows[0]} | {"cut": cuts}
