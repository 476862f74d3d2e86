"""`thermal`: full-density-matrix thermodynamics at any temperatures."""

from functools import partial
from typing import Unpack

import numpy as np
import xarray as xr

from .. import _checks
from .._convergence.causes import Errors
from .._convergence.estimate import Estimate
from .._declaration import with_options
from .._errors import along, phonons, truncation
from .._models.model import Model
from .._observables import thermal as fdm
from .._observables.differenced import differenced_thermal
from .._observables.higher import of_temperatures, take_changes, with_higher
from .._options.entries import ThermalOptions
from .._options.parsed import Options, parse
from .._quantities.thermal import errors as thermodynamics
from .._quantities.thermal.curves import Curve, curve_on_ladder, nearby_temperatures
from .._quantities.thermal.evaluate import with_quantities
from .._results.dataset import DatasetBuilder, dims_of
from .._setup.along import add_changes
from .._setup.builder import SetupBuilder
from .._setup.chains import REACH, reaching
from .._setup.changes import Changes
from .._setup.merging import with_merged_leads
from .._setup.setup import Setup
from .._sweep.settings import describe
from .._sweep.sweep import sweep
from .._types import Arrays, Numbers
from .answer import answer
from .thermal_sums import completed, with_free_leads

_REACH_WHOLE = 1e-3  # the lowest T/ω_N of an explicit chain that is used whole
_MAX_TEMPERATURES = 10_000
_FEW = 4  # names in wrt, up to which going back along the chain would save no time


def temperatures(T: Numbers) -> np.ndarray:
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
    infinite = builder.values[:, : len(builder.terms)][np.isinf(builder.grid.given_values())]
    if T.max() > (hottest := infinite.min(initial=np.inf) / 100):
        raise ValueError(f"with an infinite coupling T is limited to {hottest:g}, not {T.max():g}")
    reach = _REACH_WHOLE if chains.whole else REACH
    if T.min() < reach * chains.scale[:, -1].max() * (1 - 1e-12):
        enough, better = (
            reaching(chains.D, builder.options, T.min() * x) for x in (1 / REACH, 0.1)
        )
        raise ValueError(
            f"T = {T.min():g} is below what this chain reaches: it needs N = {enough}, and has "
            f"N = {chains.N}. The last site stops mattering from about N = {better} on"
        )


def _estimate(
    setup: Setup,
    arrays: Arrays,
    near: Arrays,
    T: np.ndarray,
    cuts: truncation.Cuts,
    tables: dict[str, Changes],
) -> dict[str, Errors]:
    options, points = setup.options, setup.grid.size
    steps, curves = thermodynamics.take_step_errors(arrays), {}
    for name, (_, shape, _) in thermodynamics.estimated(arrays).items():
        # A backward sweep, a difference or an older store's chunk has the temperatures T alone.
        if name in near and (np.isnan(near[name][:, 0]) <= np.isnan(arrays[name][:, 0])).all():
            curves[name] = curve_on_ladder(arrays[name], near[name], T, options.Lambda, shape)
        else:
            curves[name] = Curve.unknown(arrays[name])
    last = np.tile(setup.chains.scale[:, -1:], (points, 1))
    by_row = np.broadcast_to(T, cuts.all.shape)
    parts = thermodynamics.errors(setup, arrays, curves, by_row, cuts, last)
    if tables:
        reported = {name: setup.as_reported(arrays[name]) for name in curves}
        directions = along.directions(setup, tables, T, options.averaged)
        thermodynamics.add_directions(parts, reported, directions)
    steps, values = ({k: setup.as_reported(x[k]) for k in steps} for x in (steps, arrays))
    return thermodynamics.with_steps(parts, steps, values)


def thermal_builder(
    T: np.ndarray, model: Model, chosen: Options
) -> tuple[SetupBuilder, dict[str, Changes]]:
    """With the changes of the bath that are among its sources."""
    builder = SetupBuilder(model, chosen, tables=True)
    check_reach(builder, T)
    changes = add_changes(builder, None)
    return with_merged_leads(builder), changes


def _merged(builder: SetupBuilder) -> SetupBuilder:
    add_changes(builder, None)
    return with_merged_leads(builder)


