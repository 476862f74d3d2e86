"""The options of the entry points, checked before any work."""

import copy
import os
from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import asdict, dataclass, field, fields
from pathlib import Path
from typing import Any, TypeAlias, get_args

import numpy as np
import xarray as xr

from .. import _checks
from .._arrays import PRECISIONS, eigensolver_table, usable_cores
from .._arrays.grouping import SolverTable
from .._baths.chain import check_mesh
from .._defaults import DEFAULT, passed, value_of
from .._derivatives.regularized import Broadening, Noise
from .._models.algebra import Operator
from .._models.choose import parse_symmetry
from .._models.storage import operator_data
from .._types import (
    DaskClient,
    Device,
    Keywords,
    Method,
    Namespace,
    Progress,
    Record,
    StencilName,
    Unchecked,
)

Observe: TypeAlias = str | Operator | Sequence[str | Operator] | Mapping[str, str | Operator]

# Options that say where and how fast a result is found, and not what it is.
RUNTIME = (
    "backend",
    "device",
    "eigensolver",
    "workers",
    "progress",
    "executor",
    "store",
    "chunk",
    "memory",
    "time_limit",
)
# Options that came after the first release. A record leaves them out while they have their
# defaults, so that a store of that release still matches its call.
_ADDED = ("keep_min", "errors", "accuracy", "precision")
_MAX_STEPS = 100
_SWEEP = ("executor", "store", "chunk", "progress", "memory")
_ERRORS = ("errors", "accuracy", "time_limit")
_NOT_FOR = {
    "solve": ("memory",),
    "thermal": ("levels", "shell_only", "regularize"),
    "green": ("levels", "shell_only", "regularize", "step", "stencil"),
    "shells": ("levels", "regularize", "step", "stencil", *_SWEEP, *_ERRORS),
}


