"""Forward AD to any order, as Taylor series in the couplings.

A series maps sorted tuples of sources to coefficients: (0, 0, 1) goes with θ_0² θ_1.
The kept states are those of the subspace that H(θ) leaves invariant, as in `forward.py`.
"""

import operator
from collections.abc import Callable
from itertools import combinations_with_replacement
from typing import Any, TypeAlias

import numpy as np

from .._arrays import Array
from .._engine.basis import Action, Basis, BySector
from .._engine.compiled import Couplings
from .._engine.product import Summand, times
from .._engine.shell import RawShell
from .._engine.step import Batch
from .._symmetry.blocks import Blocks, Pair, Tensor, add_block
from .._symmetry.symmetry import Sector
from .denominators import Denominators, Key

Series: TypeAlias = dict[Key, Any]


def keys_of(count: int, order: int) -> list[Key]:
    """All but the empty one, by rising order."""
    return [x for n in range(order) for x in combinations_with_replacement(range(count), n + 1)]


def added(total: Series, more: Series, factor: float = 1.0) -> Series:
    scaled = {key: times(factor, x) for key, x in more.items()}
    return total | {key: total[key] + x if key in total else x for key, x in scaled.items()}


def multiplied(
    a: Series,
    b: Series,
    order: int,
    product: Callable[[Any, Any], Any] = operator.matmul,
    least: int = 0,
) -> Series:
    """The terms from the order `least` to `order`."""
    found: Series = {}
    for left, x in a.items():
        for right, y in b.items():
            if least <= len(left) + len(right) <= order:
                found = added(found, {tuple(sorted(left + right)): product(x, y)})
    return found


def composed(coefficients: list[float], x: Series, product: Callable[[Any, Any], Any]) -> Series:
    """Σ_n coefficients[n - 1] x^n, to the order that they reach. x has no constant."""
    total: Series = {}
    power = x
    for coefficient in coefficients:
        total, power = (
            added(total, power, coefficient),
            multiplied(power, x, len(coefficients), product),
        )
    return total


