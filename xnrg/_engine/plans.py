"""Where the blocks of an operator land once a site is added.

This depends on which sectors there are, and not on their sizes. So a plan is made once, and then
serves later steps, the backward sweep, and other points and runs.
"""

import threading
from collections.abc import Callable, Hashable
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from .._symmetry.states import Pattern, Sectors, sectors_of
from .._symmetry.symmetry import NEGLIGIBLE, Sector
from .site import ChainSite, SiteOperator

_REMEMBERED = 600_000  # entries of all plans together, each of 40 bytes
_OVERHEAD = 100  # what a plan takes beside its entries, in the same unit
_Part = tuple[Sector, Sector, int]  # the new sector, the old one, and a multiplet of the site


class ProductTerm(NamedTuple):
    """An old operator of some `rank` times the site's tensor `name`, coupled to the rank `total`.

    If `mirrored`, it is the adjoint of that, block for block.
    """

    rank: Sector
    name: SiteOperator
    total: Sector
    mirrored: bool = False


class RecouplingPlan(NamedTuple):
    """Each entry puts an old block, its `source`, between two parts: its `row` and its `column`.

    Those lie in the block `target` of the `pattern`. Several entries may share a place.
    """

    pattern: Pattern
    sources: np.ndarray
    rows: np.ndarray
    columns: np.ndarray
    targets: np.ndarray
    factors: np.ndarray


class Layout:
    """A part is an old sector times a multiplet of the site, within one new sector."""

    def __init__(self, site: ChainSite, old: Sectors) -> None:
        self.symmetry, self.site, self.old = old.symmetry, site, old
        found: dict[Sector, list[_Part]] = {}
        for s, label in enumerate(site.multiplets):
            for sector in old.labels:
                for new in self.symmetry.fuse(sector, label):
                    found.setdefault(new, []).append((new, sector, s))
        self.sectors = sectors_of(self.symmetry, tuple(sorted(found)))
        self.parts = [part for new in self.sectors.labels for part in found[new]]
        self.counts = np.array([len(found[new]) for new in self.sectors.labels])
        self.firsts = np.cumsum(self.counts) - self.counts
        self.old_of = np.array([old.index[sector] for _, sector, _ in self.parts])
        self.new_of = np.repeat(np.arange(len(self.counts)), self.counts)

    def _landings(self, bra: Sector, ket: Sector, term: ProductTerm) -> np.ndarray:
        """For one old block, rows of (part, part, factor), by the site's numbers of parts."""
        key, numbers = (bra, ket, term), self.site.numbers
        if key not in self.site.landings:
            symmetry, labels = self.symmetry, self.site.multiplets
            (site_rank, _), elements = self.site.tensors[term.name]
            found = []
            for (i, j), element in elements.items():
                on_site = labels[i], labels[j], site_rank
                for new_ket in symmetry.fuse(ket, labels[j]):
                    reached = symmetry.fuse(new_ket, term.total)
                    for new_bra in [x for x in symmetry.fuse(bra, labels[i]) if x in reached]:
                        recoupling = symmetry.lift(
                            bra, ket, term.rank, *on_site, new_bra, new_ket, term.total
                        )
                        if abs(factor := element * recoupling) > NEGLIGIBLE:
                            parts = (new_bra, bra, i), (new_ket, ket, j)
                            found.append(
                                [*(numbers.setdefault(x, len(numbers)) for x in parts), factor]
                            )
            self.site.landings[key] = np.array(found).reshape(-1, 3)
        return self.site.landings[key]

    def _make_plan(self, term: ProductTerm, lower: bool) -> RecouplingPlan:
        plain, numbers = term._replace(mirrored=False), self.site.numbers
        each = [self._landings(*pair, plain) for pair in self.old.pattern(term.rank).pairs()]
        table = np.concatenate([np.empty((0, 3)), *each])
        sources = np.repeat(np.arange(len(each)), np.array([len(x) for x in each], int))
        own = [numbers.setdefault(part, len(numbers)) for part in self.parts]
        index = np.zeros(len(numbers), int)
        index[own] = np.arange(len(own))
        rows, columns = index[table[:, :2].astype(int)].T
        pattern = self.sectors.pattern(term.total)
        if term.mirrored:
            pattern, rows, columns = pattern.mirrored, columns, rows
        pattern = pattern.lower if lower else pattern
        targets = pattern.find(self.new_of[rows], self.new_of[columns])
        order = np.lexsort([rows, targets])[np.count_nonzero(targets < 0) :]
        return RecouplingPlan(
            pattern, *(x[order] for x in (sources, rows, columns, targets, table[:, 2]))
        )

    def plan(self, term: ProductTerm, lower: bool = False) -> RecouplingPlan:
        """With `lower`, for the blocks on and below the diagonal alone."""
        return _recent.get((self, term, lower), lambda: self._make_plan(term, lower))


class _Recent:
    """The plans used last, up to a total size. One plan may have ten entries, or ten thousand."""

    def __init__(self) -> None:
        self.plans: dict[Hashable, RecouplingPlan] = {}
        self.size, self.lock = 0, threading.Lock()

    def get(self, key: Hashable, make: Callable[[], RecouplingPlan]) -> RecouplingPlan:
        with self.lock:
            if (plan := self.plans.pop(key, None)) is None:
                plan = make()
                self.size += len(plan.rows) + _OVERHEAD
            self.plans[key] = plan
            while self.size > _REMEMBERED:
                self.size -= len(self.plans.pop(next(iter(self.plans))).rows) + _OVERHEAD
            return plan


_recent = _Recent()
layout_of = lru_cache(maxsize=128)(Layout)
