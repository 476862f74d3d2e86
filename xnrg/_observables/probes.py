"""The local operators whose correlators are wanted, and their stacks."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from .._derivatives.denominators import Key
from .._engine.compiled import Couplings, combine
from .._engine.lifted import Lifted, older, on_site
from .._engine.product import Product
from .._engine.step import Batch
from .._symmetry.blocks import Tensor
from .._symmetry.matrix import BlockMatrix
from .._symmetry.stacks import Member, Stack, filled, stacks_of
from .._types import Arrays
from .bins import EXACT, LINEAR, Bins
from .mirror import Members, Mirror, mirror_of

WARMER = 1.1  # times each T: where averages are taken again, to learn their slope

Jets = dict[Stack, list[BlockMatrix]]  # the probes, and then their tangents


def is_centred(stack: Stack) -> bool:
    """Any constant drops out of a susceptibility.

    Left in, the rounding of ⟨A²⟩ - ⟨A⟩² over T would swamp it at low T.
    """
    return stack.scalar and stack.role == "even"


def lifted_probes(step: Product, stack: Stack, jet: list[BlockMatrix]) -> list[Lifted]:
    """On the product basis. The new site adds its own particles to a probe that counts them."""
    value, *tangents = (older(step, blocks, stack.role == "odd") for blocks in jet)
    beside = []
    for m, count in enumerate(stack.counts):
        part = stack.rank, stack.members[m].q
        if count is not None and (name := step.site.counts.get((count, part))):
            beside.append(on_site(step, name, step.factors(np.eye(len(stack.members))[m, :, None])))
    return [value._replace(beside=tuple(beside)), *tangents]


@dataclass
class Probe:
    """The local operator `fixed` + Σ_a θ_a `linear[a]`, on the host.

    With a `count`, which is a place in the chain's `counted`, it goes on over all later sites.
    """

    fixed: Tensor
    linear: list[Tensor] = field(default_factory=list)
    odd: bool = False
    count: int | None = None

    def jet(self, couplings: Couplings, directions: dict[Key, Couplings]) -> list[Tensor]:
        """The value, and its tangent in each direction."""

        def varying(values: Couplings) -> Tensor:
            return combine(self.linear, values.local[:, : len(self.linear)])

        value = combine([self.fixed], np.ones((len(couplings.local), 1)), varying(couplings))
        return [value, *map(varying, directions.values())]


@dataclass
class Measurement:
    """What the backward sweep of `green` measures.

    `correlators` holds (i, j) for ⟨⟨A; B⟩⟩, where A† and B are the probes i and j. For each result,
    `rows` and `means` give its places among the `correlators` and the `averages`.
    """

    bins: list[Bins]  # one for each temperature; with a gap, then `GapBins` for each
    matsubara: np.ndarray  # the indices n
    probes: list[Probe] = field(default_factory=list)
    correlators: list[tuple[int, int]] = field(default_factory=list)
    averages: list[Probe] = field(default_factory=list)
    rows: dict[str, list[int]] = field(default_factory=dict)
    means: dict[str, list[int]] = field(default_factory=dict)
    components: list[str] = field(default_factory=list)  # the labels of a matrix's rows
    cells: list[tuple[int, int]] = field(default_factory=list)  # those that are not zero
    adaptive: float | None = None  # Λ, if the last source is z and sorts the poles by their speed

    def add_probe(self, probe: Probe) -> int:
        self.probes.append(probe)
        return len(self.probes) - 1

    def add_correlator(self, name: str, left: int, right: int) -> None:
        self.rows.setdefault(name, []).append(len(self.correlators))
        self.correlators.append((left, right))

    def add_average(self, name: str, probe: Probe) -> None:
        self.means.setdefault(name, []).append(len(self.averages))
        self.averages.append(probe)

    @property
    def odd(self) -> np.ndarray:
        """Which correlators are those of fermions."""
        return np.array([self.probes[i].odd for i, _ in self.correlators])

    @property
    def moments(self) -> int:
        return EXACT if len(self.matsubara) or self.bins[0].far < self.bins[0].top else LINEAR

    def terms(self, stack: Stack) -> dict[int, list[Members]]:
        """For each correlator that has a part in a stack, the pairs of members that make it up."""
        found = {
            c: [
                (m, stack.index[Member(j, q)])
                for m, (name, q) in enumerate(stack.members)
                if name == i and Member(j, q) in stack.index
            ]
            for c, (i, j) in enumerate(self.correlators)
        }
        return {c: terms for c, terms in found.items() if terms}


def joined(parts: list[Measurement]) -> Measurement:
    """One that sweeps for all of them. Its correlators and averages are theirs in turn."""
    whole = Measurement(parts[0].bins, parts[0].matsubara)
    for part in parts:
        start = len(whole.probes)
        whole.correlators += [(start + i, start + j) for i, j in part.correlators]
        whole.probes += part.probes
        whole.averages += part.averages
    return whole


def shares(parts: list[Measurement], arrays: Arrays) -> list[Arrays]:
    """Split the arrays [row, jet, correlator or average, ...] of a `joined` measurement."""
    found: list[Arrays] = [{} for _ in parts]
    for name, values in arrays.items():
        sizes = [len(x.averages if name.startswith("averages") else x.correlators) for x in parts]
        pieces = np.split(values, np.cumsum(sizes)[:-1], axis=2)
        for own, piece, size in zip(found, pieces, sizes, strict=True):
            own |= {name: piece} if size else {}
    return found


class Probes:
    """The `jets` of the local operators in stacks, and the `pairs` of members to be binned."""

    def __init__(
        self, batch: Batch, directions: dict[Key, Couplings], measurement: Measurement
    ) -> None:
        compiled, backend, self.measurement = batch.compiled, batch.backends[0], measurement
        jets = [probe.jet(batch.couplings, directions) for probe in measurement.probes]
        samples: list[Mapping[int, Tensor]] = [
            dict(enumerate(tensors)) for tensors in zip(*jets, strict=True)
        ]
        parts = {i: {part for tensor in jet for part in tensor} for i, jet in enumerate(jets)}
        self.jets: Jets = {}
        self.mirrors: dict[Stack, Mirror] = {}
        self.pairs: dict[Stack, list[Members]] = {}
        for stack in stacks_of(parts, lambda i: "odd" if measurement.probes[i].odd else "even"):
            counts = tuple(measurement.probes[member.name].count for member in stack.members)
            stack = replace(stack, counts=counts)
            blocks = filled(stack, samples, compiled.sizes, len(batch), backend)
            front, states = (len(samples), len(stack.members), len(batch)), compiled.local_states()
            whole = BlockMatrix.uploaded(backend, states, stack.rank, blocks, *front)
            self.jets[stack] = [whole[0], whole[1:]] if directions else [whole[0]]
            members = {pair for terms in measurement.terms(stack).values() for pair in terms}
            self.pairs[stack], values = sorted(members), {pair: x[0] for pair, x in blocks.items()}
            if (
                not directions
                and values
                and (mirror := mirror_of(compiled.symmetry, stack, values, members))
            ):
                self.mirrors[stack], self.pairs[stack] = mirror, mirror.pairs

    def moments(
        self, binned: dict[Stack, np.ndarray], t: int, shape: tuple[int, int]
    ) -> np.ndarray:
        """[batch, jet, correlator, order, bin] at one temperature. `shape` has the first two.

        Those of each stack come as [jet, pair, batch · bin, order].
        """
        measurement, bins = self.measurement, 2 * self.measurement.bins[t].half
        kind = np.result_type(float, *binned.values(), *(x.matrix for x in self.mirrors.values()))
        found = np.zeros((*shape, len(measurement.correlators), measurement.moments, bins), kind)
        for stack, values in binned.items():
            values = values.reshape(*values.shape[:2], shape[0], bins, -1).transpose(1, 2, 0, 4, 3)
            own = dict(zip(self.pairs[stack], values, strict=True))
            halves, mirror = {pair: x[:, 0] for pair, x in own.items()}, self.mirrors.get(stack)
            for c, terms in measurement.terms(stack).items():
                for i, j in terms:
                    found[:, :, c] += mirror.whole(halves, i, j)[:, None] if mirror else own[i, j]
        return found
