"""∂NRG: carry h^a = ∂H/∂θ_a from shell to shell, and read derivatives off it.

A pair (a, b) adds one more operator. At every cut it takes up what the discarded states d would
have given to second order,

    W^ab_kk' += ½ Σ_d (h^a_kd h^b_dk' + h^b_kd h^a_dk') (1/(E_k - E_d) + 1/(E_k' - E_d)).
"""

from dataclasses import dataclass, field, replace

import numpy as np

from .._arrays import Array
from .._engine.basis import BySector
from .._engine.compiled import Couplings
from .._engine.product import Lifted, Summand, times
from .._engine.shell import RawShell, Widths
from .._engine.site import Link
from .._engine.step import Batch
from .._symmetry.blocks import Pair, Tensor
from .._symmetry.stacks import Stack, Stacks, filled, product_parts, stacks_of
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
    means: dict[Stack, BySector]

    def scalar(self, key: Key) -> BySector:
        """The scalar part of one operator."""
        if (found := scalar_member(self.stacks, key)) is None:
            return {}
        return {bra: block[found[1], ...] for (bra, _), block in self.stacks[found[0]].items()}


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
            self.carried[stack] = {pair: backend.upload(block[0]) for pair, block in blocks.items()}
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
            for a, b in orders(key, active) if key in self.sources.pairs else ():
                for left in found[(a,)]:
                    for right in found[(b,)]:
                        parts |= product_parts(self.symmetry, left, right)
            if key not in self.paired and not (self.all_parts and key[0] < active):
                parts &= {scalar}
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

    def hopping(self, shell: RawShell, stack: Stack, link: Link) -> Tensor:
        """The members' derivatives of t f†_old. It is empty if there are none."""
        product, chain = shell.product, self.chains[stack]
        if chain is None or not (d_t := product.amplitude(chain.hopping, link)).any():
            return {}
        d_t = product.factors(d_t / product.unit)
        return {
            part: {pair: d_t * shell.backend.cast(block) for pair, block in blocks.items()}
            for part, blocks in shell.ends[link.end].items()
        }

    def lift(self, shell: RawShell, stack: Stack) -> Lifted:
        """Derivatives of this shell's Hamiltonian, on the product basis."""
        product = shell.product
        blocks = {pair: times(product.rescale, x) for pair, x in self.carried[stack].items()}
        summands = [product.older(blocks, stack.rank)]
        for link in product.site.links if stack.scalar else ():
            for share, (term, own) in product.hopping(link, self.hopping(shell, stack, link)):
                half = Summand(term, [times(share, block) for block in own])
                summands += [half, product.mirrored(half)]
        chain = self.chains.get(stack)
        for own_term in product.site.terms:
            if chain is not None and (d_e := product.strength(chain, own_term)).any():
                d_e = product.factors(d_e / product.unit)
                summands.append(product.on_site(own_term.tensor, d_e))
        return product.lift(summands)

    def window(self, shell: RawShell, stack: Stack, columns: Widths) -> tuple[Widths, Widths]:
        """The rows and columns of a stack that will be used."""
        if self.whole or stack.members[0].name in self.paired:
            return shell.sizes, shell.sizes
        return columns, columns

    def project(self, shell: RawShell, low: Widths | None = None, read: bool = True) -> Projection:
        """`low` gives the widths that hold the levels to be differentiated."""
        low = low or {}
        leading = {s: max(shell.kept.get(s, 0), low.get(s, 0)) for s in shell.kept | low}
        projection = Projection(shell, self.denominators(shell), {}, {})
        for stack in self.carried:
            lifted, (rows, columns) = self.lift(shell, stack), self.window(shell, stack, leading)
            if stack.scalar:
                blocks, projection.means[stack] = shell.scalar(lifted, rows, columns, read)
            else:
                blocks = shell.tensor(lifted, stack.parts, rows)
            projection.stacks[stack] = blocks
        return projection

    def _sums(self, projection: Projection, alike: list[Meeting], pair: Pair) -> Extract:
        """For one block, the sums over the ket's states that are apart, and that are near."""
        backend, found = projection.shell.backend, Extract()
        inverse, near = projection.denominators.inverse(*pair)
        for meeting in alike:
            left, right = (projection.stacks[x].get(pair) for x in (meeting.left, meeting.right))
            if left is None or right is None:
                continue
            left, right = left[meeting.rows, ...], right[meeting.columns, ...]
            found.apart[meeting] = backend.row_dots(left, right * inverse)
            if near is None and meeting.left.scalar:
                continue
            others = backend.eye(inverse.shape[-1]) if near is None else near
            if meeting.left.scalar:  # the diagonal of a scalar is its mean
                others = near - backend.eye(inverse.shape[-1])
            found.near[meeting] = backend.row_dots(left, right * others)
        return found

    def read(self, projection: Projection) -> Extract:
        """What `unpack` needs to give each multiplet's means and spreads."""
        shell = projection.shell
        alike = [meeting for meeting in self.meetings if meeting.left.rank == meeting.right.rank]
        pairs = sorted({pair for meeting in alike for pair in projection.stacks[meeting.left]})
        sums = shell.backend.map(lambda p: self._sums(projection, alike, p), pairs, shell.heavy)

        def over_kets(blocks: list[dict[Meeting, Array]]) -> dict[Meeting, Array]:
            frames: dict[Meeting, BySector] = {}
            for (bra, _), found in zip(pairs, blocks, strict=True):
                for meeting, value in found.items():
                    frame = frames.setdefault(meeting, {})
                    frame[bra] = frame[bra] + value if bra in frame else value
            return {meeting: shell.join(frame) for meeting, frame in frames.items()}

        return Extract(
            means={stack: shell.join(frame) for stack, frame in projection.means.items()},
            apart=over_kets([x.apart for x in sums]),
            near=over_kets([x.near for x in sums]),
        )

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
        return projection.stacks | self.second_order(shell, projection.stacks, shell.kept, across)

    def carry(self, projection: Projection) -> dict[Stack, Array]:
        """Cut the operators down for the next shell. Returns what centring took out of each."""
        shell, taken = projection.shell, {}
        for stack, blocks in self.kept_parts(projection).items():
            if stack.scalar:
                self.carried[stack], taken[stack] = shell.centre(blocks)
            else:
                self.carried[stack] = shell.truncate(blocks)
        return taken