@dataclass
class Options:
    """See `solve` for what each one means. The types are those after the checks."""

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
    shell_only: bool
    step: np.ndarray | None
    stencil: str
    regularize: Noise | Broadening | None
    observe: dict[str, str | Operator]
    levels: int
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
    accuracy: float | None
    time_limit: float | None

    # No options, but what a call settles for the runs that it makes.
    given: frozenset[str] = field(default=frozenset(), init=False)  # the names that were passed
    chosen: tuple[str, ...] = field(default=(), init=False)  # those that `accuracy` has set
    further: bool = field(default=False, init=False)  # one of several, with a store of its own
    averaged: bool = field(default=False, init=False)  # whether `thermal` averages over z
    omega: xr.DataArray | None = field(default=None, init=False)  # of the run to compare with
    known: dict[str, Any] | None = field(default=None, init=False)  # finished runs, for each z

    def __post_init__(self) -> None:
        self.Lambda, self.z, _ = check_mesh(self.Lambda, self.z, self.discretization)
        if self.N is not None and self.T_min is not None:
            raise ValueError("give N or T_min, not both")
        for name, least in (("N", 0), ("keep_min", 1), ("chunk", 1), ("workers", 1)):
            if getattr(self, name) is not None:
                setattr(self, name, _checks.integer(name, getattr(self, name), least=least))
        for name in ("T_min", "keep_energy", "memory", "accuracy", "time_limit"):
            if getattr(self, name) is not None:
                setattr(self, name, _checks.number(name, getattr(self, name), above=0))
        counts = [
            _checks.integer("keep", x, least=1) for x in _checks.reals("keep", self.keep).flat
        ]
        self.keep = counts if np.ndim(self.keep) else counts[0]
        if self.keep_min is not None and (self.keep_energy is None or self.keep_min > max(counts)):
            raise ValueError("keep_min needs keep_energy, and must not be more than keep")
        self.cut_gap = _checks.number("cut_gap", self.cut_gap, least=0)
        self.beta_bar = _checks.number("beta_bar", self.beta_bar, above=0)
        self.levels = _checks.integer("levels", self.levels, least=1)
        if self.levels > 10_000:
            raise ValueError("levels must be at most 10000; xnrg.shells gives whole spectra")
        self.interleave = _checks.flag("interleave", self.interleave)
        parse_symmetry(self.symmetry)
        self._check_derivatives()
        self._check_observe()
        self._check_errors()
        self._check_precision()
        self._check_runtime()

    def _check_derivatives(self) -> None:
        self.wrt = _checks.names("wrt", () if self.wrt is None else self.wrt)
        self.order = _checks.integer("order", self.order, least=1)
        if self.order > 4:
            raise ValueError(f"order must be 1, 2, 3 or 4, not {self.order}")
        others = self.method == "finite_difference" or self.shell_only or self.regularize
        if self.order > 2 and (others or self.precision == "single"):
            raise ValueError(f"order={self.order} needs forward AD, in double precision")
        _checks.choice("method", self.method, get_args(Method))
        _checks.choice("stencil", self.stencil, get_args(StencilName))
        self.shell_only = _checks.flag("shell_only", self.shell_only)
        if self.shell_only and self.method != "dnrg":
            raise ValueError('shell_only needs method="dnrg"')
        if self.method != "finite_difference" and (
            self.step is not None or self.stencil != "central"
        ):
            raise ValueError('step and stencil need method="finite_difference"')
        if self.step is not None:
            self.step = np.unique(_checks.reals("step", self.step))[::-1]
            if self.step[-1] <= 0 or len(self.step) > _MAX_STEPS:
                raise ValueError(
                    f"step must be greater than 0, and have at most {_MAX_STEPS} values"
                )
        if self.regularize is not None:
            if not isinstance(self.regularize, Noise | Broadening):
                raise TypeError("regularize must be an xnrg.Noise or an xnrg.Broadening")
            if self.method == "finite_difference":
                raise ValueError('regularize needs method="dnrg" or "forward_ad"')
            if getattr(self.regularize, "double", False) and self.method != "dnrg":
                raise ValueError('regularize=Noise(double=True) needs method="dnrg"')

    def _check_observe(self) -> None:
        """Afterwards `observe` maps each label to an operator, or to the name of one."""
        given: Unchecked = () if self.observe is None else self.observe
        if not isinstance(given, Mapping):
            listed = given if isinstance(given, list | tuple) else [given]
            given = dict(zip(_checks.names("observe", map(str, listed)), listed, strict=True))
        for label, item in given.items():
            if not isinstance(label, str) or not isinstance(item, str | Operator):
                raise TypeError("observe takes names, operators, or a dict from names to operators")
        self.observe = dict(given)

    def _check_errors(self) -> None:
        self.errors = self.errors is not None and _checks.flag("errors", self.errors)
        if self.accuracy is not None and not 1e-5 <= self.accuracy <= 0.5:
            raise ValueError(
                f"accuracy is relative, and must lie between 1e-05 and 0.5, not {self.accuracy:g}"
            )
        if self.time_limit is not None and self.accuracy is None:
            raise ValueError("time_limit needs accuracy")
        if self.regularize is not None and (self.errors or self.accuracy):
            raise ValueError("regularize is there for comparison, and has no errors or accuracy")

    def _check_precision(self) -> None:
        self.precision = "double" if self.precision is None else self.precision
        if _checks.choice("precision", self.precision, PRECISIONS) == "double":
            return
        if self.regularize is not None or (self.method == "finite_difference" and self.wrt):
            raise ValueError(
                'precision="single" would drown finite differences and regularize in its rounding: '
                'use method="dnrg" or "forward_ad" without regularize'
            )
        if self.accuracy is not None and self.accuracy < 1e-3:
            raise ValueError('precision="single" cannot reach an accuracy below 0.001')

    def _check_runtime(self) -> None:
        if self.eigensolver is not None:
            self.eigensolver = eigensolver_table(self.eigensolver)
        if self.progress not in (None, "auto"):
            self.progress = _checks.flag("progress", self.progress)
        executor = self.executor
        if not (
            executor is None or isinstance(executor, Executor) or hasattr(executor, "get_executor")
        ):
            raise TypeError("executor must be a concurrent.futures.Executor or a Dask Client")
        if self.workers is None:
            self.workers = usable_cores() if executor is None else 1
        if self.store is not None:
            if not isinstance(self.store, str | os.PathLike):
                raise TypeError(
                    f"store must be the path of a folder, not {_checks.shown(self.store)}"
                )
            self.store = Path(self.store)

    def derived(self) -> list[str]:
        """The options that the caller left for the model to settle."""
        return sorted({"Lambda", "z"} - self.given | set(self.chosen))

    def changed(self, **changes: object) -> "Options":
        """A copy, with values that are in checked form already."""
        options = copy.copy(self)
        vars(options).update(changes)
        return options

    def data(self, entry: str) -> Record:
        """The options that fix a result, as plain data."""
        data = {name: getattr(self, name) for name in allowed(entry) if name not in RUNTIME}
        data = {k: v for k, v in data.items() if k not in _ADDED or v != _default(k)}
        data["observe"] = {
            k: v if isinstance(v, str) else operator_data(v) for k, v in self.observe.items()
        }
        if self.regularize is not None:
            data["regularize"] = asdict(self.regularize)
        return {k: v.tolist() if isinstance(v, np.ndarray) else v for k, v in data.items()}


def fewer_states(options: Mapping[str, Any], ratio: int) -> Keywords:
    """The changes that leave a share of the states, whichever of these options limits them."""
    changes = {"keep": np.maximum(np.array(options["keep"]) // ratio, 1).tolist()}
    if options.get("keep_energy") is not None:
        changes["keep_energy"] = options["keep_energy"] / ratio**0.4
    if options.get("keep_min") is not None:
        changes["keep_min"] = max(options["keep_min"] // ratio, 1)
    return changes


def allowed(entry: str) -> list[str]:
    return [x.name for x in fields(Options) if x.init and x.name not in _NOT_FOR[entry]]


def _default(name: str) -> Unchecked:
    return value_of(getattr(DEFAULT, name, None))


def parse(entry: str, arguments: Keywords) -> Options:
    """From the `locals()` of an entry point, or from some of its options."""
    given = passed(arguments, allowed(entry))
    options = Options(**{x.name: _default(x.name) for x in fields(Options) if x.init} | given)
    options.given = frozenset(name for name, value in given.items() if value is not None)
    if options.order > 2 and "cut_gap" not in options.given:
        # Such derivatives hold the gap at the cut to the inverse third power: take the widest.
        options.cut_gap = 1.0
    return options
