"""∂NRG: carry h^a = ∂H/∂θ_a from shell to shell, and read derivatives off it.

A pair (a, b) adds one more operator. At every cut it takes up what the discarded states d would
have given to second order,

    W^ab_kk' += ½ Σ_d (h^a_kd h^b_dk' + h^b_kd h^a_dk') (1/(E_k - E_d) + 1/(E_k' - E_d)).
"""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from .._arrays import Array
from .._engine.problem import Couplings
from .._engine.product import Lifted
from .._engine.shell import Frame, Shell
from .._engine.step import Batch
from .._symmetry.blocks import Tensor, add, adjoint, map_blocks, multiply, scalar_part
from .._symmetry.symmetry import Sector
from .kernels import Kernels, Key, nearness


@dataclass
class Sources:
    """What to differentiate by.

    `directions[a,]` is ∂H/∂θ_a, and `directions[a, b]` the second derivative where H is not
    linear. Indices from `active` on are observables: they are carried and differentiated, but
    nothing is differentiated by them. `pairs` lists the second derivatives, an observable first.
    """

    directions: dict[Key, Couplings]
    active: int
    pairs: list[Key] = field(default_factory=list)
    shell_only: bool = False

    @property
    def singles(self) -> list[Key]:
        return [key for key in self.directions if len(key) == 1]

    def pick(self, points: np.ndarray, chains: np.ndarray) -> "Sources":
        return replace(
            self, directions={k: d.pick(points, chains) for k, d in self.directions.items()}
        )


@dataclass
class Projection:
    """The carried operators in one shell's eigenbasis."""

    shell: Shell
    kernels: Kernels
    tensors: dict[Key, Tensor]
    means: dict[Key, Frame]


