"""The options of one call: checked one by one, checked against each other, and frozen."""

from collections.abc import Mapping
from concurrent.futures import Executor
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from .._arrays import usable_cores
from .._arrays.grouping import SolverTable
from .._declaration import checked, declared
from .._derivatives.regularized import Broadening, Noise
from .._models.algebra import Operator
from .._types import Accuracy, DaskClient, Device, Keywords, Namespace, Progress, Unchecked
from .entries import OPTIONS_OF, SolveOptions
from .errors import check_time_limit, finest
from .sweeps import MemoryOptions

_DECLARED = declared(SolveOptions) | declared(MemoryOptions)
# What an entry point has in place of the options that it does not take.
DEFAULTS = checked(SolveOptions, {}) | checked(MemoryOptions, {})
RUNTIME = frozenset(name for name, (_, option) in _DECLARED.items() if option.runtime)
CUT_OF_KEEP = 0.4  # the energy of the cut grows about like this power of the states


@dataclass(frozen=True)
class Options:
    """The options that a run reads, with the types that they have after their checks."""

    Lambda: float
    z: np.ndarray
    discretization: str
    N: int | None
    T_min: float | None
    keep: int | list[int]
    keep_energy: float | None
    keep_min: int | None
    cut_gap: float
    beta_bar: float
    symmetry: str
    interleave: bool
    wrt: tuple[str, ...]
    order: int
    method: str
    all_derivatives: bool
    shell_only: bool
    step: np.ndarray | None
    stencil: str
    regularize: Noise | Broadening | None
    observe: dict[str, str | Operator]
    levels: int
    phase_shifts: bool
    precision: str
    backend: str | Namespace
    device: Device
    eigensolver: SolverTable | None
    workers: int
    progress: Progress
    executor: Executor | DaskClient | None
    store: Path | None
    chunk: int | None
    memory: float | None
    errors: bool
    accuracy: Accuracy | None
    time_limit: float | None

    # No options, but what a call settles for the runs that it makes.
    given: frozenset[str] = frozenset()  # the names that were passed
    chosen: tuple[str, ...] = ()  # those that `accuracy` has set
    further: bool = False  # one of several runs, with a store of its own
    merge: bool = True  # whether leads that couple in proportion may run as one
    averaged: bool = False  # whether `thermal` averages over z
    adaptive: bool = False  # whether each pole is broadened by its speed
    omega: xr.DataArray | None = None  # of the run to compare with
    known: dict[str, Any] | None = None  # the finished runs of a search, for each z

    @property
    def differenced(self) -> bool:
        """Whether some derivative is taken by finite differences."""
        return self.method == "finite_difference" and bool(self.wrt)

    def derived(self) -> list[str]:
        """The options that the caller left for the model to settle."""
        return sorted({"Lambda", "z"} - self.given | set(self.chosen))

    def changed(self, **changes: Any) -> "Options":
        """A copy, with values that are in checked form already."""
        return replace(self, **changes)


def recorded_names(entry: str) -> list[str]:
    """The options of this entry point that fix its result."""
    own = declared(OPTIONS_OF[entry]).keys() & DEFAULTS.keys() - RUNTIME
    return [x.name for x in fields(Options) if x.name in own]


def _check_chain(options: Options) -> None:
    if options.N is not None and options.T_min is not None:
        raise ValueError("give N or T_min, not both")
    if options.keep_min is not None and (
        options.keep_energy is None or options.keep_min > np.max(options.keep)
    ):
        raise ValueError("keep_min needs keep_energy, and must not be more than keep")


def _check_method(options: Options) -> None:
    differenced = options.method == "finite_difference"
    others = differenced or options.shell_only or options.regularize
    if options.order > 2 and (others or options.precision == "single"):
        raise ValueError(f"order={options.order} needs forward AD, in double precision")
    if options.shell_only and options.method != "dnrg":
        raise ValueError('shell_only needs method="dnrg"')
    if not differenced and (options.step is not None or options.stencil != "central"):
        raise ValueError('step and stencil need method="finite_difference"')


def _check_regularization(options: Options) -> None:
    if options.regularize is None:
        return
    if options.method == "finite_difference":
        raise ValueError('regularize needs method="dnrg" or "forward_ad"')
    if getattr(options.regularize, "double", False) and options.method != "dnrg":
        raise ValueError('regularize=Noise(double=True) needs method="dnrg"')
    if options.errors or options.accuracy:
        raise ValueError("regularize is there for comparison, and has no errors or accuracy")


def _check_precision(options: Options) -> None:
    if options.precision == "double":
        return
    if options.regularize is not None or options.differenced:
        raise ValueError(
            'precision="single" would drown finite differences and regularize in its rounding: '
            'use method="dnrg" or "forward_ad" without regularize'
        )
    if options.accuracy is not None and finest(options.accuracy) < 1e-3:
        raise ValueError('precision="single" cannot reach an accuracy below 0.001')


def parse(entry: str, given: Mapping[str, Unchecked]) -> Options:
    """From the options that the user passed to this entry point."""
    own = checked(OPTIONS_OF[entry], given)
    values: Keywords = {name: own.get(name, default) for name, default in DEFAULTS.items()}
    passed = frozenset(name for name in values if given.get(name) is not None)
    check_time_limit(values)
    if values["workers"] is None:
        values["workers"] = usable_cores() if values["executor"] is None else 1
    if values["order"] > 2 and "cut_gap" not in passed:
        # Such derivatives hold the gap at the cut to the inverse third power: take the widest.
        values["cut_gap"] = 1.0
    passed |= {"broadening"} if own.get("broadening") else set()
    options = Options(**values, given=passed, adaptive=own.get("broadening") == "adaptive")
    for check in (_check_chain, _check_method, _check_regularization, _check_precision):
        check(options)
    return options


def fewer_states(options: Mapping[str, Any], ratio: int) -> Keywords:
    """The changes that leave a share of the states, whichever of these options limits them."""
    changes = {"keep": np.maximum(np.array(options["keep"]) // ratio, 1).tolist()}
    if options.get("keep_energy") is not None:
        changes["keep_energy"] = options["keep_energy"] / ratio**CUT_OF_KEEP
    if options.get("keep_min") is not None:
        changes["keep_min"] = max(options["keep_min"] // ratio, 1)
    return changes
