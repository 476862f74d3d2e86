"""Choose the symmetry of a run among those that its model has."""

import math
from collections.abc import Collection, Iterable
from typing import Literal, TypeAlias

from .. import _checks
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


def parse_symmetry(name: object) -> list[str]:
    """The parts of a name such as "charge+spin", in the order of the registry."""
    if not isinstance(name, str):
        raise TypeError(f'symmetry must be a name such as "charge+spin", not {_checks.shown(name)}')
    if name in ("auto", "none"):
        return []
    parts = [part.strip() for part in name.split("+")]
    for part in parts:
        if part not in SYMMETRIES:
            raise ValueError(_checks.unknown("symmetry", part, ["auto", "none", *SYMMETRIES]))
    if len({SYMMETRIES[part].family for part in parts}) < len(parts):
        families = dict.fromkeys(f"one {kind.family} part" for kind in SYMMETRIES.values())
        raise ValueError(f"symmetry {name!r} must have at most {' and '.join(families)}")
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


def find_symmetry(
    name: str, model: Detector, nearby: Detector, labels: Labels, interleave: Interleave
) -> tuple[str, tuple[Generator, ...]]:
    """The cheapest subgroup of `name` that the model and the Hamiltonians `nearby` all have."""
    asked = parse_symmetry(name)
    _check(name, asked, model)
    labels = "any" if asked else labels
    allowed = [part for part in SYMMETRIES if name == "auto" or _lies_in(part, asked)]
    allowed = [part for part in allowed if not (SYMMETRIES[part].late and labels == "same")]
    plain = [part for part in allowed if not _is_orbital(part)]
    orbital = [
        part
        for part in allowed
        if _is_orbital(part) and not (interleave and SYMMETRIES[part].mixes_channels)
    ]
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
    return "+".join(best) or "none", _joined(best)


def reflected_label(generators: tuple[Generator, ...], nearby: Detector) -> int | None:
    """The place of an orbital m among the labels, if y → -y, which turns it into -m, holds too."""
    for place, generator in enumerate(generators):
        real = [x for x in generator.multiplets if x.combination == "circular"]
        if real and generator.name == "orbital_z":
            flip = OrbitalMirror(tuple((x.names[-1], -1) for x in real))
            moments = any(isinstance(site, OrbitalMoment) for site in nearby.fock.sites)
            return place if not moments and nearby.keeps(flip) else None
    return None