class Response:
    """The operators that ∂NRG carries. For each shell: `project`, maybe `read`, then `carry`.

    Thermal sums need only the scalar part of an operator; `all_parts` keeps the rest, for levels.
    """

    whole = False  # whether `project` gives every element, and not only those that will be used

    def __init__(self, batch: Batch, sources: Sources, all_parts: bool) -> None:
        self.batch, self.sources, self.all_parts = batch, sources, all_parts
        self.backend, self.symmetry = batch.backend, batch.problem.symmetry
        self.paired = {(a,) for pair in sources.pairs for a in pair}
        self.carried: dict[Key, Tensor] = {pair: {} for pair in sources.pairs}
        for key, direction in sources.directions.items():
            tensor = batch.problem.local(direction, self.backend)
            needed = key in self.paired or (all_parts and key[0] < sources.active)
            self.carried[key] = tensor if needed else scalar_part(self.symmetry, tensor)

    def kernels(self, shell: Shell) -> Kernels:
        return Kernels(shell, nearness(self.batch, shell))

    def lift(self, shell: Shell, key: Key) -> Lifted:
        """A derivative of this shell's Hamiltonian, on the product basis."""
        lifted = shell.product.lift(self.carried[key])
        if (direction := self.sources.directions.get(key)) is not None:
            shell.product.add_hopping(lifted, direction, shell.ends)
            shell.product.add_onsite(lifted, direction)
        return lifted

    def window(self, shell: Shell, key: Key, columns: dict[Sector, int]) -> tuple[Any, Any]:
        """The rows and columns of an operator that will be used."""
        return (
            (shell.sizes, shell.sizes) if self.whole or key in self.paired else (columns, columns)
        )

    def project(
        self, shell: Shell, low: dict[Sector, int] | None = None, read: bool = True
    ) -> Projection:
        """`low` gives the widths that hold the levels to be differentiated."""
        low = low or {}
        columns = {s: max(shell.kept.get(s, 0), low.get(s, 0)) for s in shell.kept | low}
        projection = Projection(shell, self.kernels(shell), {}, {})
        for key in self.carried:
            projection.tensors[key], projection.means[key] = shell.hermitian(
                self.lift(shell, key), *self.window(shell, key, columns), read
            )
        return projection

    def read(self, projection: Projection) -> dict[Any, Array]:
        """Per multiplet i: the "mean" of each operator, and the "spread" of each pair.

        A pair's mean includes 2 Σ_j h^a_ij h^b_ji / (E_i - E_j) over the levels j that are not
        near, and its spread is the sum of the numerators over the rest, less h^a_ii h^b_ii.
        """
        shell, tensors, pairs = projection.shell, projection.tensors, self.sources.pairs
        backend, xp = self.backend, self.backend.xp
        means = {key: dict(frame) for key, frame in projection.means.items()}
        spreads: dict[Key, Frame] = {pair: {} for pair in pairs}

        def sums(sectors: tuple[Sector, Sector]) -> list[tuple[Any, Array]]:
            inverse, near = projection.kernels.inverse(*sectors)
            found = []
            for part in {part for key in self.paired for part in tensors[key]}:
                blocks = {a: tensors[(a,)].get(part, {}).get(sectors) for (a,) in self.paired}
                live = [p for p in pairs if blocks[p[0]] is not None and blocks[p[1]] is not None]
                for table, kernel, factor in ((means, inverse, 2.0), (spreads, near, 1.0)):
                    if kernel is None and part == self.symmetry.scalar:
                        continue
                    weight = backend.eye(inverse.shape[-1]) if kernel is None else kernel
                    scaled = {b: blocks[b] * weight for b in {pair[1] for pair in live}}
                    for a, b in live:
                        value = backend.real(xp.vecdot(blocks[a], scaled[b]))
                        found.append((table[a, b], value * (factor / self.symmetry.dim(part[0]))))
                        if table is spreads and part == self.symmetry.scalar:
                            first, second = (means[(c,)][sectors[0]] for c in (a, b))
                            found.append((table[a, b], -first * second))
            return found

        blocks = sorted({p for key in self.paired for part in tensors[key].values() for p in part})
        for (sector, _), found in zip(blocks, backend.map(sums, blocks, shell.heavy), strict=True):
            for frame, value in found:
                frame[sector] = frame[sector] + value if sector in frame else value
        reading = {("mean", key): shell.join(frame) for key, frame in means.items()}
        return reading | {("spread", key): shell.join(frame) for key, frame in spreads.items()}

    def divided(
        self, projection: Projection, keys: Any, kernels: dict[Any, Array]
    ) -> dict[Key, Tensor]:
        """The leading columns of some operators, times the kernel of each block."""

        def divide(bra: Sector, ket: Sector, block: Array) -> Array:
            kernel = kernels.get((bra, ket))
            return None if kernel is None else block[..., : kernel.shape[-1]] * kernel

        return {key: map_blocks(divide, projection.tensors[key]) for key in keys}

    def second_order(
        self, projection: Projection, rows: dict[Sector, int], divided: dict[Key, Tensor]
    ) -> dict[Key, Tensor]:
        """Each pair's W on the leading `rows`, plus its sum over the states in `divided`."""

        def leading(bra: Sector, _: Sector, block: Array) -> Array:
            return block[:, : rows[bra], :] if bra in rows else None

        def corner(bra: Sector, ket: Sector, block: Array) -> Array:
            return block[:, : rows[bra], : rows[ket]] if bra in rows and ket in rows else None

        tops = {key: map_blocks(leading, projection.tensors[key]) for key in self.paired}

        def update(pair: Key) -> Tensor:
            a, b = pair
            # An observable's derivative is one-sided: the states do not respond to it.
            orders = [(a, b)] if a == b or a >= self.sources.active else [(a, b), (b, a)]
            half = add(
                *(
                    multiply(self.symmetry, tops[(x,)], divided[(y,)], not self.all_parts)
                    for x, y in orders
                )
            )
            if len(orders) == 2:
                half = map_blocks(lambda _, __, block: 0.5 * block, half)
            before = map_blocks(corner, projection.tensors[pair])
            return add(before, half, adjoint(self.symmetry, self.backend, half))

        pairs = self.sources.pairs
        return dict(
            zip(pairs, self.backend.map(update, pairs, projection.shell.heavy), strict=True)
        )

    def mixing(self, projection: Projection, keys: Any) -> dict[Key, Tensor]:
        """X_dk = h_dk/(E_k - E_d): how the kept states turn towards the discarded ones."""
        kept = projection.shell.kept
        blocks = {p for key in keys for part in projection.tensors[key].values() for p in part}
        kernels = {pair: projection.kernels.across(*pair) for pair in blocks if pair[1] in kept}
        return self.divided(projection, keys, kernels)

    def kept_parts(self, projection: Projection) -> dict[Key, Tensor]:
        if not self.sources.pairs or self.sources.shell_only:
            return projection.tensors
        mixing = self.mixing(
            projection, [key for key in self.paired if key[0] < self.sources.active]
        )
        return projection.tensors | self.second_order(projection, projection.shell.kept, mixing)

    def carry(self, projection: Projection) -> dict[Any, Array]:
        """Cut the operators down for the next shell. Returns what centring took out of each."""
        shell, taken = projection.shell, {}
        for key, tensor in self.kept_parts(projection).items():
            self.carried[key], taken["centre", key] = shell.centre(shell.truncate(tensor))
        return taken
