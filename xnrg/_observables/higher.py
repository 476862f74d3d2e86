"""Third and fourth derivatives of the free energy, from the Taylor series of H.

Tr exp(-H/T) is a contour integral of the resolvent, whose series needs no difference of levels:

    δ Tr e^x = (1/2πi) ∮ dz e^z Σ_m Tr (R δx)^m / m,    R = 1/(z - x).

The contour is the parabola of Weideman and Trefethen, Math. Comp. 76, 1341.
"""

import math
import operator
from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from itertools import product

import numpy as np

from .._arrays import Array, Backend
from .._derivatives.dnrg import Sources
from .._derivatives.series import Expansion, Series, added, composed, multiplied
from .._engine.shell import RawShell
from .._engine.step import Batch, Needed, run
from .._symmetry.symmetry import Block, Sector
from .._types import Arrays
from .density import complete_ensemble
from .ensemble import Sums
from .readings import Differentiation

_NODES = 32
_ANGLES = np.pi * (2 * np.arange(_NODES // 2) + 1) / _NODES  # the lower half gives the conjugate
_CONTOUR = _NODES * (0.1309 - 0.1194 * _ANGLES**2 + 0.25j * _ANGLES)
_WEIGHTS = 2 * np.exp(_CONTOUR) * (0.25 + 0.2388j * _ANGLES)
_CHANGE = "_with_fewer"
_NOTHING = 1e-18  # of the weight, for a step to be left out


def _block_trace(backend: Backend, x: np.ndarray, change: Series, order: int) -> Series:
    """The series of Tr exp(x + change) less its value, for `x[batch, state]` from -∞ to 0."""
    xp, total = backend.xp, Series()
    change = {key: xp.astype(block, xp.complex128) for key, block in change.items()}

    def trace(a: Array, b: Array) -> Array:
        return xp.sum(a * b.mT, axis=(1, 2))

    for z, weight in zip(_CONTOUR, _WEIGHTS, strict=True):
        resolvent = backend.place(
            np.where(np.isfinite(x), 1 / (z - np.nan_to_num(x)), 0)[:, :, None]
        )
        A = {key: resolvent * block for key, block in change.items()}
        first, second = ({k: a for k, a in A.items() if len(k) == n} for n in (1, 2))
        # Up to the fourth order, and by the trace's cycle, only this square is needed.
        square = multiplied(first, first, 2)
        own = {key: xp.sum(xp.linalg.diagonal(a), axis=-1) for key, a in A.items()}
        for a, b, share in (
            (A, A, 1 / 2),
            (square, first, 1 / 3),
            (square, second, 1.0),
            (square, square, 1 / 4),
        ):
            own = added(own, multiplied(a, b, order, trace), share)
        total = added(total, {key: xp.real(complex(weight) * value) for key, value in own.items()})
    return total


def _relative_change(
    shell: RawShell, changes: Series, energy: np.ndarray, T: np.ndarray, order: int
) -> Series:
    """δZ/Z on the host, of the states whose `energy` is finite."""
    backend, lowest = shell.backend, np.min(energy, axis=1, initial=1e300, keepdims=True)
    x, per_T = (lowest - energy) / T[:, None], backend.upload_real(-1 / T[:, None, None])
    spans, blocks = shell.states.by_sector(), {key: h.blocks() for key, h in changes.items()}

    def task(sector: Sector) -> Series:
        own = {key: per_T * h[Block(sector, sector)] for key, h in blocks.items()}
        return _block_trace(backend, x[:, spans[sector]], own, order)

    sectors = [sector for sector, span in spans.items() if x[:, span].max() > -50]
    total, Z = Series(), np.maximum(np.exp(x) @ shell.dims, 1.0)
    for sector, own in zip(
        sectors, backend.fetch(backend.map(task, sectors, shell.busy)), strict=True
    ):
        total = added(total, own, float(shell.symmetry.dim(sector)))
    return {key: value / Z for key, value in total.items()}


def _free_energy(change: Series, T: np.ndarray, order: int) -> Series:
    """-T ln(1 + change)."""
    logarithm = composed([(-1) ** n / (n + 1) for n in range(order)], change, operator.mul)
    return {key: -T * value for key, value in logarithm.items()}


def _tensors(rows: list[Series], sources: Sources, order: int) -> Arrays:
    """The derivatives [batch, row, wrt, ...] from the third on."""
    found = {}
    for n in range(3, order + 1):
        keys = [tuple(sorted(key)) for key in product(range(sources.active), repeat=n)]
        counts = [math.prod(map(math.factorial, Counter(key).values())) for key in keys]
        table = np.array(
            [[count * row[key] for key, count in zip(keys, counts, strict=True)] for row in rows]
        )
        found[f"d{n}_free_energy"] = np.moveaxis(table, -1, 0).reshape(
            -1, len(rows), *[sources.active] * n
        )
    return found


def _centres(expansion: Expansion) -> Series:
    shell = expansion.shell
    return (
        {k: x.real for k, x in shell.backend.fetch(expansion.carry()).items()} if shell.kept else {}
    )


def of_iterations(batch: Batch, sources: Sources, order: int, beta_bar: float) -> Arrays:
    expansion, rows, taken = (
        Expansion(batch, sources.directions, sources.active, order),
        [],
        Series(),
    )
    for shell in run(batch):
        expansion.enter(shell)
        if shell.closes:
            T = shell.scale / beta_bar
            change = _relative_change(shell, expansion.changes, shell.energy, T, order)
            rows.append(added(_free_energy(change, T, order), taken))
        taken = added(taken, _centres(expansion))
    return _tensors(rows, sources, order)


def _step_weights(batch: Batch, T: np.ndarray) -> np.ndarray:
    """[T, batch, step], from a plain run."""
    shells = [shell.without_matrices() for shell in run(replace(batch, needed=Needed()))]
    ensemble = complete_ensemble(batch, shells, Sources({}, 0))
    starts = np.cumsum([0] + [len(x.dims) for x in shells[:-1]])
    return np.array([np.add.reduceat(Sums(ensemble, x).weights, starts, axis=1) for x in T])


def of_temperatures(batch: Batch, sources: Sources, order: int, T: np.ndarray) -> Arrays:
    """Each step's Z counts from the constant that the heaviest step's H has."""
    batch = replace(batch, complete=True)
    weights, expansion = (
        _step_weights(batch, T),
        Expansion(batch, sources.directions, sources.active, order),
    )
    changes: dict[tuple[int, int], Series] = {}
    centres = []
    for index, shell in enumerate(run(batch)):
        expansion.enter(shell)
        if len(warm := np.flatnonzero(weights[..., index].max(axis=1) > _NOTHING)):
            own, energy = expansion.on_discarded(), np.where(shell.is_kept, np.inf, shell.energy)
            for t in warm.tolist():
                changes[t, index] = _relative_change(
                    shell, own, energy, np.full(len(batch), T[t]), order
                )
        centres.append(_centres(expansion))
    zero, rows = np.zeros(len(batch)), []
    taken = {key: np.array([x.get(key, zero) for x in centres]) for key in expansion.keys}
    steps, exponential = (
        np.arange(len(centres))[:, None],
        [1 / math.factorial(n + 1) for n in range(order)],
    )
    for t, temperature in enumerate(T):
        before_heaviest, total = steps < weights[t].argmax(axis=1), Series()
        for index in [index for own, index in changes if own == t]:
            between = np.where(steps < index, 1.0, 0.0) - np.where(before_heaviest, 1.0, 0.0)
            shift = {key: -np.sum(between * x, axis=0) / temperature for key, x in taken.items()}
            factor, own = composed(exponential, shift, operator.mul), changes[t, index]
            both = added(added(factor, own), multiplied(factor, own, order, operator.mul))
            total = added(total, {key: weights[t, :, index] * x for key, x in both.items()})
        offset = {key: np.sum(x, axis=0, where=before_heaviest) for key, x in taken.items()}
        rows.append(added(_free_energy(total, temperature, order), offset))
    return _tensors(rows, sources, order)


def with_higher(
    lower: Callable[..., Arrays],
    higher: Callable[..., Arrays],
    batch: Batch,
    differentiation: Differentiation,
) -> Arrays:
    """Two levels that nearly cross at a cut can spoil these, which no formula foresees.

    So they are found again with half the states, and the change is their error.
    """
    cut = replace(batch.cut, keep=tuple(-(-x // 2) for x in batch.cut.keep))
    cut = replace(cut, energy=cut.energy and 0.75 * cut.energy, least=None)
    found, other = (higher(x, differentiation.series) for x in (batch, replace(batch, cut=cut)))
    changes = {name + _CHANGE: np.abs(x - other[name]) for name, x in found.items()}
    return lower(batch, differentiation) | found | changes


def take_changes(arrays: Arrays) -> Arrays:
    """Remove those that `with_higher` has added, and return them under their results' names."""
    return {x.removesuffix(_CHANGE): arrays.pop(x) for x in list(arrays) if x.endswith(_CHANGE)}
