"""The results of `thermal`: full-density-matrix sums at a list of temperatures."""

from contextlib import nullcontext
from dataclasses import replace
from typing import Any

import numpy as np

from .._arrays import Array
from .._derivatives.dnrg import Sources
from .._engine.basis import Action, Basis, Frame
from .._engine.compiled import Couplings, combine
from .._engine.product import Lifted, times
from .._engine.shell import NO_CUT, RawShell
from .._engine.step import Batch
from .density import (
    average_local,
    complete_ensemble,
    discarded_columns,
    on_all_old,
    probabilities,
    summed,
    trace_out,
)
from .readings import Differentiation, readings, thermal_results
from .tape import Tape


def cuts_of(shells: list[RawShell]) -> dict[str, np.ndarray]:
    """Each iteration's lowest cut, and the states that it kept; the last shell counts whole."""
    counts = [shell.is_kept @ shell.dims for shell in shells[:-1] if shell.closes]
    kept = np.stack([*counts, np.isfinite(shells[-1].energy) @ shells[-1].dims], axis=1)
    cuts = np.full(kept.shape, NO_CUT)
    for shell in shells[:-1]:
        cuts[:, shell.N] = np.minimum(cuts[:, shell.N], shell.cut)
    return {"kept": kept, "cut": cuts}


def _average(lifted: Lifted, halves: Basis, basis: Basis) -> Array:
    """Re Tr(ρ O), for ρ = `halves` @ `basis`† and a scalar O on the product basis."""
    backend, dim, action = basis.backend, basis.product.symmetry.dim, Action(lifted, halves)
    pieces = [
        times(float(dim(pair[0])), action.diagonal(basis, pair, action.image(pair)))
        for pair in action.pairs(basis)
    ]
    return backend.xp.sum(backend.widened(backend.join(pieces, -1)), axis=-1) if pieces else None


def _chain_operators(shell: RawShell, wanted: Couplings) -> dict[Any, tuple[float, Lifted]]:
    """∂H/∂t and ∂H/∂e for each mode that this step adds, each as a factor and an operator."""
    product, N, found = shell.product, shell.N, {}
    for flavour in product.site.flavours:
        for mode in product.compiled.flavours[flavour]:
            if wanted.hopping[0, N - 1, mode]:
                ((share, half),) = product.hopping(flavour, shell.ends[flavour])
                # A term and its adjoint have one real part.
                found[1, N - 1, mode] = 2 * share, product.lift([half])
            if wanted.onsite[0, N, mode]:
                found[2, N, mode] = 1.0, product.lift([product.on_site(("number", mode))])
    return found


def _halves(shell: RawShell, kept: Frame, chances: np.ndarray) -> list[tuple[Basis, Basis]]:
    """Uρ and U, for the kept states and for the discarded ones."""
    product, found = shell.product, []
    if kept:
        basis = shell.kept_basis
        halves = {s: x @ shell.backend.cast(kept[s]) for s, x in basis.vectors.items()}
        found.append((Basis(product, halves), basis))
    if chances.any():
        columns, p = discarded_columns(shell), shell.split(chances)
        vectors = {s: shell.vectors[s][..., x] for s, x in columns.items()}
        halves = {s: vectors[s] * p[s][:, None, x] for s, x in columns.items()}
        found.append((Basis(product, halves), Basis(product, vectors)))
    return found


