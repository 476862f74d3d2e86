"""The options of a DMFT loop. Those of its solver are the ones that `green` declares."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Annotated, Literal, TypedDict

import numpy as np
import xarray as xr

from .._checks import between, choice, count, flag, integer, number, positive
from .._declaration import Option, declared, unchecked
from .._models.algebra import Operator
from .._models.model import Model
from .._models.sites import Orbital
from .._options.errors import ErrorOptions
from .._options.settings import RunOptions
from .._options.spectra import BroadeningOptions
from .._options.sweeps import MemoryOptions, StoreOptions, SweepOptions
from .._types import Names, Unchecked
from ._free_band import SHOWN, DensityOfStates
from ._lattice import Lattice


def _couplings(name: str, value: Unchecked) -> list[str]:
    several = np.iterable(value) and not isinstance(value, str)
    return list(value) if several else [] if value is None else [value]


def _double_counting(name: str, value: Unchecked) -> float | str:
    return choice(name, value, ["fll"]) if isinstance(value, str) else number(name, value)


class CrystalOptions(TypedDict, total=False):
    lattice: Annotated[
        Lattice | None,
        Option(
            None,
            unchecked,
            "A crystal given by its hoppings, in place of `dos`. Its energies may be absolute, and "
            "then so is μ.",
        ),
    ]
    correlated: Annotated[
        Sequence[int] | Sequence[Sequence[int]] | None,
        Option(
            None,
            unchecked,
            "Which of the lattice's orbitals interact, counted from 1; or such a list for each "
            "site of its cell. By default all do, on one site.",
        ),
    ]
    double_counting: Annotated[
        float | Literal["fll"] | None,
        Option(
            None,
            _double_counting,
            'How far the correlated orbitals are lowered against the others. "fll" is the fully '
            "localized limit, at the occupation that they have without interaction.",
        ),
    ]


class LocalOptions(TypedDict, total=False):
    local: Annotated[
        Model | None,
        Option(
            None,
            unchecked,
            "The Hamiltonian of one site, as a model without leads, in place of `U`. It must "
            "conserve the charge and S_z.",
        ),
    ]
    orbitals: Annotated[
        Sequence[Orbital | str] | None,
        Option(None, unchecked, "Those of `local` that hop, if it has several."),
    ]
    observe: Annotated[
        Names | Operator | Sequence[Operator] | Mapping[str, Operator | str],
        Option(
            (),
            unchecked,
            "What to average on a site: names of couplings or of the model's observables, "
            "operators, or a dict from names to operators.",
        ),
    ]


class HubbardOptions(CrystalOptions, LocalOptions, total=False):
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
    superconducting: Annotated[
        bool, Option(False, flag, "Whether to allow local singlet pairs, in Nambu form.")
    ]
    matsubara: Annotated[
        int,
        Option(
            SHOWN,
            partial(integer, least=1, most=10_000),
            "On how many Matsubara frequencies to give G and Σ, from n = 0 on.",
        ),
    ]
    wrt: Annotated[
        Names,
        Option(
            (),
            _couplings,
            'What to differentiate by: any of "U", "mu", "B", "J", "U12", "crystal_field" and '
            '"double_counting", and the couplings of `local` and of `lattice`. They '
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
    thermodynamics: Annotated[
        bool,
        Option(
            False,
            flag,
            "Whether to find the entropy and the specific heat too. The latter takes two further "
            "loops, at nearby temperatures.",
        ),
    ]


class SolverOptions(RunOptions, BroadeningOptions, SweepOptions, MemoryOptions, total=False):
    k_points: Annotated[
        int | None,
        Option(
            None,
            count,
            "About how many points the sum over a lattice's k has. The default follows from its "
            "dimension and its orbitals.",
        ),
    ]


class DmftOptions(HubbardOptions, LoopOptions, ErrorOptions, StoreOptions, SolverOptions):
    pass


# The solver's options that fix a result, and that a store therefore compares.
RESULT_OPTIONS = [name for name, (_, x) in declared(SolverOptions).items() if not x.runtime]
