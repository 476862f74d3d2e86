"""Correlators and their tangents: one run forward, and the density matrix backward."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from .._arrays import Array
from .._derivatives.denominators import Key
from .._derivatives.forward import Tangents
from .._derivatives.jets import rotated
from .._engine.compiled import Couplings
from .._engine.shell import RawShell
from .._engine.step import Batch, run
from .._symmetry.blocks import Blocks
from .._symmetry.matrix import BlockMatrix, DeviceTensor
from .._symmetry.stacks import Stack, Stacks
from .._types import Arrays
from .bins import Bins, on_matsubara
from .density import average_local, complete_ensemble
from .density_sweep import DensitySweep
from .environment import later
from .gap_bins import GapBins
from .poles import Collector, Totals
from .probes import WARMER, Jets, Measurement, Probe, Probes, is_centred, lifted_probes
from .readings import Differentiation
from .self_energy import product
from .sides import Sides
from .speeds import by_speed
from .tape import Tape
from .thermal import cuts_of


@dataclass
class IncomingOperators:
    """The operators that a step starts from, as the backward sweep needs them."""

    probes: Jets
    taken: dict[Stack, list[Array]]  # what the step before took out of the probes
    carried: Stacks
    tangents: dict[int, dict[int, DeviceTensor]]


@dataclass
class _Swept:
    """The end of the backward sweep. For each temperature, the jet of the local ρ."""

    totals: list[Totals]
    densities: list[list[BlockMatrix]]
    warmer: list[list[BlockMatrix]]


def record(
    batch: Batch, response: Tangents, jets: Jets, tape: Tape[IncomingOperators]
) -> np.ndarray:
    """Fill the tape. Returns the offsets [step, source, batch] of ∂H from that of the last step."""
    centres = {}
    taken: dict[Stack, list[Array]] = {}
    for index, shell in enumerate(run(batch)):
        tape.append(shell, IncomingOperators(jets, taken, dict(response.carried), response.ends))
        if not shell.kept:
            continue
        for centre in response.carry(response.project(shell, read=False)).values():
            centres[index] = shell.backend.widened(centre) * shell.product.unit
        jets, taken, step = dict(jets), {}, shell.product
        for stack, jet in jets.items():
            jets[stack] = rotated(lifted_probes(step, stack, jet), response.bases, response.bases)
            if is_centred(stack):
                centred = [shell.centre(blocks) for blocks in jets[stack]]
                jets[stack], taken[stack] = [x for x, _ in centred], [x for _, x in centred]
    zero = np.zeros((response.sources.active, len(batch)))
    host = batch.backend.fetch(centres)
    return -later([zero] + [host[i].real if host else zero for i in range(index)])


def shifted(shell: RawShell, jet: list[BlockMatrix], by: list[Array]) -> list[BlockMatrix]:
    """Scalars on the old states, less multiples of the identity."""
    return [
        blocks.on(shell.backend).copy().plus_diagonal(-shell.backend.cast(less)[..., None])
        for blocks, less in zip(jet, by, strict=True)
    ]


def _sides(response: Tangents, shell: RawShell, stored: IncomingOperators) -> Sides:
    response.carried, response.ends, changes = stored.carried, stored.tangents, None
    for stack in response.moving:
        changes, _ = shell.scalar(response.lift(shell, stack), shell.states, shell.states)
    return Sides(response.denominators(shell), changes)


def _backward(
    batch: Batch,
    response: Tangents,
    probes: Probes,
    tape: Tape[IncomingOperators],
    offsets: np.ndarray,
) -> _Swept:
    """On the host."""
    backend, measurement = batch.backend, probes.measurement
    ensemble = complete_ensemble(batch, tape.shells, response.sources)
    again = [x for x in measurement.bins if measurement.averages and not isinstance(x, GapBins)]
    densities, warmer = (
        DensitySweep(ensemble, tape.shells, T, offsets if response.moving else None)
        for T in ([x.T for x in measurement.bins], [WARMER * x.T for x in again])
    )
    taken: dict[Stack, list[Array]] = {}  # what the later steps took out of the probes
    totals = [Totals() for _ in measurement.bins]
    finish: Callable[[], list[list[Totals]]] = list

    def collect() -> None:
        for found in finish():
            for total, more in zip(totals, found, strict=True):
                total.add(more)

    for index, shell, stored in tape.rewind():
        sides, tasks = densities.enter(_sides(response, shell, stored), index), []
        for stack, jet in stored.probes.items() if sides.discarded.states else ():
            warm = stack in taken and any(sides.discarded.densities)
            blocks = shifted(shell, jet, taken[stack]) if warm else jet
            if pairs := probes.pairs[stack]:
                how = pairs, measurement.bins, measurement.moments
                tasks += Collector(sides, stack, blocks, *how).tasks(half=stack in probes.mirrors)
        for stack, centres in stored.taken.items():
            before = taken.get(stack, [0.0] * len(centres))
            taken[stack] = [backend.widened(x) + y for x, y in zip(centres, before, strict=True)]
        # Other threads bin this shell while the sweep goes on to the next.
        collect()
        finish = backend.begin(lambda task: task(), tasks, shell.busy)
        densities.leave(sides)
        warmer.leave(warmer.enter(sides.without_densities(), index))
    collect()
    return backend.fetch(_Swept(totals, densities.kept, warmer.kept))


class _LocalDensity:
    """The density matrix of the impurity and the first sites, and its tangents at fixed Z."""

    def __init__(
        self, batch: Batch, directions: dict[Key, Couplings], density: list[BlockMatrix]
    ) -> None:
        self.batch, self.directions = batch, directions
        jet = np.concatenate([density[0].data[None], *(x.data[:, 0] for x in density[1:])])
        self.rho: Blocks = density[0].map_data(lambda _: jet).blocks()

    def normalized(self, jet: np.ndarray) -> np.ndarray:
        """Add the tangent of 1/Z to an array [batch, jet, ...]."""
        dim = self.batch.compiled.symmetry.dim
        traces = [dim(s.bra) * np.einsum("kbii->bk", x).real for s, x in self.rho.items()]
        factor = -np.sum(traces, axis=0)
        factor[:, 0] = 1.0
        return product(np.expand_dims(factor, tuple(range(2, jet.ndim))), jet)

    def averages(self, probes: list[Probe]) -> np.ndarray:
        return np.stack([self._average(probe) for probe in probes], axis=-1)

    def _average(self, probe: Probe) -> np.ndarray:
        symmetry, kind = (
            self.batch.compiled.symmetry,
            complex if self.batch.backend.complex else float,
        )
        value, *tangents = probe.jet(self.batch.couplings, self.directions)
        jet, rho = average_local(symmetry, self.rho, value), {s: x[0] for s, x in self.rho.items()}
        changes = [0 * jet[0], *(average_local(symmetry, rho, tangent) for tangent in tangents)]
        return self.normalized((jet + changes).T.astype(kind))


def _centred_means(traces: dict[Stack, list[np.ndarray]]) -> dict[int, np.ndarray]:
    """The average [batch, jet] of each probe that has a scalar part, as it was centred."""
    found: dict[int, np.ndarray] = {}
    for stack, (value, *tangents) in traces.items():
        values = np.concatenate([value[None], *tangents])
        found |= {member.name: values[:, m].T for m, member in enumerate(stack.members)}
    return found


def _moments(probes: Probes, totals: Totals, local: _LocalDensity, t: int) -> np.ndarray:
    """[batch, jet, correlator, order, bin], normalized."""
    measurement, batch = probes.measurement, local.batch
    moments = probes.moments(totals.jets(), t, (len(batch), 1 + len(local.directions)))
    moments = moments.astype(complex if batch.backend.complex else float, copy=False)
    moments, means = local.normalized(moments), _centred_means(totals.traces)
    at_zero = (-0.5) ** np.arange(measurement.moments)
    for c, (i, j) in enumerate(measurement.correlators):
        if i in means and j in means:
            # A susceptibility is that of the fluctuations: ⟨A⟩⟨B⟩ leaves the pole at zero.
            both = product(local.normalized(means[i]).conj(), local.normalized(means[j]))
            moments[:, :, c, :, measurement.bins[t].half] -= 2 * both[..., None] * at_zero
    return moments


def _matsubara(measurement: Measurement, bins: Bins, moments: np.ndarray) -> np.ndarray:
    (x, weights), odd = bins.on_nodes(moments), measurement.odd
    values = np.zeros((*weights.shape[:-1], len(measurement.matsubara)), complex)
    for kind in set(odd.tolist()):
        chosen = weights[:, :, odd == kind]
        values[:, :, odd == kind] = on_matsubara(x, chosen, bins.T, measurement.matsubara, kind)
    return values


def correlators(
    batch: Batch, differentiation: Differentiation, measurement: Measurement, budget: float | None
) -> Arrays:
    """For temperature t, arrays [batch, jet, ...] whose jet axis holds a value and its tangents.

    They are `weights{t}` on the edges of the bins, `matsubara{t}`, `averages{t}` and
    `averages_warmer{t}`, and if it is adaptive `by_speed{t}`.
    For `GapBins` they are `continuum{t}` and `inner{t}`.
    """
    batch = replace(batch, complete=True, coldest=min(bins.T for bins in measurement.bins))
    edges = tuple(batch.compiled.edge(batch.couplings, batch.scale[:, -1]).tolist())
    placed = [
        replace(x, edges_of_batch=edges) if isinstance(x, GapBins) else x for x in measurement.bins
    ]
    measurement = replace(measurement, bins=placed)
    directions, response = (
        differentiation.sources.directions,
        Tangents(batch, differentiation.sources, False),
    )
    probes = Probes(batch, directions, measurement)
    with Tape[IncomingOperators](batch.backend, budget) as tape:
        offsets = record(batch, response, probes.jets, tape)
        cuts, results = cuts_of(tape.shells), Arrays()
        swept = _backward(batch, response, probes, tape, offsets)
    for t, bins in enumerate(measurement.bins):
        local = _LocalDensity(batch, directions, swept.densities[t])
        moments = _moments(probes, swept.totals[t], local, t)
        if isinstance(bins, GapBins):
            results[f"continuum{t}"], results[f"inner{t}"] = (
                bins.continuum(moments),
                bins.inner(moments),
            )
            continue
        results[f"weights{t}"] = bins.on_edges(moments)
        if measurement.adaptive:
            motions = probes.moments(swept.totals[t].motions(), t, (len(batch), 1))[:, 0, :, 0]
            results[f"by_speed{t}"] = by_speed(moments, motions, bins, measurement.adaptive)
        if measurement.averages:
            results[f"averages{t}"] = local.averages(measurement.averages)
            warmer = _LocalDensity(batch, directions, swept.warmer[t])
            results[f"averages_warmer{t}"] = warmer.averages(measurement.averages)
        if len(measurement.matsubara):
            results[f"matsubara{t}"] = _matsubara(measurement, bins, moments)
    return cuts | {k: x[:, :-1] if measurement.adaptive else x for k, x in results.items()}
