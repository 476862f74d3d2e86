"""The entry point: its checks, and the order of the work."""

import hashlib
import json
import math
import numbers
import os
import sys
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from pathlib import Path
from types import ModuleType
from typing import Literal

import numpy as np
import xarray as xr

import xnrg

from .._checks import warn
from .._defaults import DEFAULT, default, passed, with_hints
from .._types import (
    BackendName,
    Counts,
    DaskClient,
    Device,
    Discretization,
    Eigensolvers,
    Keywords,
    Names,
    Numbers,
    Precision,
    Record,
    Unchecked,
)
from ._accuracy import search, with_errors
from ._estimates import of_derivatives
from ._lattice import DensityOfStates, Guess, Lattice, mesh
from ._loop import Loop
from ._response import derivatives
from ._results import checkpoint, dataset, resume

_SOLVER: Keywords = {"Lambda": 2.0, "z": [0.25, 0.5, 0.75, 1.0], "keep": 1000}
_DEFAULT = {name: default(value) for name, value in _SOLVER.items()}
_DERIVED = default(None)  # from T, or from the mesh; a None that is passed goes on to `green`
_RESULT_OPTIONS = (
    *_SOLVER,
    "discretization",
    "N",
    "T_min",
    "keep_energy",
    "keep_min",
    "cut_gap",
    "beta_bar",
    "symmetry",
    "broadening",
    "broadening_order",
    "thermal_width",
    "precision",
)
_MAX_ENERGY, _MIN_T = 1e6, 1e-90
_RUNTIME_OPTIONS = ("backend", "device", "eigensolver", "workers", "executor", "chunk", "memory")


def _number(name: str, value: Unchecked, low: float = -math.inf, high: float = math.inf) -> float:
    value = value.item() if getattr(value, "shape", None) == () else value
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a real number, not {value!r}")
    if not low < float(value) < high:
        raise ValueError(f"{name} must lie between {low:g} and {high:g}, not {value}")
    return float(value)


def _solver_options(arguments: Keywords) -> Keywords:
    """Those that the caller has passed."""
    given = passed(arguments, _RESULT_OPTIONS + _RUNTIME_OPTIONS)
    return {k: v for k, v in given.items() if v is not None or k in ("T_min", "broadening")}


def _lattice(
    U: float,
    T: float,
    mu: float | None,
    filling: float | None,
    dos: DensityOfStates,
    options: Keywords,
) -> Lattice:
    if isinstance(dos, type) or not all(hasattr(dos, name) for name in ("density", "green", "D")):
        raise TypeError(
            "dos must be a continuous bath, such as xnrg.Semicircle() or xnrg.Band(function, D), "
            f"not {dos!r}"
        )
    for name, value in (("U", U), ("mu", mu or 0.0), ("T", T)):
        if abs(value) > _MAX_ENERGY * dos.D:
            raise ValueError(f"{name} = {value:g} is beyond the limit of {_MAX_ENERGY:g} times D")
    if T < _MIN_T * dos.D:
        raise ValueError(f"T = {T:g} is below the limit of {_MIN_T:g} times D")
    options = (
        _SOLVER
        | ({} if options.get("N") is not None else {"T_min": T / 10})
        | options
        | {"progress": False}
    )
    # Narrower than `green`'s own default, whose tails would feed back into the bath.
    width = (
        0.6
        * math.log(_number("Lambda", options["Lambda"], 1))
        / max(np.size(options["z"]), 1) ** 0.5
    )
    options.setdefault("broadening", min(max(width, 0.05), 2.0))
    doping = 0.0 if filling == 1 else abs(U) / 2 + dos.D
    if mu is not None:
        doping = abs(mu - U / 2)
    return Lattice(dos, U, T, mesh(dos.D, abs(U) / 2 + doping, T), options)


def _attributes(loop: Loop, settings: Keywords) -> Record:
    lattice = loop.lattice
    for name, values in (
        ("dos", lattice.dos.density(lattice.omega)),
        ("start", np.append(loop.start, loop.mu)),
    ):
        settings[name] = hashlib.sha256(values.astype(np.float32).tobytes()).hexdigest()[:12]
    settings |= {
        k: np.asarray(v).tolist() for k, v in lattice.options.items() if k in _RESULT_OPTIONS
    }
    named = {
        "U": lattice.U,
        "T": lattice.T,
        "dos": repr(lattice.dos),
        "options": json.dumps(settings),
    }
    return {"version": xnrg.__version__, "call": "dmft.solve", **named}


