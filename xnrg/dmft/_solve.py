"""The entry point."""

import os
from collections.abc import Sequence
from concurrent.futures import Executor
from types import ModuleType
from typing import Literal

import xarray as xr

import xnrg

from .._checks import RUN_FAILURES, warn
from .._defaults import DEFAULT, default, with_hints
from .._types import (
    BackendName,
    Counts,
    DaskClient,
    Device,
    Discretization,
    Eigensolvers,
    Names,
    Numbers,
    Precision,
)
from ._accuracy import search, with_errors
from ._call import checked_call, solver_options
from ._hubbard import SOLVERS
from ._lattice import DensityOfStates

_DEFAULT = {name: default(value) for name, value in SOLVERS[1].items()}
_DERIVED = default(None)  # from T, or from the mesh; a None that is passed goes on to `green`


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
    start: xr.Dataset | Literal["metal", "insulator", "unstable"] = "metal",
    tolerance: float | None = None,
    max_iterations: int = 100,
    mixing: float = 1.0,
    newton: bool = False,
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
        A list has one for each band. Its energies may be absolute, and then so is μ.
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
        The solution to start from: a limit, or an earlier result. "unstable" seeks the solution
        between a metal and an insulator that coexist; a result on that branch follows it.
    tolerance, max_iterations, mixing
        The loop ends once Γ changes by less than `tolerance` · D at every frequency. The default
        is 1e-3, or less if `accuracy` needs it.
    newton
        Take Newton steps. They pay near the Mott transition, where plain iteration crawls.
    store
        A folder that holds the state after each iteration. The same call resumes from it.
    progress
        Whether to show a bar. By default it shows in a terminal or notebook.
    errors, accuracy, time_limit
        Results come with `NAME_error`, estimated from the one loop. `errors=True` measures them
        with further loops. `accuracy` chooses and refines the solver's settings until they are
        within that share of each result. After `time_limit` seconds, or one iteration if that takes
        longer, it returns its best result with a warning.
    T_min, broadening
        As in `xnrg.green`, but by default T/10, and three quarters of its width.

    Returns
    -------
    xarray.Dataset
        `A`, `G`, `Sigma`, `Delta` and `Gamma` over omega; `Z`, `filling`, `double_occupancy`, `mu`
        and `converged`; `residual` and `filling_history` over the iterations; `resistivity`, and
        `optical_conductivity` over Omega; errors, and with `wrt` derivatives. Bands, a field and
        order add the axes band, spin and sublattice, `occupation` and the magnetizations.
        The unstable branch adds the iteration's largest `eigenvalue`, which is above 1.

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
    given = dict(locals())
    call, options = checked_call(given), solver_options(given)
    solver, bands = call.model.solver(options), len(call.model.dos)
    if call.accuracy is not None:
        run, missed = search(start, options, call.further, call.accuracy, time_limit, bands)
        if missed:
            warn(missed, xnrg.NumericalWarning)
    else:
        run = call.run(start, options)
        if errors and run.converged:
            try:
                run = with_errors(run, solver, call.further, 3)
            except RUN_FAILURES as error:
                message = f"a further loop failed ({error}), so the errors are estimated only"
                warn(message, xnrg.NumericalWarning)
    return call.announce(run, bool(errors))
