"""∂NRG: carry h^a = ∂H/∂θ_a from shell to shell, and read derivatives off it.

A pair (a, b) adds one more operator. At every cut it takes up what the discarded states d would
have given to second order,

    W^ab_kk' += ½ Σ_d (h^a_kd h^b_dk' + h^b_kd h^a_dk') (1/(E_k - E_d) + 1/(E_k' - E_d)).
"""

from dataclasses import dataclass, field, replace

import numpy as np

from .._arrays import Array
from .._engine.compiled import Couplings
from .._engine.lifted import Lifted, hopping, older, on_site, with_adjoints
from .._engine.shell import RawShell
from .._engine.site import Link
from .._engine.step import Batch
from .._symmetry.blocks import Tensor
from .._symmetry.matrix import BlockMatrix, DeviceTensor
from .._symmetry.stacks import Stack, Stacks, filled, product_parts, stacks_of
from .._symmetry.states import States
from .._symmetry.symmetry import Component
from .denominators import Denominators, Key, nearness
from .pairs import Meeting, SecondOrder, meetings, orders, scalar_member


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
    """The carried operators in one shell's eigenbasis, in the unit of its product."""

    shell: RawShell
    denominators: Denominators
    stacks: Stacks
    means: dict[Stack, Array]

    def scalar(self, key: Key) -> BlockMatrix:
        """The scalar part of one operator, if that is whole."""
        shell, states = self.shell, self.shell.states
        if (found := scalar_member(self.stacks, key)) is None:
            scalar = states.sectors.scalar
            return BlockMatrix.zeros(shell.backend, scalar, states, states, len(shell.scale))
        return self.stacks[found[0]][found[1]]


@dataclass
class Extract:
    """What leaves the device of one shell, in the unit of its product.

    `means` are diagonals [member, batch, multiplet], and `centres` what centring took out. The sums
    over levels that are `apart` or `near` are [left member, right member, batch, multiplet].
    """

    means: dict[Stack, Array] = field(default_factory=dict)
    apart: dict[Meeting, Array] = field(default_factory=dict)
    near: dict[Meeting, Array] = field(default_factory=dict)
    centres: dict[Stack, Array] = field(default_factory=dict)
    low: Stacks = field(default_factory=dict)  # the blocks between the lowest levels
    energy: Array | None = None  # the spectrum that these belong to, if it is not the shell's


@dataclass
class PerMultiplet:
    """Host arrays [batch, multiplet i], for each operator and in physical units.

    A pair's mean includes 2 Σ_j h^a_ij h^b_ji / (E_i - E_j) over the levels j that are not near,
    which is the paper's Eq. (B2a). Its spread is the sum of the numerators over the rest, less
    h^a_ii h^b_ii. `centres[key][batch]` is what this step takes out of an operator.
    """

    means: dict[Key, np.ndarray] = field(default_factory=dict)
    spreads: dict[Key, np.ndarray] = field(default_factory=dict)
    centres: dict[Key, np.ndarray] = field(default_factory=dict)
    energy: np.ndarray | None = None