def _goes_backward(setup: Setup, T: np.ndarray) -> bool:
    """A gradient of F costs one operator for each source going forward, or one density matrix for
    each temperature going backward. The two are the same sum, and the cheaper is taken."""
    options, sources = setup.options, setup.differentiation.sources
    plain = options.method == "dnrg" and not (setup.differentiation.forward or sources.pairs)
    # The way back measures the hoppings and energies of single modes alone.
    cross, moves_matrix = setup.compiled.cross, setup.of_band and setup.chains.blocks is not None
    plain = plain and not (options.all_derivatives or cross.uniform or moves_matrix)
    return plain and sources.active > max(2 * T.size, _FEW)


def thermal_run(T: np.ndarray, model: Model, chosen: Options) -> tuple[Estimate, Arrays]:
    """The result, and the thermal sums that it follows from."""
    (builder, tables), listed = thermal_builder(T, model, chosen), np.atleast_1d(T)
    setup, chosen = builder.finish(mixed=True), builder.options
    nearby = nearby_temperatures(listed, chosen.Lambda)[0]
    plain = partial(fdm.thermal, T=listed, nearby=nearby, budget=chosen.memory)
    settings = describe(setup, "thermal", {"T": T.tolist()})
    sources = setup.differentiation.sources
    backward = _goes_backward(setup, T)
    task = partial(plain, backward=backward)
    if chosen.differenced:
        task = partial(differenced_thermal, plain)
    if setup.differentiation.series:
        task = partial(with_higher, task, partial(of_temperatures, order=chosen.order, T=listed))
    results = sweep(
        setup,
        task,
        settings,
        numbers=(T.size + nearby.size) * (5 + 4 * len(sources.singles) + 2 * len(sources.pairs)),
        complete=True,
    )
    sums, omitted = completed(setup, plain, results.arrays, backward)
    near = {k.removeprefix("near_"): sums.pop(k) for k in list(sums) if k.startswith("near_")}
    sums, near = with_free_leads(setup, sums, listed), with_free_leads(setup, near, nearby)
    arrays, near = with_quantities(sums, listed), with_quantities(near, nearby)
    cuts = truncation.cuts_at(setup, arrays.pop("cut"), listed[None])
    parts = _estimate(setup, arrays, near, listed, cuts, tables)
    changes = {name: setup.as_reported(x) for name, x in take_changes(arrays).items()}
    parts["truncation"] = parts.get("truncation", {}) | changes
    output = DatasetBuilder(setup, results, settings)
    output.omitted = omitted
    output.add_kept(arrays.pop("kept"))
    for name, values in arrays.items():
        dims = dims_of(name)
        values = setup.as_reported(values)
        if T.ndim:
            output.add(name, values, ("T", *dims))
        else:
            output.add(name, values[:, 0], dims)
    lowest = truncation.worst(cuts.all, chosen.z.size if chosen.averaged else 1)
    warnings = truncation.warnings_of(setup, lowest) | phonons.warnings_of(model)
    sizes = along.coupling_sizes(setup, tables, listed)
    return Estimate(output.build(T=T), parts, lowest, sizes, warnings, [*tables]), sums


def _evaluate(T: np.ndarray, model: Model, chosen: Options) -> Estimate:
    return thermal_run(T, model, chosen)[0]


@with_options()
def thermal(model: Model, *, T: Numbers, **options: Unpack[ThermalOptions]) -> xr.Dataset:
    """Free energy, entropy, averages and their derivatives at any temperatures, from one run.

    Parameters
    ----------
    model
        Such as `anderson(...)`.
    T
        One temperature, or up to 10,000 as an axis. The chain must reach the lowest.
    wrt
        The couplings or chain coefficients to differentiate by. `["hoppings", "energies"]` gives
        the gradient in every chain coefficient, by one backward sweep of the density matrix.
        "table" stands for each value of a `Hybridization`.

    Returns
    -------
    xarray.Dataset
        `kept` over N; and over T `free_energy`, `entropy`, `entropy_imp`, `heat_capacity_imp`,
        `chi_imp` and `expectation`. With `wrt` each has a derivative `d_NAME`, and with `order=2`
        there is `d2_free_energy`. They come with `NAME_error`. The attribute `omitted` says why a
        derivative is missing or NaN.

    Examples
    --------
    Far above all its energies, the impurity's four states have the entropy ln 4.

    >>> run = xnrg.thermal(xnrg.anderson(eps=-0.15, U=0.3, V=0.1), T=[0.1, 100], N=8)
    >>> round(run.entropy_imp.sel(T=100).item(), 3)
    1.386
    """
    chosen, checked_T = parse("thermal", options), temperatures(T)
    return answer(
        partial(_evaluate, checked_T), model, chosen, "thermal", checked_T, merged=_merged
    )
