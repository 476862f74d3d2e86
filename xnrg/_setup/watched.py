"""The operators that `evolve` follows, and the sums of them that are its results."""

from typing import NamedTuple

import numpy as np

from .._engine.compiled import CompiledModel
from .._models.algebra import Operator, words_of
from .._models.fock import norm
from .._models.model import Model, changes_of, channels_of, terms_of
from .._models.protocol import changed_terms
from .._models.sites import Boson
from .._symmetry.blocks import Blocks
from .builder import SetupBuilder


class Sum(NamedTuple):
    """An operator counts in a result with `fixed[result, operator]` + `linear[..., a]` · θ_a."""

    fixed: np.ndarray
    linear: np.ndarray


class Watched:
    """The `observed` operators come first, and the highest levels of the bosons last.

    The current into a lead is i [H, n]. Its parts are followed without the i, which keeps a real
    run real. So an average is the real part of `phases` times Tr(O† ρ).
    """

    def __init__(self, builder: SetupBuilder, model: Model) -> None:
        self.builder, self.observed = builder, list(builder.observed.values())
        self.operators, self.leads = [*self.observed], [f.name for f in channels_of(model)]
        roles, names = terms_of(model), list(builder.terms)
        local = {names.index(k): x for k, x in builder.terms.items() if not roles[k].role}
        changed, self.omitted = [names.index(x) for x in changed_terms(model)], dict[str, str]()
        work = [(0, self._place(local[a]), a) for a in changed if a in local]
        hermitian, current = len(self.operators), []
        for lead, f in enumerate(channels_of(model)):
            for a, term in local.items():
                if norm(builder.fock.matrix(flow := term * f.n - f.n * term)) > 1e-14 * norm(
                    builder.fock.matrix(term)
                ):
                    current.append((lead, len(self.operators), a))
                    self.operators.append(flow)
        self.bosons = [site for site in model.sites.values() if isinstance(site, Boson)]
        count = len(self.operators) + len(self.bosons)
        self.top_levels = slice(len(self.operators), count)
        self.phases = np.ones(count, complex)
        self.phases[hermitian : len(self.operators)] = -1j
        self.sums = {"current": self._sum(len(self.leads), current)}
        if not set(changed) <= local.keys():
            self.omitted["work"] = "a gap or a phase changes, which acts on the whole lead"
        elif any(np.isinf(x).any() for x in changes_of(model).values()):
            self.omitted["work"] = "a step makes a repulsion infinite"
        else:
            self.sums["work"] = self._sum(1, work)
        if results := len(self.observed):
            nothing = self._sum(results, [])
            self.sums = {"expectation": nothing._replace(fixed=np.eye(results, count)), **self.sums}

    def _place(self, operator: Operator) -> int:
        known = [words_of(x) for x in self.operators]
        if words_of(operator) in known:
            return known.index(words_of(operator))
        self.operators.append(operator)
        return len(known)

    def _sum(self, results: int, entries: list[tuple[int, int, int]]) -> Sum:
        """Each entry holds a result, an operator, and the term whose coupling goes with it."""
        linear = np.zeros((results, len(self.phases), len(self.builder.operators)))
        for entry in entries:
            linear[entry] += 1.0
        return Sum(np.zeros(linear.shape[:2]), linear)

    def reduced(self, compiled: CompiledModel) -> list[Blocks]:
        """Their scalar parts, as no other has an average."""
        from scipy import sparse

        tensors = [compiled.scalar_part(operator) for operator in self.operators]
        for site in self.bosons:
            top = compiled.fock.matrix(site.n).diagonal().real > site.levels - 1.5
            tensors.append(compiled.space.scalar(sparse.diags_array(top * 1.0).tocsr()))
        return [tensor.get(compiled.symmetry.scalar, {}) for tensor in tensors] or [{}]
