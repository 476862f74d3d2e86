"""Where a search cuts for derivatives: at a wide gap, and for a table not below some energy."""

import numpy as np

from .._errors import phonons
from .._models.model import Model
from .._options.parsed import CUT_OF_KEEP, DEFAULTS, Options
from .._types import Keywords
from .measured import with_fewer
from .starts import STARTS, Start, moves_a_table

# A derivative holds one over the gap at the cut. One channel has a gap of this size over `keep`
# within a few more states, and more channels have too dense a spectrum.
_GAP_AT_CUT = 12.0
_USUAL_CUT = 5.5  # of one channel at its first `keep`
_MOST_FOR_FLOOR = 3  # times the states


def gap_for(keep: int) -> float:
    return max(_GAP_AT_CUT / keep, DEFAULTS["cut_gap"])


def with_floor_in_energy(keep: int) -> Keywords:
    """At least `keep` states, and more where the cut would be lower than one channel's usual one.

    That is at the first cuts of a small z, where the band's edge enters the chain. A derivative in
    a value of a table needs such z, and is a small difference of large terms there.
    """
    energy = round(_USUAL_CUT * (keep / STARTS[0].keep) ** CUT_OF_KEEP, 6)
    return {"keep": _MOST_FOR_FLOOR * keep, "keep_min": keep, "keep_energy": energy}


def usual_keep(options: Options) -> int:
    """The states of an ordinary iteration."""
    return options.keep_min or int(np.max(options.keep))


def has_floor_in_energy(options: Options) -> bool:
    """It goes by the values, so that `rerun`, which gives them, finds the same errors."""
    floor = with_floor_in_energy(usual_keep(options))
    return all(getattr(options, name) == value for name, value in floor.items())


def cuts_at_gaps(options: Options) -> bool:
    """Whether it has the `gap_for` its states. This too goes by the values."""
    return DEFAULTS["cut_gap"] < options.cut_gap == gap_for(usual_keep(options))


def with_half_the_states(options: Options) -> Options:
    """Those of the stage that a search has doubled, so that its runs serve again."""
    half = with_fewer(options, 2)
    if has_floor_in_energy(options):
        half = half.changed(**with_floor_in_energy(usual_keep(half)))
    return half.changed(cut_gap=gap_for(usual_keep(half))) if cuts_at_gaps(options) else half


def for_derivatives(model: Model, options: Options, start: Start) -> Keywords:
    """How a search of one channel cuts, if it has derivatives and the user has left that open."""
    if not options.wrt or options.order > 2 or start.modes > 2:
        return {}
    if {"keep", "cut_gap"} & options.given:
        return {}
    plain = not (phonons.bosons(model) or {"keep_energy", "keep_min"} & options.given)
    floored = plain and moves_a_table(model, options)
    floor = with_floor_in_energy(usual_keep(options)) if floored else {}
    return {"cut_gap": gap_for(start.keep), **floor}
