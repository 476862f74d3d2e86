"""What a model's baths ask of it: the terms of superconductors, and whole matrix baths."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from .._baths.bands import baths_in
from .._baths.matrix import MatrixChain, part_of
from .._baths.matrix_table import MatrixHybridization
from .._baths.superconductor import Superconductor
from .algebra import Operator, Site, on_sites
from .sites import Channel
from .terms import Term, checked_value


def _channels(terms: Mapping[str, Term]) -> list[Channel]:
    """Every object, as channels that differ in their gap alone count as equal."""
    sites = [f.site for term in terms.values() for word in term.operator._words for f in word]
    distinct = {id(site): site for site in sites if isinstance(site, Channel)}
    return sorted(distinct.values(), key=lambda site: site.name)


def gap_terms(terms: Mapping[str, Term]) -> list[tuple[str, str]]:
    """The names of each superconductor's gap and phase."""
    gaps, phases = ([k for k, x in terms.items() if x.role == role] for role in ("gap", "phase"))
    return list(zip(gaps, phases, strict=True))


def _from_baths(terms: Mapping[str, Term]) -> dict[str, Term]:
    groups: dict[int, list[Channel]] = {}
    seen: dict[str, Superconductor] = {}
    for channel in _channels(terms):
        if not isinstance(bath := channel.bath, Superconductor):
            continue
        if (known := seen.get(channel.name)) is None:
            seen[channel.name] = bath
            groups.setdefault(id(bath), []).append(channel)
        elif not (np.array_equal(known.gap, bath.gap) and np.array_equal(known.phase, bath.phase)):
            raise ValueError(f"two different sites are named {channel.name!r}")
    added = {}
    for channels in groups.values():
        bath, suffix = seen[channels[0].name], f"_{channels[0].name}" if len(groups) > 1 else ""
        pair = sum((f.up.dag * f.down.dag for f in channels), Operator())
        gap, phase = f"gap{suffix}", f"phase{suffix}"
        for name in terms.keys() & {gap, phase}:
            raise ValueError(f"{name} names both a term and a coupling of the Superconductor")
        added[gap] = Term(gap, checked_value(gap, bath.gap), pair + pair.dag, role="gap")
        turned = 1j * (pair - pair.dag)
        added[phase] = Term(phase, checked_value(phase, bath.phase), turned, role="phase")
    return dict(terms) | added


def with_superconductors(terms: Mapping[str, Term]) -> dict[str, Term]:
    """Add their terms. Where those are there already, their values go back into the baths."""
    if not gap_terms(terms):
        return _from_baths(terms)
    sites: dict[str, Site] = {}
    for gap, phase in gap_terms(terms):
        channels = _channels({gap: terms[gap]})
        normal = baths_in(channels[0].bath)[0]
        bath = Superconductor(terms[gap].value, terms[phase].value, normal)
        sites |= {channel.name: replace(channel, bath=bath) for channel in channels}
    return {name: replace(x, operator=on_sites(x.operator, sites)) for name, x in terms.items()}


def bundles(channels: Sequence[Channel]) -> list[list[Channel]]:
    """The channels of each matrix bath, in its order."""
    found: dict[Hashable, list[tuple[int, Channel]]] = {}
    for channel in channels:
        if isinstance(channel.bath, MatrixHybridization):
            raise ValueError(f"the bath of {channel.name} must come into the model by hybridize")
        if (part := part_of(channel.bath)) is not None:
            key = part.whole if part.whole.channels > 1 else channel.name
            found.setdefault(key, []).append((part.index, channel))
            if (
                isinstance(part.whole, MatrixChain)
                and part.whole.indices == "spin"
                and not channel.spinful
            ):
                raise ValueError(f"the bath runs over spin, but channel {channel.name} is spinless")
    for members in found.values():
        members.sort(key=lambda member: member[0])
        first = part_of(members[0][1].bath)
        assert first is not None
        if [index for index, _ in members] != list(range(first.whole.channels)):
            raise ValueError(
                f"{first.whole!r} needs one channel for each of bath[0] to "
                f"bath[{first.whole.channels - 1}], and a term on each, which may be zero"
            )
        if len({channel.spinful for _, channel in members}) > 1:
            raise ValueError(f"the channels of {first.whole!r} must all have spin, or none")
    return [[channel for _, channel in members] for members in found.values()]
