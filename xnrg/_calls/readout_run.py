"""One run of a call whose variables are `Readout`s of the poles, forward and backward."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from functools import partial
from typing import ClassVar

import numpy as np
import xarray as xr

from .._arrays.threads import hold_blas
from .._convergence.causes import Errors
from .._convergence.estimate import Estimate
from .._errors import along, phonons, truncation
from .._models.model import Model, axes_of
from .._observables.bins import Bins
from .._observables.broadening import Kernel
from .._observables.correlators import correlators
from .._observables.probes import Measurement
from .._observables.readings import Differentiation
from .._options.parsed import Options
from .._quantities.readouts.readout import Expectations, Readout
from .._quantities.spectral.base import Conditions
from .._results.dataset import DatasetBuilder
from .._setup.along import add_changes
from .._setup.builder import SetupBuilder
from .._setup.changes import Changes
from .._setup.selection import average_of
from .._setup.setup import Setup
from .._setup.speeds import with_speeds
from .._sweep.rows import Rows
from .._sweep.settings import describe
from .._sweep.sweep import sweep
from .._types import Arrays, Record
from .over_poles import conditions_at, energy_range, stacked, with_derivatives
from .thermal import check_reach


@dataclass
class Plan:
    """What a call measures. It has one list of `readouts`, and one kernel, for each temperature.

    `record` holds its own arguments, `axes` the labels of its own axes, and `chosen` the one place
    on each axis that the result leaves out.
    """

    setup: Setup
    measurement: Measurement
    kernels: list[Kernel]
    readouts: list[list[Readout]]
    record: Record
    axes: Record
    chosen: dict[str, int]
    attrs: Record = field(default_factory=dict)
    omitted: dict[str, str] = field(default_factory=dict)

    def poles(self, arrays: Arrays, t: int) -> Arrays:
        """Those of one temperature, averaged over z, by their names without its index."""
        own = str(t), str(t + len(self.kernels))  # the second is that of the `GapBins`
        return {
            name: self.setup.mean_over_z(values)
            for key, values in arrays.items()
            if key.removeprefix(name := key.rstrip("0123456789")) in own
        }

    def picked(self, dims: tuple[str, ...]) -> tuple[int | slice, ...]:
        """The index that takes the `chosen` places of an array that ends in these axes."""
        return tuple(self.chosen.get(dim, slice(None)) for dim in dims)


class ReadoutRun(ABC):
    """A subclass holds the checked arguments of its call."""

    call: ClassVar[str]
    own_axes: ClassVar[tuple[str, ...]]
    T: np.ndarray

    @abstractmethod
    def merged(self, builder: SetupBuilder) -> SetupBuilder:
        """With the leads that this call can run as one. The builder has all its sources."""

    @abstractmethod
    def plan(self, builder: SetupBuilder, bins: list[Bins]) -> Plan: ...

    def derived(self) -> list[str]:
        """The recorded arguments that were left to their defaults."""
        return []

    def with_sources_merged(self, builder: SetupBuilder) -> SetupBuilder:
        add_changes(builder, None)
        return self.merged(builder)

    def prepare(self, model: Model, options: Options) -> "Planned":
        for name in axes_of(model).keys() & self.own_axes:
            raise ValueError(f"the grid has an axis named {name!r}, as {self.call} has: rename it")
        builder = SetupBuilder(model, options, tables=True)
        check_reach(builder, self.T)
        _, top, far = energy_range(builder)
        changes = add_changes(builder, None)
        plan = self.plan(builder, [Bins(float(T), top, far) for T in np.atleast_1d(self.T)])
        measurement = plan.measurement
        for operator in builder.observed.values():
            measurement.add_average("expectation", average_of(plan.setup, operator))
        for kernel, readouts in zip(plan.kernels, plan.readouts, strict=True):
            if builder.observed:
                readouts.append(Expectations(measurement.means["expectation"], kernel.bins.T))
        record = {"T": self.T.tolist(), **plan.record}
        return Planned(
            self.T, plan, changes, describe(plan.setup, self.call, record, self.derived())
        )

    def __call__(self, model: Model, options: Options) -> Estimate:
        planned = self.prepare(model, options)
        return planned.finish(planned.sweep())


@dataclass
class Planned:
    """A run before its sweep."""

    T: np.ndarray
    plan: Plan
    changes: dict[str, Changes]
    settings: Record

    @property
    def shape(self) -> tuple[int, ...]:
        """That of the main variable, at one point and temperature."""
        axes, chosen = self.plan.axes, self.plan.chosen
        return tuple(len(x) for name, x in axes.items() if name not in chosen and x is not None)

    def without_sources(self) -> "Planned":
        setup = replace(self.plan.setup, wrt=[], differentiation=Differentiation())
        settings = self.settings | {"options": self.settings["options"] | {"wrt": []}}
        return Planned(self.T, replace(self.plan, setup=setup), {}, settings)

    def sweep(self) -> Rows:
        setup, measurement = self.plan.setup, self.plan.measurement
        edges = sum(2 * bins.half for bins in measurement.bins)
        return sweep(
            with_speeds(setup) if measurement.adaptive else setup,
            partial(correlators, measurement=measurement, budget=setup.options.memory),
            self.settings,
            numbers=(1 + len(setup.wrt)) * len(measurement.correlators) * 2 * edges,
            complete=True,
            probes=len(measurement.probes),
        )

    def cuts(self, rows: Rows) -> truncation.Cuts:
        return truncation.cuts_at(self.plan.setup, rows.arrays["cut"], self.T.reshape(1, -1))

    def conditions(self, t: int, poles: Arrays, cuts: truncation.Cuts) -> Conditions:
        own = self.plan.measurement, self.changes, self.plan.kernels[t], poles["weights"]
        found = conditions_at(t, self.plan.setup, *own, cuts)
        return replace(found, by_speed=poles.get("by_speed"))

    def _read(self, rows: Rows, cuts: truncation.Cuts, output: DatasetBuilder) -> dict[str, Errors]:
        """Add the variables, and return their errors."""
        plan, over_T, variables, errors = self.plan, bool(self.T.ndim), [], []
        for t, readouts in enumerate(plan.readouts):
            poles = plan.poles(rows.arrays, t)
            conditions = self.conditions(t, poles, cuts)
            variables.append({k: x for one in readouts for k, x in one.read(poles).items()})
            found = [one.errors(poles, conditions) for one in readouts]
            errors.append({(c, k): x for one in found for c in one for k, x in one[c].items()})
            output.omitted |= {k: x for one in readouts for k, x in one.omitted.items()}
        parts: dict[str, Errors] = {}
        for name, (dims, _, _) in variables[0].items():
            where = (..., *plan.picked(dims))
            dims = ("T",) * over_T + tuple(dim for dim in dims if dim not in plan.chosen)
            jets = stacked([one[name].values[where] for one in variables], over_T)
            for key, values in with_derivatives(name, jets).items():
                output.add(key, values, dims if key == name else (*dims, "wrt"), by_z=False)
            for cause in dict.fromkeys(c for one in errors for c, key in one if key == name):
                zero = np.zeros(variables[0][name].values.shape)
                jets = stacked([one.get((cause, name), zero)[where] for one in errors], over_T)
                parts[cause] = parts.get(cause, {}) | with_derivatives(name, jets)
        return parts

    def finish(self, rows: Rows) -> Estimate:
        plan, setup = self.plan, self.plan.setup
        cuts = self.cuts(rows)
        output = DatasetBuilder(setup, rows, self.settings)
        with hold_blas(1), np.errstate(invalid="ignore"):  # failed points are NaN
            parts = self._read(rows, cuts, output)
        output.omitted |= plan.omitted
        output.add_kept(rows.arrays["kept"])
        run = output.build(plan.axes, T=self.T).assign_attrs(plan.attrs)
        lowest = truncation.worst(cuts.all, setup.options.z.size)
        warnings = truncation.warnings_of(setup, lowest) | phonons.warnings_of(setup.model)
        sizes = along.coupling_sizes(setup, self.changes, self.T)
        return Estimate(run, parts, lowest, sizes, warnings, [*self.changes])

    def cotangents(
        self, rows: Rows, weights: dict[str, xr.Variable]
    ) -> tuple[list[Arrays], np.ndarray]:
        """Those of the arrays at each temperature, and the part of the gradient beside them."""
        plan, found = self.plan, []
        direct = np.zeros((plan.setup.grid.size, len(plan.setup.wrt)))
        for t, readouts in enumerate(plan.readouts):
            poles = plan.poles(rows.arrays, t)
            bars = {k: np.zeros(poles[k][:, 0].shape, complex) for k in {x.reads for x in readouts}}
            for readout in readouts:
                own = {}
                for name, (dims, values, _) in readout.read(poles).items():
                    if name in weights:
                        own[name] = np.zeros(values[:, 0].shape)
                        given = weights[name].isel({"T": t}, missing_dims="ignore")
                        own[name][(..., *plan.picked(dims))] = given.values.real
                if own:
                    cotangent, more = readout.back(poles, own)
                    bars[readout.reads][:, readout.rows] += cotangent
                    direct += more
            found.append(bars)
        return found, direct
