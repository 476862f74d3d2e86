"""Correlators and their tangents: one run forward, and the density matrix backward."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from .._arrays import Array
from .._derivatives.denominators import Key
from .._derivatives.forward import Tangents
from .._derivatives.jets import Rotation
from .._engine.basis import Frame
from .._engine.compiled import Couplings
from .._engine.shell import RawShell
from .._engine.step import Batch, run
from .._symmetry.blocks import Blocks
from .._symmetry.stacks import Stack
from .bins import on_matsubara
from .density import average_local, complete_ensemble, later, probabilities
from .poles import Collector, Totals, add_to
from .probes import Jets, Measurement, Probe, Probes
from .readings import Differentiation
from .self_energy import product
from .sides import Sides
from .tape import Tape
from .thermal import cuts_of


def _is_centred(stack: Stack) -> bool:
    """Any constant drops out of a susceptibility.

    Left in, the rounding of ⟨A²⟩ - ⟨A⟩² over T would swamp it at low T.
    """
    return stack.scalar and stack.role == "even"


def _forward(batch: Batch, response: Tangents, jets: Jets, tape: Tape) -> np.ndarray:
    """Fill the tape. Returns the offsets [step, source, batch] of ∂H from that of the last step."""
    centres = {}
    taken: dict[Stack, dict[int, Array]] = {}
    for index, shell in enumerate(run(batch)):
        carried, ends = dict(response.carried), response.ends
        tape.append(shell, probes=jets, taken=taken, carried=carried, tangents=ends)
        if not shell.kept:
            continue
        for centre in response.carry(response.project(shell, read=False)).values():
            centres[index] = shell.backend.widened(centre) * shell.product.unit
        jets, taken, step = dict(jets), {}, shell.product
        for stack, jet in jets.items():
            odd = stack.role == "odd"
            lifted = [step.lift([step.older(blocks, stack.rank, odd)]) for blocks in jet.values()]
            jet = dict(enumerate(Rotation(lifted, response.bases, response.bases).blocks()))
            for order in jet if _is_centred(stack) else ():
                jet[order], taken.setdefault(stack, {})[order] = shell.centre(jet[order])
            jets[stack] = jet
    zero = np.zeros((response.sources.active, len(batch)))
    host = batch.backend.fetch(centres)
    return -later([zero] + [host[i].real if host else zero for i in range(index)])


def _shifted(shell: RawShell, jet: dict[int, Blocks], by: dict[int, Array]) -> list[Blocks]:
    """Scalars on the old states, less multiples of the identity."""
    found, eye = [], shell.backend.eye(max(shell.product.old.values()))
    for order, blocks in jet.items():
        less = shell.backend.cast(by[order])[..., None, None] * eye
        found.append({p: x - less[..., : x.shape[-1], : x.shape[-1]] for p, x in blocks.items()})
    return found


def _sides(response: Tangents, shell: RawShell, stored: dict[str, Any]) -> Sides:
    response.carried, response.ends = stored["carried"], stored["tangents"]
    changes: Blocks = {}
    for stack in response.moving:
        changes, _ = shell.scalar(response.lift(shell, stack), shell.sizes, shell.sizes, False)
    return Sides(response.denominators(shell), changes)


def _backward(
    batch: Batch, response: Tangents, probes: Probes, tape: Tape, offsets: np.ndarray
) -> dict[Any, np.ndarray]:
    """The totals of the `Collector`s; and under ("rho", temperature, order, sector) the local ρ."""
    backend, ensemble, measurement = (
        batch.backend,
        complete_ensemble(tape.shells),
        probes.measurement,
    )
    chances = [
        probabilities(tape.shells, ensemble.sums(np.full(len(batch), bins.T))["weights"])
        for bins in measurement.bins
    ]
    kept: list[list[Frame]] = [
        [{} for _ in range(1 + len(response.moving))] for _ in measurement.bins
    ]
    taken: dict[Stack, dict[int, Array]] = {}  # what the later steps took out of the probes
    totals: Totals = {}
    finish: Callable[[], list[Totals]] = list
    for index, shell, stored in tape.rewind():
        sides, tasks = _sides(response, shell, stored), []
        for t, bins in enumerate(measurement.bins):
            sides.add_density(kept[t], chances[t][index], offsets[index], bins.T)
        for stack, jet in stored["probes"].items() if sides.discarded.columns else ():
            warm = stack in taken and any(sides.discarded.densities)
            blocks = _shifted(shell, jet, taken[stack]) if warm else list(jet.values())
            if terms := probes.terms[stack]:
                how = measurement.bins, measurement.moments, stack in probes.mirrors
                tasks += Collector(sides, stack, blocks, terms, *how).tasks()
        for stack, centres in stored["taken"].items():
            before = taken.get(stack, {})
            taken[stack] = {k: backend.widened(x) + before.get(k, 0.0) for k, x in centres.items()}
        # Other threads bin this shell while the sweep goes on to the next.
        for found in finish():
            add_to(totals, found)
        finish = backend.begin(lambda task: task(), tasks, shell.busy)
        kept = [sides.step_back(t) for t in range(len(kept))]
    for found in finish():
        add_to(totals, found)
    for t, jet in enumerate(kept):
        totals |= {("rho", t, k, s): x for k, frame in enumerate(jet) for s, x in frame.items()}
    return backend.fetch(totals)


class _LocalDensity:
    """The density matrix of the impurity and the first sites, and its tangents at fixed Z."""

    def __init__(self, batch: Batch, directions: dict[Key, Couplings], host: Any, t: int) -> None:
        self.batch, self.directions = batch, directions
        self.rho = {sector: host["rho", t, 0, sector][None] for sector in batch.compiled.sizes}
        for sector in self.rho if directions else ():
            tangents = host["rho", t, 1, sector][:, 0]
            self.rho[sector] = np.concatenate([self.rho[sector], tangents])

    def normalized(self, jet: np.ndarray) -> np.ndarray:
        """Add the tangent of 1/Z to an array [batch, jet, ...]."""
        dim = self.batch.compiled.symmetry.dim
        traces = [dim(s) * np.einsum("kbii->bk", x).real for s, x in self.rho.items()]
        factor = -np.sum(traces, axis=0)
        factor[:, 0] = 1.0
        return product(np.expand_dims(factor, tuple(range(2, jet.ndim))), jet)

    def average(self, probe: Probe) -> np.ndarray:
        symmetry, kind = (
            self.batch.compiled.symmetry,
            complex if self.batch.backend.complex else float,
        )
        value, *tangents = probe.jet(self.batch.couplings, self.directions)
        jet, rho = average_local(symmetry, self.rho, value), {s: x[0] for s, x in self.rho.items()}
        changes = [0 * jet[0], *(average_local(symmetry, rho, tangent) for tangent in tangents)]
        return self.normalized((jet + changes).T.astype(kind))


def _centred_means(host: dict[Any, np.ndarray], t: int, jets: int) -> dict[int, np.ndarray]:
    """The average [batch, jet] of each probe that has a scalar part, as it was centred."""
    found: dict[int, np.ndarray] = {}
    for stack in [k[1] for k in host if k[0] == t and isinstance(k[1], Stack) and k[2] == 0]:
        values = host[t, stack, 0][None]
        values = np.concatenate([values, host[t, stack, 1]]) if jets > 1 else values
        found |= {member.name: values[:, m].T for m, member in enumerate(stack.members)}
    return found


def correlators(
    batch: Batch, differentiation: Differentiation, measurement: Measurement, budget: float | None
) -> dict[str, np.ndarray]:
    """For temperature t, arrays [batch, jet, ...] whose jet axis holds a value and its tangents.

    They are `weights{t}` on the edges of the bins, `matsubara{t}` and `averages{t}`.
    """
    batch = replace(batch, complete=True, coldest=min(bins.T for bins in measurement.bins))
    directions, response = (
        differentiation.sources.directions,
        Tangents(batch, differentiation.sources, False),
    )
    probes = Probes(batch, directions, measurement)
    with Tape(batch.backend, budget) as tape:
        offsets = _forward(batch, response, probes.jets, tape)
        results = cuts_of(tape.shells)
        host = _backward(batch, response, probes, tape, offsets)
    jets, count = 1 + len(directions), measurement.moments
    odd = measurement.odd
    for t, bins in enumerate(measurement.bins):
        local = _LocalDensity(batch, directions, host, t)
        moments = probes.moments(host, t, (len(batch), jets))
        moments = moments.astype(complex if batch.backend.complex else float, copy=False)
        moments, means = local.normalized(moments), _centred_means(host, t, jets)
        for c, (i, j) in enumerate(measurement.correlators):
            if i in means and j in means:
                # A susceptibility is that of the fluctuations: ⟨A⟩⟨B⟩ leaves the pole at zero.
                both = product(local.normalized(means[i]).conj(), local.normalized(means[j]))
                moments[:, :, c, :, bins.half] -= 2 * both[..., None] * (-0.5) ** np.arange(count)
        results[f"weights{t}"] = bins.on_edges(moments)
        if measurement.averages:
            results[f"averages{t}"] = np.stack(
                [local.average(probe) for probe in measurement.averages], axis=-1
            )
        if len(measurement.matsubara):
            x, weights = bins.on_nodes(moments)
            values = np.zeros((*weights.shape[:-1], len(measurement.matsubara)), complex)
            for kind in set(odd.tolist()):
                values[:, :, odd == kind] = on_matsubara(
                    x, weights[:, :, odd == kind], bins.T, measurement.matsubara, kind
                )
            results[f"matsubara{t}"] = values
    return results
