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
from ._call import checked_call
from ._momentum import gradient_of_spectra
from ._solve import solve
from ._variables import RESULTS, dims_of

_CONSTANT = [name for name, own in RESULTS.items() if own.constant]


def pullback(
    U: float | None = None,
    T: float | None = None,
    mu: float | None = None,
    *,
    wrt: Names = (),
    **options: Any,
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
        On a `lattice` it also takes "A_k", with weights that have the coordinates of one.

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
    response, plain = call.response(loop), dict(loop.found)
    run = call.announce(call.finish(loop, call.solver, derivatives=False))

    @cache
    def forward() -> xr.Dataset:
        moved = copy(loop)
        moved.found = dict(plain)
        return call.announce(call.finish(moved, call.solver, derivatives=True))

    def back(weights: Mapping[str, Any]) -> xr.DataArray:
        if not loop.found["converged"]:
            raise ValueError("the loop has not converged, so it has no derivatives")
        values, of_spectra = np.zeros(len(call.model.wrt)), "A_k" in weights
        rest = {k: x for k, x in weights.items() if k != "A_k"} if of_spectra else weights
        shaped = shaped_weights(run, rest, _CONSTANT) if rest or not of_spectra else {}
        if of_spectra:
            values += gradient_of_spectra(forward(), weights["A_k"])
        # What follows after the loop has no transpose. That of a matrix Γ would take two chains
        # for each of its frequencies and elements, which costs more than going forward.
        derived = of_spectra or any(RESULTS[name].derived for name in shaped)
        if derived or loop.bands.elements.between:
            for name, own in shaped.items():
                values += (own.conj() * forward()[f"d_{name}"].variable).sum(own.dims).values.real
        else:
            values += response.gradient(
                {k: x.set_dims(dims_of(k)).values for k, x in shaped.items()}
            )
        return xr.DataArray(values, {"wrt": call.model.wrt}, "wrt", name="gradient")

    return run, back
