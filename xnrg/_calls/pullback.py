"""`pullback`: the gradient of a weighted sum of results, in any number of parameters."""

import inspect
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, TypeAlias

import xarray as xr

from .. import _checks
from .._declaration import passed_to
from .._models.model import Model, require_model
from .._models.protocol import with_protocol
from .._results.dataset import describes_run
from .._types import Names
from .absorption import absorption
from .backward import (
    AbsorptionBackward,
    Backward,
    EvolveBackward,
    GreenBackward,
    ReadoutBackward,
    SolveBackward,
    ThermalBackward,
)
from .by_field import ByField
from .entries import ENTRIES
from .evolve import evolve
from .green import green
from .solve import solve
from .thermal import thermal
from .traits import TRAITS
from .transport import parse_transport, transport
from .tunneling import parse_tunneling, tunneling

Back: TypeAlias = Callable[[Mapping[str, Any]], xr.DataArray]

_BACKWARD: dict[object, Callable[..., Backward]] = {
    green: GreenBackward,
    thermal: ThermalBackward,
    solve: SolveBackward,
    transport: partial(ReadoutBackward, parse_transport),
    tunneling: partial(ReadoutBackward, parse_tunneling),
    evolve: EvolveBackward,
    absorption: AbsorptionBackward,
}
_FIXED = {"order": 1, "method": "forward_ad", "errors": False, "accuracy": None, "store": None}


def pullback(
    call: Callable[..., xr.Dataset], model: Model, *arguments: Any, wrt: Names = (), **options: Any
) -> tuple[xr.Dataset, Back]:
    """Reverse mode: a run, and a function from weights on its results to their gradient.

    The gradient is that of forward AD, and costs a few runs however long `wrt` is.

    Parameters
    ----------
    call
        `xnrg.green`, `thermal`, `solve`, `transport`, `tunneling`, `evolve` or `absorption`.
    model
        Such as `anderson(...)`.
    *arguments
        Those that the call takes after the model, such as a protocol.
    wrt
        As in that call: couplings, a gap or a phase, "hoppings" and "energies" or single ones of
        them, and "table" for the values of a `Hybridization`. `along` adds to them.
    **options
        Those of the call, but for `errors`, `accuracy` and `store`.

    Returns
    -------
    run : xarray.Dataset
        The call's result, without derivatives.
    back : callable
        It takes a dict from names of variables to weights: arrays of their shape, DataArrays or
        numbers. It returns the gradient of Re Σ conj(weights) · values, over `wrt` and for each
        point of the grid. Call it as often as you like.

    Examples
    --------
    >>> model = xnrg.anderson(eps=-0.15, U=0.3, V=0.1)
    >>> run, back = xnrg.pullback(xnrg.thermal, model, wrt=["eps", "hoppings"], T=0.1, N=6)
    >>> gradient = back({"free_energy": 1})
    >>> gradient.size, round(gradient.sel(wrt="eps").item(), 6)
    (7, 1.0)
    """
    if not callable(call) or call not in _BACKWARD:
        known = ", ".join(f"xnrg.{name}" for name, entry in ENTRIES.items() if entry in _BACKWARD)
        raise ValueError(f"call must be one of {known}, not {_checks.shown(call)}")
    require_model(model)
    options = passed_to(call, options)
    options = dict(inspect.signature(call).bind_partial(model, *arguments, **options).arguments)
    del options["model"]
    if argument := TRAITS[call.__name__].protocol:
        model = with_protocol(model, options.pop(argument, None))
    for name in [name for name, value in _FIXED.items() if options.get(name, value) != value]:
        raise ValueError(f"pullback has {name}={_FIXED[name]!r} only: its settings must stay fixed")
    if "T" not in options and call is not solve:
        raise TypeError("missing a required argument: 'T'")
    options |= {"wrt": wrt, "method": "forward_ad"}
    split = ByField(model)
    each, whole = [_BACKWARD[call](own, options) for own in split.models], split.grid
    if not (names := each[0].setup.wrt):
        raise ValueError("wrt must name something to differentiate by")
    run, axes = split.dataset([backward.run() for backward in each]), len(whole.sizes)

    def back(weights: Mapping[str, Any]) -> xr.DataArray:
        shaped = _checks.shaped_weights(
            run, weights, [x for x in map(str, run) if describes_run(run, x)]
        )
        flat = {
            name: xr.Variable(
                ("point", *x.dims[axes:]), x.values.reshape(whole.size, *x.shape[axes:])
            )
            for name, x in shaped.items()
        }
        grid = next(iter(shaped.values())).dims[:axes]
        coords = {k: x for k, x in run.coords.items() if x.dims and set(x.dims) <= set(grid)}
        rows = [
            backward.back({name: x[points] for name, x in flat.items()})
            for backward, points in zip(each, split.points, strict=True)
        ]
        values = split.gather(rows).reshape(*whole.sizes.values(), -1)
        return xr.DataArray(values, coords | {"wrt": names}, (*grid, "wrt"), name="gradient")

    return run, back
