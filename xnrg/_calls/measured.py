"""Errors from further runs, each with one setting changed."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
import xarray as xr

from .._baths.chain import ChainEnds
from .._checks import RUN_FAILURES, NumericalWarning
from .._convergence.causes import Errors, larger, size
from .._convergence.estimate import Estimate
from .._errors import phonons, truncation
from .._errors.bias import envelope
from .._errors.over_time import largest_so_far
from .._models.model import Model
from .._options.parsed import Options, fewer_states
from .._results.dataset import WRT, describes_run
from .._results.tolerance import quantity_of
from .._setup.chain_plan import has_band
from .traits import TRAITS, Traits

Evaluate = Callable[[Model, Options], Estimate]  # one run of an entry point

_STEADY = 4.0  # the cut from which errors fall smoothly, if there are phonons
_GUARD = 0.25  # of the estimate from one run: two runs may agree by chance
# A fine mesh cools both runs alike. That is so in an evolution, and in thermal sums below this Λ.
_GUARD_IF_COOLED, _COOLING_MESH = 0.5, 2.5
_NEARBY = 0.2  # in ln ω: a difference of spectra counts at frequencies so far from its own
# A narrow δΓ has harmonics in z that two meshes miss, and its derivative converges slowly and
# unevenly in keep. So its guard and its error from truncation are so many times larger.
_GUARD_OF_BATH, _TRUNCATION_OF_BATH = 3, 2
# Below this Λ the first cuts cool the impurity so much, in both runs alike, that the guard of its
# truncation is this instead.
FINE_MESH, _GUARD_ON_FINE_MESH = 3.0, 5
# What remains of the truncation's error, over the last change, is that of a geometric series times
# a margin. It lies between these bounds.
_MARGIN, _LEAST, _MOST = 1.5, 0.3, 1.5
_LEAST_RISE = 0.3  # of the cut between two runs, as the cuts of one run scatter by about that
_SLOW_MARGIN, _SLOW_LEAST, _SLOWEST = 0.55, 0.8, 0.9  # the same for errors that fall like 1/cut²
_WITH_PHONONS = 0.7  # the error over the last change, which then forms no geometric series
_OF_OTHER_MESH = 0.65  # half the change to the mesh half-way between, with a margin
# The error along a δΓ falls like the square of the number of z, and so is a third of the change
# that half of them make. This has a margin, and is also the guard.
_OF_HALF_THE_SHIFTS = 0.5
_MATTERS = 0.3  # the share of an error from which a cause is worth a further run


def _traits(run: xr.Dataset) -> Traits:
    return TRAITS[run.attrs["call"]]


def differences(run: xr.Dataset, other: xr.Dataset, factor: float) -> Errors:
    found = {}
    if "wrt" in run.dims and run.sizes["wrt"] != other.sizes["wrt"]:
        # A longer chain has more coefficients.
        other = other.sel({dim: run[dim].values for dim in WRT if dim in run.dims})
    for key, values in run.data_vars.items():
        name = str(key)
        if describes_run(run, name) or "pole" in values.dims or name not in other:
            continue
        change = quantity_of(run, name).change(values.values, other.variables[name].values)
        found[name] = factor * size(change)
        for dim in {_traits(run).real_axis} & set(values.dims):
            axis, T = values.get_axis_num(dim), float(run["T"].min())
            moved = envelope(np.moveaxis(found[name], axis, -1), run[dim].values, T, _NEARBY)
            found[name] = np.moveaxis(moved, -1, axis)
        if _traits(run).in_time and "t" in values.dims:
            found[name] = largest_so_far(found[name], run.t.values, values.get_axis_num("t"))
    return found


def _replaced(
    main: Estimate, cause: str, measured: Errors, guard: float = _GUARD, steady: bool = False
) -> Estimate:
    guarded = {}
    for name, errors in measured.items():
        least = guard * main.part(cause, name)
        if main.of_bath and not steady and "wrt" in main.run[name].dims:
            of_bath = np.isin(main.run.wrt, main.of_bath)
            cooled = cause == "truncation" and main.run.attrs["Lambda"] < FINE_MESH
            least = np.where(of_bath, _GUARD_ON_FINE_MESH if cooled else _GUARD_OF_BATH, 1) * least
            errors = np.where(of_bath & (cause == "truncation"), _TRUNCATION_OF_BATH, 1) * errors
        guarded[name] = larger(errors, least)
    return replace(main, parts=main.parts | {cause: guarded})


def with_fewer(options: Options, ratio: int) -> Options:
    return options.changed(**fewer_states(vars(options), ratio))


def _remainder(cut: float, lower: float, slow: bool) -> float:
    """The truncation's error at this `cut`, over the change from the `lower` one."""
    ratio = math.exp(-truncation.RATE * max(cut - lower, _LEAST_RISE))
    factor = max(_MARGIN * ratio / (1 - ratio), _LEAST)
    if slow and cut > truncation.LATE:
        # What `truncation.unrelaxed` leaves falls only like 1/cut².
        ratio = min(lower / cut, _SLOWEST) ** 2
        factor = max(factor, _SLOW_MARGIN * ratio / (1 - ratio), _SLOW_LEAST)
    return min(factor, _MOST)


