"""The chains of a model's channels, and the names of their coefficients."""

import math
import re
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from .._baths.chain import scale
from .._baths.ladder import Ladder
from .._baths.ladders import Resolution
from .._engine.compiled import Couplings
from .._engine.site import CrossTerms
from .._models.algebra import Operator
from .._models.detect import Detector
from .._models.fock import Fock
from .._models.sites import ChainMode, Channel
from .._options.parsed import Options
from .cross import ChainSlopes, Strand, as_columns, scheduled

REACH = 0.5  # the lowest T/ω_N of a chain that stands for a band
_SAME = 1e-13  # of ω_N: chains of one shape and different weights differ by rounding
_COEFFICIENT = re.compile(r"([te])_(0|[1-9]\d*)((?::\w+){0,2})", re.ASCII)


def reaching(D: float, options: Options, scale_wanted: float) -> int:
    """The first N at which ω_N is no more than `scale_wanted`, for every z."""
    first = scale(D, options.Lambda, options.z.min(), 0)
    return max(
        0,
        math.ceil(2 * (math.log(first) - math.log(scale_wanted)) / math.log(options.Lambda) - 1e-9),
    )


@dataclass
class Chains:
    """Arrays are [z, iteration, mode], as in `Couplings`. `weights` multiplies each mode's f_0.

    `present` marks the iterations at which a chain gets a site.
    """

    D: float
    N: int
    modes: list[ChainMode]
    strands: list[Strand]
    meshes: list[Resolution]  # for each z
    hopping: np.ndarray
    onsite: np.ndarray
    present: np.ndarray
    scale: np.ndarray
    weights: dict[ChainMode, float]
    whole: bool  # every bath is an explicit chain, used to its end
    folded: bool  # some bath had weak, far tails
    sizes: np.ndarray  # [z, link]: the largest energy that it brings, but for a gap
    cross: CrossTerms
    blocks: np.ndarray | None = None  # all links and sites as Nambu matrices, if a bath is a matrix

    def zeros(self) -> tuple[np.ndarray, np.ndarray]:
        """Over the modes alone."""
        return np.zeros(self.present[:, 1:].shape), np.zeros(self.present.shape)

    def unchanged(self) -> tuple[np.ndarray, np.ndarray]:
        return np.zeros(self.hopping.shape), np.zeros(self.onsite.shape)

    def hamiltonians(
        self,
        fock: Fock,
        terms: dict[str, Operator],
        values: np.ndarray,
        moving: Sequence[Couplings],
    ) -> Detector:
        """With these chains, and with them moved along some directions."""
        alike = self.spins_alike(*(x for d in moving for x in (d.hopping, d.onsite)))
        uneven = self.onsite.any() or any(d.onsite.any() for d in moving) or self.cross.links
        return Detector(fock, terms, values, alike, not uneven, self.blocks, self._keys(moving))

    def _keys(self, moving: Sequence[Couplings]) -> dict[str, Hashable]:
        """Channels share a key if their chains are equal, and stay so along the directions."""
        if self.blocks is not None or self.cross.uniform:
            return {}
        changes = [x for d in moving for x in (d.hopping, d.onsite)]
        table = np.concatenate([self.hopping, self.onsite, self.present, *changes], axis=1) + 0.0
        return {
            channel.name: table[..., [owner == channel for owner, _ in self.modes]].tobytes()
            for channel, _ in self.modes
        }

    def equal_channels(self) -> list[list[Channel]]:
        """Sets of plain channels that have the same chain."""
        links, sites = self.hopping / self.scale[:, 1:, None], self.onsite / self.scale[..., None]
        table, found = np.concatenate([links, sites, self.present], axis=1), list[list[Channel]]()
        own = {f: table[..., [x == f for x, _ in self.modes]] for f, _ in self.modes}
        for f, chain in own.items():
            for alike in found:
                if alike[0].spinful == f.spinful and np.abs(own[alike[0]] - chain).max() < _SAME:
                    alike.append(f)
                    break
            else:
                found.append([f])
        return [alike for alike in found if len(alike) > 1]

    def of_modes(self, chosen: list[bool]) -> "Chains":
        """Those of some modes, if each has its own."""
        strands = [x for x in self.strands if chosen[x.modes[0]]]
        return replace(
            self,
            modes=[mode for mode, there in zip(self.modes, chosen, strict=True) if there],
            strands=[x._replace(modes=(m,)) for m, x in enumerate(strands)],
            hopping=self.hopping[..., chosen],
            onsite=self.onsite[..., chosen],
            present=self.present[..., chosen],
        )

    def by_iteration(
        self, hoppings: np.ndarray, energies: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """From arrays that broadcast to [z, site, mode]. Sites that are never added drop out."""
        (hopping, onsite), count = self.unchanged(), len(self.modes)
        site, links = np.cumsum(self.present, axis=1) - 1, self.present[:, 1:]
        before = np.maximum(site[:, 1:] - 1, 0)
        hopping[..., :count] = links * np.take_along_axis(
            np.broadcast_to(hoppings, links.shape), before, 1
        )
        onsite[..., :count] = self.present * np.take_along_axis(
            np.broadcast_to(energies, site.shape), site, 1
        )
        return hopping, onsite

    def slopes(
        self, strand: Strand, sides: list[tuple[Ladder, Ladder]], distance: float
    ) -> ChainSlopes:
        """From a strand's chains at each z, above and below some value of a parameter."""
        links = [[above.links.slope(below.links, distance)] for above, below in sides]
        sites = [[above.sites.slope(below.sites, distance)] for above, below in sides]
        if min(len(x.normal) for (x,) in sites) < self.present[..., strand.modes[0]].sum(1).max():
            raise ValueError("a change of the bath makes its chain end, so no derivative exists")
        return ChainSlopes(
            scheduled(self.present[:, 1:], [strand], links),
            scheduled(self.present, [strand], sites),
        )

    def make_room(self, moves: Sequence[ChainSlopes]) -> None:
        """Add the cross terms that these have, and let the search for a symmetry see them."""
        links = dict.fromkeys(x for move in moves for x in move.links.coefficients(on_site=False))
        sites = dict.fromkeys(x for move in moves for x in move.sites.coefficients(on_site=True))
        links, sites = (
            dict.fromkeys(self.cross.links) | links,
            dict.fromkeys(self.cross.sites) | sites,
        )
        self.cross = self.cross._replace(links=tuple(links), sites=tuple(sites))
        self.hopping, self.onsite = self.padded(self.hopping, self.onsite)
        if self.blocks is not None:
            self.blocks = np.concatenate(
                [self.blocks, *(x.nambu() for move in moves for x in move)]
            )

    def padded(self, hopping: np.ndarray, onsite: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """With zeros for the cross terms that were added since."""
        links, sites = (
            np.pad(x, ((0, 0), (0, 0), (0, len(self.modes) + len(terms) - x.shape[-1])))
            for x, terms in ((hopping, self.cross.links), (onsite, self.cross.sites))
        )
        return links, sites

    def along(self, move: ChainSlopes) -> tuple[np.ndarray, np.ndarray]:
        shifts = len(self.meshes)
        return (
            as_columns(move.links, self.cross.links, shifts),
            as_columns(move.sites, self.cross.sites, shifts),
        )

    def named(self, label: str) -> list[int]:
        """The modes that "f2", "up" or "f2:down" stands for. An empty label is all of them."""
        parts = set(str(label).split(":")) if label else set()
        return [m for m, (channel, spin) in enumerate(self.modes) if parts <= {channel.name, spin}]

    def direction(self, name: str) -> tuple[np.ndarray, np.ndarray] | None:
        """The change that a name like "t_3", "e_0:up" or "t_1:f2:down" stands for."""
        if (match := _COEFFICIENT.fullmatch(name)) is None:
            return None
        hopping, onsite = self.zeros()
        target, index = onsite if match[1] == "e" else hopping, int(match[2])
        if index >= target.shape[1]:
            raise ValueError(f"wrt names {name}, which lies beyond the chain of N = {self.N}")
        if not (chosen := self.named(match[3][1:])):
            raise ValueError(f"wrt names {name}, but the model has no such channel or spin")
        target[:, index, chosen] = 1.0
        return self.by_iteration(hopping, onsite)

    def expand(self, name: str) -> list[str]:
        """ "hoppings" and "energies" stand for all of them."""
        if name == "hoppings":
            return [f"t_{n}" for n in range(self.N)]
        return [f"e_{n}" for n in range(self.N + 1)] if name == "energies" else [name]

    def field(self) -> tuple[np.ndarray, np.ndarray]:
        """The change that a field on every site makes."""
        hopping, onsite = self.zeros()
        onsite += [{"up": 0.5, "down": -0.5, "": 0.0}[spin] for _, spin in self.modes]
        return self.by_iteration(hopping, onsite)

    def spins_alike(self, *arrays: np.ndarray) -> bool:
        ups = np.flatnonzero([spin == "up" for _, spin in self.modes])
        return all(
            np.array_equal(x[..., ups], x[..., ups + 1])
            for x in (self.hopping, self.onsite, *arrays)
        )
