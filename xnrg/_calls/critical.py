"""`critical_point`: the coupling that parts two fixed points, and its exponent."""

import math
from dataclasses import dataclass, field
from typing import Unpack

import numpy as np
import xarray as xr

from .. import _checks
from .._checks import NumericalWarning
from .._convergence.causes import OF_DERIVATIVE, Errors
from .._convergence.estimate import Estimate
from .._convergence.search import shifts
from .._declaration import with_options
from .._errors import discretization, phonons, truncation
from .._models.model import Model, channels_of, require_model, terms_of
from .._options.entries import CriticalOptions
from .._options.parsed import Options, parse
from .._quantities.quantity import SMALL
from .._results.dataset import DatasetBuilder
from .._results.fixed_points import SIDES, described, thermodynamics_at
from .._setup.builder import SetupBuilder
from .._setup.setup import Setup
from .._sweep.rows import Rows, key_of
from .._sweep.settings import claim_for_runs, describe
from .._types import Arrays, Numbers
from .answer import answer
from .by_field import over_fields
from .separatrix import Bracket, separate
from .solve import solve_run
from .starts import started

_LOWEST = 1e-9  # over D: the temperature that the chain reaches by default
_BELOW_GAP = 1e-5  # the same, over the largest gap
_OF_EXPONENT = 0.2  # its share of the relative errors of an energy scale
# The mesh's error over that of an energy scale; and the least, where several z measure it.
_OF_MESH, _GUARD = 0.4, 0.05
_OF_HALF = 0.5  # the error over the change that half the z make. It falls like 1/z², so that is 1/3
_MARGIN = 2  # on the scatter of an estimate from one iteration to the next


@dataclass
class _AtOneShift:
    """The flows at the two ends, and each point's search between them."""

    ends: list[list[xr.Dataset]]
    brackets: list[Bracket]
    cut: float