@dataclass
class _Call:
    """What all loops of one call share."""

    U: float
    T: float
    mu: float | None
    filling: float | None
    dos: DensityOfStates
    wrt: list[str]
    tolerance: float
    limit: float
    mixing: float
    store: Path | None
    progress: bool | None

    def further(self, start: Guess, options: Keywords, name: str) -> xr.Dataset:
        """A loop from a solution nearby has stalled if it needs many iterations."""
        limit = self.limit if isinstance(start, str) else min(self.limit, 20)
        return replace(self, limit=limit, store=self.store and self.store / name).run(
            start, options
        )

    def run(self, start: Guess, options: Keywords) -> xr.Dataset:
        from tqdm.auto import tqdm

        lattice = _lattice(self.U, self.T, self.mu, self.filling, self.dos, options)
        loop = Loop(lattice, self.mu, self.filling, start, self.mixing)
        names = "U", "T", "mu", "filling", "mixing"
        attrs = _attributes(loop, {name: getattr(self, name) for name in names})
        if self.store is not None:
            resume(self.store, loop, attrs)
        seen = "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())
        shown = seen if self.progress is None else self.progress
        with tqdm(desc="dmft", unit="run", disable=not shown) as bar:
            while loop.residual >= self.tolerance and (
                loop.iterations < self.limit or loop.inherited
            ):
                loop.iterate()
                if self.store is not None:
                    checkpoint(self.store, loop, attrs)
                bar.set_postfix(residual=f"{loop.residual:.1e}", refresh=False)
                bar.update()
            loop.found["converged"] = loop.residual < self.tolerance
            wrt = self.wrt if loop.found["converged"] else []
            if wrt:
                loop.found |= derivatives(loop, wrt, self.filling is not None, bar.update)
                loop.found |= of_derivatives(loop.found)
        return dataset(loop, attrs | {"doubt": loop.doubt}, wrt)


