"""What one step adds: a site, its own terms, and its links to the older ones."""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any, Literal, NamedTuple

import numpy as np

from .._baths.ladder import Bilinear
from .._models.algebra import Operator, Site
from .._models.fock import Fock
from .._models.sites import ChainMode, Channel, annihilator_of, spins_of
from .._models.symmetries.generator import Generator, frame_of, ladders_of, multiplets_of
from .._symmetry.blocks import Tensor
from .._symmetry.groups import NEGLIGIBLE
from .._symmetry.multiplets import Multiplets
from .._symmetry.symmetry import Component, Sector, symmetry_of

SiteTensor = tuple[Component, dict[tuple[int, int, int], float]]  # by two multiplets and a copy


class SiteOperator(NamedTuple):
    """A "number" belongs to the mode `of`, and a "create" or a "hop" to that flavour.

    A hop is the parity times the annihilator. A "link" is the same for one of the `CrossTerms`. A
    "cross" or a "uniform" is the real matrix of one that acts on the site alone. A "count" is one
    component of the number of particles in some modes.
    """

    kind: Literal["one", "parity", "number", "create", "hop", "link", "cross", "uniform", "count"]
    of: int = 0


ONE, PARITY = SiteOperator("one"), SiteOperator("parity")


class CrossTerms(NamedTuple):
    """What a chain has beyond a real hopping and an energy for each mode.

    The coefficients of `links` and `sites` follow those of the modes in `Couplings`. Each of
    `uniform` stands on every site, with the local coupling of some column. The modes of one of the
    `bundles` must be added together. Each of `counted` holds modes whose particles a probe counts
    on all sites. They are the model's own, and not those of a symmetry's frame.
    """

    links: tuple[Bilinear, ...] = ()
    sites: tuple[Bilinear, ...] = ()
    uniform: tuple[tuple[int, Bilinear], ...] = ()
    bundles: tuple[tuple[int, ...], ...] = ()
    counted: tuple[tuple[int, ...], ...] = ()


class Link(NamedTuple):
    """f† of the flavour `end` times the site's `tensor`, plus h.c.

    Its amplitude is the sum of some `columns` of the hoppings, with these `weights`.
    """

    end: int
    tensor: SiteOperator
    columns: list[int]
    weights: np.ndarray


class OnSite(NamedTuple):
    """The Hermitian `phase` · `tensor`, with a `column` of the on-site or local couplings."""

    tensor: SiteOperator
    column: int
    phase: complex = 1.0
    uniform: bool = False


@dataclass(eq=False)
class ChainSite:
    """What one step adds: the next site of some channels.

    `tensors` holds the η of the paper's Eq. (13). The sign of an odd operator on the older sites
    is carried by the new site's parity, so sectors need no parity of their own.
    """

    multiplets: list[Sector]
    states: int
    modes: list[int]
    flavours: list[int]
    tensors: dict[SiteOperator, SiteTensor]
    spin_variance: float = 0.0  # of S_z, at infinite temperature
    links: list[Link] = field(default_factory=list)
    terms: list[OnSite] = field(default_factory=list)
    counts: dict[tuple[int, Component], SiteOperator] = field(default_factory=dict)  # of `counted`
    landings: dict[Hashable, np.ndarray] = field(default_factory=dict)  # a cache for `Layout`
    # That cache numbers all parts. These are the ones of each old sector and multiplet of the site.
    numbers: dict[tuple[Sector, int], range] = field(default_factory=dict)

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"landings": {}, "numbers": {}}


def _site_tensor(space: Multiplets, tensor: Tensor) -> SiteTensor:
    ((part, blocks),) = tensor.items() or [(space.symmetry.scalar, {})]
    starts = dict(zip(space.sizes, np.cumsum([0, *space.sizes.values()]).tolist(), strict=False))
    return part, {
        (starts[bra] + i, starts[ket] + j, copy): float(value)
        for (bra, ket, copy), block in blocks.items()
        for (i, j), value in np.ndenumerate(block)
        if abs(value) > space.symmetry.noise
    }


def count_of(modes: list[ChainMode]) -> Operator:
    """Σ (n - 1/2) on one site. It is zero on average at infinite temperature."""
    annihilators = [annihilator_of(*mode) for mode in modes]
    return sum((f.dag * f - 0.5 for f in annihilators), Operator())


def excess(space: Multiplets, fock: Fock, mode: ChainMode) -> Tensor:
    """The scalar part of n - 1/2."""
    return space.scalar(fock.matrix(count_of([mode])))


