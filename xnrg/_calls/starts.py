"""Where the search for an accuracy begins, by the channels that a run adds."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from .._models.model import Model, at_strongest_field, channels_of
from .._models.sites import spins_of
from .._options.parsed import DEFAULTS, Options
from .._setup.builder import SetupBuilder

Merging = Callable[[SetupBuilder], SetupBuilder]  # takes leads as one, as an entry point would

# A derivative holds one over the gap at the cut. One channel has a gap of this size over `keep`
# within a few more states, and more channels have too dense a spectrum.
_GAP_AT_CUT = 12.0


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


# A large Λ costs values of z, and a small one states. States are dearer, the more so the more
# channels there are. Spectra of one channel, and high accuracy, take a Λ that is a quarter smaller.
STARTS = (
    Start(2, 4.0, 800, 4, 256),
    Start(3, 5.0, 1500, 4, 256),
    Start(4, 6.0, 4000, 2, 32),
    Start(math.inf, 9.0, 8000, 2, 32),
)


def builder_of(model: Model, options: Options) -> SetupBuilder:
    return SetupBuilder(at_strongest_field(model), options, tables=True)


def modes_of_run(model: Model, options: Options, merged: Merging | None) -> int:
    """The channels that a run adds, times their spins."""
    if merged is None or len(channels_of(model)) == 1:
        return sum(len(spins_of(channel)) for channel in channels_of(model))
    return len(merged(builder_of(model, options.changed(interleave=True))).chains.modes)


def gap_for(keep: int) -> float:
    return max(_GAP_AT_CUT / keep, DEFAULTS["cut_gap"])


def rotates(model: Model, options: Options) -> bool:
    """Whether a symmetry mixes the channels, which interleaving would break.

    That would cost more than it saves, and would move a run off a critical point.
    """
    setup = builder_of(model, options.changed(interleave=False)).finish(field=False)
    return any(generator.mixes_channels for generator in setup.generators)
