"""The entry point: its checks, and the order of the work."""

import json
import os
import sys
from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from pathlib import Path
from types import ModuleType
from typing import Literal

import numpy as np
import xarray as xr

import xnrg

from .._checks import flag, warn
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
)
from ._accuracy import search, with_errors
from ._estimates import of_derivatives
from ._hubbard import RESULT_OPTIONS, SOLVERS, Hubbard, densities_of, number
from ._lattice import DensityOfStates, Guess
from ._response import derivatives
from ._results import checkpoint, dataset, resume
from ._transport import transport

_DEFAULT = {name: default(value) for name, value in SOLVERS[1].items()}
_DERIVED = default(None)  # from T, or from the mesh; a None that is passed goes on to `green`
_RUNTIME_OPTIONS = ("backend", "device", "eigensolver", "workers", "executor", "chunk", "memory")


def _solver_options(arguments: Keywords) -> Keywords:
    """Those that the caller has passed."""
    given = passed(arguments, RESULT_OPTIONS + _RUNTIME_OPTIONS)
    return {k: v for k, v in given.items() if v is not None or k in ("T_min", "broadening")}


@dataclass
class _Call:
    """What all loops of one call share."""

    model: Hubbard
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

        model, loop = self.model, self.model.loop(options, start, self.mixing)
        attrs = model.attributes(loop)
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
            wrt = model.wrt if loop.found["converged"] else []
            if wrt:
                loop.found |= derivatives(loop, wrt, model.filling is not None, bar.update)
        loop.found |= transport(loop)
        loop.found |= of_derivatives(loop.found)
        run = dataset(loop, attrs | {"doubt": loop.doubt}, wrt)
        return run.squeeze([x for x in ("sublattice", "band") if run.sizes.get(x) == 1], drop=True)


@with_hints
def solve(
    U: float,
    T: float,
    mu: float | None = None,
    *,
    filling: float | None = None,
    dos: DensityOfStates | Sequence[DensityOfStates] | None = None,
    bands: int | None = None,
    J: float = 0.0,
    U12: float | None = None,
    interaction: Literal["kanamori", "hund"] = "kanamori",
    crystal_field: float = 0.0,
    B: float = 0.0,
    neel: bool = False,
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
    interleave: bool = DEFAULT.interleave,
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
        A list has one for each band.
    bands
        1, 2 or 3. By default as many as `dos` lists. More bands have other default settings.
    J, interaction, crystal_field
        For several bands, as in `xnrg.kanamori` or `xnrg.hund`.
    U12
        The repulsion between bands, in place of that model's U - 2J or U.
    B
        A uniform field, as B S_z.
    neel
        Allow Néel order along z, on a bipartite lattice.
    wrt
        Any of "U", "mu", "B", "J", "U12" and "crystal_field". They are varied at fixed μ if `mu`
        is given, and else at fixed filling.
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
        and `converged`; `residual` and `filling_history` over the iterations; `resistivity`, and
        `optical_conductivity` over Omega; errors, and with `wrt` derivatives. Bands, a field and
        order add the axes band, spin and sublattice, `occupation` and the magnetizations.

    Other Parameters
    ----------------
    Lambda, z, discretization, N, keep, keep_energy, keep_min, cut_gap, beta_bar, symmetry
        As in `xnrg.green`.
    broadening_order, thermal_width, precision, backend, device, eigensolver, workers, executor
        As in `xnrg.green`.
    interleave, chunk, memory
        As in `xnrg.green`.

    Examples
    --------
    >>> run = xnrg.dmft.solve(U=1, T=0.05, Lambda=3, z=1, keep=300)
    >>> bool(run.converged), round(float(run.filling), 6)
    (True, 1.0)
    """
    options = _solver_options(locals())
    U, T = number("U", U), number("T", T, 0)
    if not isinstance(errors, bool | np.bool_):
        raise TypeError(f"errors must be True or False, not {errors!r}")
    if accuracy is not None:
        accuracy = number("accuracy", accuracy, 1e-5, 0.51)
    if time_limit is not None and not (number("time_limit", time_limit, 0) and accuracy):
        raise ValueError("time_limit needs accuracy")
    usual = 1e-3 if accuracy is None else min(1e-3, accuracy / 20)
    tolerance = usual if tolerance is None else number("tolerance", tolerance, 0)
    mixing = number("mixing", mixing, 0, 2)
    limit = number("max_iterations", max_iterations, 0)
    count = len(densities := densities_of(dos, bands))
    if mu is None:
        filling = number("filling", count if filling is None else filling, 0, 2 * count)
    elif filling is None:
        mu = number("mu", mu)
    else:
        raise ValueError("give mu or filling, not both")
    wrt = (
        list(wrt) if np.iterable(wrt) and not isinstance(wrt, str) else [] if wrt is None else [wrt]
    )
    if not (store is None or isinstance(store, str | os.PathLike)):
        raise TypeError(f"store must be the path of a folder, not {store!r}")
    fields = number("crystal_field", crystal_field), number("B", B), flag("neel", neel)
    J, U12 = number("J", J), None if U12 is None else number("U12", U12)
    model = Hubbard(U, T, mu, filling, densities, J, U12, interaction, *fields, wrt)
    folder = None if store is None else Path(store)
    call, solver = _Call(model, tolerance, limit, mixing, folder, progress), model.solver(options)
    if accuracy is not None:
        run, missed = search(start, options, call.further, accuracy, time_limit, count)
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
