"""Where the blocks of an operator land once a site is added.

This depends on which sectors there are, and not on their sizes. So a plan is made once, and then
serves later steps, the backward sweep, and other points and runs.
"""

import threading
from collections.abc import Callable, Hashable
from functools import lru_cache
from itertools import pairwise, starmap
from typing import Any, NamedTuple, TypeVar

import numpy as np

from .._symmetry.blocks import Pair
from .._symmetry.symmetry import NEGLIGIBLE, Sector, Symmetry
from .site import ChainSite, SiteOperator

_REMEMBERED = 150_000  # entries of all plans together, each of about 150 bytes
_Part = tuple[Sector, Sector, int]  # the new sector, the old one, and a multiplet of the site
_Landing = tuple[Pair, _Part, _Part, float]
_Kept = TypeVar("_Kept", "RecouplingPlan", "Entries")


class ProductTerm(NamedTuple):
    """The `pairs` of blocks of an old operator of some `rank`, times the site's tensor `name`.

    The two couple to the rank `total`. If `mirrored`, rows and columns change places.
    """

    pairs: tuple[Pair, ...]
    rank: Sector
    name: SiteOperator
    total: Sector
    mirrored: bool = False


class Target(NamedTuple):
    """One block on the product basis.

    `rows` holds each part that gets something, with its entries (source, part of the columns,
    factor); sources count through the pairs of all terms. `runs` gives those parts as ranges.
    """

    rows: list[tuple[int, list[tuple[int, int, float]]]]
    runs: list[tuple[int, int]]
    first: int  # the place of its first row in the arrays of the plan
    plain: bool  # whether the first factor of every row is 1


class RecouplingPlan(NamedTuple):
    """The arrays run over the rows of all targets."""

    targets: dict[Pair, Target]
    parts: np.ndarray
    factors: np.ndarray  # the first of each row
    dims: np.ndarray  # of the bra, before any mirroring
    size: int


class Entries(NamedTuple):
    """The same as a plan, in arrays: where each source lands, and with which factor.

    `spans` gives the entries of each block on the product basis.
    """

    spans: dict[Pair, slice]
    sources: np.ndarray
    rows: np.ndarray
    columns: np.ndarray
    factors: np.ndarray
    size: int  # as the cache counts it


