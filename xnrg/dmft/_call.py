"""One call: its checks, and the order of the work."""

import json
import math
import os
import sys
from contextlib import AbstractContextManager, nullcontext, suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

import xnrg

from .._checks import flag, integer, shown, warn
from .._deadline import Deadline, OutOfTime, until
from .._defaults import passed
from .._setup.options import parse
from .._types import Keywords
from ._estimates import of_derivatives
from ._hubbard import RESULT_OPTIONS, Hubbard, densities_of, number
from ._jacobian import coarse_options
from ._lattice import Guess
from ._loop import Loop
from ._newton import Newton, leading_eigenvalue
from ._response import Sensitivity
from ._results import checkpoint, dataset, resume
from ._starts import between_branches, towards
from ._transport import transport

if TYPE_CHECKING:
    from tqdm import tqdm

_RUNTIME_OPTIONS = ("backend", "device", "eigensolver", "workers", "executor", "chunk", "memory")


def solver_options(arguments: Keywords) -> Keywords:
    """Those that the caller has passed."""
    given = passed(arguments, RESULT_OPTIONS + _RUNTIME_OPTIONS)
    return {k: v for k, v in given.items() if v is not None or k in ("T_min", "broadening")}


def _is_unstable(start: Guess) -> bool:
    return (start.attrs.get("branch") if isinstance(start, xr.Dataset) else start) == "unstable"


@dataclass
class Call:
    """What all loops of one call share."""

    model: Hubbard
    tolerance: float
    limit: float
    mixing: float
    newton: bool
    store: Path | None
    progress: bool | None
    accuracy: float | None
    first: bool = False  # whether the loop must give a result, even if the time runs out

    def further(self, start: Guess, options: Keywords, name: str, first: bool) -> xr.Dataset:
        """A loop from a solution nearby has stalled if it needs many iterations."""
        limit = self.limit if isinstance(start, str) else min(self.limit, 20)
        store = self.store and self.store / name
        return replace(self, limit=limit, store=store, first=first).run(start, options)

    def _bar(self) -> "tqdm":
        from tqdm.auto import tqdm

        seen = "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())
        return tqdm(
            desc="dmft", unit="run", disable=not (seen if self.progress is None else self.progress)
        )

    def _begin(self, loop: Loop, start: str) -> None:
        options = coarse_options(loop.lattice, len(self.model.dos))
        coarse = partial(self.model.loop, options, mixing=self.mixing)
        near = between_branches(coarse) if start == "unstable" else towards(coarse, start)
        loop.Gamma, loop.mu = near.found["Gamma"], float(near.found["mu"])

    def _in_time(self) -> AbstractContextManager[None]:
        """The first loop leaves out what the time does not allow. Later ones are given up."""
        return suppress(OutOfTime) if self.first else nullcontext()

    def _iterate(self, loop: Loop, bar: "tqdm") -> None:
        while loop.residual >= self.tolerance and (loop.iterations < self.limit or loop.inherited):
            needed = self.first and math.isinf(loop.residual)  # there is no result without it
            with until(Deadline()) if needed else nullcontext():
                loop.iterate()
            if self.store is not None:
                checkpoint(self.store, loop)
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

    def announce(self, run: xr.Dataset, errors: bool) -> xr.Dataset:
        """Give the warnings of the final result."""
        if (doubt := run.attrs.pop("doubt", "")) and not self.accuracy:
            warn(doubt, xnrg.TruncationWarning)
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
        own = {
            "tolerance": self.tolerance,
            "errors": errors,
            "accuracy": self.accuracy,
            "wrt": self.model.wrt,
        }
        return run.assign_attrs(loop=json.dumps(own | ({"newton": True} if self.newton else {})))


def result(loop: Loop, wrt: list[str]) -> xr.Dataset:
    loop.found |= transport(loop)
    loop.found |= of_derivatives(loop.found)
    run = dataset(loop, wrt)
    if loop.origin:
        run = run.assign(mu=run.mu.copy(data=run.mu + loop.origin)).assign_attrs(origin=loop.origin)
    return run.squeeze([x for x in ("sublattice", "band") if run.sizes.get(x) == 1], drop=True)


def checked_call(given: Keywords) -> Call:
    """From the arguments of `solve`."""
    U, T = number("U", given["U"]), number("T", given["T"], 0)
    if not isinstance(given["errors"], bool | np.bool_):
        raise TypeError(f"errors must be True or False, not {shown(given['errors'])}")
    if (accuracy := given["accuracy"]) is not None:
        accuracy = number("accuracy", accuracy, 1e-5, 0.51)
    if (seconds := given["time_limit"]) is not None and not (
        number("time_limit", seconds, 0) and accuracy
    ):
        raise ValueError("time_limit needs accuracy")
    usual = 1e-3 if accuracy is None else min(1e-3, accuracy / 20)
    tolerance = usual if given["tolerance"] is None else number("tolerance", given["tolerance"], 0)
    mixing = number("mixing", given["mixing"], 0, 2)
    limit = integer("max_iterations", given["max_iterations"], least=1)
    count = len(densities := densities_of(given["dos"], given["bands"]))
    mu, filling, wrt, store = (given[name] for name in ("mu", "filling", "wrt", "store"))
    if mu is None:
        filling = number("filling", count if filling is None else filling, 0, 2 * count)
    elif filling is None:
        mu = number("mu", mu)
    else:
        raise ValueError("give mu or filling, not both")
    wrt = (
        list(wrt) if np.iterable(wrt) and not isinstance(wrt, str) else [] if wrt is None else [wrt]
    )
    if not (store is None or isinstance(store, str | os.PathLike)):
        raise TypeError(f"store must be the path of a folder, not {shown(store)}")
    crystal_field, B = (number(name, given[name]) for name in ("crystal_field", "B"))
    J, U12 = number("J", given["J"]), None if given["U12"] is None else number("U12", given["U12"])
    neel, newton = (flag(name, given[name]) for name in ("neel", "newton"))
    model = Hubbard(
        U, T, mu, filling, densities, J, U12, given["interaction"], crystal_field, B, neel, wrt
    )
    folder = None if store is None else Path(store)
    # The solver's options are checked as `green` checks them, before a store is made.
    solver = parse("green", model.solver(solver_options(given)) | {"progress": given["progress"]})
    progress = None if solver.progress == "auto" else solver.progress
    return Call(model, tolerance, limit, mixing, newton, folder, progress, accuracy)
