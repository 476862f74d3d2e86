"""Compile a model with a protocol: one symmetry for all its Hamiltonians, and the `Drive`."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .. import _checks
from .._derivatives.dnrg import Sources
from .._engine.compiled import Couplings
from .._models.algebra import Operator
from .._models.model import Model, terms_of
from .._models.protocol import START, at_all_steps, owners_of, steps_of
from .._options.parsed import Options
from .._real_time.drive import Drive, Source
from .builder import SetupBuilder
from .grid import Grid
from .setup import Setup


class _Named(NamedTuple):
    """A name in `wrt`, as the coupling that it is and the Hamiltonians that it reaches."""

    coupling: str
    hamiltonians: range


def _read_name(model: Model, name: str) -> _Named:
    """A value holds until its coupling changes again."""
    owners, (coupling, at, step) = owners_of(model), name.partition("@")
    changed = [{owners[x] for x in change} for _, change in steps_of(model)]
    first, term = 0, owners.get(coupling)
    if at:
        if step not in map(str, range(len(changed))):
            raise ValueError(f"wrt names {name}, but the steps run from 0 to {len(changed) - 1}")
        if coupling == START:
            return _Named(START, range(int(step) + 1, int(step) + 2))
        _checks.choice("name in wrt", coupling, [*owners, START])
        if term not in changed[int(step)]:
            raise ValueError(f"wrt names {name}, but step {step} does not set {coupling}")
        first = int(step) + 1
    later = (k for k, own in enumerate(changed, 1) if k > first and term in own)
    return _Named(coupling, range(first, next(later, len(changed) + 1)))


class Driven(NamedTuple):
    """`setup` is that of the initial Hamiltonians, and `whole` has those of all steps as points."""

    setup: Setup
    whole: Setup
    drive: Drive

    def without_sources(self) -> "Driven":
        differentiation = replace(self.setup.differentiation, sources=Sources({}, 0))
        setup = replace(self.setup, wrt=[], differentiation=differentiation)
        return Driven(setup, self.whole, self.drive.without_sources())

    def coupling_sizes(self) -> np.ndarray:
        """For each name in `wrt`, as in `Setup`. A start has one over the largest change."""
        sizes, drive = self.whole.coupling_sizes(), self.drive
        changes = np.abs(np.diff(drive.local, axis=1)).max()
        return np.array(
            [
                1 / (changes or 1.0) if x.direction is None else sizes[x.direction] / x.factor.max()
                for x in drive.sources
            ]
        )


class DrivenBuilder:
    """`builder` has the Hamiltonians of all steps as its points, and a source for each coupling."""

    def __init__(self, model: Model, options: Options) -> None:
        self.model, self.options, self.grid = model, options, Grid(model)
        self.owners, self.count = owners_of(model), 1 + len(steps_of(model))
        self.named = {name: _read_name(model, name) for name in options.wrt}
        wanted = [self.owners.get(x.coupling, x.coupling) for x in self.named.values()]
        wrt = tuple(dict.fromkeys(x for x in wanted if x != START or START in options.wrt))
        self.builder = SetupBuilder(at_all_steps(model), options.changed(wrt=wrt))

    def _by_step(self, values: np.ndarray) -> np.ndarray:
        return values.reshape(self.grid.size, self.count, -1)

    def _sources(self, name: str) -> dict[str, Source]:
        """A name such as "hoppings" stands for several."""
        (coupling, own), builder, ones = self.named[name], self.builder, np.ones(self.grid.size)
        if coupling == START and coupling != name:
            return {name: Source(None, own, ones)}
        if coupling not in self.owners:
            return {x: Source(builder.wrt.index(x), own, ones) for x in builder.chains.expand(name)}
        term, factor = self.owners[coupling], ones
        if term != coupling:
            V = self._by_step(builder.values)[:, own.start, list(builder.terms).index(term)]
            if not V.all():
                raise ValueError(
                    f"wrt names {name}, but the chain rule through √{coupling} fails where it is 0"
                )
            factor = terms_of(self.model)[term].ratio / (2 * V)
        return {name: Source(builder.wrt.index(term), own, factor)}

    def finish(self, probes: Sequence[Operator]) -> Driven:
        sources = {k: x for name in self.named for k, x in self._sources(name).items()}
        whole = self.builder.finish(field=False, observe=False, probes=probes)
        directions = whole.differentiation.sources.directions.values()
        drive = Drive(
            self._by_step(whole.couplings.local),
            np.stack([self.grid.flat(start) for start, _ in steps_of(self.model)], axis=1),
            [replace(x, local=self._by_step(x.local)) for x in directions],
            list(sources.values()),
            whole.options.z.size,
        )
        couplings, jets = replace(whole.couplings, local=drive.local[:, 0]), drive.local_jets(0)
        initial: dict[tuple[int, ...], Couplings] = {
            (a,): replace(couplings.zeros(), local=jets[:, 1 + a]) for a in range(len(sources))
        }
        setup = replace(
            whole,
            model=self.model,
            options=whole.options.changed(wrt=self.options.wrt, averaged=True),
            grid=self.grid,
            wrt=list(sources),
            couplings=couplings,
            differentiation=replace(whole.differentiation, sources=Sources(initial, len(initial))),
        )
        return Driven(setup, whole, drive)
