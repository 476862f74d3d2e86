"""The pass back along the chain, which ends with the gradient in every coefficient of H."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .._derivatives.denominators import Denominators, nearness
from .._engine.compiled import Couplings
from .._engine.site import Link
from .._engine.step import Batch
from .._observables.correlators import IncomingOperators
from .._observables.probes import Probe
from .._observables.tape import Tape
from .._symmetry.blocks import Blocks
from .levels import OnLevels
from .shell import ShellCotangents
from .step import Amplitude, Carried, TransposedStep


def _dot(cotangent: Blocks, blocks: Blocks) -> np.ndarray | float:
    """Re Σ conj(X̄) X for each point, on the host."""
    each = (
        np.einsum("bij,ij->b", cotangent[p].conj(), x) for p, x in blocks.items() if p in cotangent
    )
    return np.real(sum(each))


def _add_terms(found: Couplings, batch: Batch, terms: list[Amplitude]) -> None:
    cotangents = batch.backend.fetch([term.cotangent for term in terms])
    for (N, of, _), cotangent in zip(terms, cotangents, strict=True):
        if isinstance(of, Link):
            found.hopping[:, N - 1, of.columns] += (cotangent[:, None] * of.weights).real
        else:
            target = found.local if of.uniform else found.onsite[:, N]
            target[:, of.column] += (cotangent * of.phase).real


def _add_local(found: Couplings, batch: Batch, probes: Sequence[Probe], carried: Carried) -> None:
    assert carried.changes is not None
    compiled, changes = batch.compiled, carried.changes.blocks()
    for target, tensors in ((found.local, compiled.terms), (found.onsite[:, 0], compiled.numbers)):
        for a, tensor in enumerate(tensors):
            target[:, a] += _dot(changes, tensor.get(compiled.symmetry.scalar, {}))
    for stack, blocks in carried.probes.items():
        for m, (name, q) in enumerate(stack.members):
            own = blocks[m].blocks()
            for a, tensor in enumerate(probes[name].linear):
                found.local[:, a] += _dot(own, tensor.get((stack.rank, q), {}))


def last_pass(
    levels: OnLevels,
    tape: Tape[IncomingOperators],
    on_shells: dict[int, ShellCotangents],
    probes: Sequence[Probe],
) -> Couplings:
    """`on_shells` holds, as the tape stores it, what the poles of some steps ask of H."""
    batch, found = levels.batch, levels.direct
    carried, terms, traces = Carried(), list[Amplitude](), levels.traces()
    for index, shell, stored in tape.rewind():
        step = TransposedStep(Denominators(shell, nearness(batch, shell)), batch.couplings, carried)
        on_shell = tape.get(on_shells.pop(index, ShellCotangents(None, {})))
        values = {stack: jet[0] for stack, jet in stored.probes.items()}
        step.run(on_shell, levels.of_step(index), traces[index], values)
        carried, terms = step.before, terms + step.terms
    _add_terms(found, batch, terms)
    _add_local(found, batch, probes, batch.backend.fetch(replace(carried, ends={})))
    return found
