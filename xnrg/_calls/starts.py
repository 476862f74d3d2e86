"""Where the search for an accuracy begins, by the channels that a run adds."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from .._convergence.search import shifts
from .._errors import phonons
from .._models.model import (
    Model,
    at_strongest_field,
    changes_of,
    channels_of,
    require_model,
    terms_of,
)
from .._models.sites import spins_of
from .._options.errors import finest
from .._options.parsed import Options
from .._setup.builder import MAX_MODES, SetupBuilder
from .._setup.chain_plan import has_band
from .._setup.chains import reaching
from .._setup.driven import DrivenBuilder
from .._types import Keywords
from .traits import TRAITS

Merging = Callable[[SetupBuilder], SetupBuilder]  # takes leads as one, as an entry point would

FINER = 0.75  # a finer mesh has this power of Λ, and a finer start this multiple of it
HIGH_ACCURACY = 0.003  # below this, the search starts on a finer mesh
_ROUGH_ACCURACY = 0.02  # from this on, one channel starts with half the states
_WITHOUT_CHARGE = 4  # so many times fewer states take as long, if pairs break the charge


@dataclass(frozen=True)
class Start:
    """Where the search begins for up to so many `modes`, which are channels times spins.

    Without a `time_limit` it ends at `effort` times the work of one z at the first `keep`.
    """

    modes: float
    Lambda: float
    keep: int
    shifts: int
    effort: float
    large_group: bool = False  # SU(N) or Sp(2N), which interleaving would break


# A large Λ costs values of z, and a small one states. States are dearer, the more so the more
# channels there are. Spectra of one channel, and high accuracy, take a Λ that is a quarter smaller.
STARTS = (
    Start(2, 4.0, 800, 4, 256),
    Start(3, 5.0, 1500, 4, 256),
    Start(4, 6.0, 4000, 2, 32),
    Start(math.inf, 9.0, 8000, 2, 32),
)


def builder_of(model: Model, options: Options) -> SetupBuilder:
    """With a protocol, its points are the Hamiltonians of all steps."""
    if changes_of(model):
        return DrivenBuilder(at_strongest_field(model), options).builder
    return SetupBuilder(at_strongest_field(model), options, tables=True)


def moves_a_table(model: Model, options: Options) -> bool:
    return bool(builder_of(model, options).tables)


def modes_of_run(model: Model, options: Options, merged: Merging | None) -> int:
    """The channels that a run adds, times their spins."""
    if merged is None or len(channels_of(model)) == 1:
        return sum(len(spins_of(channel)) for channel in channels_of(model))
    return len(merged(builder_of(model, options.changed(interleave=True))).chains.modes)


def rotates(model: Model, options: Options) -> bool:
    """Whether a symmetry mixes the channels, which interleaving would break.

    That would cost more than it saves, and would move a run off a critical point.
    """
    setup = builder_of(model, options.changed(interleave=False)).finish(field=False)
    return any(generator.mixes_channels for generator in setup.generators)


def _gain_of_group(model: Model, options: Options, merged: Merging | None) -> float:
    builder = builder_of(model, options.changed(interleave=False))
    return (merged(builder) if merged else builder).finish(field=False).gain_of_group


def has_gap(model: Model) -> bool:
    return any(term.role for term in terms_of(model).values())


def _keeps_channels_apart(model: Model, options: Options) -> bool:
    """Whether each channel conserves its charge.

    Their competition may then be critical, and interleaving would favour one. Other models gain
    about five times from it.
    """
    setup = builder_of(model, options.changed(interleave=True)).finish(field=False)
    return any(generator.per_channel for generator in setup.generators)


def start_of(model: Model, options: Options, modes: int, merged: Merging | None) -> Start:
    start = next(start for start in STARTS if modes <= start.modes)
    may_gain = 2 < modes <= MAX_MODES and not options.interleave
    if may_gain and (gain := _gain_of_group(model, options, merged)) >= 1:
        start = replace(start, effort=start.effort * gain**2, large_group=True)
    if phonons.bosons(model):
        return replace(start, keep=4 * start.keep, effort=start.effort / 4)
    return start


def first_settings(model: Model, options: Options, call: str, modes: int, start: Start) -> Keywords:
    """Those that were not given. An N of None is left to `length_for`."""
    traits, apart = TRAITS[call], not start.large_group
    chosen: Keywords = {"keep": start.keep}
    if traits.averages:
        chosen["interleave"] = apart and modes > 4 and not (modes <= 6 and rotates(model, options))
        if has_band(model):
            high = options.accuracy is not None and finest(options.accuracy) < HIGH_ACCURACY
            reasons = [traits.fine_mesh and modes <= 2, high]
            Lambda = start.Lambda * FINER ** reasons.count(True)
            chosen |= {"Lambda": Lambda, "z": shifts(start.shifts), "N": None}
    rough = options.accuracy is not None and finest(options.accuracy) >= _ROUGH_ACCURACY
    if traits.lean and modes <= 2 and rough:
        chosen["keep"] = start.keep // 2
    if (
        apart
        and traits.interleaves
        and 2 < modes <= 4
        and not _keeps_channels_apart(model, options)
    ):
        chosen["interleave"] = True
    if traits.lean and modes > 2 and has_gap(model):
        chosen["keep"] = start.keep // _WITHOUT_CHARGE
    given = options.given | ({"N"} if options.T_min is not None else set())
    return {name: value for name, value in chosen.items() if name not in given}


def length_for(model: Model, options: Options, call: str, T: np.ndarray) -> int:
    """An N that reaches the lowest temperature at any z."""
    D = max(channel.bath.D for channel in channels_of(model))
    return reaching(D, options.changed(z=np.zeros(1)), float(np.min(T)) / TRAITS[call].below_T)


def started(
    model: Model, options: Options, call: str, T: np.ndarray, merged: Merging | None = None
) -> Options:
    """With the settings that a search would begin with, unless there is to be one."""
    require_model(model)
    if options.accuracy is not None:
        return options
    modes = modes_of_run(model, options, merged)
    chosen = first_settings(model, options, call, modes, start_of(model, options, modes, merged))
    options = options.changed(**chosen, chosen=tuple(chosen))
    return options.changed(N=length_for(model, options, call, T)) if "N" in chosen else options
