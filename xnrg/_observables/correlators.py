"""Correlators and their tangents: one run forward, and the density matrix backward."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from .._derivatives.forward import Tangents
from .._derivatives.kernels import Key
from .._engine.problem import Couplings, combine, upload
from .._engine.product import Lifted
from .._engine.shell import Frame, Shell
from .._engine.step import Batch, run
from .._symmetry.blocks import Tensor
from .bins import EXACT, LINEAR, Bins, on_matsubara
from .density import average_local, complete_ensemble, later, probabilities
from .poles import Collector, Jet, Motion, densities, motion, step_back, turned
from .readings import Request
from .self_energy import plus, product
from .tape import Tape
from .thermal import cuts_of


@dataclass
class Probe:
    """The local operator `fixed` + Σ_a θ_a `linear[a]`, on the host."""

    fixed: Tensor
    linear: list[Tensor] = field(default_factory=list)
    odd: bool = False

    def jet(self, couplings: Couplings, directions: dict[Key, Couplings]) -> Jet:
        def varying(values: Couplings) -> Tensor:
            return combine(self.linear, values.local[:, : len(self.linear)])

        value = combine([self.fixed], np.ones((len(couplings.local), 1)), varying(couplings))
        return {(): value} | {key: varying(direction) for key, direction in directions.items()}


@dataclass
class Wanted:
    """`correlators` holds (i, j) for ⟨⟨A; B⟩⟩, where A† and B are the probes i and j."""

    probes: list[Probe]
    correlators: list[tuple[int, int]]
    averages: list[Probe]
    bins: list[Bins]  # one for each temperature
    matsubara: np.ndarray  # the indices n

    @property
    def moments(self) -> int:
        return EXACT if len(self.matsubara) else LINEAR


def _lift(shell: Shell, jet: Jet, probe: Probe) -> dict[Key, Lifted]:
    return {key: shell.product.lift(tensor, probe.odd) for key, tensor in jet.items()}


def _forward(batch: Batch, response: Tangents, wanted: Wanted, tape: Tape) -> dict[Key, np.ndarray]:
    """Fill the tape. Returns each step's offset of ∂H from that of the last step."""
    backend, keys = batch.backend, response.moving
    directions = {key: response.sources.directions[key] for key in keys}
    jets = {
        i: {
            key: upload(backend, tensor)
            for key, tensor in probe.jet(batch.couplings, directions).items()
        }
        for i, probe in enumerate(wanted.probes)
    }
    centres: dict[Any, Any] = {}
    for index, shell in enumerate(run(batch)):
        tape.append(shell, probes=jets, carried=dict(response.carried), tangents=response.ends)
        if not shell.kept:
            continue
        taken = response.carry(response.project(shell, read=False))
        centres |= {(index, key): taken["centre", key] for key in keys}
        lifted = {i: _lift(shell, jet, wanted.probes[i]) for i, jet in jets.items()}
        jets = {
            i: {key: response.propagate(shell, key, jet) for key in jet}
            for i, jet in lifted.items()
        }
    host = backend.fetch(centres)
    return {
        key: -later([np.zeros(len(batch))] + [host[i, key] for i in range(index)]) for key in keys
    }


def _in_eigenbasis(
    shell: Shell,
    stored: dict[int, Jet],
    wanted: Wanted,
    motions: dict[Key, Motion],
    totals: dict[Any, Any],
) -> list[Jet]:
    """The probes on all states of a shell. Even ones lose a constant, noted in `totals`.

    Any constant drops out of a susceptibility. Without this one, the last shell's ground-state
    value, the rounding of ⟨A²⟩ - ⟨A⟩² over T would swamp it at low T.
    """
    probes = []
    for i, jet in stored.items():
        lifted = _lift(shell, jet, wanted.probes[i]).items()
        probe = turned(
            shell, {k: shell.sandwich(x, shell.vectors, shell.vectors) for k, x in lifted}, motions
        )
        if not wanted.probes[i].odd and probe[()].get(shell.symmetry.scalar):
            mean = totals.setdefault(("mean", i), shell.ground_value(probe[()]))
            identity = {sector: shell.backend.eye(size) for sector, size in shell.sizes.items()}
            probe[()] = shell.subtract(probe[()], mean, identity)
        probes.append(probe)
    return probes


