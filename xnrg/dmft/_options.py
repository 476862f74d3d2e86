"""The options of a DMFT loop. Those of its solver are the ones that `green` declares."""

from collections.abc import Sequence
from functools import partial
from typing import Annotated, Literal, TypedDict

import numpy as np
import xarray as xr

from .._checks import between, choice, count, flag, number, positive
from .._declaration import Option, declared, unchecked
from .._options.errors import ErrorOptions
from .._options.settings import RunOptions
from .._options.spectra import BroadeningOptions
from .._options.sweeps import MemoryOptions, StoreOptions, SweepOptions
from .._types import Names, Unchecked
from ._free_band import DensityOfStates


def _couplings(name: str, value: Unchecked) -> list[str]:
    several = np.iterable(value) and not isinstance(value, str)
    return list(value) if several else [] if value is None else [value]


class HubbardOptions(TypedDict, total=False):
    filling: Annotated[
        float | None,
        Option(
            None,
            positive,
            "The electrons per site, in place of `mu`. With neither, the bands are half filled.",
        ),
    ]
    dos: Annotated[
        DensityOfStates | Sequence[DensityOfStates] | None,
        Option(
            None,
            unchecked,
            "The free density of states, which is any continuous bath, or a list with one for each "
            "band. The default is `xnrg.Semicircle()`. Its energies may be absolute, and then so "
            "is μ.",
        ),
    ]
    bands: Annotated[
        int | None,
        Option(
            None,
            count,
            "1, 2 or 3; by default as many as `dos` lists. More bands have other default settings.",
        ),
    ]
    J: Annotated[float, Option(0.0, number, "Hund's coupling, for several bands.")]
    U12: Annotated[
        float | None,
        Option(
            None,
            number,
            "The repulsion between bands, in place of the interaction's own U - 2J or U.",
        ),
    ]
    interaction: Annotated[
        Literal["kanamori", "hund"],
        Option(
            "kanamori",
            partial(choice, known=["kanamori", "hund"]),
            "The interaction of several bands, as in `xnrg.kanamori` or `xnrg.hund`.",
        ),
    ]
    crystal_field: Annotated[
        float, Option(0.0, number, "The splitting of the bands, as in `xnrg.kanamori`.")
    ]
    B: Annotated[float, Option(0.0, number, "A uniform field, as B S_z.")]
    neel: Annotated[
        bool,
        Option(False, flag, "Whether to allow Néel order along z, on a bipartite lattice."),
    ]
    wrt: Annotated[
        Names,
        Option(
            (),
            _couplings,
            'What to differentiate by: any of "U", "mu", "B", "J", "U12" and "crystal_field". They '
            "are varied at fixed μ if `mu` is given, and else at fixed filling.",
        ),
    ]


class LoopOptions(TypedDict, total=False):
    start: Annotated[
        xr.Dataset | Literal["metal", "insulator", "unstable"],
        Option(
            "metal",
            unchecked,
            'The solution to start from: a limit, or an earlier result. "unstable" seeks the '
            "solution between a metal and an insulator that coexist; a result on that branch "
            "follows it.",
        ),
    ]
    tolerance: Annotated[
        float | None,
        Option(
            None,
            positive,
            "The loop ends once Γ changes by less than `tolerance` · D at every frequency. The "
            "default is 1e-3, or 0.02 for three bands, or less if `accuracy` needs it.",
        ),
    ]
    max_iterations: Annotated[
        int, Option(100, count, "After so many iterations the loop ends, with a warning.")
    ]
    mixing: Annotated[
        float,
        Option(
            1.0,
            partial(between, low=0, high=2),
            "The share of the change in Γ that an iteration takes, between 0 and 2.",
        ),
    ]
    newton: Annotated[
        bool,
        Option(
            False,
            flag,
            "Whether to take Newton steps. They pay near the Mott transition, where plain "
            "iteration crawls.",
        ),
    ]


class SolverOptions(RunOptions, BroadeningOptions, SweepOptions, MemoryOptions):
    pass


class DmftOptions(HubbardOptions, LoopOptions, ErrorOptions, StoreOptions, SolverOptions):
    pass


# The solver's options that fix a result, and that a store therefore compares.
RESULT_OPTIONS = [name for name, (_, x) in declared(SolverOptions).items() if not x.runtime]
