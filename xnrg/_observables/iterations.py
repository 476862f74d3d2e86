"""The results of `solve`: one row for each iteration."""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from .._engine.shell import NO_CUT, RawShell
from .._engine.step import Batch
from .ensemble import ensemble_of, entropy_of
from .levels import Levels
from .readings import Differentiation, readings, thermal_results


def _lost_entropy(shell: RawShell, T: np.ndarray) -> np.ndarray:
    """What the cut takes from the entropy at T: close to the error of the next shell's."""
    x = np.minimum(shell.energy / T[:, None], 700)
    weights = shell.dims * np.exp(-x)
    return entropy_of(x, weights) - entropy_of(x, weights * shell.is_kept)


def iterations(
    batch: Batch,
    differentiation: Differentiation,
    beta_bar: float,
    levels: int,
    watch: Callable[[Levels], None] | None = None,
) -> dict[str, np.ndarray]:
    """Arrays [batch, N, ...]. `watch` sees the levels of each iteration."""
    batch, sources = replace(batch, beta_bar=beta_bar), differentiation.sources
    constants = {key: direction.constant for key, direction in sources.directions.items()}
    constant = batch.couplings.constant
    ground, offsets = np.zeros(len(batch)), defaultdict[Any, Any](lambda: np.zeros(len(batch)))
    lost, rows = np.zeros(len(batch)), defaultdict(list)
    cuts = np.full(batch.scale.shape, NO_CUT)
    for reading in readings(batch, differentiation, levels):
        shell, N = reading.shell, reading.shell.N
        ground = ground + shell.shift
        cuts[:, N] = np.minimum(cuts[:, N], shell.cut)
        if reading.ensemble is not None:
            sums = reading.ensemble.sums(shell.scale / beta_bar)
            if reading.ensemble.energy is not shell.energy:  # only derivatives see that spectrum
                pristine = ensemble_of(shell, {}).sums(shell.scale / beta_bar)
                sums |= {
                    name: pristine[name] for name in ("free_energy", "entropy", "heat_capacity")
                }
            outside = {key: offsets[key] for key in reading.ensemble.means}
            outside |= {key: outside[key] + value[:, N] for key, value in constants.items()}
            sums |= {key: sums[key] + value for key, value in outside.items()}
            row = thermal_results(sums, sources)
            row["ground_energy"] = ground + constant[:, N]
            row["free_energy"] = row["free_energy"] + row["ground_energy"]
            row["kept"], row["lost_entropy"], lost = shell.is_kept @ shell.dims, lost, 0 * lost
            if (low := reading.levels) is not None:
                row |= low.values()
                if watch is not None:
                    watch(low)
                order = 2 if sources.pairs else 1
                found = (
                    low.derivatives(reading.arrays, sources.active, order) if sources.active else []
                )
                for prefix, values in zip(("d_", "d2_"), found, strict=False):
                    lowest = values[:, 0].copy()
                    for index in np.ndindex(lowest.shape[1:]):
                        lowest[:, *index] += outside[tuple(sorted(index))]
                    unit = shell.scale.reshape((-1,) + (1,) * (values.ndim - 1))
                    row[prefix + "ground_energy"] = lowest
                    row[prefix + "levels"] = low.trim((values - values[:, :1]) / unit)
            if differentiation.regularize is not None:
                row["trouble"] = np.full(len(batch), reading.trouble)
            for name, value in row.items():
                rows[name].append(value)
        if (following := N + shell.closes) < batch.scale.shape[1]:
            T = batch.scale[:, following] / beta_bar
            lost = lost + _lost_entropy(shell, T)
        for key, value in reading.centres.items():
            offsets[key] = offsets[key] + value
    return {name: np.stack(values, axis=1) for name, values in rows.items()} | {"cut": cuts}