def _backward(
    batch: Batch, response: Tangents, wanted: Wanted, tape: Tape, offsets: dict[Key, np.ndarray]
) -> dict[Any, np.ndarray]:
    """Under (temperature, ...): the moments of each correlator, and the local density matrix."""
    backend, keys = batch.backend, response.moving
    ensemble = complete_ensemble(tape.shells)
    chances = [
        probabilities(tape.shells, ensemble.sums(np.full(len(batch), bins.T))["weights"])
        for bins in wanted.bins
    ]
    kept: list[dict[Key, Frame]] = [{key: {} for key in [(), *keys]} for _ in wanted.bins]
    totals: dict[Any, Any] = {}
    finish: Callable[[], Any] = list

    def collect(item: tuple[int, Collector]) -> None:
        t, collector = item
        for name, moments in collector.moments(
            wanted.correlators, wanted.bins[t], wanted.moments
        ).items():
            totals[t, *name] = totals[t, *name] + moments if (t, *name) in totals else moments

    for index, shell, stored in tape.rewind():
        response.carried, response.ends = stored["carried"], stored["tangents"]
        kernels, sizes = response.kernels(shell), shell.sizes
        changes = {
            key: shell.hermitian(response.lift(shell, key), sizes, sizes, False)[0] for key in keys
        }
        motions = motion(kernels, {key: response.blocks(change) for key, change in changes.items()})
        shift = {key: backend.upload_real(offsets[key][index]) for key in keys}
        rhos = [
            densities(shell, kept[t], chances[t][index], motions, shift, x.T)
            for t, x in enumerate(wanted.bins)
        ]
        if (np.isfinite(shell.energy) & ~shell.is_kept).any():
            probes = _in_eigenbasis(shell, stored["probes"], wanted, motions, totals)
            # Another thread bins this shell while the sweep goes on to the next.
            finish()
            collectors = [
                (t, Collector(kernels, probes, rho, motions)) for t, rho in enumerate(rhos)
            ]
            finish = backend.begin(collect, collectors, shell.busy)
        kept = [step_back(shell, rho, motions) for rho in rhos]
    finish()
    local = {
        (t, "rho", k, s): x
        for t, jet in enumerate(kept)
        for k, frame in jet.items()
        for s, x in frame.items()
    }
    return backend.fetch(totals | local)


@dataclass
class _Local:
    """The density matrix of the impurity and the first sites, and its tangents at fixed Z."""

    batch: Batch
    directions: dict[Key, Couplings]
    rho: dict[Key, Frame]

    def normalized(self, jet: np.ndarray) -> np.ndarray:
        """Add the tangent of 1/Z to an array [batch, jet, ...]."""
        dim = self.batch.problem.symmetry.dim
        traces = [
            sum(dim(s) * np.einsum("bii->b", x).real for s, x in frame.items())
            for frame in self.rho.values()
        ]
        factor = np.stack([np.ones(len(jet)), *(-trace for trace in traces[1:])], axis=1)
        return product(np.expand_dims(factor, tuple(range(2, jet.ndim))), jet)

    def average(self, probe: Probe) -> np.ndarray:
        symmetry, jet = (
            self.batch.problem.symmetry,
            probe.jet(self.batch.couplings, self.directions),
        )
        values = [
            average_local(symmetry, rho, jet[()])
            + (average_local(symmetry, self.rho[()], jet[key]) if key else 0)
            for key, rho in self.rho.items()
        ]
        return self.normalized(
            np.stack(values, axis=1).astype(complex if self.batch.backend.complex else float)
        )


def correlators(
    batch: Batch, request: Request, wanted: Wanted, budget: float | None
) -> dict[str, np.ndarray]:
    """For temperature t, arrays [batch, jet, ...] whose jet axis holds a value and its tangents.

    They are `weights{t}` on the edges of the bins, `matsubara{t}` and `averages{t}`.
    """
    batch = replace(batch, complete=True, coldest=min(bins.T for bins in wanted.bins))
    directions, response = request.sources.directions, Tangents(batch, request.sources, False)
    with Tape(batch.backend, budget) as tape:
        offsets = _forward(batch, response, wanted, tape)
        results = cuts_of(tape.shells)
        host = _backward(batch, response, wanted, tape, offsets)
    keys, count = [(), *directions], wanted.moments
    odd = np.array([wanted.probes[i].odd for i, _ in wanted.correlators])
    for t, bins in enumerate(wanted.bins):
        local = _Local(
            batch,
            directions,
            {k: {s: host[t, "rho", k, s] for s in batch.problem.sizes} for k in keys},
        )
        shape = len(batch), len(keys), len(wanted.correlators), count, 2 * bins.half
        moments = np.zeros(shape, complex if batch.backend.complex else float)
        for (k, key), c in itertools.product(enumerate(keys), range(len(odd))):
            if (t, c, key) in host:
                moments[:, k, c] = host[t, c, key].reshape(count, len(batch), -1).swapaxes(0, 1)
        moments = local.normalized(moments)
        for c in np.flatnonzero(~odd).tolist():
            # A susceptibility is that of the fluctuations: ⟨A⟩⟨B⟩ leaves the pole at zero.
            left, right = (
                plus(-host.get(("mean", i), np.zeros(1))[:, None], local.average(wanted.probes[i]))
                for i in wanted.correlators[c]
            )
            moments[:, :, c, :, bins.half] -= (
                2 * product(left.conj(), right)[..., None] * (-0.5) ** np.arange(count)
            )
        results[f"weights{t}"] = bins.on_edges(moments)
        if wanted.averages:
            results[f"averages{t}"] = np.stack(
                [local.average(probe) for probe in wanted.averages], axis=-1
            )
        if len(wanted.matsubara):
            x, weights = bins.on_nodes(moments)
            values = np.zeros((*weights.shape[:-1], len(wanted.matsubara)), complex)
            for kind in set(odd.tolist()):
                values[:, :, odd == kind] = on_matsubara(
                    x, weights[:, :, odd == kind], bins.T, wanted.matsubara, kind
                )
            results[f"matsubara{t}"] = values
    return results
