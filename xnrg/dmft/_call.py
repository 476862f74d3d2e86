"""One call: its checks, and the order of the work."""

import json
import math
from collections.abc import Mapping
from contextlib import AbstractContextManager, nullcontext, suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np
import xarray as xr

import xnrg

from .._baths.bands import Bath
from .._baths.records import bath_data
from .._checks import between, number, positive, warn
from .._deadline import Deadline, OutOfTime, until
from .._declaration import checked, declared
from .._options.errors import check_time_limit, finest
from .._options.parsed import parse
from .._progress import progress_bar
from .._types import Accuracy, Keywords, Progress, ProgressBar, Unchecked
from ._estimates import of_derivatives
from ._free_band import Guess
from ._hubbard import Hubbard, densities_of
from ._jacobian import coarse_options
from ._loop import Loop
from ._newton import Newton, leading_eigenvalue
from ._options import DmftOptions, HubbardOptions, SolverOptions
from ._response import Sensitivity
from ._results import checkpoint, dataset, has_former_defaults, resume
from ._starts import between_branches, towards, with_rising_keep
from ._transport import transport
from ._variables import AXES

_NEARBY = 20  # iterations that a loop may take from a solution nearby
_ROUNDING = 1e-6  # of an occupation, in either precision
# The default tolerance, by the number of bands. The cut of three is so low that their filling
# jumps by about 0.01 as levels cross it, and no further iteration settles that.
_TOLERANCE = {1: 1e-3, 2: 1e-3, 3: 0.02}
_OF_ACCURACY = 20  # the least accuracy over the tolerance


def _with_values(given: Mapping[str, Unchecked]) -> Keywords:
    """For the solver None means DMFT's default; but for T_min and broadening, that of `green`."""
    optional = declared(SolverOptions).keys() - {"T_min", "broadening"}
    return {name: x for name, x in given.items() if x is not None or name not in optional}


def _is_unstable(start: Guess) -> bool:
    return (start.attrs.get("branch") if isinstance(start, xr.Dataset) else start) == "unstable"


@dataclass(frozen=True)
class Call:
    """What all loops of one call share."""

    model: Hubbard
    solver: Keywords  # the options of `green` that the user has passed
    start: Guess
    tolerance: float
    limit: float
    mixing: float
    newton: bool
    store: Path | None
    progress: Progress
    errors: bool
    accuracy: Accuracy | None
    time_limit: float | None
    first: bool = False  # whether the loop must give a result, even if the time runs out

    def further(self, start: Guess, options: Keywords, name: str) -> xr.Dataset:
        """A loop from a solution nearby has stalled if it needs many iterations."""
        limit = self.limit if isinstance(start, str) else min(self.limit, _NEARBY)
        store = self.store and self.store / name
        return replace(self, limit=limit, store=store).run(start, options)

    def _bar(self) -> ProgressBar:
        return progress_bar(self.progress, desc="dmft", unit="run")

    def _begin(self, loop: Loop, start: str) -> None:
        make, bands = partial(self.model.loop, mixing=self.mixing), len(self.model.dos)
        if loop.newton:
            coarse = partial(make, coarse_options(loop.lattice, bands))
            near = between_branches(coarse) if start == "unstable" else towards(coarse, start)
            loop.Gamma, loop.mu = near.found["Gamma"], float(near.found["mu"])
        elif bands > 1:
            with_rising_keep(partial(make, start=start), loop, self.tolerance, self.limit)

    def _in_time(self) -> AbstractContextManager[None]:
        """The first loop leaves out what the time does not allow. Later ones are given up."""
        return suppress(OutOfTime) if self.first else nullcontext()

    def _iterate(self, loop: Loop, bar: ProgressBar) -> None:
        while loop.residual >= self.tolerance and (loop.iterations < self.limit or not loop.inputs):
            needed = self.first and math.isinf(loop.residual)  # there is no result without it
            with until(Deadline()) if needed else nullcontext():
                loop.iterate()
            if self.store is not None:
                checkpoint(self.store, loop, self.model.former_defaults)
            bar.set_postfix(residual=f"{loop.residual:.1e}", refresh=False)
            bar.update()

    def converge(self, start: Guess, options: Keywords) -> Loop:
        loop, unstable = self.model.loop(options, start, self.mixing), _is_unstable(start)
        loop.attrs = self.model.attributes(loop, unstable)
        if self.store is not None:
            resume(self.store, loop)
        with self._bar() as bar:
            if self.newton or unstable:
                loop.newton = Newton(unstable)
            if isinstance(start, str) and not loop.iterations:
                with self._in_time():
                    self._begin(loop, start)
            with self._in_time():
                self._iterate(loop, bar)
        loop.found["converged"] = loop.residual < self.tolerance
        if unstable and loop.found["converged"]:
            loop.found |= {"eigenvalue": np.nan}
            with self._in_time():
                loop.found |= leading_eigenvalue(loop)
        return loop

    def response(self, loop: Loop) -> Sensitivity:
        return Sensitivity(loop, self.model.wrt, self.model.filling is not None)

    def run(self, start: Guess, options: Keywords) -> xr.Dataset:
        loop = self.converge(start, options)
        if self.model.wrt and loop.found["converged"]:
            with self._bar() as bar, self._in_time():
                loop.found |= self.response(loop).derivatives(bar.update)
        return result(loop, self.model.wrt if "d_G" in loop.found else [])

    def announce(self, run: xr.Dataset) -> xr.Dataset:
        """Give the warnings of the final result."""
        if (message := run.attrs.pop("doubt", "")) and not self.accuracy:
            warn(message, xnrg.TruncationWarning)
        if not run.converged:
            remedy = "take a smaller step along the branch, which may have ended"
            warn(
                f"DMFT has not converged after {run.iteration.size} iterations: the residual is "
                f"{float(run.residual[-1]):.1e} and the tolerance {self.tolerance:g}, so no "
                "derivatives are taken. Pass this result as start= to go on; if the residual has "
                f"stalled, raise keep or {remedy if _is_unstable(run) else 'lower mixing'}",
                xnrg.NumericalWarning,
            )
        elif _is_unstable(run) and run.eigenvalue <= 1:
            del run.attrs["branch"]
            warn(
                "the unstable branch ends at or before these couplings: the solution found has the "
                f"eigenvalue {float(run.eigenvalue):.3f}, below 1, so it is a stable one",
                xnrg.NumericalWarning,
            )
        if self.model.has_equal_bands and "band" in run.dims:
            spread = run.occupation.max("band") - run.occupation.min("band")
            if (spread > 2 * run.occupation_error.max("band") + _ROUNDING).any():
                warn(
                    f"the occupations of equal bands differ by {float(spread.max()):.2g}: "
                    "interleaving has polarized an orbital moment. Pass interleave=False",
                    xnrg.NumericalWarning,
                )
        own = {
            "tolerance": self.tolerance,
            "errors": self.errors,
            "accuracy": self.accuracy,
            "wrt": self.model.wrt,
        }
        run = run.assign_attrs(loop=json.dumps(own | ({"newton": True} if self.newton else {})))
        if all(isinstance(dos, Bath) for dos in self.model.dos):
            run.attrs["lattice"] = json.dumps(
                [bath_data(x) for x in self.model.dos if isinstance(x, Bath)]
            )
        return run


