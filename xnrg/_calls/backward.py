"""The way back through each entry point, from weights to a gradient [point, wrt]."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from typing import Protocol

import numpy as np
import xarray as xr

from .._models.algebra import words_of
from .._models.model import Model
from .._models.sites import total_sz
from .._models.symmetries.generator import has_sz
from .._observables.bins import Bins
from .._observables.ensemble import SUMS
from .._observables.iterations import iterations
from .._observables.probes import Measurement, shares
from .._options.parsed import Options, parse
from .._quantities.spectral.base import needs_of
from .._quantities.spectral.cotangents import Transposed
from .._quantities.spectral.spectra import Linear
from .._quantities.thermal.evaluate import weights_on_sums
from .._results.subgap import subgap_results
from .._reverse.sweeps import gradient, gradient_of_iterations
from .._setup.builder import SetupBuilder
from .._setup.selection import average_of
from .._setup.setup import Setup
from .._sweep.bare import bare_gradient, bare_sums
from .._sweep.sweep import sweep
from .._types import Arrays, Keywords
from .absorption import parse_absorption
from .evolve import parse_evolve
from .green import parse_green
from .readout_run import ReadoutRun
from .solve import solve_run
from .thermal import temperatures, thermal_builder, thermal_run

Weights = dict[str, xr.Variable]  # each with the axis "point" first, in place of the grid's


def _measure(setup: Setup, measurement: Measurement, cotangents: list[Arrays]) -> partial[Arrays]:
    """Temperatures without any weight are left out."""
    used = [t for t, own in enumerate(cotangents) if any(x.any() for x in own.values())] or [0]
    return partial(
        gradient,
        measurement=replace(measurement, bins=[measurement.bins[t] for t in used]),
        cotangents=[cotangents[t] for t in used],
        coldest=min(bins.T for bins in measurement.bins),
        budget=setup.options.memory,
    )


def _swept(setup: Setup, measure: partial[Arrays], probes: int) -> np.ndarray:
    """[row, wrt]."""
    size = len(setup.wrt)
    rows = sweep(
        setup, measure, {"call": "back"}, numbers=size, complete=True, probes=probes, backward=True
    )
    return rows.arrays["gradient"]


def _on_sums(setup: Setup, weights: Arrays, sums: Arrays, T: np.ndarray) -> Arrays:
    found = weights_on_sums(weights, sums, T)
    has_spin = words_of(total_sz(setup.model.sites.values()))
    if "chi" in found and has_spin and not has_sz(setup.generators):
        raise ValueError("chi_imp has a gradient only where the model and wrt conserve S_z")
    return found


def _by_forward_ad(run: xr.Dataset, weights: Weights) -> np.ndarray:
    """The continuum beside a gap, the poles within it and an adaptive kernel have no transpose."""
    total = 0.0
    for name, weight in weights.items():
        slopes = run[f"d_{name}"].values.reshape(*weight.shape, -1)
        terms = np.where(weight.values[..., None] != 0, weight.values[..., None].conj() * slopes, 0)
        total = total + terms.real.reshape(len(slopes), -1, slopes.shape[-1]).sum(axis=1)
    return np.asarray(total)


def _through_sweep(setup: Setup, measurement: Measurement, cotangents: list[Arrays]) -> np.ndarray:
    """From the cotangents [point, ...] of the arrays at each temperature, averaged over z."""
    shifts = setup.options.z.size
    by_row = [{k: np.nan_to_num(x).repeat(shifts, 0) for k, x in own.items()} for own in cotangents]
    measurement = replace(measurement, bins=measurement.bins[: len(cotangents)])
    measure = _measure(setup, measurement, by_row)
    return setup.mean_over_z(_swept(setup, measure, len(measurement.probes)))


class Backward(Protocol):
    """It is made from a model and the arguments of its call."""

    setup: Setup

    def run(self) -> xr.Dataset:
        """The result, without derivatives."""

    def back(self, weights: Weights) -> np.ndarray: ...


class GreenBackward:
    def __init__(self, model: Model, arguments: Keywords) -> None:
        self.call, options = parse_green(arguments["T"], arguments)
        self.prepared = self.call.prepare(model, options)
        self.setup, self.plain = self.prepared.setup, self.prepared.without_sources()

    def run(self) -> xr.Dataset:
        rows = self.plain.sweep()
        sums = {k: self.setup.mean_over_z(x) for k, x in rows.arrays.items() if k[-1].isdigit()}
        self.sums = shares([spectra.measurement for spectra in self.plain.spectra], sums)
        return self.call.finish(self.plain, rows).dataset(by_cause=False)

    @cached_property
    def _linear(self) -> list[list[Linear]]:
        """For each temperature and orbital."""
        found: list[list[Linear]] = []
        for t, kernel in enumerate(self.plain.kernels):
            found.append([])
            for spectra, sums in zip(self.plain.spectra, self.sums, strict=True):
                averages, matsubara = (sums.get(f"{name}{t}") for name in ("averages", "matsubara"))
                linear = spectra.linear(sums[f"weights{t}"], averages, matsubara, kernel.bins)
                if len(spectra.omega):
                    own = linear.weights, spectra.measurement.odd, spectra.omega
                    linear.broadened = replace(kernel, compared=False).retarded(*own)[0]
                found[-1].append(linear)
        return found

    def _transposed(self, weights: Weights, t: int) -> list[Transposed]:
        found = []
        for i, (spectra, linear) in enumerate(
            zip(self.prepared.spectra, self._linear[t], strict=True)
        ):
            own = {
                name: x.isel({"T": t, "orbital": i}, missing_dims="ignore")
                for name, x in weights.items()
                if "orbital" in x.dims or not i
            }
            if not any("omega" in x.dims for x in own.values()):
                linear = replace(linear, broadened=None, delta=None, level=None)
            values = {name: x.values for name, x in own.items()}
            found.append(Transposed(spectra, self.prepared.kernels[t], linear, values))
        return found

    def _through_poles(self, each: list[list[Transposed]], dyson: bool) -> np.ndarray:
        cotangents = []
        for orbitals in each:
            found = [one.of_poles(dyson) for one in orbitals]
            cotangents.append({k: np.hstack([x[k] for x in found if k in x]) for k in found[0]})
        return _through_sweep(self.setup, self.prepared.measurement, cotangents)

    def back(self, weights: Weights) -> np.ndarray:
        beside_gap = [k for k, x in weights.items() if "omega" in x.dims or k.startswith("subgap")]
        if beside_gap and (self.setup.edges().any() or self.setup.options.adaptive):
            return _by_forward_ad(
                self.call.finish(self.prepared, self.prepared.sweep()).run, weights
            )
        each = [self._transposed(weights, t) for t in range(len(self.prepared.kernels))]
        with np.errstate(invalid="ignore"):  # failed points are NaN
            total = np.sum([one.direct() for orbitals in each for one in orbitals], axis=0)
            apart = np.any([x.without_delta[:, 1:] for x in self.prepared.spectra], axis=0)
            apart &= "G" in needs_of(weights) and bool(self.call.self_energy)
            for dyson in [x for x, used in ((True, ~apart), (False, apart)) if used.any()]:
                total += np.where(apart != dyson, self._through_poles(each, dyson), 0.0)
        return total


class ReadoutBackward:
    def __init__(
        self,
        parse_call: Callable[..., tuple[ReadoutRun, Options]],
        model: Model,
        arguments: Keywords,
    ) -> None:
        call, options = parse_call(model, arguments["T"], arguments)
        self.planned = call.prepare(model, options)
        self.setup, self.plain = self.planned.plan.setup, self.planned.without_sources()

    def run(self) -> xr.Dataset:
        self.rows = self.plain.sweep()
        return self.plain.finish(self.rows).dataset(by_cause=False)

    def back(self, weights: Weights) -> np.ndarray:
        planned, measurement = self.planned, self.planned.plan.measurement
        if measurement.adaptive or len(measurement.bins) > len(planned.plan.kernels):
            return _by_forward_ad(planned.finish(planned.sweep()).run, weights)
        with np.errstate(invalid="ignore"):  # failed points are NaN
            cotangents, direct = planned.cotangents(self.rows, weights)
        return direct + _through_sweep(self.setup, measurement, cotangents)


class EvolveBackward:
    def __init__(self, model: Model, arguments: Keywords) -> None:
        call, options = parse_evolve(model, arguments["T"], arguments)
        self.planned = call.prepare(model, options)
        self.setup, self.plain = self.planned.driven.setup, self.planned.without_sources()

    def run(self) -> xr.Dataset:
        self.rows = self.plain.sweep()
        return self.plain.finish(self.rows).dataset(by_cause=False)

    def back(self, weights: Weights) -> np.ndarray:
        with np.errstate(invalid="ignore"):  # failed points are NaN
            return self.planned.gradient(self.rows, weights)


class AbsorptionBackward:
    """It has the couplings of two Hamiltonians only, so going forward costs little more."""

    def __init__(self, model: Model, arguments: Keywords) -> None:
        call, options = parse_absorption(model, arguments["T"], arguments)
        self.planned = call.prepare(model, options)
        self.setup = self.planned.driven.setup

    def run(self) -> xr.Dataset:
        self.whole = self.planned.finish(self.planned.sweep()).dataset(by_cause=False)
        return self.whole.drop_dims("wrt")

    def back(self, weights: Weights) -> np.ndarray:
        return _by_forward_ad(self.whole, weights)


class ThermalBackward:
    def __init__(self, model: Model, arguments: Keywords) -> None:
        options, self.T = parse("thermal", arguments), temperatures(arguments["T"])
        self.builder, _ = thermal_builder(self.T, model, options)
        self.observed = list(self.builder.observed.values())
        self.setup = self.builder.finish(field=False, observe=False, probes=self.observed)
        self.plain = options.changed(wrt=(), merge=bool(self.setup.free))

    def run(self) -> xr.Dataset:
        estimate, self.sums = thermal_run(self.T, self.setup.model, self.plain)
        return estimate.dataset(by_cause=False)

    def back(self, weights: Weights) -> np.ndarray:
        setup, count = self.setup, self.T.size
        zero = np.zeros(self.sums["free_energy"].shape)  # [row, temperature]
        by_row = {
            name: x.values.real.reshape(self.sums.get(name, zero).shape)
            for name, x in weights.items()
        }
        on_sums = _on_sums(setup, by_row, self.sums, np.atleast_1d(self.T))
        whole = {name: on_sums.get(name, zero) for name in SUMS}
        of_bare = {name: on_sums.get(f"bare_{name}", zero) for name in SUMS}
        measurement = bare = Measurement([Bins(T, T) for T in self.T.ravel().tolist()], np.empty(0))
        if "expectation" in on_sums:
            whole["averages"] = on_sums["expectation"]
            probes = [average_of(setup, operator) for operator in self.observed]
            measurement = replace(bare, averages=probes)

        def by_temperature(arrays: Arrays, rows: slice) -> list[Arrays]:
            return [{name: x[rows, t] for name, x in arrays.items()} for t in range(count)]

        found = _swept(setup, _measure(setup, measurement, by_temperature(whole, slice(None))), 0)
        if any(x.any() for x in of_bare.values()):
            found += bare_gradient(
                setup,
                lambda row: _measure(setup, bare, by_temperature(of_bare, slice(row, row + 1))),
            )
        return setup.mean_over_z(found) * self.setup.options.z.size


class SolveBackward:
    def __init__(self, model: Model, arguments: Keywords) -> None:
        options = parse("solve", arguments)
        if options.regularize is not None:
            raise ValueError("pullback takes no regularize, because reverse mode needs none")
        self.setup = SetupBuilder(model, options).finish(field=False, observe=False)
        self.plain = options.changed(wrt=())

    def run(self) -> xr.Dataset:
        estimate, self.sums = solve_run(self.setup.model, self.plain)
        return estimate.dataset(by_cause=False)

    def back(self, weights: Weights) -> np.ndarray:
        setup, sums, beta_bar = self.setup, self.sums, self.setup.options.beta_bar
        if "expectation" in weights:
            raise ValueError("the averages of solve have no gradient: pull back thermal instead")
        if "phase_shift" in weights:
            raise ValueError("phase_shift has no gradient: difference it over a grid")
        scale = np.tile(setup.chains.scale, (setup.grid.size, 1))
        zero, by_row = np.zeros(scale.shape), {k: x.values.real for k, x in weights.items()}
        on_ground = by_row.pop("ground_energy", zero).reshape(zero.shape)
        on_levels = np.zeros(sums["levels"].shape)
        if "levels" in by_row:
            on_levels += by_row.pop("levels").reshape(on_levels.shape)
        if "subgap_levels" in by_row:
            inside = np.isfinite(subgap_results(setup, sums)["subgap_levels"])
            on_levels[:, -1] += (
                by_row.pop("subgap_levels").reshape(inside.shape) * inside * scale[:, -1:]
            )
        by_row = {name: x.reshape(zero.shape) for name, x in by_row.items()}
        on_sums = _on_sums(setup, by_row, sums, scale / beta_bar)
        cotangents = {name: on_sums.get(name, zero) for name in SUMS}
        cotangents |= {"levels": on_levels, "ground_energy": on_ground}
        measure = partial(gradient_of_iterations, cotangents=cotangents, beta_bar=beta_bar)
        found = _swept(setup, measure, 0)
        if of_bare := [name for name in on_sums if name.startswith("bare_")]:
            bare = bare_sums(setup, partial(iterations, beta_bar=beta_bar, levels=0), True)
            for name in of_bare:
                found += np.sum(on_sums[name][..., None] * bare[f"d_{name}"], axis=1)
        return setup.mean_over_z(found) * setup.options.z.size
