"""The options of `transport` and `tunneling`."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Annotated, TypeAlias, TypedDict

import numpy as np

from .. import _checks
from .._declaration import Option
from .._models.algebra import Operator
from .._models.sites import Channel
from .._types import Numbers, Unchecked

Tips: TypeAlias = Operator | str | Sequence[Operator | str] | Mapping[str, Operator | str]

MAX_VOLTAGES = 10_000  # each takes a table over all bins
_MAX_FREQUENCIES = 1000


def voltages(name: str, value: Unchecked, limit: int = MAX_VOLTAGES) -> np.ndarray:
    found = np.atleast_1d(_checks.reals(name, value))
    if len(found) > limit:
        raise ValueError(f"{name} has {len(found)} values, and the limit is {limit}")
    return found


def _two_leads(name: str, value: Unchecked) -> list[str]:
    listed = value if isinstance(value, list | tuple) else [value]
    found = _checks.names(name, [x.name if isinstance(x, Channel) else x for x in listed])
    if len(found) != 2:
        raise ValueError(
            f'{name} must name two leads, as in ("L", "R"), not {_checks.shown(value)}'
        )
    return list(found)


def tips(name: str, value: Unchecked) -> dict[str, Operator | str]:
    """From each label to an operator, or to the name of a mode."""
    if not isinstance(value, Mapping):
        listed = value if isinstance(value, list | tuple) else [value]
        value = dict(zip(_checks.names(name, map(str, listed)), listed, strict=True))
    if not value or not all(isinstance(x, str | Operator) for x in value.values()):
        raise TypeError(
            f'{name} takes an operator such as d.up, a name such as "d:up", or a list or a dict '
            "of those"
        )
    return {label: value[label] for label in _checks.names(name, value)}


class LeadOptions(TypedDict, total=False):
    between: Annotated[
        Sequence[Channel | str] | None,
        Option(
            None,
            _two_leads,
            'The source and the drain: two channels, or single spins of them as in "f1:up". '
            "Without it, the result has the axes `source` and `drain`, over all channels.",
        ),
    ]


class FrequencyOptions(TypedDict, total=False):
    Omega: Annotated[
        Numbers | None,
        Option(
            None,
            partial(voltages, limit=_MAX_FREQUENCIES),
            f"Up to {_MAX_FREQUENCIES} frequencies, at which to give `ac_conductance`.",
        ),
    ]


class TipOptions(TypedDict, total=False):
    tip_gap: Annotated[
        float,
        Option(0.0, partial(_checks.number, least=0), "The gap of a superconducting tip."),
    ]
    tip_dynes: Annotated[
        float | None,
        Option(
            None,
            _checks.positive,
            "The width of that tip's coherence peaks. By default it is a hundredth of its gap.",
        ),
    ]
    modulation: Annotated[
        float,
        Option(
            0.0,
            partial(_checks.number, least=0),
            "The amplitude of a lock-in's modulation of the bias, which is √2 times its rms value.",
        ),
    ]
