"""The chains of a model's channels, and the names of their coefficients."""

import math
import re
from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np

from .._baths.bands import Bath, bath_of_spin
from .._baths.chain import (
    MAX_SITES,
    Chain,
    ChainEnds,
    Origin,
    build_chain,
    check_length,
    origin_of,
    scale,
)
from .._baths.ladder import Ladder
from .._baths.matrix import part_of
from .._baths.matrix_ladder import hard_gap
from .._baths.matrix_table import MatrixHybridization
from .._baths.mesh_options import DEFAULT_N, MAX_LAMBDA, MIN_LAMBDA
from .._baths.schedule import fitted_lambda, lags, sizes
from .._checks import TruncationWarning, warn
from .._engine.compiled import Couplings
from .._engine.site import CrossTerms
from .._models.algebra import Operator
from .._models.detect import Detector
from .._models.fock import Fock
from .._models.model import Model, channels_of, fock_of, terms_of
from .._models.sites import ChainMode, spins_of
from .._options.parsed import Options
from .cross import as_columns, ladders_of, scheduled, uniform_terms

REACH = 0.5  # the lowest T/ω_N of a chain that stands for a band
_BELOW_GAP = 1e-10  # the lowest ω_N over a gap
_COEFFICIENT = re.compile(r"([te])_(0|[1-9]\d*)((?::\w+){0,2})", re.ASCII)


def reaching(D: float, options: Options, scale_wanted: float) -> int:
    """The first N at which ω_N is no more than `scale_wanted`, for every z."""
    first = scale(D, options.Lambda, options.z.min(), 0)
    return max(
        0,
        math.ceil(2 * (math.log(first) - math.log(scale_wanted)) / math.log(options.Lambda) - 1e-9),
    )


