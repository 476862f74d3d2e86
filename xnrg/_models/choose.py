"""Choose the symmetry of a run among those that its model has."""

import itertools
import math
from collections.abc import Callable, Collection, Iterable
from typing import Literal, TypeAlias

from .. import _checks
from .._symmetry.lie.group import LieGroup
from .detect import Detector
from .frame import COMBINATIONS
from .sites import Channel, OrbitalMoment
from .symmetries.generator import SYMMETRIES, Generator
from .symmetries.mirror import OrbitalMirror

# What "auto" owes to programs that read the quantum numbers which a run has without orbital
# symmetry: the "same" ones, those and "more", or "any".
Labels: TypeAlias = Literal["same", "more", "any"]
# What an interleaved run adds one at a time. Its numbers depend on that.
Interleave: TypeAlias = Literal["channels", "combinations"] | None
_Parts: TypeAlias = dict[str, tuple[Generator, ...]]

_COMPLEX = 3.0  # the cost of complex numbers over that of real ones
_TYPICAL_KEEP = 8000
_FOUND = "auto", "full"  # these ask xnrg to find the symmetry
_MOST_GENERATORS = {"SU": 63, "Sp": 36}  # those of SU(8) and Sp(8)


def parse_symmetry(name: object) -> list[str]:
    """The parts of a name such as "charge+spin", in the order of the registry."""
    if not isinstance(name, str):
        raise TypeError(f'symmetry must be a name such as "charge+spin", not {_checks.shown(name)}')
    if name in (*_FOUND, "none"):
        return []
    parts = [part.strip() for part in name.split("+")]
    for part in parts:
        if part not in SYMMETRIES:
            raise ValueError(_checks.unknown("symmetry", part, [*_FOUND, "none", *SYMMETRIES]))
    if len({SYMMETRIES[part].family for part in parts}) < len(parts):
        families = dict.fromkeys(f"one {kind.family} part" for kind in SYMMETRIES.values())
        raise ValueError(f"symmetry {name!r} must have at most {' and '.join(families)}")
    for large, part in itertools.product(parts, parts):
        if SYMMETRIES[part].family in SYMMETRIES[large].covers:
            raise ValueError(f"symmetry {name!r}: {large} holds {part} already, so leave that out")
    return [part for part in SYMMETRIES if part in parts]


def _lies_in(part: str, larger: Collection[str]) -> bool:
    return part in larger or any(_lies_in(above, larger) for above in SYMMETRIES[part].within)


def _is_orbital(part: str) -> bool:
    return SYMMETRIES[part].family == "orbital"


def _joined(parts: _Parts) -> tuple[Generator, ...]:
    return sum(parts.values(), ())


def _work(generators: Iterable[Generator], model: Detector) -> float:
    """About the seconds of a step: the eigensolver's, and those of the bookkeeping.

    It goes by a typical `keep`, so that a run's quantum numbers depend on its model alone.
    """
    site = math.prod(2 ** len(x._modes) for x in model.fermions if isinstance(x, Channel))
    shapes = [generator.group.shape for generator in generators]
    cubes = (_TYPICAL_KEEP * site) ** 3 * math.prod(x.large / x.divisor**3 for x in shapes)
    return 1e-10 * cubes + 5e-5 * site * math.prod(x.sectors for x in shapes)


def _check(name: str, asked: list[str], model: Detector) -> None:
    """A symmetry that was asked for by name must hold for the model itself."""
    others: list[Generator] = []
    for part in asked:
        if not _is_orbital(part):
            if isinstance(found := model.generators(part), str):
                raise ValueError(f"symmetry {name!r}: the model has no {part} symmetry, as {found}")
            if not all(model.commute(old, new) for old in others for new in found):
                raise ValueError(f"symmetry {name!r}: {part} excludes {asked[0]}")
            others += found
            continue
        kinds = [x for x in SYMMETRIES if x == part or _lies_in(x, [part])]
        kinds = kinds if SYMMETRIES[part].names_family else [part]
        if not any(model.between_channels(kind, []) for kind in kinds):
            reason = SYMMETRIES[part].obstacle(model) or "its terms or its baths break it"
            raise ValueError(f"symmetry {name!r}: the model has no {part} symmetry, as {reason}")
        per_channel = any(generator.per_channel for generator in others)
        if per_channel or not any(model.between_channels(kind, others) for kind in kinds):
            raise ValueError(f"symmetry {name!r}: in this model {part} excludes {asked[0]}")


def _largest(parts: list[str], nearby: Detector) -> _Parts:
    """The first of each family that holds."""
    used: _Parts = {}
    for part in parts:
        is_open = all(SYMMETRIES[other].family != SYMMETRIES[part].family for other in used)
        if is_open and not isinstance(found := nearby.generators(part), str):
            used[part] = found
    return used


