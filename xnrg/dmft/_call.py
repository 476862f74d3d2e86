"""One call: its checks, and the order of the work."""

import copy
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
from .._checks import number, positive, warn
from .._deadline import Deadline, OutOfTime, until
from .._declaration import checked, declared
from .._options.errors import check_time_limit, finest
from .._options.parsed import parse
from .._types import Accuracy, Keywords, Progress, Unchecked
from ._attributes import attributes_of, records_of
from ._derived import Solution, gaps, uncorrelated_spectra
from ._entropy import entropy, specific_heat
from ._estimates import of_derivatives
from ._free_band import SHOWN, Guess
from ._hubbard import Hubbard
from ._jacobian import coarse_options
from ._loop import Loop
from ._newton import Newton, leading_eigenvalue
from ._options import DmftOptions, HubbardOptions, SolverOptions
from ._progress import Reporter
from ._response import Sensitivity
from ._results import result
from ._starts import between_branches, towards, with_rising_keep
from ._store import checkpoint, has_former_defaults, resume
from ._transport import transport

_NEARBY = 20  # iterations that a loop may take from a solution nearby
_ROUNDING = 1e-6  # of an occupation, in either precision
# The default tolerance, by the number of bands. The cut of three is so low that their filling
# jumps by about 0.01 as levels cross it, and no further iteration settles that.
_TOLERANCE = {1: 1e-3, 2: 1e-3, 3: 0.02}
_WARMER = 0.15  # the step in ln T, for the specific heat
_TIGHTER = 4  # the tolerance over that of the loops at those temperatures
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
    thermodynamics: bool
    first: bool = False  # whether the loop must give a result, even if the time runs out

    def further(self, start: Guess, options: Keywords, name: str) -> xr.Dataset:
        """A loop from a solution nearby has stalled if it needs many iterations."""
        limit = self.limit if isinstance(start, str) else min(self.limit, _NEARBY)
        store = self.store and self.store / name
        return replace(self, limit=limit, store=store).run(start, options)

    def _begin(self, loop: Loop, start: str, reporter: Reporter) -> None:
        def make(options: Keywords, start: str) -> Loop:
            points = {"k_points": loop.bands.k_points} if loop.bands.k_points else {}
            cheap = self.model.loop(options | points, start, self.mixing)
            cheap.report = reporter.early
            return cheap

        if loop.newton:
            coarse = partial(make, coarse_options(loop.band, self.model.count))
            near = between_branches(coarse) if start == "unstable" else towards(coarse, start)
            loop.Gamma, loop.mu = near.found["Gamma"], float(near.found["mu"])
        elif self.model.count > 1:
            with_rising_keep(partial(make, start=start), loop, self.tolerance, self.limit)

    def _in_time(self) -> AbstractContextManager[None]:
        """The first loop leaves out what the time does not allow. Later ones are given up."""
        return suppress(OutOfTime) if self.first else nullcontext()

    def _iterate(self, loop: Loop) -> None:
        while loop.residual >= self.tolerance and (loop.iterations < self.limit or not loop.inputs):
            needed = self.first and math.isinf(loop.residual)  # there is no result without it
            with until(Deadline()) if needed else nullcontext():
                loop.iterate()
            if self.store is not None:
                checkpoint(self.store, loop, self.model.former_defaults)

    def converge(self, start: Guess, options: Keywords) -> Loop:
        loop, unstable = self.model.loop(options, start, self.mixing), _is_unstable(start)
        loop.attrs = attributes_of(self.model, loop, unstable)
        if self.store is not None:
            resume(self.store, loop)
        with Reporter(self.progress, self.tolerance, self.limit) as reporter:
            loop.report = reporter
            if self.newton or unstable:
                loop.newton = Newton(unstable)
            if isinstance(start, str) and not loop.iterations:
                with self._in_time():
                    self._begin(loop, start, reporter)
            with self._in_time():
                self._iterate(loop)
        with until(Deadline()):
            loop.complete()
        loop.found["converged"] = loop.residual < self.tolerance
        if unstable and loop.found["converged"]:
            loop.found |= {"eigenvalue": np.nan}
            with self._in_time():
                loop.found |= leading_eigenvalue(loop)
        return loop

    def response(self, loop: Loop) -> Sensitivity:
        return Sensitivity(loop, self.model.wrt, self.model.filling is not None)

    def _solution(self, loop: Loop, derivatives: bool) -> Solution:
        """With `derivatives`, if the loop and the time allow them."""
        if derivatives and self.model.wrt and loop.found["converged"]:
            with Reporter(self.progress, self.tolerance, self.limit) as reporter, self._in_time():
                loop.found |= self.response(loop).derivatives(reporter.tick)
        wrt = self.model.wrt if "d_G" in loop.found else []
        return Solution(replace(loop.bands, moving=frozenset(wrt)), loop.found, wrt)

    def _heat(self, loop: Loop, options: Keywords, derivatives: bool) -> Keywords:
        start, sides = result(loop, self.model.wrt), []
        for name, step in (("warmer", _WARMER), ("colder", -_WARMER)):
            model, store = copy.copy(self.model), self.store and self.store / name
            model.T *= math.exp(step)
            own = {"T_min": options["T_min"] * math.exp(step)} if options.get("T_min") else {}
            tight = replace(self, model=model, store=store, tolerance=self.tolerance / _TIGHTER)
            near = replace(tight, limit=min(self.limit, _NEARBY // 2), first=False).converge(
                start, options | own
            )
            near.found["converged"] = near.residual < self.tolerance
            if not near.found["converged"]:
                warn(
                    f"the {name} loop has not converged, so there is no specific heat",
                    xnrg.NumericalWarning,
                )
                return {}
            sides.append(side := entropy(tight._solution(near, derivatives)))
            if "d_entropy" in side and "mu" in model.wrt and model.filling is not None:
                # At each T, that derivative must add the electrons that it adds at this one.
                i = model.wrt.index("mu")
                side["d_entropy"][i] *= loop.found["d_filling"][i] / near.found["d_filling"][i]
        return specific_heat(loop.found, sides[0], sides[1], _WARMER)

    def finish(self, loop: Loop, options: Keywords, derivatives: bool) -> xr.Dataset:
        """The result, with all that follows from the loop's solution."""
        solution = self._solution(loop, derivatives)
        if self.model.superconducting:
            loop.found |= solution.variable("gap", gaps)
        else:
            loop.found |= transport(solution)
        if loop.bands.sums.uncorrelated_levels.size:
            loop.found |= solution.variable("A_uncorrelated", uncorrelated_spectra)
        if self.thermodynamics and loop.found["converged"]:
            with self._in_time():
                loop.found |= entropy(solution)
                loop.found |= self._heat(loop, options, derivatives)
        loop.found |= of_derivatives(loop.found)
        return result(loop, solution.wrt)

    def run(self, start: Guess, options: Keywords) -> xr.Dataset:
        return self.finish(self.converge(start, options), options, derivatives=True)

    def announce(self, run: xr.Dataset) -> xr.Dataset:
        """Give the warnings of the final result."""
        if (message := run.attrs.pop("doubt", "")) and not self.accuracy:
            warn(message, xnrg.TruncationWarning)
        if not run.converged:
            remedy = "take a smaller step along the branch, which may have ended"
            remedy = remedy if _is_unstable(run) else "lower mixing"
            warn(
                f"DMFT has not converged after {run.iteration.size} iterations: the residual is "
                f"{float(run.residual[-1]):.1e} and the tolerance {self.tolerance:g}, so no "
                "derivatives are taken. Pass this result as start= to go on; if the residual has "
                f"stalled, raise keep or Lambda, or {remedy}",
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
        later = {"newton": self.newton, "thermodynamics": self.thermodynamics}
        own |= {name: True for name, given in later.items() if given}
        own |= {} if self.model.matsubara == SHOWN else {"matsubara": self.model.matsubara}
        records = records_of(self.model) | {"loop": own}
        if self.model.dos and all(isinstance(dos, Bath) for dos in self.model.dos):
            records["lattice"] = [bath_data(dos) for dos in self.model.dos]
        return run.assign_attrs({name: json.dumps(x) for name, x in records.items()})


def checked_call(
    U: float | None, T: float | None, mu: float | None, given: Mapping[str, Unchecked]
) -> Call:
    """From the arguments of `solve`."""
    if T is None:
        raise TypeError("give the temperature T")
    U, mu = (None if x is None else number(name, x) for name, x in (("U", U), ("mu", mu)))
    T, given = positive("T", T), _with_values(given)
    values = checked(DmftOptions, given)
    check_time_limit(values)
    model = Hubbard(U, T, mu, **{name: values[name] for name in declared(HubbardOptions)})
    count = model.count
    solver = {k: given[k] for k in declared(SolverOptions) if k in given and k != "progress"}
    model.former_defaults = bool(
        count > 1 and values["store"] and has_former_defaults(values["store"])
    )
    # Against each other, before a store is made.
    parse("green", {name: x for name, x in model.solver(solver).items() if name != "k_points"})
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
        thermodynamics=values["thermodynamics"],
    )