@dataclass
class CriticalRun:
    """`guesses` holds the couplings that earlier searches found at each z, for the next to try."""

    coupling: str
    between: np.ndarray
    tolerance: float
    guesses: dict[float, np.ndarray] = field(default_factory=dict)
    cut: float = math.inf  # that of the last batch
    backends: set[str] = field(default_factory=set)

    def _flows(
        self, setup: Setup, options: Options, points: np.ndarray, x: np.ndarray
    ) -> list[xr.Dataset]:
        path = setup.grid.at(points) | {self.coupling: xr.DataArray(x, dims="point")}
        model = setup.model.replace(**path)
        found = over_fields(lambda *given: solve_run(*given)[0], "solve", model, options)
        self.cut = found.cut
        self.backends.add(found.run.backend)
        run = found.dataset(by_cause=False, quiet=True)
        return [run.isel(point=i) for i in range(len(x))]

    def _search(self, setup: Setup, z: float) -> _AtOneShift:
        """Forward AD keeps one symmetry for all couplings, and so one set of quantum numbers."""
        options = setup.options.changed(
            z=np.array(z),
            N=setup.chains.N,
            T_min=None,
            wrt=(self.coupling, *setup.options.wrt),
            method="forward_ad",
            averaged=False,
            further=True,
            known=None,
            errors=False,
            accuracy=None,
            time_limit=None,
        )
        size, (low, high) = setup.grid.size, self.between
        both = self._flows(setup, options, np.tile(np.arange(size), 2), self.between.repeat(size))
        options = options.changed(symmetry=both[0].symmetry.split(", ")[0])
        tried = {key: x for key, x in self.guesses.items() if len(x) == size}
        guess = tried[min(tried, key=lambda key: abs(key - z))] if tried else np.full(size, np.nan)
        found = [Bracket.between(low, high, both[i::size], x) for i, x in enumerate(guess)]
        if all(bracket.done for bracket in found):
            raise ValueError(
                f"both ends of between, {self.coupling} = {low:g} and {high:g}, flow to the same "
                f"fixed point ({described(both[0], -1)}) by N = {setup.chains.N}. Take a wider "
                "interval, or a lower T_min"
            )
        separate(lambda *given: self._flows(setup, options, *given), found, self.tolerance)
        self.guesses[z] = np.array([x.x if x.seen else np.nan for x in found])
        return _AtOneShift([both[:size], both[size:]], found, self.cut)

    def _remembered(self, setup: Setup, z: float) -> _AtOneShift:
        """The stages of a search for an accuracy share their values of z."""
        known, key = {} if setup.options.known is None else setup.options.known, key_of(setup, z)
        if key not in known:
            known[key] = self._search(setup, z)
        return known[key]

    def _values(self, setup: Setup, search: _AtOneShift) -> tuple[Arrays, Arrays]:
        """Arrays [point, ...], and the doubt that the search leaves in some."""
        size, count = setup.grid.size, len(setup.wrt)
        shapes = {"critical": (), "nu": ()} | ({"d_critical": (count,)} if count else {})
        found, doubts = ({k: np.full((size, *x), np.nan) for k, x in shapes.items()} for _ in "ab")
        sums = np.full((size, len(SIDES), 2, 2), np.nan)
        for i, bracket in enumerate(search.brackets):
            sums[i, 0], sums[i, 2] = (thermodynamics_at(flows[i], -1) for flows in search.ends)
            if (seen := bracket.seen) is None or bracket.flow is None:
                continue
            sums[i, 1] = thermodynamics_at(bracket.flow, seen.N)
            found["critical"][i], doubts["critical"][i] = bracket.x, bracket.doubt
            found["nu"][i], doubts["nu"][i] = (
                1 / seen.exponent,
                seen.exponent_doubt / seen.exponent**2,
            )
            if count:
                found["d_critical"][i], doubts["d_critical"][i] = seen.shifts, seen.shifts_doubt
        for k, name in enumerate(("fixed_point_entropy", "fixed_point_moment")):
            found[name], doubts[name] = sums[..., k, 0], sums[..., k, 1] / _MARGIN
        return found, doubts

    def _errors(
        self, setup: Setup, each: list[Arrays], doubts: Arrays, cut: float
    ) -> dict[str, Errors]:
        """From the values at `each` z. A coupling errs less than an energy scale does."""
        z, scale = setup.options.z, discretization.scale_error(setup, averaged=True)[:, 0]
        halves = z.size % 2 == 0 and np.allclose(z, shifts(z.size))
        parts: dict[str, Errors] = {"truncation": {}, "discretization": {}}
        for name, factor in (("critical", 1), ("nu", _OF_EXPONENT), ("d_critical", OF_DERIVATIVE)):
            if name not in doubts:
                continue
            by_z = np.array([values[name] for values in each])
            least = np.ptp(self.between) / SMALL if name == "critical" else 0.0
            size = factor * np.maximum(np.abs(by_z.mean(axis=0)), least)
            parts["truncation"][name] = truncation.relative_error(cut) * size
            mesh = (size.T * scale).T * (_GUARD if halves else _OF_MESH)
            if halves:
                mesh += _OF_HALF * np.abs(by_z.mean(axis=0) - by_z[1::2].mean(axis=0))
            parts["discretization"][name] = mesh
        return parts | {"chain": {name: _MARGIN * doubt for name, doubt in doubts.items()}}

    def __call__(self, model: Model, options: Options) -> Estimate:
        if options.store is not None and not options.further:
            claim_for_runs(model, options, "critical_point", f"in {self.coupling}")
        setup = SetupBuilder(model, options.changed(averaged=True)).finish()
        searches = [self._remembered(setup, z) for z in np.atleast_1d(setup.options.z).tolist()]
        each = [self._values(setup, search) for search in searches]
        values, doubts = (
            {name: np.mean([one[k][name] for one in each], axis=0) for name in each[0][k]}
            for k in (0, 1)
        )
        rows = Rows(setup.grid.size * len(searches))
        rows.done[:], rows.backends = (
            np.isfinite(values["critical"]).repeat(len(each)),
            self.backends,
        )
        own = {
            "coupling": self.coupling,
            "between": self.between.tolist(),
            "tolerance": self.tolerance,
        }
        output = DatasetBuilder(setup, rows, describe(setup, "critical_point", own))
        for name, x in values.items():
            output.add(name, x, ("wrt",) if name == "d_critical" else ("side",) * (x.ndim - 1))
        output.add("fixed_point", self._described(searches[-1]), ("side",))
        output.add("runs", np.max([[2 + x.runs for x in one.brackets] for one in searches], 0), ())
        run = output.build({"side": SIDES}).assign_attrs(
            coupling=self.coupling, between=self.between
        )
        last = searches[-1].ends[0][0]
        run.attrs |= {name: last.attrs[name] for name in ("symmetry", "symmetry_group")}
        run.attrs["method"] = "forward_ad"
        cut = truncation.worst(np.array([[one.cut] for one in searches]), len(searches))
        warnings = truncation.warnings_of(setup, cut) | phonons.warnings_of(model)
        if missing := np.count_nonzero(np.isnan(values["critical"])):
            warnings["critical"] = NumericalWarning(
                f"at {missing} of {setup.grid.size} points no unstable fixed point was found, so "
                "the result is NaN there. Either both ends flow to one fixed point, or a crossover "
                "or a marginal coupling joins them, or T_min is too high"
            )
        errors = self._errors(setup, [x for x, _ in each], doubts, cut)
        return Estimate(run, errors, cut, setup.coupling_sizes(), warnings)

    def _described(self, search: _AtOneShift) -> np.ndarray:
        """[point, side]."""
        middle = [
            described(x.flow, x.seen.N, stable=False) if x.seen and x.flow else "none"
            for x in search.brackets
        ]
        below, above = ([described(flow, -1) for flow in flows] for flows in search.ends)
        return np.array([below, middle, above], object).T