def with_truncation(
    main: Estimate, fewer: Estimate, model: Model, steady: bool = False
) -> Estimate:
    """Errors fall geometrically as the cut rises, so the rest is a share of the last change.

    Phonons fill the kept space with states that the next site hardly mixes, so with them the
    change alone counts. But at a low cut their errors are erratic, and two runs often agree.
    If it is `steady`, a derivative along a δΓ needs no margin of its own.
    """
    if math.isinf(main.cut):
        return _replaced(main, "truncation", differences(main.run, main.run, 0.0), steady=steady)
    traits, bosons = _traits(main.run), phonons.bosons(model)

    def factor(name: str) -> float:
        slow = traits.slow_in_keep or quantity_of(main.run, name).slow_in_keep
        return _WITH_PHONONS if bosons else _remainder(main.cut, fewer.cut, slow)

    cooled = traits.in_time or (traits.slow_in_keep and main.run.attrs["Lambda"] < _COOLING_MESH)
    guard = _GUARD_IF_COOLED if cooled else _GUARD
    if bosons:
        guard = 1.0 if main.cut < _STEADY else 0.0
    rest = {name: factor(name) * x for name, x in differences(main.run, fewer.run, 1.0).items()}
    found = _replaced(main, "truncation", rest, guard, steady)
    if main.cut >= truncation.TRUSTED / (2 if bosons else 1):
        found.warnings = {k: warning for k, warning in main.warnings.items() if k != "truncation"}
    return found


def with_half_the_shifts(main: Estimate, coarse: Estimate) -> Estimate:
    """One run can only bound the error of the mesh along a δΓ. The `coarse` one measures it."""
    mesh, of_bath = dict(main.parts["discretization"]), np.isin(main.run.wrt, main.of_bath)
    for name, change in differences(main.run, coarse.run, 1.0).items():
        if name in mesh and "wrt" in main.run[name].dims:
            bound = main.part("discretization", name)
            measured = -larger(-bound, -_OF_HALF_THE_SHIFTS * larger(change, bound))
            mesh[name] = np.where(of_bath, measured, bound)
    return replace(main, parts=main.parts | {"discretization": mesh})


def _longer(options: Options, N: int, more: int) -> Options:
    keep = (
        options.keep + options.keep[-2:-1] * more
        if isinstance(options.keep, list)
        else options.keep
    )
    return options.changed(N=N + more, T_min=None, keep=keep)


def _with_shifted_mesh(
    main: Estimate, fewer: Estimate, evaluate: Evaluate, model: Model, options: Options
) -> Estimate:
    """On the mesh half-way between: the true value lies in the middle of the two results.

    `fewer` is the run with these `options`.
    """
    run, z = fewer.run, options.z
    half = 0.5 if _traits(run).thermal_sums else 0.5 / z.size
    between = np.where(z > half + 1e-9, z - half, z + half)
    other = evaluate(model, _longer(options, run.sizes["N"] - 1, 1).changed(z=between)).run
    impurity = run[[name for name in run.data_vars if name in main.parts["discretization"]]]
    return _replaced(main, "discretization", differences(impurity, other, _OF_OTHER_MESH))


def _matters(main: Estimate, cause: str) -> bool:
    """Whether some number has much of its error from this cause."""
    parts = ((main.part(cause, name), main.total(name)) for name in main.parts.get(cause, {}))
    return any((np.abs(part) > _MATTERS * np.abs(total) + 1e-12).any() for part, total in parts)


def with_phonons(
    main: Estimate, fewer: Estimate, evaluate: Evaluate, model: Model, options: Options
) -> Estimate:
    """`fewer` is the run with these `options`, against which a higher cutoff is compared."""
    if not ("phonons" in main.warnings or _matters(main, "phonons")):
        return main
    levels = {site.name: 2 * site.levels for site in phonons.bosons(model)}
    needed = phonons.needed_levels(model, phonons.TOLERATED)
    levels |= {name: max(count, levels[name]) for name, count in needed.items()}
    if (larger_model := phonons.enlarged(model, levels)) is None:
        return main
    moved = differences(fewer.run, evaluate(larger_model, options).run, 1.0)
    return _replaced(main, "phonons", moved)


def _remeasured(
    main: Estimate, evaluate: Evaluate, model: Model, options: Options
) -> Iterator[Estimate]:
    """With one more cause measured each time."""
    further = options.changed(further=True, omega=main.run.coords.get("omega"))
    cheap = with_fewer(further, 3)
    fewer = evaluate(model, cheap)
    yield (main := with_truncation(main, fewer, model))
    yield (main := with_phonons(main, fewer, evaluate, model, cheap))
    # Even and odd iterations of `solve` are two meshes already, and its chains end where they do.
    if not has_band(model) or not _traits(main.run).averages:
        return
    yield (main := _with_shifted_mesh(main, fewer, evaluate, model, cheap))
    if _matters(main, "chain"):
        longer = evaluate(model, _longer(cheap, main.run.sizes["N"] - 1, 4))
        short = fewer.run[list(main.parts["chain"])]
        yield _replaced(main, "chain", differences(short, longer.run, 1.0))


def measured(evaluate: Evaluate, model: Model, options: Options) -> Estimate:
    main = evaluate(model, options)
    try:
        for better in _remeasured(main, evaluate, model, options):
            main = better
    except ChainEnds:
        pass  # the bath allows no longer chain, so the estimates from one run stand
    except RUN_FAILURES as error:
        main.warnings["errors"] = NumericalWarning(
            f"a further run failed ({error}), so some errors are estimated and not measured"
        )
    return main