def result(loop: Loop, wrt: list[str]) -> xr.Dataset:
    loop.found |= transport(loop)
    loop.found |= of_derivatives(loop.found)
    run = dataset(loop, wrt)
    if loop.origin:
        run = run.assign(mu=run.mu.copy(data=run.mu + loop.origin)).assign_attrs(origin=loop.origin)
    if loop.bands.spins == 1:  # the occupation is then half the filling
        run = run.drop_vars([name for name in run if "occupation" in str(name)])
    return run.squeeze([x for x in AXES if run.sizes[x] == 1], drop=True)


def checked_call(U: float, T: float, mu: float | None, given: Mapping[str, Unchecked]) -> Call:
    """From the arguments of `solve`."""
    U, T, given = number("U", U), positive("T", T), _with_values(given)
    values = checked(DmftOptions, given)
    check_time_limit(values)
    lattice = {name: values[name] for name in declared(HubbardOptions)}
    count = len(densities := densities_of(lattice.pop("dos"), lattice.pop("bands")))
    if mu is None:
        lattice["filling"] = between("filling", lattice["filling"] or count, 0, 2 * count)
    elif lattice["filling"] is None:
        mu = number("mu", mu)
    else:
        raise ValueError("give mu or filling, not both")
    model = Hubbard(U, T, mu, dos=densities, **lattice)
    solver = {k: given[k] for k in declared(SolverOptions) if k in given and k != "progress"}
    model.former_defaults = bool(
        count > 1 and values["store"] and has_former_defaults(values["store"])
    )
    parse("green", model.solver(solver))  # against each other, before a store is made
    accuracy = values["accuracy"]
    return Call(
        model=model,
        solver=solver,
        start=values["start"],
        tolerance=values["tolerance"]
        or min(_TOLERANCE[count], finest(accuracy or 1.0) / _OF_ACCURACY),
        limit=values["max_iterations"],
        mixing=values["mixing"],
        newton=values["newton"],
        store=values["store"],
        progress=values["progress"],
        errors=values["errors"],
        accuracy=accuracy,
        time_limit=values["time_limit"],
    )
