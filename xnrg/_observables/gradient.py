"""∂F = Tr(ρ ∂H) for any number of sources, from one backward sweep of the density matrix."""

from dataclasses import dataclass, field, replace
from typing import Literal, NamedTuple

import numpy as np

from .._arrays import Array
from .._derivatives.dnrg import Sources
from .._engine.basis import Action, Basis, BySector
from .._engine.compiled import Couplings, combine
from .._engine.product import Lifted, times
from .._engine.shell import RawShell
from .._engine.site import SiteOperator
from .._engine.step import Batch
from .density import average_local, discarded_columns, on_all_old, probabilities, summed, trace_out
from .tape import Tape


class Coefficient(NamedTuple):
    """One entry of the arrays of `Couplings`."""

    array: Literal["hopping", "onsite"]
    iteration: int
    mode: int


@dataclass
class _Progress:
    """At one temperature: ρ on the kept states, and the averages along the chain so far."""

    density: BySector = field(default_factory=dict)
    averages: dict[Coefficient, Array] = field(default_factory=dict)


def _average(lifted: Lifted, halves: Basis, basis: Basis) -> Array:
    """Re Tr(ρ O), for ρ = `halves` @ `basis`† and a scalar O on the product basis."""
    backend, dim, action = basis.backend, basis.product.symmetry.dim, Action(lifted, halves)
    pieces = [
        times(float(dim(pair[0])), action.diagonal(basis, pair, action.image(pair)))
        for pair in action.pairs(basis)
    ]
    return backend.xp.sum(backend.widened(backend.join(pieces, -1)), axis=-1) if pieces else None


def _halves(shell: RawShell, kept: BySector, populations: np.ndarray) -> list[tuple[Basis, Basis]]:
    """Uρ and U, for the kept states and for the discarded ones."""
    product, found = shell.product, []
    if kept:
        basis = shell.kept_basis
        halves = {s: x @ shell.backend.cast(kept[s]) for s, x in basis.vectors.items()}
        found.append((Basis(product, halves), basis))
    if populations.any():
        columns, p = discarded_columns(shell), shell.split(populations)
        vectors = {s: shell.vectors[s][..., x] for s, x in columns.items()}
        halves = {s: vectors[s] * p[s][:, None, x] for s, x in columns.items()}
        found.append((Basis(product, halves), Basis(product, vectors)))
    return found


def _chain_operators(shell: RawShell, needed: Couplings) -> dict[Coefficient, tuple[float, Lifted]]:
    """∂H/∂t and ∂H/∂e for each mode that this step adds, each as a factor and an operator."""
    product, N, found = shell.product, shell.N, {}
    for link in [link for link in product.site.links if link.tensor.kind == "hop"]:
        for mode in link.columns:
            if needed.hopping[0, N - 1, mode]:
                ((share, half),) = product.hopping(link, shell.ends[link.end])
                # A term and its adjoint have one real part.
                found[Coefficient("hopping", N - 1, mode)] = 2 * share, product.lift([half])
            if needed.onsite[0, N, mode]:
                number = product.on_site(SiteOperator("number", mode))
                found[Coefficient("onsite", N, mode)] = 1.0, product.lift([number])
    return found


def _all_averages(batch: Batch, host: _Progress) -> Couplings:
    """⟨∂H/∂θ⟩ for every coefficient θ of H, once the sweep has reached the impurity."""
    compiled, ones = batch.compiled, np.ones((len(batch), 1))
    found = Couplings(*(np.zeros(array.shape) for array in batch.couplings.arrays()))
    for target, tensors in ((found.local, compiled.terms), (found.onsite[:, 0], compiled.numbers)):
        for a, tensor in enumerate(tensors):
            average = average_local(compiled.symmetry, host.density, combine([tensor], ones))
            target[:, a] = np.real(average)
    for where, average in host.averages.items():
        getattr(found, where.array)[:, where.iteration, where.mode] = average
    return replace(found, onsite=found.onsite + 0.5)


def gradient(
    batch: Batch, tape: Tape[None], weights: list[np.ndarray], sources: Sources
) -> np.ndarray:
    """[batch, T, source]. `weights` holds those of the complete ensemble at each temperature."""
    directions = [sources.directions[(a,)] for a in range(sources.active)]
    needed = Couplings(
        *(np.any(x, axis=(0, 1))[None] for x in zip(*(d.arrays() for d in directions), strict=True))
    )
    populations = [probabilities(tape.shells, w) for w in weights]
    sweeps = [_Progress() for _ in weights]
    for index, shell, _ in tape.rewind():
        operators = _chain_operators(shell, needed)
        for sweep, own_populations in zip(sweeps, populations, strict=True):
            traced: BySector = {}
            for halves, basis in _halves(shell, sweep.density, own_populations[index]):
                traced = summed(traced, trace_out(halves, basis))
                for where, (factor, lifted) in operators.items():
                    if (value := _average(lifted, halves, basis)) is not None:
                        sweep.averages[where] = sweep.averages.get(where, 0.0) + factor * value
            sweep.density = on_all_old(shell, traced)
    found = np.zeros((len(batch), len(weights), len(directions)))
    for t, host in enumerate(batch.backend.fetch(sweeps)):
        averages = _all_averages(batch, host).arrays()
        for a, direction in enumerate(directions):
            for average, change in zip(averages, direction.arrays(), strict=True):
                found[:, t, a] += (average * change).reshape(len(batch), -1).sum(axis=1)
    return found