@lru_cache(maxsize=32)
def modes_and_flavours(
    sites: tuple[Site, ...], generators: tuple[Generator, ...]
) -> tuple[list[ChainMode], list[list[int]]]:
    """Every channel and spin, and their grouping into flavours.

    Modes are of one flavour if a raising operator turns one into the other, or into its adjoint.
    """
    from scipy.sparse.csgraph import connected_components

    modes = [(s, mode) for s in sites if isinstance(s, Channel) for mode in spins_of(s)]
    fock = Fock({channel for channel, _ in modes})
    strides = [fock.stride(*mode) for mode in modes]
    ladders = [x for own in ladders_of(generators, frame_of(generators, fock)) for x in own]
    related = np.zeros((len(modes), len(modes)))
    for i, mode in enumerate(modes):
        lower = fock.matrix(annihilator_of(*mode))
        for ladder in ladders:
            image = (ladder @ lower - lower @ ladder).tocoo()
            moved = np.abs(image.row - image.col)[np.abs(image.data) > NEGLIGIBLE]
            related[i, np.isin(strides, moved)] = 1.0
    count, labels = connected_components(related, directed=False)
    return modes, [np.flatnonzero(labels == i).tolist() for i in range(count)]


def on_one_site(term: Bilinear, modes: list[ChainMode]) -> Operator:
    """The real operator that, times the term's phase, is the term with its h.c."""
    right = annihilator_of(*modes[term.right])
    half = annihilator_of(*modes[term.left]).dag * (right.dag if term.pair else right)
    return half - half.dag if term.imaginary else half + half.dag


def _cross_links(
    cross: CrossTerms, count: int, flavours: list[list[int]], renewed: list[int]
) -> Iterator[tuple[Bilinear, Link]]:
    """Their sum is a scalar, so the first mode of each flavour stands for all of it."""
    for end in renewed:
        terms = {c: x for c, x in enumerate(cross.links, count) if x.left == flavours[end][0]}
        for real in sorted({term._replace(imaginary=False) for term in terms.values()}):
            columns = [c for c, term in terms.items() if term._replace(imaginary=False) == real]
            weights = len(flavours[end]) * np.array([terms[c].phase for c in columns])
            yield real, Link(end, SiteOperator("link", columns[0]), columns, weights)


@lru_cache(maxsize=256)
def chain_site(
    sites: tuple[Site, ...],
    generators: tuple[Generator, ...],
    own: tuple[int, ...],
    odd: bool,
    cross: CrossTerms,
) -> ChainSite:
    """The next site of the modes `own`. Runs share it, and with it the recoupling plans."""
    if not own:
        symmetry = symmetry_of(tuple(generator.group for generator in generators))
        unit = (symmetry.scalar, {(0, 0, 0): 1.0})
        return ChainSite([symmetry.trivial], 1, [], [], {ONE: unit, PARITY: unit})
    modes, flavours = modes_and_flavours(sites, generators)
    absent = [mode for i, mode in enumerate(modes) if i not in own]
    fock = Fock({modes[i][0] for i in own}, absent)
    frame = frame_of(generators, fock)
    space = multiplets_of(generators, frame, odd)
    renewed = [i for i, flavour in enumerate(flavours) if flavour[0] in own]
    one = fock.matrix(Operator({(): 1}))
    parity = (one * (1 - 2 * fock.parity())).tocsr()
    tensors = {ONE: space.scalar(one), PARITY: space.scalar(parity)}
    for i in own:
        tensors[SiteOperator("number", i)] = excess(space, fock, modes[i])
    for i in renewed:
        channel, mode = modes[flavours[i][0]]
        annihilator = fock.matrix(annihilator_of(channel, mode))
        tensors[SiteOperator("create", i)] = space.reduce(annihilator.T.tocsr())
        tensors[SiteOperator("hop", i)] = space.reduce(parity @ annihilator)
    links = [
        Link(i, SiteOperator("hop", i), flavours[i], np.ones(len(flavours[i]))) for i in renewed
    ]
    for term, link in _cross_links(cross, len(modes), flavours, renewed):
        right = fock.matrix(annihilator_of(*modes[term.right]))
        tensors[link.tensor] = space.reduce(parity @ (right.T.tocsr() if term.pair else right))
        links.append(link)
    terms = [OnSite(SiteOperator("number", i), i) for i in own]
    further = [(False, *x) for x in enumerate(cross.sites, len(modes))] + [
        (True, *x) for x in cross.uniform
    ]
    for uniform, column, term in further:
        if term.left in own:
            name = SiteOperator("uniform" if uniform else "cross", len(terms))
            tensors[name] = space.scalar(fock.matrix(on_one_site(term, modes)))
            terms.append(OnSite(name, column, term.phase, uniform))
    counts: dict[tuple[int, Component], SiteOperator] = {}
    for k, counted in enumerate(cross.counted):
        number = count_of([modes[i] for i in counted if i in own])
        for part, blocks in space.reduce(frame.into(fock.matrix(number))).items():
            counts[k, part] = SiteOperator("count", len(counts))
            tensors[counts[k, part]] = {part: blocks}
    return ChainSite(
        [sector for sector, size in space.sizes.items() for _ in range(size)],
        fock.size,
        list(own),
        renewed,
        {name: _site_tensor(space, tensor) for name, tensor in tensors.items()},
        len([i for i in own if modes[i][0].spinful]) / 16,
        links,
        terms,
        counts,
    )
