"""`pullback`: one quantity's response to every coupling, by the adjoint equation."""

from collections.abc import Callable, Mapping
from copy import copy
from functools import cache
from typing import Any

import numpy as np
import xarray as xr

from .._checks import shaped_weights
from .._declaration import passed_to
from .._types import Names
from ._call import checked_call, result
from ._linear import weighted
from ._solve import solve
from ._variables import RESULTS

_CONSTANT = [name for name, own in RESULTS.items() if own.constant]
_TRANSPORT = ("resistivity", "optical_conductivity")


def pullback(
    U: float, T: float, mu: float | None = None, *, wrt: Names = (), **options: Any
) -> tuple[xr.Dataset, Callable[[Mapping[str, Any]], xr.DataArray]]:
    """A solution, and a function from weights on its results to their gradient in the couplings.

    Parameters
    ----------
    U, T, mu, wrt
        As in `xnrg.dmft.solve`.
    **options
        Those of `xnrg.dmft.solve`, but for `errors` and `accuracy`.

    Returns
    -------
    run : xarray.Dataset
        The solution, without derivatives.
    back : callable
        As in `xnrg.pullback`: it takes a dict from names of variables to weights, and returns the
        gradient of Re Σ conj(weights) · values over `wrt`. Its cost does not grow with `wrt`.

    Examples
    --------
    >>> run, back = xnrg.dmft.pullback(U=1, T=0.05, wrt="U", Lambda=3, z=1, keep=300)
    >>> round(back({"double_occupancy": 1}).item(), 2)
    -0.09
    """
    call = checked_call(U, T, mu, passed_to(solve, options | {"wrt": wrt}))
    if call.errors or call.accuracy:
        raise ValueError("pullback takes neither errors nor accuracy: its settings must stay fixed")
    if not call.model.wrt:
        raise ValueError("wrt must name something to differentiate by")
    loop = call.converge(call.start, call.solver)
    run, response = call.announce(result(loop, [])), call.response(loop)

    @cache
    def forward() -> xr.Dataset:
        moved = copy(loop)
        moved.found = loop.found | response.derivatives()
        return result(moved, call.model.wrt)

    def back(weights: Mapping[str, Any]) -> xr.DataArray:
        shaped = shaped_weights(run, weights, _CONSTANT)
        if not loop.found["converged"]:
            raise ValueError("the loop has not converged, so it has no derivatives")
        own = {name: x.values.reshape(np.shape(loop.found[name])) for name, x in shaped.items()}
        if own.keys().isdisjoint(_TRANSPORT):
            values = response.gradient(own).tolist()
        else:  # transport has no transpose
            each = (forward().isel(wrt=i) for i in range(len(call.model.wrt)))
            values = [weighted(own, {k: x[f"d_{k}"].values for k in own}) for x in each]
        return xr.DataArray(values, {"wrt": call.model.wrt}, "wrt", name="gradient")

    return run, back
