"""`absorption`: the golden-rule spectrum into a changed Hamiltonian."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Unpack

import numpy as np
import xarray as xr

from .._convergence.estimate import Estimate
from .._declaration import checked, with_options
from .._errors import over_time, truncation
from .._models.algebra import Operator, parities_of, weighted
from .._models.model import Model, check_operator
from .._models.protocol import START, Change, protocol_data, with_protocol
from .._models.storage import operator_data
from .._observables.bins import Bins
from .._observables.broadening import Kernel
from .._observables.probes import Measurement
from .._options.entries import AbsorptionOptions
from .._options.experiments import voltages
from .._options.parsed import Options, parse
from .._quantities.readouts.absorbed import Absorbed
from .._quantities.readouts.readout import Readout
from .._quantities.spectral.base import Conditions
from .._real_time.golden_rule import absorbed
from .._results.dataset import long_name
from .._setup.driven import Driven, DrivenBuilder
from .._setup.selection import mode_operator, probe_of
from .._sweep.rows import Rows
from .._sweep.settings import describe
from .._sweep.sweep import sweep
from .._types import Arrays, Numbers, Record, Unchecked
from .answer import answer
from .evolve import few_temperatures
from .over_poles import default_mesh, energy_range, width_of, with_derivatives
from .readout_run import Plan, Planned
from .starts import started
from .thermal import check_reach


@dataclass
class PlannedAbsorption(Planned):
    driven: Driven

    def sweep(self) -> Rows:
        (setup, _, drive), measurement = self.driven, self.plan.measurement
        return sweep(
            setup,
            partial(absorbed, drive=drive, measurement=measurement, budget=setup.options.memory),
            self.settings,
            numbers=(1 + len(setup.wrt)) * sum(2 * bins.half for bins in measurement.bins),
            complete=True,
            probes=1,
            hamiltonians=2,
        )

    def cuts(self, rows: Rows) -> truncation.Cuts:
        return over_time.cuts_of_drive(self.driven, rows.arrays["cut"], self.T)

    def conditions(self, t: int, poles: Arrays, cuts: truncation.Cuts) -> Conditions:
        return replace(super().conditions(t, poles, cuts), scale=over_time.mesh_error(self.driven))

    def finish(self, rows: Rows) -> Estimate:
        found, setup = super().finish(rows), self.driven.setup
        jets, grid = setup.mean_over_z(rows.arrays["threshold"]), found.run.kept.isel(N=0)
        for name, values in with_derivatives("threshold", jets).items():
            dims = grid.dims + ("wrt",) * (values.ndim - 1)
            attrs = {"long_name": long_name(name)}
            found.run[name] = dims, values.reshape(grid.shape + values.shape[1:]), attrs
        for cause, errors in over_time.of_threshold(self.driven, jets, self.cuts(rows)).items():
            found.parts[cause] |= with_derivatives("threshold", errors)
        return replace(found, couplings=self.driven.coupling_sizes())


@dataclass
class AbsorptionRun:
    """`change` is that of the whole grid, as plain data."""

    T: np.ndarray
    change: list[Record]
    operator: Operator | str | None
    omega: np.ndarray | None
    broadening: float | None
    broadening_order: int | None
    thermal_width: float | None

    def _operator(self, builder: DrivenBuilder) -> Operator:
        if self.operator is None:
            return Operator() + 1
        own = mode_operator(builder.builder, "operator", self.operator)
        check_operator(builder.model, "operator", own, hermitian=False)
        if len(parities_of(own)) != 1:
            raise ValueError("operator must be either even or odd in fermions, and not zero")
        return weighted(own, builder.builder.chains.weights)

    def prepare(self, model: Model, options: Options) -> PlannedAbsorption:
        builder = DrivenBuilder(model, options)
        check_reach(builder.builder, self.T)
        operator, (extent, top, far) = self._operator(builder), energy_range(builder.builder)
        driven, order = builder.finish([operator]), self.broadening_order or 2
        bins = [Bins(float(T), top, far) for T in np.atleast_1d(self.T)]
        measurement = Measurement(bins, np.empty(0), [probe_of(driven.setup, operator)])
        measurement.add_correlator("absorption", 0, 0)
        b = width_of(self.broadening, driven.setup.options, order)
        kernels = [Kernel(x, b, self.thermal_width or 1.0, order) for x in bins]
        omega = default_mesh(self.T.min(), extent, 0.3) if self.omega is None else self.omega
        given = self.operator
        record = {
            "T": self.T.tolist(),
            "change": self.change,
            "operator": operator_data(given) if isinstance(given, Operator) else given,
            "omega": None if self.omega is None else omega.tolist(),
            "broadening": b,
            "broadening_order": order,
            "thermal_width": kernels[0].thermal,
        }
        open_choices = "broadening", "broadening_order", "thermal_width"
        derived = [name for name in open_choices if getattr(self, name) is None]
        readouts: list[list[Readout]] = [[Absorbed([0], kernel, omega)] for kernel in kernels]
        plan = Plan(driven.setup, measurement, kernels, readouts, record, {"omega": omega}, {})
        settings = describe(driven.setup, "absorption", record, derived)
        return PlannedAbsorption(self.T, plan, {}, settings, driven)

    def __call__(self, model: Model, options: Options) -> Estimate:
        planned = self.prepare(model, options)
        return planned.finish(planned.sweep())


def parse_absorption(
    model: Model, T: Numbers, given: Mapping[str, Unchecked]
) -> tuple[AbsorptionRun, Options]:
    """The `model` carries its change."""
    if "operator" not in given:
        raise TypeError("missing a required argument: 'operator'")
    own, options = checked(AbsorptionOptions, given), parse("absorption", given)
    if len(change := protocol_data(model)) > 1 or f"{START}@0" in options.wrt:
        raise ValueError("absorption takes one change, as a dict of new couplings, and no time")
    omega = given.get("omega")
    run = AbsorptionRun(
        few_temperatures(T),
        change,
        given["operator"],
        None if omega is None else voltages("omega", omega),
        *(own[name] for name in ("broadening", "broadening_order", "thermal_width")),
    )
    return run, started(model, options, "absorption", run.T)


@with_options(Lambda=None, z=None, keep=None, interleave=None)
def absorption(
    model: Model,
    change: Change,
    T: Numbers,
    *,
    operator: Operator | str | None,
    omega: Numbers | None = None,
    **options: Unpack[AbsorptionOptions],
) -> xr.Dataset:
    """The golden-rule spectrum of a transition that changes the Hamiltonian, as at an X-ray edge.

    It is ``Σ p_i |⟨f|operator|i⟩|² δ(ω + threshold - E_f + E_i)``, where the states i are those of
    `model` in equilibrium, and the states f those after the change.

    Parameters
    ----------
    model
        The Hamiltonian before the photon is absorbed.
    change
        The couplings that have other values afterwards. A list as a value is an axis of the grid.
    T
        The temperature: one, or up to 100 as an axis.
    operator
        What the photon does beside that, such as `d.up.dag`, which a job file writes as
        "d:up.dag". None is the identity, and gives the distribution of a quench's work.
    omega
        Up to 10,000 frequencies, counted from the threshold. By default the mesh is logarithmic.
    wrt
        "eps" is the initial value of that coupling, and "eps@0" the changed one.
    Lambda, z, keep, interleave, N, T_min
        As in `solve`. By default they suit the number of channels, and the chain reaches T.
    broadening_order
        As in `green`, but by default 2.

    Returns
    -------
    xarray.Dataset
        `absorption` over `omega`, and the `threshold`, which is the difference of the two ground
        energies. They come with `NAME_error`, and with `wrt` with `d_NAME`.

    Examples
    --------
    An attractive core hole makes the edge diverge.

    >>> f = xnrg.Channel("f", spinful=False)
    >>> metal = xnrg.Model(K=(0.0, f.n))
    >>> run = xnrg.absorption(metal, {"K": -0.3}, T=1e-4, operator=f.c.dag, omega=[0.01, 0.1])
    >>> bool(run.absorption[0] > 1.5 * run.absorption[1])
    True
    """
    model = with_protocol(model, change)
    run, chosen = parse_absorption(model, T, {"operator": operator, "omega": omega, **options})
    return answer(run, model, chosen, "absorption", run.T)
