"""Four passes along the chain give the gradient of a weighted sum of results.

1. Forward: the shells and the probes, onto a tape.
2. Backward: the density matrix.
3. Forward: the operator whose average in it is the weighted sum, and what the poles ask of H.
4. Backward: the cotangents of H, of the chains' ends and of the probes.

Thermodynamics needs the first and the last alone.
"""

from dataclasses import replace

import numpy as np

from .._arrays import Array
from .._derivatives.denominators import Denominators, nearness
from .._derivatives.dnrg import Sources
from .._derivatives.forward import Tangents
from .._engine.compiled import Couplings, combine
from .._engine.shell import RawShell
from .._engine.step import Batch
from .._observables.correlators import IncomingOperators, record, shifted
from .._observables.density import average_local
from .._observables.density_sweep import DensitySweep
from .._observables.probes import Measurement, Probes, is_centred
from .._observables.readings import Differentiation
from .._observables.sides import Sides
from .._observables.tape import Tape
from .._symmetry.blocks import Blocks, Tensor, add_block
from .._symmetry.matrix import BlockMatrix
from .._symmetry.stacks import Stack
from .._types import Arrays
from .last_pass import last_pass
from .levels import Discarded, Iterations
from .poles import Polynomials
from .shell import ShellCotangents, TransposedShell


class _Passes:
    """`cotangents` are those of the arrays of `correlators` and of the `SUMS`, for each T."""

    def __init__(
        self,
        batch: Batch,
        measurement: Measurement,
        cotangents: list[Arrays],
        tape: Tape[IncomingOperators],
        anywhere: Couplings,
    ) -> None:
        self.batch, self.measurement, self.cotangents, self.tape = (
            batch,
            measurement,
            cotangents,
            tape,
        )
        # A probe that vanishes here may not do so nearby, and then needs its place in a stack.
        probes = Probes(batch, {(0,): anywhere}, measurement).jets if measurement.probes else {}
        jets = {stack: jet[:1] for stack, jet in probes.items()}
        record(batch, Tangents(batch, Sources({}, 0), False), jets, tape)
        self.terms = {stack: measurement.terms(stack) for stack in jets}
        self.levels = Discarded(batch, tape.shells)
        self.sweep = DensitySweep(
            self.levels.ensemble, tape.shells, [x.T for x in measurement.bins]
        )
        self.densities: dict[int, list[list[BlockMatrix]]] = {}
        self.shifts: dict[int, dict[Stack, Array]] = {}
        self.on_shell: dict[int, ShellCotangents] = {}
        self.means: list[dict[Stack, Array]] = [{} for _ in measurement.bins]

    def _denominators(self, shell: RawShell) -> Denominators:
        return Denominators(shell, nearness(self.batch, shell))

    def _mean(self, shell: RawShell, probes: BlockMatrix, density: BlockMatrix) -> Array:
        backend, old = shell.backend, shell.product.old
        weights = density.T.copy(old.sectors.dims.astype(float))
        terms = probes.on(backend).window(old, old) * weights
        return backend.xp.sum(backend.widened(terms.data), axis=-1)

    def sweep_densities(self) -> list[Blocks]:
        """The second pass. Returns the local ρ at each temperature, on the host."""
        taken: dict[Stack, Array] = {}  # what the later steps took out of the probes
        for index in reversed(range(len(self.tape.shells))):
            shell, stored = self.tape.read(index)
            self.densities[index], self.shifts[index] = self.tape.put(self.sweep.kept), dict(taken)
            self.sweep.leave(sides := self.sweep.enter(Sides(self._denominators(shell)), index))
            kept = [rho for (rho,) in self.sweep.kept]
            for t in [t for t, warm in enumerate(sides.discarded.densities) if warm]:
                for stack in [x for x in stored.probes if is_centred(x)]:
                    mean = self._mean(shell, stored.probes[stack][0], kept[t])
                    self.means[t][stack] = mean - taken.get(stack, 0.0)
            for stack, centres in stored.taken.items():
                taken[stack] = shell.backend.widened(centres[0]) + taken.get(stack, 0.0)
        return [rho.blocks() for rho in self.batch.backend.fetch(kept)]

    def _polynomials(self, t: int) -> Polynomials:
        measurement, backend, own = self.measurement, self.batch.backend, self.cotangents[t]
        bins, tables = measurement.bins[t], {}
        if measurement.correlators:
            moments = bins.from_edges(own["weights"], measurement.moments)
            if len(measurement.matsubara):
                moments = moments + bins.from_matsubara(
                    own["matsubara"], measurement.matsubara, measurement.odd
                )
            moments = moments if backend.complex else moments.real
            flat = moments.transpose(1, 2, 0, 3).reshape(*moments.shape[1:3], -1)
            tables = dict(enumerate(map(backend.place, np.ascontiguousarray(flat))))
        return Polynomials(bins, tables, self.means[t])

    def _local_operator(self, t: int, density: Blocks) -> BlockMatrix:
        """The Hermitian scalar whose average is the weighted sum of the local averages."""
        batch, symmetry, total = self.batch, self.batch.compiled.symmetry, Tensor()
        for a, probe in enumerate(self.measurement.averages):
            weight, (value,) = (
                self.cotangents[t]["averages"][:, a].conj(),
                probe.jet(batch.couplings, {}),
            )
            weight = weight if batch.backend.complex else weight.real
            for pair, block in value.get(symmetry.scalar, {}).items():
                add_block(total, symmetry.scalar, pair, weight[:, None, None] * block)
            for column, tensor in enumerate(probe.linear):
                average = average_local(
                    symmetry, density, combine([tensor], np.ones((len(batch), 1)))
                )
                self.levels.direct.local[:, column] += (weight * average).real
        blocks = {p: (x + x.conj().mT) / 2 for p, x in total.get(symmetry.scalar, {}).items()}
        states = batch.compiled.local_states()
        return BlockMatrix.uploaded(batch.backends[0], states, symmetry.trivial, blocks, len(batch))

    def sweep_operators(self, densities: list[Blocks]) -> None:
        """The third pass."""
        operators = [self._local_operator(t, rho) for t, rho in enumerate(densities)]
        polynomials, contributions = [self._polynomials(t) for t in range(len(densities))], []
        for index in range(len(self.tape.shells)):
            shell, stored = self.tape.read(index)
            populations, shifts = [x[index] for x in self.sweep.populations], self.shifts[index]
            kept = self.tape.get(self.densities.pop(index))
            own = TransposedShell(self._denominators(shell), kept, populations, polynomials)
            warm = any(own.sides.discarded.densities)
            probes = {
                x: shifted(shell, jet, [shifts[x]])[0] if warm and x in shifts else jet[0]
                for x, jet in stored.probes.items()
            }
            on_probes = own.add_poles(probes, self.terms)
            operators = [own.add_trace(t, operator) for t, operator in enumerate(operators)]
            self.on_shell[index] = self.tape.put(ShellCotangents(own.changes(), on_probes))
            contributions.append(own.contributions)
        host, zero = self.batch.backend.fetch(contributions), np.zeros(len(self.batch))
        for t, bins in enumerate(self.measurement.bins):
            self.levels.add_normalization(bins.T, np.array([sum(x[t], zero).real for x in host]))


