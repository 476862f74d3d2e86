"""`solve`: thermodynamics, levels and their derivatives at every iteration."""

from functools import partial
from typing import Unpack

import numpy as np
import xarray as xr

from .._checks import NumericalWarning, TruncationWarning, warn
from .._convergence.causes import Errors
from .._convergence.estimate import Estimate
from .._declaration import with_options
from .._errors import phonons, truncation
from .._errors.subgap import level_errors
from .._models.model import Model
from .._models.sites import spins_of
from .._observables.differenced import differenced_iterations
from .._observables.higher import of_iterations, take_changes, with_higher
from .._observables.iterations import iterations
from .._options.entries import SolveOptions
from .._options.parsed import Options, parse
from .._quantities.thermal import errors as thermodynamics
from .._quantities.thermal.curves import curve_of_iterations
from .._quantities.thermal.evaluate import with_quantities
from .._results.dataset import DatasetBuilder, derivative_dims, dims_of
from .._results.fermi_liquid import phase_shifts
from .._results.subgap import subgap_results
from .._setup.builder import SetupBuilder
from .._setup.setup import Setup
from .._sweep.migrations import iterations_valid_since
from .._sweep.settings import describe
from .._sweep.sweep import sweep
from .._types import Arrays
from .answer import answer
from .thermal_sums import completed

_POOR = 0.05  # of `lost_entropy`
# An iteration knows of no later cut, as a temperature so many times higher hardly would.
_UNAWARE = 3


def _lost(arrays: Arrays, beta_bar: float) -> dict[str, Warning]:
    lost = np.nanmax(arrays["lost_entropy"], axis=0)
    if lost.max() <= _POOR:
        return {}
    message = (
        f"the cut is low for beta_bar = {beta_bar:g}: at N = {lost.argmax()} the dropped states "
        f"held an entropy of {lost.max():.2f}, so thermal sums are poor. Raise keep, or pass "
        "accuracy=0.01; or use thermal, which sums over the dropped states too"
    )
    return {"truncation": TruncationWarning(message)}


def _warn_of_trouble(arrays: Arrays) -> None:
    if "trouble" in arrays:
        bad = np.asarray(arrays.pop("trouble").any(axis=0))
        for name in arrays.keys() & {"d_free_energy", "d2_free_energy"}:
            bad |= ~np.isfinite(arrays[name].swapaxes(0, 1).reshape(len(bad), -1)).all(axis=1)
        if bad.any():
            warn(
                f"regularize breaks down at {bad.sum()} iterations, first at N = {bad.argmax()}: "
                "levels are too close for it, and derivatives are wrong or NaN. The default "
                "path needs no regularization",
                NumericalWarning,
            )


def _estimate(
    setup: Setup, arrays: Arrays, T: np.ndarray, cuts: truncation.Cuts, steps: Errors
) -> dict[str, Errors]:
    options = setup.options
    curves = {
        name: curve_of_iterations(arrays[name], T, options.Lambda, shape)
        for name, (_, shape, _) in thermodynamics.estimated(arrays).items()
    }
    parts = thermodynamics.errors(setup, arrays, curves, T, cuts, options.beta_bar * T)
    lost = thermodynamics.lost_weight(arrays, curves, cuts.near, options.beta_bar, T)
    parts["truncation"] = {k: x + parts["truncation"].get(k, 0.0) for k, x in lost.items()}
    return thermodynamics.with_steps(parts, steps, arrays)