class Layout:
    """A part is an old sector times a multiplet of the site, within one new sector."""

    def __init__(self, symmetry: Symmetry, site: ChainSite, old: tuple[Sector, ...]) -> None:
        self.symmetry, self.site = symmetry, site
        found: dict[Sector, list[_Part]] = {}
        for s, label in enumerate(site.multiplets):
            for sector in old:
                for new in symmetry.fuse(sector, label):
                    found.setdefault(new, []).append((new, sector, s))
        self.sectors = sorted(found)
        self.parts = [part for new in self.sectors for part in found[new]]
        self.index = {part: i for i, part in enumerate(self.parts)}
        self.counts = np.array([len(found[new]) for new in self.sectors])
        self.firsts = np.cumsum(self.counts) - self.counts
        self.dims = np.array([symmetry.dim(new) for new in self.sectors])
        place = {sector: k for k, sector in enumerate(old)}
        self.old_of = np.array([place[sector] for _, sector, _ in self.parts])
        self.of_old: dict[Sector, list[tuple[int, Sector]]] = {sector: [] for sector in old}
        for i, (new, sector, _) in enumerate(self.parts):
            self.of_old[sector].append((i, new))

    def _landings(
        self, bra: Sector, ket: Sector, rank: Sector, name: SiteOperator, total: Sector
    ) -> list[_Landing]:
        """(pair, part of the rows, part of the columns, factor) for one old block."""
        key = (bra, ket, rank, name, total)
        if key not in self.site.landings:
            symmetry, labels = self.symmetry, self.site.multiplets
            (site_rank, _), elements = self.site.tensors[name]
            found = []
            for (i, j), element in elements.items():
                on_site = labels[i], labels[j], site_rank
                for new_ket in symmetry.fuse(ket, labels[j]):
                    reached = symmetry.fuse(new_ket, total)
                    for new_bra in [x for x in symmetry.fuse(bra, labels[i]) if x in reached]:
                        recoupling = symmetry.lift(
                            bra, ket, rank, *on_site, new_bra, new_ket, total
                        )
                        if abs(factor := element * recoupling) > NEGLIGIBLE:
                            parts = (new_bra, bra, i), (new_ket, ket, j)
                            found.append(((new_bra, new_ket), *parts, factor))
            self.site.landings[key] = found
        return self.site.landings[key]

    def _make_plan(self, terms: tuple[ProductTerm, ...], apart: bool) -> RecouplingPlan:
        found: dict[Pair, dict[int, list[tuple[int, int, float]]]] = {}
        index, source, size = self.index, 0, 0
        for term in terms:
            for bra, ket in term.pairs:
                landings = self._landings(bra, ket, term.rank, term.name, term.total)
                for pair, row, column, factor in landings:
                    if term.mirrored:
                        pair, row, column = pair[::-1], column, row
                    entries = found.setdefault(pair, {}).setdefault(index[row], [])
                    entries.append((source, index[column], factor))
                source, size = source + 1, size + len(landings)
        mirrored = all(term.mirrored for term in terms)
        parts: list[int] = []
        targets, factors, dims = {}, [], []
        for pair in sorted(found):
            rows = sorted(found[pair].items())
            if apart:
                rows = [(part, [entry]) for part, entries in rows for entry in entries]
            own, leading = [part for part, _ in rows], [entries[0][2] for _, entries in rows]
            plain = all(abs(factor - 1.0) < 1e-15 for factor in leading)
            targets[pair] = Target(rows, _runs(own), len(parts), plain)
            parts += own
            factors += leading
            dims += [self.symmetry.dim(pair[1] if mirrored else pair[0])] * len(rows)
        return RecouplingPlan(
            targets, np.array(parts, int), np.array(factors), np.array(dims), size
        )

    def _numbered(self, term: ProductTerm, pair: Pair) -> np.ndarray:
        """The landings of one old block as rows (part, part, factor), by the site's numbering."""
        key, numbers = ("numbered", *pair, term.rank, term.name, term.total), self.site.numbers
        if key not in self.site.landings:
            found = [
                (*(numbers.setdefault(part, len(numbers)) for part in parts), factor)
                for _, *parts, factor in self._landings(*pair, term.rank, term.name, term.total)
            ]
            self.site.landings[key] = np.array(found).reshape(-1, 3)
        return self.site.landings[key]

    def _make_entries(self, terms: tuple[ProductTerm, ...]) -> Entries:
        each = [self._numbered(term, pair) for term in terms for pair in term.pairs]
        table, numbers = np.concatenate([np.empty((0, 3)), *each]), self.site.numbers
        own = [numbers.setdefault(part, len(numbers)) for part in self.parts]
        index = np.zeros(len(numbers), int)
        index[own] = np.arange(len(own))
        rows, columns = index[table[:, :2].astype(int)].T
        sector, count = np.repeat(np.arange(len(self.sectors)), self.counts), len(self.sectors)
        blocks = sector[rows] * count + sector[columns]
        order = np.argsort(blocks, kind="stable")
        distinct, starts = np.unique(blocks[order], return_index=True)
        pairs = [(self.sectors[x // count], self.sectors[x % count]) for x in distinct.tolist()]
        spans = dict(
            zip(pairs, starmap(slice, pairwise([*starts.tolist(), len(order)])), strict=True)
        )
        sources = np.repeat(np.arange(len(each)), [len(x) for x in each])[order]
        return Entries(
            spans, sources, rows[order], columns[order], table[order, 2], len(order) // 4
        )

    def entries(self, terms: tuple[ProductTerm, ...]) -> Entries:
        """For terms that are not mirrored."""
        return _recent.get((self, terms), lambda: self._make_entries(terms))

    def plan(self, terms: tuple[ProductTerm, ...], apart: bool) -> RecouplingPlan:
        """With `apart`, a part is listed once for each of its entries.

        The product with the bra then adds them up, which takes more arithmetic and fewer calls.
        """
        return _recent.get((self, terms, apart), lambda: self._make_plan(terms, apart))


def _runs(parts: list[int]) -> list[tuple[int, int]]:
    """The first and the last of each run of consecutive numbers."""
    runs = [(parts[0], parts[0])]
    for part in parts[1:]:
        if part == runs[-1][1] + 1:
            runs[-1] = runs[-1][0], part
        else:
            runs.append((part, part))
    return runs


class _Recent:
    """The plans used last, up to a total size. One plan may have ten entries, or ten thousand."""

    def __init__(self) -> None:
        self.plans: dict[Hashable, Any] = {}
        self.size, self.lock = 0, threading.Lock()

    def get(self, key: Hashable, make: Callable[[], _Kept]) -> _Kept:
        with self.lock:
            if (plan := self.plans.pop(key, None)) is None:
                plan = make()
                self.size += plan.size + 50
            self.plans[key] = plan
            while self.size > _REMEMBERED:
                self.size -= self.plans.pop(next(iter(self.plans))).size + 50
            return plan


_recent = _Recent()
layout_of = lru_cache(maxsize=128)(Layout)