def _with_orbital(
    base: _Parts, parts: list[str], nearby: Detector, interleave: Interleave
) -> _Parts | None:
    """With the first of the orbital `parts` that holds beside the others."""
    if any(generator.per_channel for generator in _joined(base)):
        return None
    combinations = ["plain"] if interleave == "channels" else list(COMBINATIONS)
    if interleave == "combinations" and any(generator.alternates for generator in _joined(base)):
        combinations.remove("circular")  # an isospin joins opposite m, which are then no steps
    for part in parts:
        if found := nearby.between_channels(part, _joined(base), combinations):
            return base | {part: (found,)}
    return None


def _cheapest(
    allowed: list[str], nearby: Detector, labels: Labels, interleave: Interleave
) -> tuple[_Parts, float]:
    """Among the groups up to SU(2); and its work."""
    plain = [part for part in allowed if not _is_orbital(part)]
    orbital = [part for part in allowed if _is_orbital(part) and not SYMMETRIES[part].large]
    best = base = _largest(plain, nearby)
    least = _work(_joined(best), nearby) * (_COMPLEX if nearby.complex else 1.0)
    # Give up one charge symmetry after another, while an orbital one could make up for it.
    while orbital and labels != "same":
        promising = [
            x for x in orbital if _work([*_joined(base), SYMMETRIES[x]()], nearby) < 0.99 * least
        ]
        if found := _with_orbital(base, promising, nearby, interleave):
            best, least = found, _work(_joined(found), nearby)
        lost = [x for x in base if SYMMETRIES[x].per_channel or SYMMETRIES[x].alternates]
        if labels == "more" or not lost:
            break
        plain.remove(lost[0])
        base = _largest(plain, nearby)
    return best, least


def _around(large: Generator, allowed: list[str], nearby: Detector) -> _Parts:
    """With the largest parts of the other families that commute with it."""
    others = [
        part
        for part in allowed
        if SYMMETRIES[part].family not in (large.family, *large.covers)
        and not (SYMMETRIES[part].per_channel or SYMMETRIES[part].alternates)
    ]
    found = _largest(others, nearby)
    return {k: x for k, x in found.items() if nearby.commute(x[0], large)} | {large.name: (large,)}


def _size(generator: Generator) -> int:
    group = generator.group
    assert isinstance(group, LieGroup)
    return group.algebra.generators


def _is_within_limit(generator: Generator) -> bool:
    return _size(generator) <= _MOST_GENERATORS[generator.group.title[:2]]


def _name(parts: _Parts) -> str:
    return "+".join(parts) or "none"


def find_symmetry(
    name: str,
    model: Detector,
    nearby: Detector,
    labels: Labels,
    interleave: Interleave,
    suits: Callable[[Generator], bool] | None,
) -> tuple[str, tuple[Generator, ...]]:
    """The cheapest subgroup of `name` that the model and the Hamiltonians `nearby` all have.

    "auto" takes SU(N) or Sp(2N) only if it `suits` the call. Other names take the largest.
    """
    asked = parse_symmetry(name)
    _check(name, asked, model)
    labels = labels if name == "auto" else "any"
    allowed = [
        part
        for part, kind in SYMMETRIES.items()
        if (name in _FOUND or _lies_in(part, asked))
        and not (kind.late and labels == "same")
        and not (kind.mixes_channels and interleave)
    ]
    best, least = _cheapest(allowed, nearby, labels, interleave)
    kinds = [part for part in allowed if SYMMETRIES[part].large and (name != "auto" or suits)]
    large = [x for part in kinds if (x := nearby.between_channels(part, []))]
    if name == "auto":
        for generator in [x for x in large if _is_within_limit(x) and suits and suits(x)]:
            parts = _around(generator, allowed, nearby)
            work = _work(_joined(parts), nearby) * (_COMPLEX if nearby.complex else 1.0)
            best, least = (parts, work) if work < least else (best, least)
    elif large and not _is_within_limit(largest := max(large, key=_size)):
        apart = [part for part in allowed if not SYMMETRIES[part].mixes_channels]
        subgroup = _name(_cheapest(apart, nearby, labels, "channels")[0])
        raise ValueError(
            f"symmetry {name!r} is {largest.group.title} in this model, and the limits are SU(8) "
            f"and Sp(8): pass symmetry={subgroup!r} and interleave=True"
        )
    elif large:
        best = _around(largest, allowed, nearby)
    return _name(best), _joined(best)


def reflected_label(generators: tuple[Generator, ...], nearby: Detector) -> int | None:
    """The place of an orbital m among the labels, if y → -y, which turns it into -m, holds too."""
    for place, generator in enumerate(generators):
        real = [x for x in generator.multiplets if x.combination == "circular"]
        if real and generator.name == "orbital_z":
            flip = OrbitalMirror(tuple((x.names[-1], -1) for x in real))
            moments = any(isinstance(site, OrbitalMoment) for site in nearby.fock.sites)
            return place if not moments and nearby.keeps(flip) else None
    return None
