"""Forward AD to any order, as Taylor series in the couplings.

A series maps sorted tuples of sources to coefficients: (0, 0, 1) goes with θ_0² θ_1.
The kept states are those of the subspace that H(θ) leaves invariant, as in `forward.py`.
"""

import operator
from collections.abc import Callable
from itertools import combinations_with_replacement
from typing import Any, TypeAlias

from .._arrays import Array
from .._engine.compiled import Couplings
from .._engine.lifted import Lifted, end_of, hopping, older, on_site, with_adjoints
from .._engine.shell import RawShell
from .._engine.step import Batch
from .._symmetry.matrix import BlockMatrix, DeviceTensor, Diagonal
from .._symmetry.states import States
from .denominators import Denominators, Key

Series: TypeAlias = dict[Key, Any]


def keys_of(count: int, order: int) -> list[Key]:
    """All but the empty one, by rising order."""
    return [x for n in range(order) for x in combinations_with_replacement(range(count), n + 1)]


def added(total: Series, more: Series, factor: float = 1.0) -> Series:
    scaled = more if factor == 1 else {key: factor * x for key, x in more.items()}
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


def _adjoint(series: Series) -> Series:
    return {key: x.H for key, x in series.items()}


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
        states, trivial = compiled.local_states(), compiled.symmetry.trivial
        self.carried: dict[Key, BlockMatrix] = {}
        for key in self.keys:
            local = compiled.local(couplings[key]) if key in couplings else {}
            blocks = local.get(compiled.symmetry.scalar, {})
            self.carried[key] = BlockMatrix.uploaded(backend, states, trivial, blocks, len(batch))
        self.ends: dict[int, dict[Key, DeviceTensor]] = {flavour: {} for flavour in compiled.ends}

    def _summands(self, shell: RawShell, key: Key) -> list[Lifted]:
        product, hoppings = shell.product, {(): self.batch.couplings} | self.couplings
        summands = [older(product, self.carried[key])]
        for link in product.site.links:
            total: DeviceTensor = {}
            for left, couplings in hoppings.items():
                t = product.amplitude(couplings.hopping, link)
                for right, end in ({(): shell.ends[link.end]} | self.ends[link.end]).items():
                    if t.any() and tuple(sorted(left + right)) == key:
                        for part, blocks in end.items():
                            term = blocks * product.factors(t)
                            total[part] = total[part] + term if part in total else term
            summands += with_adjoints(hopping(product, link, total))
        for own in product.site.terms if key in self.couplings else ():
            if (strength := product.strength(self.couplings[key], own)).any():
                summands.append(on_site(product, own.tensor, product.factors(strength)))
        return summands

    def enter(self, shell: RawShell) -> None:
        """Afterwards `changes` is the series of H less its value, in the eigenbasis."""
        self.shell, states = shell, shell.states
        self.changes = {
            key: shell.scalar(self._summands(shell, key), states, states)[0] for key in self.keys
        }
        self._is_kept = shell.diagonal(shell.is_kept)
        self.graph = self._graph() if shell.kept else {}

    def _graph(self) -> Series:
        """X, with which H leaves the columns 1 + X invariant. It joins kept to discarded states."""
        states, kept = self.shell.states, self.shell.kept
        across = Denominators(self.shell, 0.0).across()
        X: Series = {}
        inside: Series = {}
        for order in range(1, self.order + 1):
            first = {
                key: x.window(states, kept) @ self._is_kept
                for key, x in self.changes.items()
                if len(key) == order
            }
            image = added(first, multiplied(self.changes, X, order, least=order))
            rest = added(image, multiplied(X, inside, order, least=order), -1.0)
            inside |= {key: self._is_kept @ x.window(kept, kept) for key, x in image.items()}
            X |= {key: x * across for key, x in rest.items()}
        return X

    def _within(self, chosen: Diagonal, states: States, graph: Series) -> tuple[Series, Series]:
        """Orthonormal columns that span the `chosen` + `graph`, and H on them less its value."""
        shell, scalar = self.shell, states.sectors.scalar
        zeros = BlockMatrix.zeros(shell.backend, scalar, states, states, len(shell.scale))
        overlap = multiplied(_adjoint(graph), graph, self.order)
        root = composed([-1 / 2, 3 / 8, 0.0, 0.0][: self.order], overlap, operator.matmul)
        columns = {(): zeros.plus_diagonal(chosen).widened(shell.states, states)} | graph
        columns = added(columns, multiplied(columns, root, self.order))
        image = added(
            {key: shell.energies @ x for key, x in columns.items()},
            multiplied(self.changes, columns, self.order),
        )
        return columns, multiplied(_adjoint(columns), image, self.order, least=1)

    def on_discarded(self) -> Series:
        """H less its value on the discarded states, as matrices on the whole shell."""
        shell, states = self.shell, self.shell.states
        if not shell.kept:
            return self.changes
        graph = {key: -x.H.widened(states, states) for key, x in self.graph.items()}
        return self._within(shell.diagonal(~shell.is_kept), states, graph)[1]

    def _next_ends(self, flavour: int, bases: Series) -> dict[Key, DeviceTensor]:
        product = self.shell.product
        old: dict[Key, DeviceTensor] = {(): self.shell.ends[flavour]}
        old |= {} if flavour in product.site.flavours else self.ends[flavour]
        lifted = {key: end_of(product, flavour, end) for key, end in old.items()}
        found: dict[Key, DeviceTensor] = {}
        for part in lifted[()]:
            own = {key: each[part] for key, each in lifted.items()}
            images = multiplied(own, bases, self.order, Lifted.times)
            for key, x in multiplied(_adjoint(bases), images, self.order, least=1).items():
                found.setdefault(key, {})[part] = x
        return found

    def carry(self) -> dict[Key, Array]:
        """On to the kept states. Returns what centring took out of each coefficient."""
        shell, taken = self.shell, {}
        columns, inside = self._within(self._is_kept, shell.kept, self.graph)
        for key in self.keys:
            self.carried[key], taken[key] = shell.centre(inside[key])
        bases = {key: shell.vectors @ x for key, x in columns.items()}
        self.ends = {flavour: self._next_ends(flavour, bases) for flavour in self.ends}
        return taken