def _directions(differentiation: Differentiation) -> list[Couplings]:
    return [differentiation.sources.directions[key] for key in differentiation.sources.singles]


def gradient(
    batch: Batch,
    differentiation: Differentiation,
    measurement: Measurement,
    cotangents: list[Arrays],
    coldest: float,
    budget: float | None,
) -> Arrays:
    """[batch, source]. `cotangents` has those of each temperature, for every row of the grid."""
    batch = replace(batch, complete=True, coldest=coldest)
    directions = _directions(differentiation)
    own = [{name: x[batch.rows] for name, x in each.items()} for each in cotangents]
    anywhere = replace(batch.couplings, local=np.abs([d.local for d in directions]).sum(axis=0))
    with Tape[IncomingOperators](batch.backend, budget) as tape:
        passes = _Passes(batch, measurement, own, tape, anywhere)
        if measurement.probes or measurement.averages:
            passes.sweep_operators(passes.sweep_densities())
        for bins, each in zip(measurement.bins, own, strict=True):
            if "free_energy" in each:
                passes.levels.add_thermal(bins.T, each)
        found = last_pass(passes.levels, tape, passes.on_shell, measurement.probes)
    return {"gradient": found.along(directions)}


def gradient_of_iterations(
    batch: Batch, differentiation: Differentiation, cotangents: Arrays, beta_bar: float
) -> Arrays:
    """[batch, source], for `cotangents[row, N, ...]` of the sums and the levels of `solve`."""
    batch = replace(batch, complete=True, beta_bar=beta_bar)
    with Tape[IncomingOperators](batch.backend, None) as tape:
        record(batch, Tangents(batch, Sources({}, 0), False), {}, tape)
        own = {name: x[batch.rows] for name, x in cotangents.items()}
        found = last_pass(Iterations(batch, tape.shells, own, beta_bar), tape, {}, [])
    return {"gradient": found.along(_directions(differentiation))}
