"""Where the blocks of an operator land once a site is added.

This depends on which sectors there are, and not on their sizes. So a plan is made once, and then
serves later steps, the backward sweep, and other points and runs.
"""

import threading
from collections.abc import Callable, Hashable
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from .._kernels.tiles import ranges
from .._symmetry.states import Pattern, Sectors, sectors_of
from .._symmetry.symmetry import Block, Sector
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
    """A part is an old sector times a multiplet of the site, within one new sector.

    Where their product holds that sector more than once, each copy is a part.
    """

    def __init__(self, site: ChainSite, old: Sectors) -> None:
        self.symmetry, self.site, self.old = old.symmetry, site, old
        parts = [
            (new, sector, s)
            for s, label in enumerate(site.multiplets)
            for sector in old.labels
            for new in self.symmetry.fuse(sector, label)
        ]
        self.sectors = sectors_of(self.symmetry, tuple(sorted({new for new, *_ in parts})))
        new_of = np.array([self.sectors.index[new] for new, *_ in parts])
        self._order = new_of.argsort(kind="stable")
        self.parts: list[_Part] = [parts[i] for i in self._order.tolist()]
        self.new_of, self.counts = new_of[self._order], np.bincount(new_of)
        self.firsts = np.cumsum(self.counts) - self.counts
        self.old_of = np.array([old.index[sector] for _, sector, _ in self.parts])

    def _numbers(self, old: Sector, s: int) -> range:
        """The site's numbers for the parts that an old sector makes with one of its multiplets."""
        known = self.site.numbers
        if (old, s) not in known:
            start = next(reversed(known.values()), range(0)).stop
            count = len(self.symmetry.fuse(old, self.site.multiplets[s]))
            known[old, s] = range(start, start + count)
        return known[old, s]

    @cached_property
    def _from_numbers(self) -> np.ndarray:
        """The place of each part, by the site's number for it."""
        each = [
            self._numbers(x, s) for s in range(len(self.site.multiplets)) for x in self.old.labels
        ]
        numbers = ranges(np.array([x.start for x in each]), np.array([len(x) for x in each]))
        places = np.zeros(numbers.max() + 1, int)
        places[numbers[self._order]] = np.arange(len(numbers))
        return places

    def _landings(self, block: Block, term: ProductTerm) -> np.ndarray:
        """For one old block, rows of (part, part, copy, factor), by the site's numbers of parts."""
        if (block, term) not in self.site.landings:
            labels, found = self.site.multiplets, []
            (site_rank, _), elements = self.site.tensors[term.name]
            for (i, j, copy), element in elements.items():
                top, left = self._numbers(block.bra, i).start, self._numbers(block.ket, j).start
                on_site = Block(labels[i], labels[j], copy)
                found += [
                    (top + row, left + column, own, element * factor)
                    for row, column, own, _, factor in self.symmetry.landings(
                        block, term.rank, on_site, site_rank, term.total
                    )
                ]
            self.site.landings[block, term] = np.array(found).reshape(-1, 4)
        return self.site.landings[block, term]

    def _make_plan(self, term: ProductTerm, lower: bool) -> RecouplingPlan:
        plain = term._replace(mirrored=False)
        each = [self._landings(block, plain) for block in self.old.pattern(term.rank).places]
        table = np.concatenate([np.empty((0, 4)), *each])
        sources = np.repeat(np.arange(len(each)), np.array([len(x) for x in each], int))
        rows, columns = self._from_numbers[table[:, :2].astype(int)].T
        pattern = self.sectors.pattern(term.total)
        if term.mirrored:
            pattern, rows, columns = pattern.mirrored, columns, rows
        pattern = pattern.lower if lower else pattern
        targets = pattern.find(self.new_of[rows], self.new_of[columns], table[:, 2].astype(int))
        order = np.lexsort([rows, targets])[np.count_nonzero(targets < 0) :]
        return RecouplingPlan(
            pattern, *(x[order] for x in (sources, rows, columns, targets, table[:, 3]))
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