@with_hints
def solve(
    U: float,
    T: float,
    mu: float | None = None,
    *,
    filling: float | None = None,
    dos: DensityOfStates | None = None,
    wrt: Names = (),
    start: xr.Dataset | Literal["metal", "insulator"] = "metal",
    tolerance: float | None = None,
    max_iterations: int = 100,
    mixing: float = 1.0,
    store: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
    errors: bool = False,
    accuracy: float | None = None,
    time_limit: float | None = None,
    Lambda: float = _DEFAULT["Lambda"],
    z: Numbers = _DEFAULT["z"],
    discretization: Discretization = DEFAULT.discretization,
    N: int | None = None,
    T_min: float | None = _DERIVED,
    keep: Counts = _DEFAULT["keep"],
    keep_energy: float | None = None,
    keep_min: int | None = None,
    cut_gap: float = DEFAULT.cut_gap,
    beta_bar: float = DEFAULT.beta_bar,
    symmetry: str = DEFAULT.symmetry,
    broadening: float | None = _DERIVED,
    broadening_order: Literal[1, 2, 3] | None = None,
    thermal_width: float | None = None,
    precision: Precision = DEFAULT.precision,
    backend: BackendName | ModuleType = DEFAULT.backend,
    device: Device = None,
    eigensolver: Eigensolvers | None = None,
    workers: int | None = None,
    executor: Executor | DaskClient | None = None,
    chunk: int | None = None,
    memory: float | None = None,
) -> xr.Dataset:
    """Solve the Hubbard model on the real axis, by default on the half-filled Bethe lattice, D = 1.

    Parameters
    ----------
    U, T
        The interaction and the temperature.
    mu, filling
        The chemical potential (U/2 is half filling on a symmetric lattice), or electrons per site.
    dos
        The free density of states: any continuous bath. The default is `xnrg.Semicircle()`.
    wrt
        "U", "mu" or both. U is varied at fixed μ if `mu` is given, and else at fixed filling.
    start
        The solution to start from: a limit, or an earlier result.
    tolerance, max_iterations, mixing
        The loop ends once Γ changes by less than `tolerance` · D at every frequency. The default
        is 1e-3, or less if `accuracy` needs it.
    store
        A folder that holds the state after each iteration. The same call resumes from it.
    progress
        Whether to show a bar. By default it shows in a terminal or notebook.
    errors, accuracy, time_limit
        Results come with `NAME_error`, estimated from the one loop. `errors=True` measures them
        with further loops. `accuracy` chooses and refines the solver's settings until they are
        within that share of each result; it starts no stage that would pass `time_limit` seconds.
    T_min, broadening
        As in `xnrg.green`, but by default T/10, and three quarters of its width.

    Returns
    -------
    xarray.Dataset
        `A`, `G`, `Sigma`, `Delta` and `Gamma` over omega; `Z`, `filling`, `double_occupancy`, `mu`
        and `converged`; `residual` and `filling_history` over the iterations; errors, and with
        `wrt` derivatives.

    Other Parameters
    ----------------
    Lambda, z, discretization, N, keep, keep_energy, keep_min, cut_gap, beta_bar, symmetry
        As in `xnrg.green`.
    broadening_order, thermal_width, precision, backend, device, eigensolver, workers, executor
        As in `xnrg.green`.
    chunk, memory
        As in `xnrg.green`.

    Examples
    --------
    >>> run = xnrg.dmft.solve(U=1, T=0.05, Lambda=3, z=1, keep=300)
    >>> bool(run.converged), round(float(run.filling), 6)
    (True, 1.0)
    """
    options = _solver_options(locals())
    U, T = _number("U", U), _number("T", T, 0)
    if not isinstance(errors, bool | np.bool_):
        raise TypeError(f"errors must be True or False, not {errors!r}")
    if accuracy is not None:
        accuracy = _number("accuracy", accuracy, 1e-5, 0.51)
    if time_limit is not None and not (_number("time_limit", time_limit, 0) and accuracy):
        raise ValueError("time_limit needs accuracy")
    usual = 1e-3 if accuracy is None else min(1e-3, accuracy / 20)
    tolerance = usual if tolerance is None else _number("tolerance", tolerance, 0)
    mixing = _number("mixing", mixing, 0, 2)
    limit = _number("max_iterations", max_iterations, 0)
    if mu is None:
        filling = _number("filling", 1 if filling is None else filling, 0, 2)
    elif filling is None:
        mu = _number("mu", mu)
    else:
        raise ValueError("give mu or filling, not both")
    wrt = (
        list(wrt) if np.iterable(wrt) and not isinstance(wrt, str) else [] if wrt is None else [wrt]
    )
    if not (store is None or isinstance(store, str | os.PathLike)):
        raise TypeError(f"store must be the path of a folder, not {store!r}")
    if not set(map(str, wrt)) <= {"U", "mu"} or len(set(wrt)) < len(wrt):
        raise ValueError(f"wrt takes U and mu, each once, not {wrt}")
    dos = xnrg.Semicircle() if dos is None else dos
    folder = None if store is None else Path(store)
    call = _Call(U, T, mu, filling, dos, wrt, tolerance, limit, mixing, folder, progress)
    solver = _lattice(U, T, mu, filling, dos, options).options
    del solver["progress"]
    if accuracy is not None:
        run, missed = search(start, options, call.further, accuracy, time_limit)
        if missed:
            warn(missed, xnrg.NumericalWarning)
    else:
        run = call.run(start, options)
        if errors and run.converged:
            run = with_errors(run, solver, call.further, 3)
    if (doubt := run.attrs.pop("doubt", "")) and not accuracy:
        warn(doubt, xnrg.TruncationWarning)
    if not run.converged:
        warn(
            f"DMFT has not converged after {run.iteration.size} iterations: the residual is "
            f"{float(run.residual[-1]):.1e} and the tolerance {tolerance:g}, so no derivatives are "
            "taken. Pass this result as start= to go on; if the residual has stalled, raise keep "
            "or lower mixing",
            xnrg.NumericalWarning,
        )
    own = {"tolerance": tolerance, "errors": bool(errors), "accuracy": accuracy, "wrt": wrt}
    return run.assign_attrs(loop=json.dumps(own))
