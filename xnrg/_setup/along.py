"""Directions in the space of hybridization functions, as sources."""

import hashlib
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import replace
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from .. import _checks
from .._baths.bands import Continuum, bath_of_spin
from .._baths.chain import chain_tangent
from .._baths.discretize import Perturbation
from .._baths.quadrature import hilbert, refine
from .._baths.table import Hybridization, interpolate, rising
from .._models.algebra import Operator, weighted
from .._models.sites import Orbital, annihilator_of, spins_of
from .._options.spectra import Along, Direction
from .builder import SetupBuilder
from .leads import Leads

MAX_DIRECTIONS = 20_000


class Change:
    """δΓ(ω): a table (omega, values), linear between its points, or a function."""

    area: float  # ∫ δΓ dω

    def __init__(self, given: Direction, D: float) -> None:
        self.tabulated = not callable(given)
        if callable(given):
            side = D * np.concatenate([np.linspace(0, 1, 1001), 0.98 ** np.arange(1500)])
            self.nodes = np.unique(np.concatenate([-side, side]))
            self.function = lambda omega: np.broadcast_to(given(omega), omega.shape)
            self.values = _checks.reals("along", self.function(self.nodes))
            # The offset keeps rounding near a zero of δΓ from passing for structure.
            offset = 2 * np.abs(self.values).max()
            self.kinks = refine(lambda omega: self.function(omega) + offset, self.nodes[::4])
            return
        if not (isinstance(given, tuple | list) and len(given) == 2):
            raise TypeError(
                "along takes a pair (omega, values), a function of ω, or a dict of those"
            )
        omega, values = (_checks.reals("along", x) for x in given)
        if omega.ndim != 1 or omega.shape != values.shape or len(omega) < 2:
            raise ValueError("along needs omega and values as two lists of one length")
        order = rising(omega, "along, entry {}".format)
        self.nodes, self.values = omega[order], values[order]
        self.kinks = self.nodes
        self.function = partial(interpolate, self.nodes, self.values)
        beyond = np.concatenate([[-D * (1 + 1e-12), D * (1 + 1e-12)], omega[np.abs(omega) > D]])
        if np.abs(self.function(beyond)).max() > 1e-9 * np.abs(values).max():
            raise ValueError(
                f"along changes Γ beyond the band edge at ±{D:g}, so no derivative exists"
            )

    def hybridization(self, omega: np.ndarray) -> np.ndarray:
        """δΔ(ω)."""
        real = hilbert(self.nodes, self.values, omega)
        return real / np.pi - 1j * interpolate(self.nodes, self.values, omega)

    def green(self, z: np.ndarray) -> np.ndarray:
        """∫ δΓ(ω)/(z - ω) dω, off the real axis."""
        return hilbert(self.nodes, self.values, z)

    def data(self) -> list[list[float]] | str:
        if self.tabulated:
            return [self.nodes.tolist(), self.values.tolist()]
        return (
            "function " + hashlib.sha256(self.values.astype(np.float32).tobytes()).hexdigest()[:16]
        )


class Tangent(NamedTuple):
    """Of a chain [z, site] and of ln V, for a weight of 1."""

    hopping: np.ndarray
    onsite: np.ndarray
    log_V: float


class Moved(NamedTuple):
    """A bath with Γ = `weight` · ρ, and what a `change` does to its chain."""

    bath: Continuum
    weight: float
    change: Change
    tangent: Tangent


class Changes:
    """One direction: the `Change` of each mode that it moves."""

    def __init__(self, builder: SetupBuilder, given: Direction | Mapping[str, Direction]) -> None:
        self.labelled, modes = isinstance(given, Mapping), builder.chains.modes
        self.by_label: dict[str, Change] = {}
        self.by_mode: dict[int, Change] = {}
        self.moved: dict[Hashable, Moved] = {}  # once it is a source; modes alike share one
        for label, direction in (given if isinstance(given, Mapping) else {"": given}).items():
            chosen = builder.chains.named(label)
            if not chosen or self.by_mode.keys() & chosen:
                problem = (
                    "names a channel twice" if chosen else "is no channel or spin of the model"
                )
                raise ValueError(f"in along, {label!r} {problem}")
            baths = [bath_of_spin(modes[m][0].bath, modes[m][1]).bath for m in chosen]
            self.by_label[label] = Change(direction, min(bath.D for bath in baths))
            self.by_mode |= dict.fromkeys(chosen, self.by_label[label])

    def data(self) -> object:
        found = {label: change.data() for label, change in self.by_label.items()}
        return found if self.labelled else found[""]


class Contact(NamedTuple):
    """A mode whose Γ = `weight` · ρ belongs to one orbital, through `half` and its adjoint."""

    bath: Continuum
    weight: float
    half: Operator


def contacts_of(builder: SetupBuilder, modes: Iterable[int]) -> dict[int, Contact]:
    orbitals = [site for site in builder.model.sites.values() if isinstance(site, Orbital)]
    leads = [Leads(builder, d, spin) for d in orbitals for spin in spins_of(d)]
    found: dict[int, Contact] = {}
    for m in modes:
        channel, spin = builder.chains.modes[m]
        bath, share = bath_of_spin(channel.bath, spin)
        seen = next((x for x in leads if x.equation.hybridization[:, m].any()), None)
        simple = seen and seen.private[:, m].all() and not np.delete(seen.in_delta, m, 1).any()
        if not (seen and simple and isinstance(bath, Continuum)):
            raise ValueError(
                "along needs one orbital on one channel that nothing else couples to, with a "
                f"band or a table, and {channel.name} is not of that kind"
            )
        V = seen.values @ seen.equation.hybridization[:, m]
        if not seen.hybridized[:, m].all() or np.abs(V - V[0]).max() > 1e-14 * abs(V[0]):
            raise ValueError("along needs one V, other than 0, for the whole grid")
        weight = np.pi * abs(V[0]) ** 2 * share
        # Rounding must not break a symmetry between modes.
        weight = next(
            (x.weight for x in found.values() if abs(x.weight / weight - 1) < 1e-14), weight
        )
        half = annihilator_of(seen.orbital, seen.spin).dag * annihilator_of(channel, spin)
        found[m] = Contact(bath, weight, complex(V[0]) * half)
    return found