def solve_run(model: Model, chosen: Options) -> tuple[Estimate, Arrays]:
    """The result, and the thermal sums that it follows from."""
    setup = SetupBuilder(model, chosen).finish(labels="more")
    differenced = chosen.differenced
    measure = differenced_iterations if differenced else iterations
    settings, count = describe(setup, "solve", {}), len(setup.wrt)
    numbers = (chosen.levels + 4) * (
        4 + (2 if differenced else 1) * (count + (chosen.order - 1) * count**2)
    )
    task = partial(measure, beta_bar=chosen.beta_bar, levels=chosen.levels)
    if setup.differentiation.series:
        task = partial(
            with_higher, task, partial(of_iterations, order=chosen.order, beta_bar=chosen.beta_bar)
        )
    results = sweep(
        setup,
        task,
        settings,
        numbers=numbers * (setup.chains.N + 1),
        valid_since=iterations_valid_since(setup),
    )
    plain = partial(iterations, beta_bar=chosen.beta_bar, levels=0)
    sums, omitted = completed(setup, plain, results.arrays)
    T = np.tile(setup.chains.scale / chosen.beta_bar, (setup.grid.size, 1))
    arrays = with_quantities(sums, T)
    _warn_of_trouble(arrays)
    cuts = truncation.cuts_at(setup, arrays.pop("cut"), _UNAWARE * setup.chains.scale)
    with np.errstate(invalid="ignore", over="ignore"):  # a regularization may fail
        parts = _estimate(setup, arrays, T, cuts, thermodynamics.take_step_errors(arrays))
    parts["truncation"] |= take_changes(arrays)
    output = DatasetBuilder(setup, results, settings)
    output.omitted = omitted
    output.add_per_mesh("temperature", setup.chains.scale / chosen.beta_bar)
    output.add_per_mesh("scale", setup.chains.scale)
    for name, values in sorted(arrays.items(), key=lambda item: len(derivative_dims(item[0]))):
        output.add(name, values, ("N", *dims_of(name)))
    if subgap := subgap_results(setup, arrays):
        for name, values in subgap.items():
            output.add(name, values, dims_of(name))
        for cause, errors in level_errors(setup, subgap, cuts).items():
            parts[cause] = parts.get(cause, {}) | errors
    if chosen.phase_shifts:
        shifts = phase_shifts(setup, arrays, cuts)
        output.omitted |= shifts.omitted
        if shifts.values is not None:
            output.add("phase_shift", shifts.values, dims_of("phase_shift"))
        parts |= {cause: parts.get(cause, {}) | x for cause, x in shifts.errors.items()}
    lowest = truncation.worst(cuts.all)
    warnings = (
        _lost(arrays, chosen.beta_bar)
        | truncation.warnings_of(setup, lowest)
        | phonons.warnings_of(model)
    )
    spins = [spin or "spinless" for spin in spins_of(setup.chains.modes[0][0])]
    run = output.build({"spin": spins}, level=np.arange(chosen.levels))
    return Estimate(run, parts, lowest, setup.coupling_sizes(), warnings), sums


def _evaluate(model: Model, chosen: Options) -> Estimate:
    return solve_run(model, chosen)[0]


@with_options()
def solve(model: Model, **options: Unpack[SolveOptions]) -> xr.Dataset:
    """Run NRG on every point of the model's grid, with derivatives at every iteration.

    Parameters
    ----------
    model
        Such as `anderson(...)`. A coupling that is a list is an axis of the grid.
    z
        The shift of the mesh, with 0 < z ≤ 1. A list of shifts is one more axis.
    accuracy
        Raise `keep` until the truncation's relative error is below this.

    Returns
    -------
    xarray.Dataset
        The grid's axes come first, then z, then N. An axis with the name of a result, say `A`,
        becomes `A_value`. The attributes hold `version`, `hamiltonian`, `model`, `options`, and
        the `symmetry` and `backend` that ran.

        - `temperature`, `scale`: T_N and ω_N.
        - `kept`, `lost_entropy`: the states kept, and what the cut cost.
        - `ground_energy`, `free_energy`, `entropy`: of the impurity and the chain up to site N.
        - `entropy_imp`, `heat_capacity_imp`, `chi_imp`: less the chain alone.
        - `levels`, `level_charge`, `level_sz`, ...: over `level`, excitation energies over ω_N
          and their quantum numbers, one per state. They are NaN where a shell has fewer.
        - `expectation`: over `observable`.
        - `d_NAME`, over `wrt`, for the energies, the thermodynamics and `levels`. The attribute
          `omitted` says why one is missing or NaN.
        - `d2_free_energy`, `d2_ground_energy`, `d2_levels`: over `wrt` and `wrt2`.
        - `NAME_error`, and with further runs `NAME_error_by_cause`.
        - `gap_edge`; `subgap_levels`, `subgap_spin`, `subgap_sz`, `subgap_parity`,
          `d_subgap_levels`, `d2_subgap_levels`: over `level`, where all leads have a gap.
        - `phase_shift`: with `phase_shifts=True`, over `spin` and `eigenchannel`, from 0 to π.
        - `failed`: for a grid or a list of z.

    Examples
    --------
    The derivative of F with eps is the occupation, which is 1 at particle-hole symmetry.

    >>> run = xnrg.solve(xnrg.anderson(eps=-0.15, U=0.3, V=0.1), N=10, wrt="eps")
    >>> round(run.d_free_energy.sel(N=10, wrt="eps").item(), 6)
    1.0
    """
    return answer(_evaluate, model, parse("solve", options), "solve")
