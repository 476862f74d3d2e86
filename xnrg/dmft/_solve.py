"""The entry point."""

from typing import Unpack

import xarray as xr

import xnrg

from .._checks import RUN_FAILURES, warn
from .._declaration import with_options
from ._accuracy import measured, search
from ._call import checked_call
from ._defaults import SOLVERS
from ._options import DmftOptions


@with_options(**SOLVERS[1], T_min=None, broadening=None)
def solve(
    U: float | None = None,
    T: float | None = None,
    mu: float | None = None,
    **options: Unpack[DmftOptions],
) -> xr.Dataset:
    """Solve a lattice on the real axis, by default the half-filled Bethe lattice with D = 1.

    Parameters
    ----------
    U, T
        The interaction, unless `local` is given, and the temperature.
    mu
        The chemical potential. On a symmetric lattice U/2 is half filling.
    store
        A folder that holds the state after each iteration. The same call resumes from it.
    errors, accuracy, time_limit
        Results come with `NAME_error`, estimated from the one loop. `errors=True` measures them
        with further loops. `accuracy` chooses and refines the solver's settings until they are
        within that share of each result, or of those that a dict names. After `time_limit` seconds,
        or one iteration if that takes longer, it returns its best result with a warning.
    T_min, broadening
        As in `xnrg.green`, but by default T/10, or T/2.5 for several bands; and three quarters of
        its width.

    Returns
    -------
    xarray.Dataset
        `A`, `G`, `Sigma`, `Delta` and `Gamma` over omega; `G_matsubara` and `Sigma_matsubara`; `Z`,
        `filling`, `double_occupancy`, `mu`, `energy` with its parts, and `converged`; `residual`
        and `filling_history` over the iterations; `resistivity`, and `optical_conductivity` over
        Omega; errors, and with `wrt` derivatives. Bands, a field and order add the axes band, spin
        and sublattice, `occupation` and the magnetizations. Orbitals that mix add `G_matrix` and
        `Sigma_matrix`. Pairs add `pair_amplitude`, `gap`, `anomalous` and `Sigma_anomalous`, in
        place of transport. The unstable branch adds the iteration's largest `eigenvalue`.

    Examples
    --------
    >>> run = xnrg.dmft.solve(U=1, T=0.05, Lambda=3, z=1, keep=300)
    >>> bool(run.converged), round(float(run.filling), 6)
    (True, 1.0)
    """
    call = checked_call(U, T, mu, options)
    if call.accuracy is not None:
        found = search(call, call.accuracy)
        return call.announce(found.dataset(by_cause=bool(found.parts)))
    run = call.run(call.start, call.solver)
    if call.errors and run.converged:
        try:
            run = measured(call, run, call.model.solver(call.solver), 3).dataset(by_cause=True)
        except RUN_FAILURES as error:
            message = f"a further loop failed ({error}), so the errors are estimated only"
            warn(message, xnrg.NumericalWarning)
    return call.announce(run)