def _tangents(
    builder: SetupBuilder, bath: Continuum, changes: list[Change]
) -> dict[Change, Tangent]:
    kinks = np.unique(np.concatenate([change.kinks for change in changes]))
    moves = [Perturbation(x.function, x.nodes[0], x.nodes[-1]) for x in changes]
    found = [chain_tangent(bath, moves, kinks, *mesh) for mesh in builder.chains.meshes]
    hopping, onsite, log_V = (np.stack(x, axis=1) for x in zip(*found, strict=True))
    return dict(zip(changes, map(Tangent, hopping, onsite, log_V[:, -1].tolist()), strict=True))


def hat(omega: np.ndarray, j: int) -> Direction:
    """The δΓ that raises a table at one of its points."""
    near = np.arange(max(j - 1, 0), min(j + 2, len(omega)))
    return omega[near], np.where(near == j, 1.0, 0.0)


def check_count(what: str, count: int) -> None:
    if count > MAX_DIRECTIONS:
        raise ValueError(
            f"{what} has {count} points, and the limit for derivatives is {MAX_DIRECTIONS}: take "
            "fewer, as NRG's own mesh resolves some hundreds at most"
        )


def _of_table(builder: SetupBuilder, name: str) -> dict[str, dict[str, Direction]]:
    """The directions that "table", "table_3" or "table:f2:up" stands for."""
    if builder.options.order > 1:
        raise ValueError(f"wrt names {name}, which has first derivatives only")
    head, _, label = name.partition(":")
    modes = [builder.chains.modes[m] for m in builder.chains.named(label)]
    tables = [bath_of_spin(channel.bath, spin).bath for channel, spin in modes]
    nodes = [table.omega for table in tables if isinstance(table, Hybridization)]
    if not nodes or len(nodes) < len(tables):
        raise ValueError(f"wrt names {name}, which needs a channel whose bath is a Hybridization")
    if not all(np.array_equal(x, nodes[0]) for x in nodes):
        example = ":".join([head, modes[0][0].name, modes[0][1]])
        raise ValueError(
            f"wrt names {name}, but the tables differ in omega: name one, as {example}"
        )
    points = range(len(nodes[0])) if head == "table" else [int(head.removeprefix("table_"))]
    if points[-1] >= len(nodes[0]):
        raise ValueError(f"wrt names {name}, but the table has {len(nodes[0])} points")
    check_count("the table in wrt", len(points))
    suffix = f":{label}" if label else ""
    return {f"table_{j}{suffix}": {label: hat(nodes[0], j)} for j in points}


def add_changes(builder: SetupBuilder, along: Along | None, plain: bool) -> dict[str, Changes]:
    """Add a source for each δΓ, and for each value of a table that `wrt` names.

    That holds the tangents of V and of the chain, through the discretization. The change of Σ is
    then the paper's Eq. (26), applied to that direction.
    """
    if along is None and not builder.tables:
        return {}
    if not plain:
        raise ValueError("along needs an orbital, on a bath that has no gap and is no matrix")
    listed = [item for name in builder.tables for item in _of_table(builder, name).items()]
    named = along if isinstance(along, Mapping) else {} if along is None else {"along": along}
    names = _checks.names("along", [*(name for name, _ in listed), *named])
    directions = [*(x for _, x in listed), *named.values()]
    changes = {k: Changes(builder, x) for k, x in zip(names, directions, strict=True)}
    contacts = contacts_of(builder, sorted({m for x in changes.values() for m in x.by_mode}))
    by_bath: dict[Continuum, dict[Change, None]] = {}
    for m, change in (item for own in changes.values() for item in own.by_mode.items()):
        by_bath.setdefault(contacts[m].bath, {})[change] = None
    tangents = {bath: _tangents(builder, bath, list(own)) for bath, own in by_bath.items()}
    chains = builder.chains

    @cache
    def column(modes: tuple[int, ...]) -> int:
        half = sum((contacts[m].half for m in modes), Operator())
        label = f"the hybridization of modes {modes}"
        return builder.add_column(label, weighted(half + half.dag, chains.weights))

    for name, own in changes.items():
        hopping, onsite = chains.zeros()
        alike: dict[float, tuple[int, ...]] = {}  # modes whose V changes alike keep their symmetry
        for m, change in own.by_mode.items():
            bath, weight, _ = contacts[m]
            t, e, log_V = tangents[bath][change]
            own.moved[bath, weight, change] = Moved(bath, weight, change, tangents[bath][change])
            hopping[..., m], onsite[..., m] = t / weight, e / weight
            change.area = 2 * log_V
            alike[log_V / weight] = (*alike.get(log_V / weight, ()), m)
        columns = {column(modes): size for size, modes in alike.items()}
        direction = builder.direction(chain=chains.by_iteration(hopping, onsite))
        local = np.zeros(direction.local.shape)
        local[:, list(columns)] = list(columns.values())
        builder.add(name, replace(direction, local=local))
    return changes
