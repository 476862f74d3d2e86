"""`thermal`: full-density-matrix thermodynamics at any temperatures."""

from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from .. import _checks
from .._errors import phonons, thermodynamics, truncation
from .._errors.estimate import Errors, Estimate
from .._models.model import Model
from .._observables import thermal as fdm
from .._observables.differenced import differenced_thermal
from .._results.dataset import DatasetBuilder, derivative_dims
from .._setup.builder import SetupBuilder
from .._setup.chains import reaching
from .._setup.options import Options, parse
from .._setup.setup import Setup
from .._sweep.bare import subtract_bare_chain
from .._sweep.sweep import describe, sweep
from .._types import Arrays
from .answer import answer

# The lowest T/ω_N: for a chain that stands for a band, and for an explicit chain used whole.
_REACH, _REACH_WHOLE = 0.5, 1e-3
_MAX_TEMPERATURES = 10_000


def temperatures(T: Any) -> np.ndarray:
    values = _checks.reals("T", T)
    if values.size > _MAX_TEMPERATURES:
        raise ValueError(f"T has {values.size} values, and the limit is {_MAX_TEMPERATURES}")
    if (values <= 0).any():
        raise ValueError(
            f"T must be greater than 0, not {values.min():g}; for T → 0 take one below every scale"
        )
    return values


def check_reach(builder: SetupBuilder, T: np.ndarray) -> None:
    chains = builder.chains
    reach = _REACH_WHOLE if chains.whole else _REACH
    if T.min() < reach * chains.scale[:, -1].max() * (1 - 1e-12):
        enough, better = (
            reaching(chains.D, builder.options, T.min() * x) for x in (1 / _REACH, 0.1)
        )
        raise ValueError(
            f"T = {T.min():g} is below what this chain reaches: it needs N = {enough}, and has "
            f"{chains.N + 1} sites. The last site stops mattering from about {better} on"
        )


def _estimate(
    setup: Setup, arrays: Arrays, near: Arrays, T: np.ndarray, cuts: truncation.Cuts
) -> dict[str, Errors]:
    options, points = setup.options, setup.grid.size
    steps, curves = thermodynamics.take_step_errors(arrays), {}
    for name in [name for name in thermodynamics.KINDS if name in arrays]:
        if name in near:
            curves[name] = thermodynamics.curve_on_ladder(name, near[name], T, options.Lambda)
        else:  # from a backward sweep or a difference, at the temperatures T alone
            none = np.zeros_like(arrays[name])
            curves[name] = thermodynamics.Curve(none, none, np.abs(arrays[name]))
    last = np.tile(setup.chains.scale[:, -1:], (points, 1))
    T = np.broadcast_to(T, cuts.all.shape)
    parts = thermodynamics.errors(setup, arrays, curves, T, cuts, last)
    steps, values = ({k: setup.as_reported(x[k]) for k in steps} for x in (steps, arrays))
    return thermodynamics.with_steps(parts, steps, values)


def _evaluate(T: np.ndarray, model: Model, chosen: Options) -> Estimate:
    builder, listed = SetupBuilder(model, chosen), np.atleast_1d(T)
    check_reach(builder, T)
    setup = builder.finish(mixed=True)
    nearby = thermodynamics.nearby_temperatures(listed, chosen.Lambda)[0]
    plain = partial(fdm.thermal, T=listed, nearby=nearby, budget=chosen.memory)
    differenced = chosen.method == "finite_difference" and bool(setup.wrt)
    settings = describe(setup, "thermal", {"T": T.tolist()})
    sources = setup.differentiation.sources
    results = sweep(
        setup,
        partial(differenced_thermal, plain) if differenced else plain,
        settings,
        numbers=(T.size + nearby.size) * (5 + len(sources.singles) + 2 * len(sources.pairs)),
        complete=True,
    )
    arrays = subtract_bare_chain(setup, plain, results.arrays)
    near = {k.removeprefix("near_"): arrays.pop(k) for k in list(arrays) if k.startswith("near_")}
    cuts = truncation.cuts_at(setup, truncation.take_cuts(setup, arrays), listed[None])
    parts = _estimate(setup, arrays, near, listed, cuts)
    output = DatasetBuilder(setup, results, settings)
    output.add_kept(arrays.pop("kept"))
    for name, values in arrays.items():
        dims = ("observable",) * ("expectation" in name) + derivative_dims(name)
        values = setup.as_reported(values)
        output.add(name, values if T.ndim else values[:, 0], ("T",) * T.ndim + dims)
    lowest = truncation.worst(cuts.all, chosen.z.size if chosen.averaged else 1)
    doubts = truncation.doubts(setup, lowest) | phonons.doubts(model)
    return Estimate(output.build(T=T), parts, lowest, setup.coupling_sizes(), doubts)


def thermal(model: Model, *, T: Any, **options: Any) -> xr.Dataset:
    """Free energy, entropy, averages and their derivatives at the temperatures `T`, from one run.

    The options are those of `solve`. A list of T is an axis of the result. With both `observe`
    and `wrt`, the result has `d_expectation`. `wrt=["hoppings", "energies"]` gives the gradient
    in every chain coefficient, by one backward sweep of the density matrix.

    `accuracy=0.01` chooses every setting that is not given, refines until the estimated errors are
    within 1%, and returns the average over z.
    """
    chosen, T = parse("thermal", options, ("T",)), temperatures(T)
    return answer(partial(_evaluate, T), model, chosen, "thermal", T)