def _by_iteration(
    present: np.ndarray, hoppings: np.ndarray, energies: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    site = np.cumsum(present, axis=1) - 1
    hoppings = np.broadcast_to(hoppings, site[:, 1:].shape)
    hopping = np.take_along_axis(hoppings, np.maximum(site[:, 1:] - 1, 0), axis=1)
    onsite = np.take_along_axis(np.broadcast_to(energies, site.shape), site, axis=1)
    return np.where(present[:, 1:], hopping, 0.0), np.where(present, onsite, 0.0)


@dataclass
class Chains:
    """Arrays are [z, iteration, mode], as in `Couplings`. `weights` multiplies each mode's f_0.

    `present` marks the iterations at which a chain gets a site.
    """

    D: float
    N: int
    modes: list[ChainMode]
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

    def by_iteration(
        self, hoppings: np.ndarray, energies: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """From arrays that broadcast to [z, site, mode]. Sites that are never added drop out."""
        (hopping, onsite), count = self.unchanged(), len(self.modes)
        hopping[..., :count], onsite[..., :count] = _by_iteration(self.present, hoppings, energies)
        return hopping, onsite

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


def _baths_of(model: Model) -> list[tuple[Bath, float]]:
    """That of each mode, with its share of the channel's weight."""
    return [bath_of_spin(c.bath, spin) for c in channels_of(model) for spin in spins_of(c)]


def _is_cut(model: Model, options: Options) -> bool:
    """Whether the run can discard states before its last step."""
    baths = [bath for bath, _ in _baths_of(model)]
    lengths = [len(bath.hoppings) for bath in baths if isinstance(bath, Chain)]
    sites = options.N or min(lengths, default=DEFAULT_N)
    states = math.log2(fock_of(model).size) + len(baths) * (sites - 1)
    return options.keep_energy is not None or states > math.log2(np.min(options.keep))


def with_mesh_of_chains(model: Model, options: Options) -> Options:
    """Lambda and z, unless the user gave them, take the values that go with explicit chains."""
    baths, cut = [bath for bath, _ in _baths_of(model)], _is_cut(model, options)
    chains = [bath for bath in baths if isinstance(bath, Chain)]
    origins = [origin for origin in map(origin_of, chains) if origin]
    made = {origin.Lambda for origin in origins}
    if made and "Lambda" in options.given:
        made.add(options.Lambda)
    if len(made) > 1:
        raise ValueError(
            f"Lambda must have one value, but the chains and the call have {sorted(made)}: "
            "a chain from wilson_chain keeps the mesh that it was made on"
        )
    if not made and cut and "Lambda" not in options.given:
        made = {x for x in map(fitted_lambda, chains) if x and MIN_LAMBDA <= x <= MAX_LAMBDA}
        made = {min(made)} if made and abs(min(made) / options.Lambda - 1) > 0.05 else set()
    if made:
        options = options.changed(Lambda=made.pop())
    shifts = {origin.z for origin in origins}
    if len(origins) == len(baths) and len(shifts) == 1 and "z" not in options.given:
        options = options.changed(z=np.array(shifts.pop()))
    return options


def _waits(row: list[Chain], mesh: tuple[float, float, float], cut: bool) -> list[np.ndarray]:
    """The lags of each mode's sites. A chain typed in by hand waits only for another one."""
    found = [
        lags(chain, *mesh) if cut or origin_of(chain) else np.zeros(len(chain.hoppings), int)
        for chain in row
    ]
    if any(origin_of(chain) for chain in row):
        return found
    common = min(int(lag[-1]) if len(lag) else 0 for lag in found)
    return [np.maximum(lag - common, 0) for lag in found]


def _earliest(arrivals: Sequence[np.ndarray]) -> np.ndarray:
    """For each site, its first iteration in any of several chains, which a gap must not part."""
    if len({len(x) for x in arrivals}) > 1:
        raise ValueError("a hard gap ends this chain at another site for each z: pass a single z")
    return np.min(arrivals, axis=0)


def _check_fall(chains: Chains, built: list[list[Chain]], Lambda: float) -> None:
    """Truncation needs each new site to be a small perturbation of the states that it drops."""
    first = 3 if len(chains.modes) <= 2 else 2  # the first hopping that is likely to follow a cut
    for row, present, omega in zip(built, chains.present, chains.scale, strict=True):
        for chain, arrives in zip(row, present[1:].T, strict=True):
            t = sizes(chain)[: np.count_nonzero(arrives)]
            n = np.arange(first, len(t))
            if (rising := n[t[n] > 3 * np.maximum(t[n - 1], t[n - 2])]).size:
                problem = (
                    f"rise again at t_{rising[0]}, where states have been discarded, so the cut is "
                    "poor. Raise keep, and compare"
                )
            elif origin_of(chain) is None and (t > 1.5 * Lambda * omega[1:][arrives]).any():
                fit = fitted_lambda(chain)
                problem = (
                    f"fall off more slowly than ω_N at Lambda = {Lambda:g} and D = {chains.D:g}, "
                    "so the temperatures and the cut do not fit them. Give the chain its own D, "
                    "and pass its " + (f"Lambda={fit:g}" if fit else "Lambda")
                )
            else:
                continue
            warn(f"the chain's hoppings {problem}", TruncationWarning)
            return


def _longest_below_gap(model: Model, D: float, options: Options) -> int:
    gaps = [float(np.max(x.value.values)) for x in terms_of(model).values() if x.role == "gap"]
    for part in filter(None, (part_of(channel.bath) for channel in channels_of(model))):
        if isinstance(part.whole, MatrixHybridization):
            gaps.append(hard_gap(part.whole))
    return reaching(D, options, _BELOW_GAP * max(gaps)) if any(gaps) else 2**31


def _add_matrices(chains: Chains, ladders: list[dict[tuple[int, ...], Ladder]]) -> None:
    """Put the `ladders` of each z in the place of their envelopes."""
    if not ladders[0]:
        return
    of_links = [{own: ladder.links for own, ladder in row.items()} for row in ladders]
    of_sites = [{own: ladder.sites for own, ladder in row.items()} for row in ladders]
    links = scheduled(chains.hopping, chains.present[:, 1:], of_links)
    sites = scheduled(chains.onsite, chains.present, of_sites)
    link_terms, chains.hopping = as_columns(links, len(ladders), on_site=False)
    site_terms, chains.onsite = as_columns(sites, len(ladders), on_site=True)
    chains.cross = CrossTerms(link_terms, site_terms, chains.cross.uniform, tuple(ladders[0]))
    chains.blocks = np.concatenate([links.nambu(), sites.nambu()])


def chains_of(model: Model, options: Options, one_schedule: bool = False) -> Chains:
    """On the mesh of `with_mesh_of_chains`. `one_schedule` lets all z share one batch."""
    modes = [(channel, spin) for channel in channels_of(model) for spin in spins_of(channel)]
    baths, shares = zip(*_baths_of(model), strict=True)
    explicit, cut = [bath for bath in baths if isinstance(bath, Chain)], _is_cut(model, options)
    D, Lambda, zs = max(bath.D for bath in baths), options.Lambda, np.atleast_1d(options.z).tolist()

    def row_of(z: float, N: int) -> list[Chain]:
        mesh = D, Lambda, z, options.discretization, N
        envelopes: dict[int, Chain] = {}
        for own, ladder in ladders_of(model, modes, mesh).items():
            # Its sites wait wherever its hoppings are small, as those of a typed chain do.
            origin = Origin(Lambda, z, 2 * MAX_SITES, False)
            envelopes |= dict.fromkeys(own, ladder.envelope(D, origin))
        return [
            bath if isinstance(bath, Chain) else envelopes.get(i) or build_chain(bath, *mesh)
            for i, bath in enumerate(baths)
        ]

    def arrivals(row: list[Chain], z: float) -> list[np.ndarray]:
        """The iteration of each site of each mode."""
        waits = _waits(row, (D, Lambda, z), cut)
        return [np.arange(1 + len(lag)) + np.append(0, lag) for lag in waits]

    ends = [
        int(iterations[-1])
        for z in (zs if explicit else [])
        for bath, iterations in zip(baths, arrivals(row_of(z, 0), z), strict=True)
        if isinstance(bath, Chain)
    ]
    longest = _longest_below_gap(model, D, options)
    N = min(min(ends, default=DEFAULT_N), longest) if options.N is None else options.N
    if options.T_min is not None:
        N = reaching(D, options, options.T_min * options.beta_bar)
    check_length(D, Lambda, N, "N" if options.T_min is None else "T_min")
    if longest < N:
        raise ChainEnds(
            f"N = {N} is too long for this gap: beyond N = {longest}, ω_N is lost in its rounding"
        )
    if min(ends, default=N) < N:
        raise ValueError(f"N = {N} is longer than the given chain, of N = {min(ends)}")
    if isinstance(options.keep, list) and len(options.keep) != N + 1:
        raise ValueError(f"keep must list N + 1 = {N + 1} counts, not {len(options.keep)}")
    built = [row_of(z, N) for z in zs]
    schedules = [arrivals(row, z) for row, z in zip(built, zs, strict=True)]
    if one_schedule:
        schedules = [[_earliest(x) for x in zip(*schedules, strict=True)]] * len(zs)
    present = np.array([[np.isin(np.arange(N + 1), x) for x in row] for row in schedules]).mT

    def table(name: str, count: int) -> np.ndarray:
        return np.array(
            [[np.pad(getattr(c, name), (0, count))[:count] for c in r] for r in built]
        ).mT

    hopping, onsite = _by_iteration(present, table("hoppings", N), table("energies", N + 1))
    chains = Chains(
        D,
        N,
        modes,
        hopping,
        onsite,
        present,
        scale(D, Lambda, np.array(zs)[:, None], np.arange(N + 1)),
        {m: math.sqrt(c.factor * x) for m, c, x in zip(modes, built[0], shares, strict=True)},
        whole=ends == [N] * (len(baths) * len(zs)),
        folded=any(origin and origin.folded for row in built for origin in map(origin_of, row)),
        sizes=np.maximum(np.abs(hopping), np.abs(onsite[:, 1:])).max(axis=-1),
        cross=CrossTerms(uniform=uniform_terms(model, modes)),
    )
    _add_matrices(
        chains, [ladders_of(model, modes, (D, Lambda, z, options.discretization, N)) for z in zs]
    )
    if cut:
        _check_fall(chains, built, Lambda)
    return chains