class Response:
    """The operators that ∂NRG carries. For each shell: `project`, maybe `read`, then `carry`.

    Thermal sums need only the scalar part of an operator; `all_parts` keeps the rest, for levels.

    Each such round is one P of the paper's Eq. (20).
    """

    whole = False  # whether `project` gives every element, and not only those that will be used

    def __init__(self, batch: Batch, sources: Sources, all_parts: bool) -> None:
        self.batch, self.sources, self.all_parts = batch, sources, all_parts
        self.symmetry, compiled, backend = (
            batch.compiled.symmetry,
            batch.compiled,
            batch.backends[0],
        )
        self.paired = {(a,) for pair in sources.pairs for a in pair}
        self.keys = sorted({*sources.directions, *sources.pairs}, key=lambda key: (len(key), key))
        local = {key: compiled.local(direction) for key, direction in sources.directions.items()}
        stacks = stacks_of(self.components(local), self.role)
        self.carried: Stacks = {}
        for stack in stacks:
            blocks = filled(stack, [local], compiled.sizes, len(batch), backend)
            front, states = (1, len(stack.members), len(batch)), compiled.local_states()
            self.carried[stack] = BlockMatrix.uploaded(backend, states, stack.rank, blocks, *front)[
                0
            ]
        self.chains = {stack: self._along_chain(stack) for stack in stacks if stack.scalar}
        self.meetings = meetings(stacks, sources.pairs, sources.active)
        self.second_order = SecondOrder(self.symmetry, stacks, self.meetings)

    def components(self, local: dict[Key, Tensor]) -> dict[Key, set[Component]]:
        """Those that each operator has or will gain, as far as they are needed."""
        scalar, active = self.symmetry.scalar, self.sources.active
        found: dict[Key, set[Component]] = {}
        for key in self.keys:
            parts = found[key] = set(local.get(key, ()))
            direction = self.sources.directions.get(key)
            if len(key) == 2 or self.batch.compiled.changes_chain(direction):
                parts.add(scalar)
            if key not in self.paired and not (self.all_parts and key[0] < active):
                parts &= {scalar}
                continue
            for a, b in orders(key, active) if key in self.sources.pairs else ():
                for left in found[(a,)]:
                    for right in found[(b,)]:
                        parts |= product_parts(self.symmetry, left, right)
        return found

    def role(self, key: Key) -> str:
        return "paired" if key in self.paired else "other"

    def _along_chain(self, stack: Stack) -> Couplings | None:
        """The members' changes of the chain, on a first axis, if there are any."""
        directions = [self.sources.directions.get(member.name) for member in stack.members]
        if not any(map(self.batch.compiled.changes_chain, directions)):
            return None
        none = self.batch.couplings.zeros()
        return Couplings(
            *map(np.stack, zip(*((d or none).arrays() for d in directions), strict=True))
        )

    def denominators(self, shell: RawShell) -> Denominators:
        return Denominators(shell, nearness(self.batch, shell))

    def hopping(self, shell: RawShell, stack: Stack, link: Link) -> DeviceTensor:
        """The members' derivatives of t f†_old. It is empty if there are none."""
        product, chain = shell.product, self.chains[stack]
        if chain is None or not (d_t := product.amplitude(chain.hopping, link)).any():
            return {}
        d_t = product.factors(d_t / product.unit)
        return {part: x.on(shell.backend) * d_t for part, x in shell.ends[link.end].items()}

    def lift(self, shell: RawShell, stack: Stack) -> list[Lifted]:
        """Derivatives of this shell's Hamiltonian, on the product basis."""
        product = shell.product
        summands = [older(product, self.carried[stack], factor=product.rescale)]
        for link in product.site.links if stack.scalar else ():
            summands += with_adjoints(hopping(product, link, self.hopping(shell, stack, link)))
        chain = self.chains.get(stack)
        for term in product.site.terms:
            if chain is not None and (d_e := product.strength(chain, term)).any():
                summands.append(on_site(product, term.tensor, product.factors(d_e / product.unit)))
        return summands

    def window(self, shell: RawShell, stack: Stack, columns: States) -> tuple[States, States]:
        """The rows and columns of a stack that will be used."""
        if self.whole or stack.members[0].name in self.paired:
            return shell.states, shell.states
        return columns, columns

    def project(self, shell: RawShell, low: States | None = None, read: bool = True) -> Projection:
        """`low` holds the levels to be differentiated."""
        leading = shell.kept
        if low is not None and (low.sizes > leading.sizes).any():
            leading = leading.leading(np.maximum(leading.sizes, low.sizes))
        projection = Projection(shell, self.denominators(shell), {}, {})
        for stack in self.carried:
            lifted, (rows, columns) = self.lift(shell, stack), self.window(shell, stack, leading)
            if not stack.scalar:
                projection.stacks[stack] = shell.tensor(lifted, stack.parts, rows)
                continue
            projection.stacks[stack], means = shell.scalar(lifted, rows, columns, read)
            if means is not None:
                projection.means[stack] = means.data
        return projection

    def read(self, projection: Projection) -> Extract:
        """What `unpack` needs to give each multiplet's means and spreads."""
        found, backend = Extract(means=projection.means), projection.shell.backend
        alike = [meeting for meeting in self.meetings if meeting.left.rank == meeting.right.rank]
        for rank in dict.fromkeys(meeting.left.rank for meeting in alike):
            inverse, near = projection.denominators.inverse(rank)
            if near is not None and near.pattern.scalar:  # the diagonal of a scalar is its mean
                near = near.plus_diagonal(backend.upload_real(-np.ones((1, 1))))
            for meeting in [meeting for meeting in alike if meeting.left.rank == rank]:
                left = projection.stacks[meeting.left][meeting.rows, None]
                right = projection.stacks[meeting.right][meeting.columns]
                found.apart[meeting] = left.row_dots(right * inverse).data
                if near is not None:
                    found.near[meeting] = left.row_dots(right * near).data
        return found

    def unpack(self, shell: RawShell, host: Extract) -> PerMultiplet:
        """From stacks and meetings to the operators that they hold."""
        unit, zero = shell.product.unit, np.zeros(shell.energy.shape)
        found = PerMultiplet(
            means=dict.fromkeys(self.keys, zero),
            spreads=dict.fromkeys(self.sources.pairs, zero),
            centres=dict.fromkeys(self.keys, zero[:, 0]),
            energy=None if host.energy is None else host.energy * unit,
        )
        for table, stacks in ((found.means, host.means), (found.centres, host.centres)):
            for stack, values in stacks.items():
                for member, value in zip(stack.members, values.real * unit, strict=True):
                    table[member.name] = table[member.name] + value
        self._add_sums(found.means, host.apart, 2 * unit)
        self._add_sums(found.spreads, host.near, unit**2)
        return found

    def _add_sums(
        self, table: dict[Key, np.ndarray], sums: dict[Meeting, np.ndarray], factor: float
    ) -> None:
        for meeting, values in sums.items():
            values = values * (factor / self.symmetry.dim(meeting.left.rank))
            for c in meeting.contributions:
                if len(set(meeting.components(c))) == 1:
                    table[c.pair] = table[c.pair] + c.share * values[c.i, c.j]

    def kept_parts(self, projection: Projection) -> Stacks:
        if not self.sources.pairs or self.sources.shell_only:
            return projection.stacks
        shell, across = projection.shell, projection.denominators.across
        return projection.stacks | self.second_order(projection.stacks, shell.kept, across)

    def carry(self, projection: Projection) -> dict[Stack, Array]:
        """Cut the operators down for the next shell. Returns what centring took out of each."""
        shell, taken = projection.shell, {}
        for stack, blocks in self.kept_parts(projection).items():
            if stack.scalar:
                self.carried[stack], taken[stack] = shell.centre(blocks)
            else:
                self.carried[stack] = shell.truncate(blocks)
        return taken
