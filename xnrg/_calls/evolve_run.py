"""One run of `evolve`, forward and backward."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import xarray as xr

from .._convergence.causes import Errors
from .._convergence.estimate import Estimate
from .._errors import over_time, phonons, truncation
from .._models.model import Model, axes_of
from .._observables.self_energy import product, reciprocal
from .._options.parsed import Options
from .._real_time.evolution import Watch, evolution
from .._real_time.gradient import evolution_gradient
from .._results.dataset import DatasetBuilder
from .._setup.driven import Driven, DrivenBuilder
from .._setup.watched import Sum, Watched
from .._sweep.rows import Rows
from .._sweep.settings import describe
from .._sweep.sweep import sweep
from .._types import Arrays, Record
from .over_poles import with_derivatives
from .thermal import check_reach

_DIMS = {
    "expectation": ("observable", "t"),
    "current": ("lead", "t"),
    "long_time_average": ("observable",),
    "work": (),
}


@dataclass
class EvolveRun:
    """`protocol` is that of the whole grid, as plain data."""

    T: np.ndarray
    t: np.ndarray
    protocol: list[Record]

    def prepare(self, model: Model, options: Options) -> "PlannedEvolution":
        if "lead" in axes_of(model):
            raise ValueError("the grid has an axis named 'lead', as evolve has: rename it")
        builder = DrivenBuilder(model, options)
        check_reach(builder.builder, self.T)
        watched = Watched(builder.builder, model)
        driven = builder.finish(watched.observed)
        starts = driven.drive.starts
        inner = np.hstack(
            [np.tile(self.t, (len(starts), 1)), over_time.earlier_times(self.t, starts)]
        )
        under = np.count_nonzero(inner[:, :, None] >= starts[:, None], axis=-1)
        watch = Watch(
            watched.reduced(driven.setup.compiled),
            np.atleast_1d(self.T).tolist(),
            np.hstack([inner, starts]),
            np.hstack([under, np.tile(np.arange(starts.shape[1]), (len(starts), 1))]),
            inner.shape[1],
        )
        record = {"T": self.T.tolist(), "t": self.t.tolist(), "protocol": self.protocol}
        return PlannedEvolution(
            self, driven, watched, watch, describe(driven.setup, "evolve", record)
        )

    def __call__(self, model: Model, options: Options) -> Estimate:
        planned = self.prepare(model, options)
        return planned.finish(planned.sweep())


@dataclass
class PlannedEvolution:
    """Its arrays are [point, z, jet, T, ...], until they are averaged over z."""

    call: EvolveRun
    driven: Driven
    watched: Watched
    watch: Watch
    settings: Record

    @property
    def shape(self) -> tuple[int, ...]:
        """That of `expectation`, at one point and temperature."""
        if not self.watched.observed:
            raise ValueError("observe must name something to average")
        return len(self.watched.observed), len(self.call.t)

    def without_sources(self) -> "PlannedEvolution":
        settings = self.settings | {"options": self.settings["options"] | {"wrt": []}}
        return replace(self, driven=self.driven.without_sources(), settings=settings)

    def _sweep(
        self, measure: Callable[..., Arrays], settings: Record, backward: bool = False
    ) -> Rows:
        (setup, _, drive), watch = self.driven, self.watch
        each = len(watch.T) * (len(watch.operators) + 1) * (watch.times.shape[1] + 2 * drive.count)
        return sweep(
            setup,
            partial(measure, drive=drive, watch=watch, budget=setup.options.memory),
            settings,
            numbers=len(setup.wrt) if backward else 2 * (1 + len(setup.wrt)) * each,
            complete=True,
            probes=len(watch.operators),
            backward=backward,
            hamiltonians=drive.count,
        )

    def sweep(self) -> Rows:
        return self._sweep(evolution, self.settings)

    def _by_z(self, values: np.ndarray) -> np.ndarray:
        return values.reshape(self.driven.setup.grid.size, -1, *values.shape[1:])

    def _at_times(self, by_hamiltonian: np.ndarray) -> np.ndarray:
        """[point, ..., time] from [point, ..., Hamiltonian]."""
        under = np.expand_dims(self.watch.hamiltonians, tuple(range(1, by_hamiltonian.ndim - 1)))
        return np.take_along_axis(by_hamiltonian, under, axis=-1)

    def _averages(self, arrays: Arrays) -> Arrays:
        """Divided by the trace, and real."""
        found = {}
        for name in ("signal", "lasting", "thermal", "warmer"):
            trace = arrays["lasting" if name == "signal" else name][:, :, :, -1:].real
            trace = self._by_z(reciprocal(trace))
            trace = self._at_times(trace) if name == "signal" else trace
            values = (
                arrays[name][:, :, :, : len(self.watch.operators)] * self.watched.phases[:, None]
            )
            found[name] = self._by_z(product(trace.reshape(-1, *trace.shape[2:]), values.real))
        return found

    def _coefficients(self, own: Sum) -> np.ndarray:
        """[point, jet, result, operator, Hamiltonian]."""
        jets = np.stack(
            [self.driven.drive.local_jets(k) for k in range(self.driven.drive.count)], -1
        )
        return own.fixed[..., None] * np.eye(jets.shape[1], 1)[:, :, None, None] + np.einsum(
            "roa,pjak->pjrok", own.linear, jets
        )

    def _tables(self) -> Arrays:
        """For each variable, its coefficients [point, jet, result, operator, time]."""
        found = {}
        for name, own in self.watched.sums.items():
            each = self._coefficients(own)
            if name == "work":  # it takes the change of each coupling, at the start of its step
                before = np.zeros((*each.shape[:-1], self.watch.first_end))
                found[name] = np.concatenate([before, np.diff(each, axis=-1)], axis=-1)
            else:
                found[name] = self._at_times(each)
        return found

    @staticmethod
    def _combined(table: np.ndarray, averages: np.ndarray) -> np.ndarray:
        """[point, z, jet, T, result, time]."""
        found = np.einsum("prot,pzjTot->pzjTrt", table[:, 0], averages)
        found[:, :, 1:] += np.einsum("pjrot,pzTot->pzjTrt", table[:, 1:], averages[:, :, 0])
        return found

    def _results(self, averages: Arrays, errors: Errors) -> tuple[Arrays, dict[str, Errors]]:
        """The variables and their errors by cause, from those of the operators."""
        tables = self._tables()
        asked, count = slice(len(self.call.t)), len(self.watched.observed)
        values, parts = {}, {cause: Errors() for cause in errors}
        for name, table in tables.items():
            finish = partial(np.sum, axis=(-2, -1)) if name == "work" else lambda x: x[..., asked]
            values[name] = finish(self._combined(table, averages["signal"]).mean(axis=1))
            for cause, own in errors.items():
                parts[cause][name] = finish(
                    self._combined(np.abs(table), own[:, None, ..., :-1])[:, 0]
                )
        if count:
            values["long_time_average"] = averages["lasting"].mean(axis=1)[..., :count, -1]
            for cause, own in errors.items():
                parts[cause]["long_time_average"] = own[..., :count, -1]
        return values, parts

    def finish(self, rows: Rows) -> Estimate:
        (setup, whole, drive), T = self.driven, self.call.T
        cuts = over_time.cuts_of_drive(self.driven, rows.arrays["cut"], T)
        output, over_T = DatasetBuilder(setup, rows, self.settings), bool(T.ndim)
        with np.errstate(invalid="ignore", divide="ignore"):  # failed points are NaN
            averages, trace = self._averages(rows.arrays), rows.arrays["lasting"][:, 0, :, -1].real
            history = over_time.History(self.driven, self.watch, cuts, self._by_z(trace))
            of_operators, signal = history.errors(averages), averages["signal"].mean(axis=1)
            top = signal[:, 0, :, self.watched.top_levels].max(axis=(2, 3), initial=0.0)
            if self.watched.bosons:
                of_operators["phonons"] = over_time.of_cutoffs(signal, top)
            values, by_cause = self._results(averages, of_operators)
        parts: dict[str, Errors] = {cause: {} for cause in by_cause}
        for name, jets in values.items():
            dims, own = ("T",) * over_T + _DIMS[name], np.s_[:, :, : None if over_T else 1]
            for key, x in with_derivatives(name, jets if over_T else jets[:, :, 0]).items():
                output.add(key, x, dims if key == name else (*dims, "wrt"), by_z=False)
            for cause, errors in by_cause.items():
                parts[cause] |= with_derivatives(name, errors[name][own])
        output.omitted = self.watched.omitted
        output.add_kept(rows.arrays["kept"])
        run = output.build({"t": self.call.t, "lead": self.watched.leads}, T=T)
        for name in [x for x in ("expectation", "d_expectation") if x in run]:
            run[name].attrs["long_name"] = run[name].long_name.replace("thermal ", "")
        lowest = truncation.worst(cuts.all, drive.shifts)
        warnings = truncation.warnings_of(whole, lowest) | over_time.warnings_of_cutoffs(top)
        warnings |= phonons.warnings_of(setup.model)
        return Estimate(run, parts, lowest, self.driven.coupling_sizes(), warnings)

    def gradient(self, rows: Rows, weights: dict[str, xr.Variable]) -> np.ndarray:
        """[point, wrt], from the `rows` of a run without sources."""
        setup, averages, tables = self.driven.setup, self._averages(rows.arrays), self._tables()
        signal, lasting = averages["signal"][:, :, 0], averages["lasting"][:, :, 0]
        on_signal, on_lasting = np.zeros(signal[:, 0].shape), np.zeros(lasting[:, 0].shape)
        direct = np.zeros((setup.grid.size, len(setup.wrt)))
        for name, given in weights.items():
            weight = given.values.real if self.call.T.ndim else given.values.real[:, None]
            if name == "long_time_average":
                on_lasting[..., : weight.shape[-1], -1] = weight
                continue
            own = np.zeros((*signal[:, 0].shape[:2], tables[name].shape[2], signal.shape[-1]))
            if name == "work":
                own[...] = weight[..., None, None]
            else:
                own[..., : weight.shape[-1]] = weight
            on_signal += np.einsum("pTrt,prot->pTot", own, tables[name][:, 0])
            direct += np.einsum(
                "pTrt,pjrot,pTot->pj", own, tables[name][:, 1:], signal.mean(axis=1)
            )
        trace = self._by_z(rows.arrays["lasting"][:, 0, :, -1:].real)
        on_signal, on_lasting = (
            on_signal[:, None] / self._at_times(trace),
            on_lasting[:, None] / trace,
        )
        under = self.watch.hamiltonians[:, :, None] == np.arange(trace.shape[-1])
        on_trace = np.einsum("pzTot,ptk->pzTk", on_signal * signal, under)
        on_trace += np.sum(on_lasting * lasting, axis=3)
        phases = self.watched.phases.conj()[:, None]
        cotangents = {
            "signal": on_signal * phases,
            "lasting": np.concatenate([on_lasting * phases, -on_trace[:, :, :, None]], axis=3),
        }
        by_row = {k: np.nan_to_num(x).reshape(-1, *x.shape[2:]) for k, x in cotangents.items()}
        found = self._sweep(partial(evolution_gradient, cotangents=by_row), {"call": "back"}, True)
        return direct + setup.mean_over_z(found.arrays["gradient"])