def _lowest(model: Model) -> np.ndarray:
    gaps = [float(x.value.max()) for x in terms_of(model).values() if x.role == "gap"]
    D = max(channel.bath.D for channel in channels_of(model))
    return np.array(max([_LOWEST * D, *(_BELOW_GAP * gap for gap in gaps)]))


@with_options(Lambda=None, z=None, keep=None, interleave=None)
def critical_point(
    model: Model,
    coupling: str,
    between: Numbers,
    *,
    tolerance: float = 1e-6,
    **options: Unpack[CriticalOptions],
) -> xr.Dataset:
    """The value of a coupling that parts two fixed points, at every point of a grid.

    The slopes of the levels give the distance from it, and so Newton's steps. They also give the
    exponent ν: the crossover scale vanishes like that distance to the power ν.

    Parameters
    ----------
    model
        On any bath.
    coupling
        The one that is varied. Its value in the model does not matter.
    between
        Two values of it, which flow to different fixed points.
    tolerance
        How closely to find it on the given chain, over the distance of those two.
    Lambda, z, keep, interleave, N, T_min
        As in `solve`. By default they suit the number of channels, and the chain goes down to 1e-9
        of the bandwidth. Each z has its own search, and the result is their mean.
    wrt
        Other couplings, in which to give the slope of the phase boundary.

    Returns
    -------
    xarray.Dataset
        `critical`, `nu`, and with `wrt` also `d_critical`. Over `side`, which is "below",
        "critical" and "above": `fixed_point` in words, and its `fixed_point_entropy` and
        `fixed_point_moment`. The numbers come with `NAME_error`. `runs` counts those of one search.

    Examples
    --------
    A free level in a pseudogap of the power r has ν = 1/r.

    >>> model = xnrg.anderson(0, 0, Gamma=0.1, bath=xnrg.Pseudogap(0.4))
    >>> run = xnrg.critical_point(model, "eps", between=(-0.05, 0.1), z=1, keep=200)
    >>> round(abs(run.critical.item()), 5), round(run.nu.item(), 1)
    (0.0, 2.5)
    """
    require_model(model)
    ends = _checks.interval(coupling, between)
    run = CriticalRun(coupling, ends, _checks.between("tolerance", tolerance, 1e-13, 0.1))
    chosen = parse("critical_point", options)
    if chosen.precision == "single":
        raise ValueError('critical_point needs precision="double", as rounding grows in its flows')
    if _checks.names("coupling", coupling)[0] in chosen.wrt:
        raise ValueError(f"wrt names {coupling}, which is the coupling that is varied")
    model.replace(**{coupling: ends})  # which checks both
    model, T = model.replace(**{coupling: ends[np.abs(ends).argmax()]}), _lowest(model)
    return answer(run, model, started(model, chosen, "critical_point", T), "critical_point", T)
