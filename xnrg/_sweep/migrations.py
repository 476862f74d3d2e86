"""What the stores of earlier releases need in order to resume. No other code knows of them."""

import math
from collections.abc import Sequence
from dataclasses import replace
from enum import IntEnum
from typing import Any

import numpy as np

from .._baths.bands import SpinDependent
from .._baths.zeeman import shift_of
from .._engine.shell import NO_CUT
from .._models.algebra import words_of
from .._observables.bins import Bins
from .._options.parsed import DEFAULTS
from .._setup.selection import Selection
from .._setup.setup import Setup
from .._types import Record
from .chunk import Outcome

# The options that release 6435ff3 recorded.
_FIRST_OPTIONS = (
    "Lambda z discretization N T_min keep keep_energy cut_gap beta_bar symmetry interleave wrt "
    "order method shell_only step stencil regularize observe levels"
)


def is_recorded(name: str, value: Any) -> bool:
    """A later option is left out at its default, so that an old store still matches its call."""
    return name in _FIRST_OPTIONS.split() or not np.array_equal(value, DEFAULTS[name])


class Release(IntEnum):
    """A call names the oldest release whose chunks hold the right numbers for it."""

    FIRST = 1  # 6435ff3, whose chunks carry no mark of their settings
    SECOND = 2  # a624d0e
    THIRD = 3  # version 0.2.0

    @property
    def suffix(self) -> str:
        """Of a chunk's mark. It tells the chunk from one that an older release has written."""
        return f"-{self - 1}" if self > Release.SECOND else ""


def chains_valid_since(setup: Setup) -> Release:
    """The first release had other chains where a band is folded, or where sites wait.

    The second ran leads that couple in proportion as several channels.
    """
    chains = setup.chains
    if setup.free:
        return Release.THIRD
    return Release.SECOND if chains.folded or not chains.present.all() else Release.FIRST


def iterations_valid_since(setup: Setup) -> Release:
    """The first release had another χ where no quantum number holds S_z."""
    return Release.FIRST if setup.differentiation.uniform is None else Release.SECOND


def _went_by_form(selection: Selection, along: bool) -> bool:
    """Whether the first release, which went by the form of the terms, had other poles."""
    if "t_matrix" in selection.pairs and isinstance(selection.channel.bath, SpinDependent):
        return True
    for leads in selection.leads:
        equation = leads.equation
        alone = np.array([not any(words_of(op) for op in rest) for rest in equation.lead_rest])
        alone &= ~equation.potential.any(axis=(0, 2))
        mistaken = equation.hybridization.any(axis=0) & (leads.private != alone)
        if selection.sources and mistaken.any():
            return True
    hops = [leads.equation.hybridization.any(axis=1) for leads in selection.leads]
    return along and any((hop != hops[0]).any() for hop in hops)


def poles_valid_since(selection: Selection, bins: Sequence[Bins], along: bool) -> Release:
    """The second release had a Δ in plain runs alone, and no bins for poles far above the band.

    It also took a δΓ of a band in a field on the mesh of the band without one.
    """
    in_field = along and any(shift_of(x.bath) for x in selection.builder.chains.strands)
    if (selection.sources and not selection.plain) or bins[0].far < math.inf or in_field:
        return Release.THIRD
    return Release.SECOND if _went_by_form(selection, along) else Release.FIRST


def with_adopted_mesh(stored: Record, asked: Record) -> Record:
    """The settings of a store, as a call of today would have recorded them.

    The first release took the default Lambda and z where an explicit chain now brings its own.
    """
    if "derived" in stored:
        return stored
    mesh, options = {"Lambda": 3.0, "z": 1.0}, asked["options"]
    moved = [name for name in mesh if name in asked["derived"] and options[name] != mesh[name]]
    if not moved or any(stored["options"].get(name) != mesh[name] for name in moved):
        return stored
    moved += [name for name in asked["derived"] if name == "broadening"]
    return stored | {"options": stored["options"] | {name: options[name] for name in moved}}


def with_cuts(setup: Setup, outcome: Outcome) -> Outcome:
    """Chunks of the first release hold no energies of their cuts.

    These become NaN from the first cut on, and so do the errors that rest on them.
    """
    if "cut" in outcome.arrays:
        return outcome
    chains = setup.chains
    modes = np.cumsum(chains.present.sum(axis=-1), axis=1) - len(chains.modes)
    states = math.log2(setup.compiled.fock.size) + modes[outcome.rows % len(modes)]
    whole = np.log2(np.maximum(outcome.arrays["kept"], 1)) > states - 1e-9
    return replace(outcome, arrays=outcome.arrays | {"cut": np.where(whole, NO_CUT, np.nan)})