class Expansion:
    """Carries the series of H and of the chains' ends. For each shell: `enter`, then `carry`.

    `couplings` holds the Taylor coefficients. Like ∂NRG's operators, those of H are centred.
    """

    def __init__(
        self, batch: Batch, couplings: dict[Key, Couplings], count: int, order: int
    ) -> None:
        self.batch, self.couplings, self.order, self.keys = (
            batch,
            couplings,
            order,
            keys_of(count, order),
        )
        compiled, backend = batch.compiled, batch.backends[0]
        self.carried: dict[Key, Blocks] = {}
        for key in self.keys:
            local = compiled.local(couplings[key]) if key in couplings else {}
            blocks = {(s, s): np.zeros((len(batch), n, n)) for s, n in compiled.sizes.items()}
            blocks |= local.get(compiled.symmetry.scalar, {})
            self.carried[key] = {pair: backend.upload(x) for pair, x in blocks.items()}
        self.ends: dict[int, dict[Key, Tensor]] = {flavour: {} for flavour in compiled.ends}

    def _summands(self, shell: RawShell, key: Key) -> list[Summand]:
        product, hoppings = shell.product, {(): self.batch.couplings} | self.couplings
        summands = [product.older(self.carried[key], shell.symmetry.trivial)]
        for link in product.site.links:
            total: Tensor = {}
            for left, couplings in hoppings.items():
                t = product.amplitude(couplings.hopping, link)
                for right, end in ({(): shell.ends[link.end]} | self.ends[link.end]).items():
                    for part, blocks in (
                        end.items() if t.any() and tuple(sorted(left + right)) == key else ()
                    ):
                        factor = product.factors(t)
                        for pair, block in blocks.items():
                            add_block(total, part, pair, factor * block)
            for share, own in product.hopping(link, total):
                half = Summand(own.term, [times(share, block) for block in own.blocks])
                summands += [half, product.mirrored(half)]
        for term in product.site.terms if key in self.couplings else ():
            if (strength := product.strength(self.couplings[key], term)).any():
                summands.append(product.on_site(term.tensor, product.factors(strength)))
        return summands

    def enter(self, shell: RawShell) -> None:
        """Afterwards `changes[sector]` is the series of H less its value, in the eigenbasis."""
        self.shell, self.denominators = shell, Denominators(shell, 0.0)
        self.changes: dict[Sector, Series] = {sector: {} for sector in shell.sizes}
        for key in self.keys:
            lifted = shell.product.lift(self._summands(shell, key))
            for (sector, _), block in shell.scalar(lifted, shell.sizes, shell.sizes, False)[
                0
            ].items():
                self.changes[sector][key] = block
        sectors = list(shell.kept)
        self._is_kept = shell.split(shell.is_kept, shell.kept)
        self.graphs = dict(
            zip(sectors, shell.backend.map(self._graph, sectors, shell.heavy), strict=True)
        )

    def _graph(self, sector: Sector) -> Series:
        """X, with which H leaves the columns 1 + X invariant. It joins kept to discarded states."""
        width, changes = self.shell.kept[sector], self.changes[sector]
        across, kept = self.denominators.across(sector, sector), self._is_kept[sector]
        X: Series = {}
        inside: Series = {}
        for order in range(1, self.order + 1):
            first = {
                key: x[..., :width] * kept[:, None, :]
                for key, x in changes.items()
                if len(key) == order
            }
            image = added(first, multiplied(changes, X, order, least=order))
            rest = added(image, multiplied(X, inside, order, least=order), -1.0)
            inside |= {key: x[:, :width, :] * kept[:, :, None] for key, x in image.items()}
            X |= {key: x * across for key, x in rest.items()}
        return X

    def _adjoint(self, series: Series) -> Series:
        return {key: self.shell.backend.dagger(x) for key, x in series.items()}

    def _within(self, sector: Sector, start: Array, graph: Series) -> tuple[Series, Series]:
        """Orthonormal columns that span `start` + `graph`, and H on them less its value."""
        overlap = multiplied(self._adjoint(graph), graph, self.order)
        root = composed([-1 / 2, 3 / 8, 0.0, 0.0][: self.order], overlap, operator.matmul)
        columns = {(): start} | graph
        columns = added(columns, multiplied(columns, root, self.order))
        energies = self.shell.energies[sector][:, :, None]
        image = added(
            {key: energies * x for key, x in columns.items()},
            multiplied(self.changes[sector], columns, self.order),
        )
        return columns, multiplied(self._adjoint(columns), image, self.order, least=1)

    def on_discarded(self, sector: Sector, is_discarded: Array) -> Series:
        """H less its value on the discarded states, in arrays of the sector's whole size."""
        shell, backend = self.shell, self.shell.backend
        if sector not in shell.kept:
            return self.changes[sector]
        size = shell.sizes[sector]
        below = backend.zeros(len(shell.scale), size - shell.kept[sector], size)
        graph = {
            k: backend.join([-x, below], -2) for k, x in self._adjoint(self.graphs[sector]).items()
        }
        return self._within(sector, backend.eye(size) * is_discarded[:, None, :], graph)[1]

    def _next_ends(self, flavour: int, bases: dict[Key, Basis]) -> dict[Key, Tensor]:
        product = self.shell.product
        old: dict[Key, Tensor] = {(): self.shell.ends[flavour]}
        old |= {} if flavour in product.site.flavours else self.ends[flavour]
        lifted = {key: product.end(flavour, end) for key, end in old.items()}
        found: dict[Key, Tensor] = {}
        for part in lifted[()]:
            actions = [
                (tuple(sorted(own + right)), Action(each[part], basis))
                for own, each in lifted.items()
                for right, basis in bases.items()
                if len(own) + len(right) <= self.order
            ]
            first = actions[0][1]

            def task(pair: Pair, actions: list[tuple[Key, Action]] = actions) -> Series:
                images: Series = {}
                for key, action in actions:
                    images = added(images, {key: action.image(pair)})
                runs = actions[0][1].targets[pair].runs
                return multiplied(
                    {k: x.adjoint(pair[0], runs) for k, x in bases.items()},
                    images,
                    self.order,
                    least=1,
                )

            for pair, series in bases[()].map(task, first.pairs(bases[()])).items():
                for key, block in series.items():
                    add_block(found.setdefault(key, {}), part, pair, block)
        return found

    def carry(self) -> dict[Key, Array]:
        """On to the kept states. Returns what centring took out of each coefficient."""
        shell, backend, taken = self.shell, self.shell.backend, {}
        frames: dict[Key, BySector] = {key: {} for key in ((), *self.keys)}

        def task(sector: Sector) -> Series:
            start = (
                backend.eye(shell.sizes[sector])[:, : shell.kept[sector]]
                * self._is_kept[sector][:, None, :]
            )
            columns, inside = self._within(sector, start, self.graphs[sector])
            for key, x in columns.items():
                frames[key][sector] = shell.vectors[sector] @ x
            return inside

        inside = dict(
            zip(shell.kept, backend.map(task, list(shell.kept), shell.heavy), strict=True)
        )
        for key in self.keys:
            self.carried[key], taken[key] = shell.centre(
                {(s, s): x[key] for s, x in inside.items()}
            )
        bases = {key: Basis(shell.product, frame) for key, frame in frames.items()}
        self.ends = {flavour: self._next_ends(flavour, bases) for flavour in self.ends}
        return taken
