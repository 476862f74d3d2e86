"""`solve`: thermodynamics, levels and their derivatives at every iteration."""

from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from .._checks import NumericalWarning, TruncationWarning, warn
from .._errors import phonons, thermodynamics, truncation
from .._errors.estimate import Errors, Estimate
from .._models.model import Model
from .._observables.differenced import differenced_iterations
from .._observables.iterations import iterations
from .._results.dataset import DatasetBuilder, derivative_dims
from .._setup.builder import SetupBuilder
from .._setup.options import Options, parse
from .._setup.setup import Setup
from .._sweep.bare import subtract_bare_chain
from .._sweep.sweep import describe, sweep
from .._types import Arrays
from .answer import answer

_POOR = 0.05  # of `lost_entropy`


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
        bad: Any = arrays.pop("trouble").any(axis=0)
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
    setup: Setup, arrays: Arrays, cuts: truncation.Cuts, steps: Errors
) -> dict[str, Errors]:
    options = setup.options
    T = np.tile(setup.chains.scale / options.beta_bar, (setup.grid.size, 1))
    curves = {
        name: thermodynamics.curve_of_iterations(name, arrays[name], T, options.Lambda)
        for name in thermodynamics.KINDS
        if name in arrays
    }
    parts = thermodynamics.errors(setup, arrays, curves, T, cuts, options.beta_bar * T)
    lost = thermodynamics.lost_weight(arrays, cuts.near, options.beta_bar, list(curves), T)
    parts["truncation"] = {k: x + parts["truncation"].get(k, 0.0) for k, x in lost.items()}
    return thermodynamics.with_steps(parts, steps, arrays)


def _evaluate(model: Model, chosen: Options) -> Estimate:
    setup = SetupBuilder(model, chosen).finish()
    differenced = chosen.method == "finite_difference" and bool(setup.wrt)
    measure = differenced_iterations if differenced else iterations
    settings, count = describe(setup, "solve", {}), len(setup.wrt)
    numbers = (chosen.levels + 4) * (
        4 + (1 + differenced) * (count + (chosen.order - 1) * count**2)
    )
    results = sweep(
        setup,
        partial(measure, beta_bar=chosen.beta_bar, levels=chosen.levels),
        settings,
        numbers=numbers * (setup.chains.N + 1),
        corrected=setup.differentiation.uniform is not None,
    )
    arrays = subtract_bare_chain(
        setup, partial(iterations, beta_bar=chosen.beta_bar, levels=0), results.arrays
    )
    _warn_of_trouble(arrays)
    # An iteration knows of no later cut, as a temperature three times higher hardly would.
    cuts = truncation.cuts_at(setup, truncation.take_cuts(setup, arrays), 3 * setup.chains.scale)
    with np.errstate(invalid="ignore", over="ignore"):  # a regularization may fail
        parts = _estimate(setup, arrays, cuts, thermodynamics.take_step_errors(arrays))
    output = DatasetBuilder(setup, results, settings)
    output.add_per_mesh("temperature", setup.chains.scale / chosen.beta_bar)
    output.add_per_mesh("scale", setup.chains.scale)
    for name, values in sorted(arrays.items(), key=lambda item: len(derivative_dims(item[0]))):
        inner = ("level",) if "level" in name else ("observable",) * (name == "expectation")
        output.add(name, values, ("N", *inner, *derivative_dims(name)))
    lowest = truncation.worst(cuts.all)
    doubts = (
        _lost(arrays, chosen.beta_bar) | truncation.doubts(setup, lowest) | phonons.doubts(model)
    )
    run = output.build(level=np.arange(chosen.levels))
    return Estimate(run, parts, lowest, setup.coupling_sizes(), doubts)


def solve(model: Model, **options: Any) -> xr.Dataset:
    """Run NRG on every point of the model's grid, with derivatives at every iteration.

    Options, all keyword-only (docs/reference.md has them in full):

    Lambda=3.0, z=1.0, discretization="zitko"
        The mesh D, DΛ^-z, DΛ^-(z+1), ... A list of z is one more axis.
    N=40 or T_min
        The last iteration, or the lowest temperature to reach.
    keep=500, keep_energy=None, keep_min=None, cut_gap=1e-3
        States kept (or one count per iteration); the highest energy kept, and the fewest states
        that this may leave; the gap at the cut. Energies are in units of ω_N.
    beta_bar=0.9
        T_N = ω_N / beta_bar.
    symmetry="auto", interleave=False
        Or "none", "charge+sz", "charge+spin", ...; whether channels are added one at a time.
    wrt=(), order=1, method="dnrg"
        The couplings to differentiate by. Other methods: "forward_ad", "finite_difference".
    shell_only=False, regularize=None, step=None, stencil="central"
        The paper's forms of the derivatives, and the settings of finite differences.
    observe=(), levels=32
        Operators to average, and how many levels to report.
    errors=False, accuracy=None, time_limit=None
        Results come with `NAME_error`, estimated from the one run. `errors=True` measures them
        with further runs, by cause. `accuracy` raises `keep` until the truncation's relative error
        is below it, for at most `time_limit` seconds.
    precision="double"
        Or "single", which is faster and within about 2e-4, or warns.
    backend="numpy", device=None, eigensolver=None, workers=None, progress=None
        Where it runs.
    executor=None, store=None, chunk=None
        Sweeps on other processes, and a folder from which they resume.
    """
    return answer(_evaluate, model, parse("solve", options), "solve")
