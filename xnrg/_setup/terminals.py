"""The leads between which a current flows, and whether they couple in proportion."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .. import _checks
from .._baths.bands import Continuum, bath_of_spin
from .._models.algebra import Operator, words_of
from .._models.model import channels_of
from .._models.sites import Channel, Fermion, spins_of
from .._observables.self_energy import product, reciprocal
from .builder import SetupBuilder
from .proportional import commutators

_ROUNDING = 1e-12

Terminals = dict[str, tuple[int, ...]]  # each with its modes


def terminals_of(builder: SetupBuilder, between: Sequence[str] | None) -> Terminals:
    """Those that `between` names, or else every channel."""
    modes, known = builder.chains.modes, Terminals()
    for f in channels_of(builder.model):
        known[f.name] = tuple(m for m, (channel, _) in enumerate(modes) if channel == f)
    if between is None and len(known) < 2:
        raise ValueError(
            "the model has one lead: give it a Channel for the source and one for the drain, or "
            'name two spins in between, as in ("f:up", "f:down")'
        )
    if between is None:
        return known
    known |= {f"{f.name}:{spin}": (m,) for m, (f, spin) in enumerate(modes) if spin}
    found = {name: known[_checks.choice("lead in between", name, known)] for name in between}
    if set(found[between[0]]) & set(found[between[1]]):
        raise ValueError(f"between must name two leads that do not overlap, not {between}")
    return found


def _keeps_charge(operator: Operator, sites: Sequence[object] | None = None) -> bool:
    """That of some sites, or of all fermions."""
    return not any(
        sum(
            1 if x.raises else -1
            for x in word
            if isinstance(x.site, Fermion) and (sites is None or x.site in sites)
        )
        for word in words_of(operator)
    )


class Counting(NamedTuple):
    """The modes of each lead whose charge is `counted`, and `spread[terminal, counted lead]`."""

    counted: tuple[tuple[int, ...], ...]
    spread: np.ndarray


def counting_of(builder: SetupBuilder, terminals: Terminals, steady: bool) -> Counting:
    """A `steady` current into one terminal may follow from those into all other leads.

    That saves a probe. For a superconductor it is the only way, as its chain keeps no charge.
    """
    cross, each = builder.chains.cross, list(terminals.values())
    terms = [*cross.links, *cross.sites, *(term for _, term in cross.uniform)]
    paired = {m for x in terms if x.pair for m in (x.left, x.right)}
    for name, own in terminals.items():
        if paired & set(own) and not paired <= set(own):
            raise ValueError(
                f"{name} is not the only superconducting lead, or is one spin of it. A "
                "supercurrent needs no voltage, and has no linear conductance: name normal leads"
            )
        if any((x.left in own) != (x.right in own) for x in terms):
            raise ValueError(f"the bath joins {name} to another mode, so it is no lead of its own")
    rest = tuple(sorted(set(range(len(builder.chains.modes))).difference(*each)))
    implied = [i for i, own in enumerate(each) if paired & set(own)]
    if steady and not (implied or rest) and all(map(_keeps_charge, builder.terms.values())):
        implied = [len(each) - 1]
    if not implied:
        return Counting(tuple(each), np.eye(len(each)))
    counted = [own for i, own in enumerate(each) if i not in implied] + [rest] * bool(rest)
    spread = np.insert(np.eye(len(counted))[: len(each) - 1], implied[0], -1.0, axis=0)
    return Counting(tuple(counted), spread)


class OneChannel(NamedTuple):
    """The `leads` that exchange particles, and each terminal's `shares[point, jet, terminal]`."""

    leads: list[Channel]
    shares: np.ndarray


def _has_plain_leads(builder: SetupBuilder, leads: list[Channel]) -> bool:
    """Whether they have one continuous band, which no source moves."""
    chains, directions = builder.chains, builder.directions.values()
    if chains.blocks is not None or chains.cross.uniform:
        return False
    bands = [bath_of_spin(f.bath, spin).bath for f in leads for spin in spins_of(f)]
    return (
        any(set(leads) <= set(alike) for alike in chains.equal_channels())
        and all(isinstance(band, Continuum) for band in bands)
        and not any(d.hopping.any() or d.onsite.any() for d in directions)
    )


def one_channel(builder: SetupBuilder, terminals: Terminals) -> OneChannel | None:
    """If [f_k, H] = a_k X for all leads k, at every point and to first order in every source."""
    terms, channels = list(builder.terms.values()), channels_of(builder.model)
    leads = [f for f in channels if not all(_keeps_charge(term, [f]) for term in terms)]
    whole = terminals.keys() <= {f.name for f in channels}
    if not (
        whole and all(map(_keeps_charge, terms)) and leads and _has_plain_leads(builder, leads)
    ):
        return None
    jet = np.concatenate(commutators(terms, builder.term_jets(), leads), axis=-1)
    left, _, right = np.linalg.svd(jet[:, :1], full_matrices=False)
    outside = jet - left[..., :1] @ (left[..., :1].conj().mT @ jet)
    outside -= outside @ right[..., :1, :].conj().mT @ right[..., :1, :]
    if (np.linalg.norm(outside, axis=(2, 3)) > _ROUNDING * np.linalg.norm(jet, axis=(2, 3))).any():
        return None
    widths = product(jet.conj(), jet).real.sum(axis=-1)
    total = widths.sum(axis=-1, keepdims=True)
    shares = product(widths, reciprocal(np.where(total[:, :1] > 0, total, 1.0)))
    places = np.array([[f.name == name for name in terminals] for f in leads])
    return OneChannel(leads, shares @ places)