def _gradient(batch: Batch, tape: Tape, weights: list[np.ndarray], sources: Sources) -> np.ndarray:
    """∂F = Tr(ρ ∂H) for every source, from one backward sweep at each temperature."""
    backend, compiled = batch.backend, batch.compiled
    directions = [sources.directions[(a,)] for a in range(sources.active)]
    wanted = Couplings(
        *(np.any(x, axis=(0, 1))[None] for x in zip(*(d.arrays() for d in directions), strict=True))
    )
    chances = [probabilities(tape.shells, w) for w in weights]
    kept: list[Frame] = [{} for _ in weights]
    found: dict[Any, Any] = {}
    for index, shell, _ in tape.rewind():
        operators = _chain_operators(shell, wanted)
        for i, chance in enumerate(chances):
            traced: Frame = {}
            for halves, basis in _halves(shell, kept[i], chance[index]):
                traced = summed(traced, trace_out(halves, basis))
                for key, (factor, lifted) in operators.items():
                    if (value := _average(lifted, halves, basis)) is not None:
                        found[i, *key] = found.get((i, *key), 0.0) + factor * value
            kept[i] = on_all_old(shell, traced)
    host = backend.fetch(
        found | {(i, 0, s): block for i, frame in enumerate(kept) for s, block in frame.items()}
    )
    gradient = np.zeros((len(batch), len(weights), len(directions)))
    for i in range(len(weights)):
        local = {sector: host[i, 0, sector] for sector in kept[i]}
        averages = [np.zeros(array.shape) for array in batch.couplings.arrays()]
        ones = np.ones((len(batch), 1))
        for target, tensors in (
            (averages[0], compiled.terms),
            (averages[2][:, 0], compiled.numbers),
        ):
            for a, tensor in enumerate(tensors):
                target[:, a] = np.real(
                    average_local(compiled.symmetry, local, combine([tensor], ones))
                )
        for key in found:
            if key[0] == i:
                averages[key[1]][:, key[2], key[3]] = host[key]
        averages[2] += 0.5
        for a, direction in enumerate(directions):
            for average, change in zip(averages, direction.arrays(), strict=True):
                gradient[:, i, a] += (average * change).reshape(len(batch), -1).sum(axis=1)
    return gradient


def thermal(
    batch: Batch,
    differentiation: Differentiation,
    T: np.ndarray,
    nearby: np.ndarray,
    budget: float | None,
) -> dict[str, np.ndarray]:
    """Arrays [batch, T, ...], and under "near_" names the same at the temperatures `nearby`.

    A gradient costs one operator per source going forward, or one density matrix per temperature
    going backward. The two are the same sum, and the cheaper is taken.
    """
    batch, sources = replace(batch, complete=True, coldest=float(T.min())), differentiation.sources
    backward = not (sources.pairs or differentiation.forward) and sources.active > 2 * len(T)
    if backward:
        differentiation = replace(differentiation, sources=Sources({}, 0))
    shells, parts, centres = [], [], []
    with Tape(batch.backend, budget) if backward else nullcontext() as tape:
        for reading in readings(batch, differentiation, every=True):
            assert reading.ensemble is not None
            shells.append(reading.shell.without_matrices())
            parts.append(reading.ensemble)
            centres.append(reading.centres)
            if tape is not None:
                tape.append(reading.shell)
        ensemble = complete_ensemble(shells, parts, centres)
        ground = sum(shell.shift for shell in shells) + batch.couplings.constant[:, -1]
        outside = {key: sum(step.get(key, 0.0) for step in centres) for key in ensemble.means}
        for key, direction in differentiation.sources.directions.items():
            outside[key] = outside[key] + direction.constant[:, -1]
        rows: list[dict[str, np.ndarray]] = []
        weights = []
        for temperature in [*T, *nearby]:
            sums = ensemble.sums(np.full(len(batch), temperature))
            sums |= {
                key: sums[key] + value for key, value in {**outside, "free_energy": ground}.items()
            }
            rows.append(thermal_results(sums, differentiation.sources))
            if backward and len(rows) <= len(T):
                weights.append(sums["weights"])
        results = {}
        for name in [name for name in rows[0] if name != "d_entropy"]:
            table = np.stack([row[name] for row in rows], axis=1)
            results[name], results[f"near_{name}"] = table[:, : len(T)], table[:, len(T) :]
        if tape is not None:
            results["d_free_energy"] = _gradient(batch, tape, weights, sources)
    return results | cuts_of(shells)
