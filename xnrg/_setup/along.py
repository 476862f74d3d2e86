"""Directions δΓ(ω), and the values of tables, as sources."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np

from .. import _checks
from .._baths.bands import Continuum, bath_of_spin
from .._baths.chain import chain_tangent
from .._baths.discretize import Perturbation
from .._baths.matrix_ladder import typical_band
from .._baths.matrix_table import MatrixHybridization
from .._baths.superconductor import Superconductor
from .._baths.table import Hybridization
from .._baths.zeeman import shift_of, unshifted
from .._models.algebra import Operator, weighted
from .._models.sites import Orbital, annihilator_of, spins_of
from .._options.spectra import Along, Direction
from .along_matrix import MatrixSources
from .builder import SetupBuilder
from .changes import Change, Changes, Moved, Tangent, is_element, matrix_strands
from .leads import Leads

MAX_DIRECTIONS = 20_000


class Contact(NamedTuple):
    """A mode whose Γ = `weight` · ρ belongs to one orbital, through `half` and its adjoint."""

    bath: Continuum
    weight: float
    half: Operator


def contacts_of(builder: SetupBuilder, modes: Iterable[int]) -> dict[int, Contact]:
    orbitals = [site for site in builder.model.sites.values() if isinstance(site, Orbital)]
    leads = [Leads(builder, d, spin, normal=True) for d in orbitals for spin in spins_of(d)]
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


def _points(name: str, omega: np.ndarray) -> Iterable[int]:
    head = name.partition(":")[0]
    points = range(len(omega)) if head == "table" else [int(head.removeprefix("table_"))]
    if points[-1] >= len(omega):
        raise ValueError(f"wrt names {name}, but the table has {len(omega)} points")
    check_count("the table in wrt", len(points))
    return points


def _of_matrix(name: str, bath: MatrixHybridization) -> dict[str, dict[str, Direction]]:
    """One direction for each point and element: "table_3:1_2", and "table_3:1_2i" for Im Γ_12."""
    label, size = name.partition(":")[2], bath.Gamma.shape[1]
    labels = [label]
    if not is_element(label):
        prefix, parts = (
            f"{label}:" if label else "",
            ("", "i") if np.iscomplexobj(bath.Gamma) else ("",),
        )
        pairs = [(a + 1, b + 1) for a in range(size) for b in range(a, size)]
        labels = [f"{prefix}{a}_{b}{i}" for a, b in pairs for i in parts if not (i and a == b)]
    points = _points(name, bath.omega)
    return {f"table_{j}:{x}": {x: hat(bath.omega, j)} for j in points for x in labels}


def _of_table(builder: SetupBuilder, name: str) -> dict[str, dict[str, Direction]]:
    """The directions that "table", "table_3" or "table:f2:up" stands for."""
    if builder.options.order > 1:
        raise ValueError(f"wrt names {name}, which has first derivatives only")
    chains, (head, _, label) = builder.chains, name.partition(":")
    chosen = chains.named(label.rpartition(":")[0] if is_element(label) else label)
    for strand, bath in matrix_strands(chains, chosen)[:1]:
        if set(chosen) <= set(strand.modes):
            return _of_matrix(name, bath)
    baths = {
        f"{x.name}:{spin}": bath_of_spin(x.bath, spin).bath
        for x, spin in (chains.modes[m] for m in chosen)
    }
    tables = [unshifted(bath) for bath in baths.values()]
    nodes = [table.omega for table in tables if isinstance(table, Hybridization)]
    if not nodes or len(nodes) < len(tables):
        raise ValueError(f"wrt names {name}, which needs a channel whose bath is a Hybridization")
    if not all(np.array_equal(x, nodes[0]) for x in nodes):
        raise ValueError(
            f"wrt names {name}, but the tables differ in omega: name one, as "
            f"{head}:{next(iter(baths))}"
        )
    shifts = {mode: shift_of(bath) for mode, bath in baths.items()}  # a field moves the table
    shifts, suffix = shifts if any(shifts.values()) else {label: 0.0}, f":{label}" if label else ""
    return {
        f"table_{j}{suffix}": {mode: hat(nodes[0] + x, j) for mode, x in shifts.items()}
        for j in _points(name, nodes[0])
    }


def _check_pairs(builder: SetupBuilder, own: Changes) -> None:
    """A constant gap is the same on every site only if both spins have one chain."""
    for m, (channel, spin) in enumerate(builder.chains.modes):
        if isinstance(channel.bath, Superconductor) and spin == "up":
            up, down = (own.by_mode.get(x) for x in (m, m + 1))
            if up is not down and not (up and down and up.data() == down.data()):
                raise ValueError(
                    f"δΓ must be the same for both spins of the superconductor {channel.name}"
                )


def _by_band(builder: SetupBuilder, changes: dict[str, Changes]) -> dict[int, Contact]:
    """Say what each direction does to a scalar chain, and return the contacts of the plain modes.

    For a matrix that is the chain of its typical band, which serves to estimate the errors.
    """
    of_matrix = {m for own in changes.values() for x in own.elements for m in x.strand.modes}
    contacts = contacts_of(
        builder, sorted({m for x in changes.values() for m in x.by_mode} - of_matrix)
    )
    moves: list[tuple[Changes, Continuum, float, Change]] = []
    for own in changes.values():
        moves += [(own, *contacts[m][:2], x) for m, x in own.by_mode.items() if m in contacts]
        for strand, _, change in own.elements:
            bath = strand.bath
            assert isinstance(bath, MatrixHybridization)
            weight = np.trapezoid(np.einsum("naa->n", bath.Gamma).real, bath.omega)
            moves.append((own, typical_band(bath), weight / bath.Gamma.shape[1], change))
    by_bath: dict[Continuum, dict[Change, None]] = {}
    for _, band, _, change in moves:
        by_bath.setdefault(band, {})[change] = None
    tangents = {band: _tangents(builder, band, list(own)) for band, own in by_bath.items()}
    for own, band, weight, change in moves:
        own.moved[band, weight, change] = Moved(band, weight, change, tangents[band][change])
        change.area = 2 * tangents[band][change].log_V
    return contacts


def add_changes(builder: SetupBuilder, along: Along | None) -> dict[str, Changes]:
    """Add a source for each δΓ, and for each value of a table that `wrt` names.

    That holds the tangents of V and of the chain, through the discretization. The change of Σ is
    then the paper's Eq. (26), applied to that direction.
    """
    if along is None and not builder.tables:
        return {}
    listed = [item for name in builder.tables for item in _of_table(builder, name).items()]
    named = along if isinstance(along, Mapping) else {} if along is None else {"along": along}
    names = _checks.names("along", [*(name for name, _ in listed), *named])
    directions, chains = [*(x for _, x in listed), *named.values()], builder.chains
    changes = {k: Changes(chains, x) for k, x in zip(names, directions, strict=True)}
    for own in changes.values():
        _check_pairs(builder, own)
    contacts = _by_band(builder, changes)
    matrices = MatrixSources(builder, changes)

    @cache
    def column(modes: tuple[int, ...]) -> int:
        half = sum((contacts[m].half for m in modes), Operator())
        label = f"the hybridization of modes {modes}"
        return builder.add_column(label, weighted(half + half.dag, chains.weights))

    for name, own in changes.items():
        hopping, onsite = chains.zeros()
        alike: dict[float, tuple[int, ...]] = {}  # modes whose V changes alike keep their symmetry
        for m in sorted(own.by_mode.keys() & contacts.keys()):
            bath, weight, _ = contacts[m]
            t, e, log_V = own.moved[bath, weight, own.by_mode[m]].tangent
            hopping[..., m], onsite[..., m] = t / weight, e / weight
            alike[log_V / weight] = (*alike.get(log_V / weight, ()), m)
        columns = {column(modes): size for size, modes in alike.items()} | matrices.columns(name)
        direction = builder.direction(chain=chains.by_iteration(hopping, onsite))
        local = np.zeros(direction.local.shape)
        local[:, list(columns)] = list(columns.values())
        builder.add(name, matrices.with_chain(name, replace(direction, local=local)))
        builder.of_band.append(name)
    return changes
