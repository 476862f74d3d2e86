"""One run of `green`: from its checked arguments to a result with its errors."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import xarray as xr

from .._arrays.threads import hold_blas
from .._checks import NumericalWarning
from .._convergence.causes import CAUSES, Errors
from .._convergence.estimate import Estimate
from .._errors import along, bias, phonons, truncation
from .._models.model import Model
from .._models.sites import Channel
from .._observables import correlators as sweeps
from .._observables.bins import Bins
from .._observables.broadening import Kernel
from .._observables.probes import Measurement, joined, shares
from .._observables.readings import Differentiation
from .._options.parsed import Options
from .._options.spectra import Along, Correlators, OrbitalChoices
from .._quantities.spectral.errors import errors as errors_of
from .._quantities.spectral.gapped import MOST_POLES, GappedPoles
from .._quantities.spectral.spectra import Snapshot, Spectra
from .._results.dataset import DatasetBuilder
from .._setup.along import add_changes
from .._setup.builder import SetupBuilder
from .._setup.changes import Changes
from .._setup.merging import with_merged_leads
from .._setup.selection import Selection, selections_of
from .._setup.setup import Setup
from .._setup.speeds import with_speeds
from .._sweep.migrations import poles_valid_since
from .._sweep.rows import Rows
from .._sweep.settings import describe
from .._sweep.sweep import sweep
from .._types import Arrays, Record
from .over_poles import (
    conditions_at,
    default_mesh,
    energy_range,
    stacked,
    width_of,
    with_derivatives,
    with_gap_bins,
)
from .thermal import check_reach

_LOST = 0.1  # spectral weight that may go missing without a warning
_OPEN_CHOICES = (
    "broadening",
    "broadening_order",
    "thermal_width",
    "orbital",
    "channel",
    "correlators",
)


def _around_gaps(mesh: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """Even within the gaps, and logarithmic in √(ω² - gap²) beyond the edges of the first few."""
    gaps = np.unique(edges)
    inside = gaps[-1] * np.linspace(-1, 1, 101)
    if len(gaps) > 4:
        return np.unique(np.concatenate([mesh, inside]))
    beyond = [
        np.sign(x) * np.hypot(x, gap) for gap in gaps for x in [mesh[np.abs(mesh) > gap / 100]]
    ]
    return np.unique(np.concatenate([inside, *beyond]))


def _count_numbers(setup: Setup, measurement: Measurement, mesh: np.ndarray) -> int:
    """About how many reals one point gives."""
    each = sum(2 * (x.half + len(measurement.matsubara) + len(mesh)) for x in measurement.bins)
    return (1 + len(setup.wrt)) * len(measurement.correlators) * each * (2 if setup.complex else 1)


def _over_orbitals(
    snapshots: Sequence[Snapshot], errors: Sequence[dict[str, Errors]]
) -> tuple[Snapshot, dict[str, Errors]]:
    """From those of each orbital, at one temperature. The first has the shared variables too."""
    variables, parts = dict(snapshots[0].variables), {k: dict(x) for k, x in errors[0].items()}
    own = {name for name, variable in variables.items() if variable.quantity.of_orbital}
    for name in own.intersection(*(one.variables for one in snapshots)):
        values = np.stack([one.variables[name].values for one in snapshots], axis=2)
        variables[name] = variables[name]._replace(
            dims=("orbital", *variables[name].dims), values=values
        )
        for cause in [cause for cause in parts if name in parts[cause]]:
            parts[cause][name] = np.stack([one[cause][name] for one in errors], axis=2)
    return replace(snapshots[0], variables=variables), parts


def _merged(builder: SetupBuilder, chosen: list[Selection]) -> SetupBuilder:
    return with_merged_leads(builder, [x for selection in chosen for x in selection.measured()])


@dataclass
class Prepared:
    """A run before its sweep. The lists of `Spectra` and `Selection` run over the orbitals."""

    setup: Setup
    kernels: list[Kernel]
    mesh: np.ndarray
    chosen: list[Selection]
    spectra: list[Spectra]
    measurement: Measurement
    settings: Record

    def without_sources(self) -> "Prepared":
        """For the values alone, in the same layout."""
        setup = replace(self.setup, wrt=[], differentiation=Differentiation())
        spectra = [
            replace(
                x, setup=setup, leads=[y.without_sources() for y in x.leads], changes={}, omitted={}
            )
            for x in self.spectra
        ]
        options = self.settings["options"] | {"wrt": [], "along": None}
        return replace(
            self, setup=setup, spectra=spectra, settings=self.settings | {"options": options}
        )

    def sweep(self) -> Rows:
        setup, measurement, of_bath = self.setup, self.measurement, bool(self.spectra[0].changes)
        return sweep(
            with_speeds(setup) if measurement.adaptive else setup,
            partial(sweeps.correlators, measurement=measurement, budget=setup.options.memory),
            self.settings,
            numbers=_count_numbers(setup, measurement, self.mesh),
            complete=True,
            probes=len(measurement.probes),
            valid_since=poles_valid_since(self.chosen[0], measurement.bins, of_bath),
        )


@dataclass(frozen=True)
class GreenRun:
    """The arguments that `green` has beside its options. None leaves the choice to the run."""

    T: np.ndarray
    omega: np.ndarray | None
    matsubara: int | list[int]
    orbital: OrbitalChoices
    channel: Channel | str | None
    correlators: Correlators | None
    along: Along | None
    self_energy: bool | str
    broadening: float | str | None
    broadening_order: int | None
    thermal_width: float | None
    raw: bool
    matrix: bool | tuple[str, ...]

    @property
    def _listed(self) -> bool:
        """Whether the result has an axis of orbitals."""
        return isinstance(self.orbital, Sequence) and not isinstance(self.orbital, str)

    def _record(
        self, selections: list[Selection], changes: dict[str, Changes], kernel: Kernel
    ) -> Record:
        order = {} if kernel.order == 1 else {"broadening_order": kernel.order}
        given = self.along if isinstance(self.along, Mapping) else ["along"]
        listed = {"orbital": [x.data()["orbital"] for x in selections]} if self._listed else {}
        return selections[0].data() | {
            **listed,
            "T": self.T.tolist(),
            "omega": None if self.omega is None else self.omega.tolist(),
            "matsubara": self.matsubara,
            "along": {name: change.data() for name, change in changes.items() if name in given}
            or None,
            "self_energy": self.self_energy,
            "broadening": kernel.b,
            "thermal_width": kernel.thermal,
            "raw": self.raw,
            **order,
        }

    def _kernels_and_mesh(self, builder: SetupBuilder) -> tuple[list[Kernel], np.ndarray]:
        options = builder.options
        order = self.broadening_order or (2 if options.accuracy else 1)
        b = width_of(self.broadening, options, order)
        extent, top, far = energy_range(builder)
        mesh = self.omega if options.omega is None else np.asarray(options.omega)
        if mesh is None:
            mesh = default_mesh(self.T.min(), extent, 0.3 if options.accuracy else b)
        bins = [Bins(float(T), top, far) for T in np.atleast_1d(self.T)]
        # A search narrows the kernel below T too, as far as the poles there allow.
        thermal = self.thermal_width or (
            float(np.clip(3 * b, 0.7, 1.0)) if options.accuracy else 1.0
        )
        compared = options.omega is None  # a run that only serves as a comparison needs no errors
        return [Kernel(x, b, thermal, order, compared) for x in bins], mesh

    def _add(
        self,
        output: DatasetBuilder,
        omitted: dict[str, str],
        snapshots: list[Snapshot],
        errors: list[dict[str, Errors]],
        frequencies: int,
    ) -> dict[str, Errors]:
        """Add the variables, on their first `frequencies`; return their errors, laid out alike."""
        over_T = bool(self.T.ndim)
        parts: dict[str, Errors] = {cause: {} for cause in CAUSES}
        for name, (dims, _, _) in snapshots[0].variables.items():
            asked = slice(frequencies if "omega" in dims else None)
            jets = stacked([one.variables[name].values[..., asked] for one in snapshots], over_T)
            if name in omitted and np.isnan(jets[:, 0]).all():
                continue
            if name == "gap_edge":
                output.add(name, snapshots[0].variables[name].values[:, 0], (), by_z=False)
                continue
            dims = ("T", *dims) if over_T else dims
            for key, values in with_derivatives(name, jets).items():
                output.add(key, values, dims if key == name else (*dims, "wrt"), by_z=False)
            for cause in [cause for cause in CAUSES if name in errors[0][cause]]:
                found = stacked([one[cause][name][..., asked] for one in errors], over_T)
                parts[cause] |= with_derivatives(name, found)
        return parts

    def _settings(
        self, setup: Setup, selections: list[Selection], changes: dict[str, Changes], kernel: Kernel
    ) -> Record:
        record = self._record(selections, changes, kernel)
        record |= {"broadening": "adaptive"} if setup.options.adaptive else {}
        derived = [name for name in _OPEN_CHOICES if getattr(self, name) is None and name in record]
        return describe(setup, "green", record, derived)

    def _form(
        self, spectra: Spectra, kernels: list[Kernel], arrays: Arrays, cuts: truncation.Cuts
    ) -> tuple[list[Snapshot], list[dict[str, Errors]]]:
        """The variables at each temperature, and their errors."""
        setup, mesh, snapshots, errors = spectra.setup, spectra.omega, [], []
        # The average over z comes first, while everything is still linear in the weights.
        means = {name: setup.mean_over_z(values) for name, values in arrays.items()}
        for t, kernel in enumerate(kernels):
            spectra.omega = bias.with_neighbours(mesh, kernel)
            averages, matsubara = (means.get(f"{name}{t}") for name in ("averages", "matsubara"))
            gapped, by_speed = None, means.get(f"by_speed{t}")
            if (inner := arrays.get(f"inner{len(kernels) + t}")) is not None:
                by_z = inner.reshape(setup.grid.size, -1, *inner.shape[1:])
                edges = setup.mean_over_z(setup.edges())
                gapped = GappedPoles(edges, means[f"continuum{len(kernels) + t}"], by_z)
            with np.errstate(invalid="ignore"):  # failed points are NaN
                snapshots.append(
                    spectra.form(
                        kernel, means[f"weights{t}"], averages, matsubara, gapped, by_speed
                    )
                )
                own = spectra.measurement, spectra.changes, kernel, means[f"weights{t}"]
                conditions = conditions_at(t, setup, *own, cuts)
                conditions.omega, conditions.anchored = spectra.omega, spectra.anchored
                conditions.by_speed = by_speed
                slopes = spectra.slopes(averages, means.get(f"averages_warmer{t}"))
                errors.append(errors_of(snapshots[-1], conditions, slopes))
        spectra.omega = mesh
        return snapshots, errors

    def _omitted(self, selection: Selection) -> dict[str, str]:
        """Why a run on a matrix bath or a superconductor lacks some variables."""
        found: dict[str, str] = {}
        if selection.orbital and not selection.leads:
            found |= dict.fromkeys(("Z", "conductance"), "the bath has pairs, or is a matrix")
            remedy = "pass matrix=True, for" if not self.matrix else "see"
            found["Sigma"] = f"on this bath it is a matrix: {remedy} Sigma_matrix"
        if not self.self_energy:
            found.pop("Sigma", None)
        if self.matrix and self.self_energy and selection.interactions is None:
            found["Sigma_matrix"] = "a lead takes part in an interaction"
        return found

    def _warnings_of_mesh(self, setup: Setup, run: xr.Dataset) -> dict[str, Warning]:
        if self.omega is not None or "Sigma" not in run:
            return {}
        lost = 1 - run.A.where(run.Sigma.notnull()).integrate("omega")
        # An infinite repulsion takes weight to infinity.
        forbids = np.isinf(setup.grid.given_values()).any(axis=1, keepdims=True)
        if not ((np.abs(lost.values).reshape(setup.grid.size, -1) > _LOST) & ~forbids).any():
            return {}
        message = (
            "A does not integrate to 1 on the default mesh: it has a peak narrower than the "
            "mesh, such as a bound state outside the band. self_energy=False broadens those too"
        )
        return {"mesh": NumericalWarning(message)}

    def _form_all(
        self, each: list[Spectra], kernels: list[Kernel], arrays: Arrays, cuts: truncation.Cuts
    ) -> tuple[list[Snapshot], list[dict[str, Errors]]]:
        """For each temperature, with an axis of orbitals if they were listed."""
        own = shares([spectra.measurement for spectra in each], arrays)
        found = [self._form(x, kernels, part, cuts) for x, part in zip(each, own, strict=True)]
        if not self._listed:
            return found[0]
        merged = [
            _over_orbitals([x[t] for x, _ in found], [x[t] for _, x in found])
            for t in range(len(kernels))
        ]
        return [x for x, _ in merged], [x for _, x in merged]

    def _select(self, builder: SetupBuilder) -> tuple[list[Selection], dict[str, Changes]]:
        """It adds the sources and columns that they need to the builder."""
        chosen = selections_of(builder, self.orbital, self.channel, self.correlators, self.matrix)
        changes = add_changes(builder, self.along)
        for selection in chosen if self.self_energy else ():
            selection.add_self_energy()
        return chosen, changes

    def merged(self, builder: SetupBuilder) -> SetupBuilder:
        return _merged(builder, self._select(builder)[0])

    def prepare(self, model: Model, options: Options) -> Prepared:
        builder = SetupBuilder(model, options, tables=True)
        check_reach(builder, self.T)
        kernels, mesh = self._kernels_and_mesh(builder)
        chosen, changes = self._select(builder)
        probes = [operator for selection in chosen for operator in selection.operators()]
        setup = _merged(builder, chosen).finish(field=False, probes=probes, observe=False)
        n = self.matsubara
        indices = np.array(n, int) if isinstance(n, list) else np.arange(n)
        bins = with_gap_bins(setup, [kernel.bins for kernel in kernels])
        if setup.edges().any() and self.omega is None and options.omega is None:
            mesh = _around_gaps(mesh, setup.mean_over_z(setup.edges()))
        measurements = [selection.measurement(setup, bins, indices) for selection in chosen]
        anchored, spins = self.self_energy == "anchored", len(chosen[0].spins)
        cubic = kernels[0].order > 1
        spectra = [
            Spectra(setup, own, selection.leads, changes, mesh, spins, self.raw, anchored, cubic)
            for selection, own in zip(chosen, measurements, strict=True)
        ]
        settings = self._settings(setup, chosen, changes, kernels[0])
        measurement = joined(measurements)
        measurement.adaptive = setup.options.Lambda if options.adaptive else None
        return Prepared(setup, kernels, mesh, chosen, spectra, measurement, settings)

    def finish(self, prepared: Prepared, rows: Rows) -> Estimate:
        setup, kernels, mesh, settings = (
            prepared.setup,
            prepared.kernels,
            prepared.mesh,
            prepared.settings,
        )
        chosen, each = prepared.chosen, prepared.spectra
        arrays, spins = dict(rows.arrays), chosen[0].spins
        cuts = truncation.cuts_at(setup, arrays.pop("cut"), self.T.reshape(1, -1))
        output, kept = DatasetBuilder(setup, rows, settings), arrays.pop("kept")
        with hold_blas(1):  # its threads would take far longer to wake than these products do
            snapshots, errors = self._form_all(each, kernels, arrays, cuts)
        omitted = {k: x for spectra in each for k, x in spectra.omitted.items()}
        omitted |= self._omitted(chosen[0])

        parts = self._add(output, omitted, snapshots, errors, len(mesh))
        output.add_kept(kept)
        axes: Record = {"spin": [spin or "spinless" for spin in spins], "omega": mesh}
        axes |= {"n": prepared.measurement.matsubara}
        axes |= dict.fromkeys(("row", "column"), each[0].measurement.components)
        axes |= {"pole": kernels[0].bins.edges(), "subgap": np.arange(MOST_POLES)}
        axes |= {"orbital": settings["options"]["orbital"]} if self._listed else {}
        output.omitted = omitted
        run = output.build(axes, T=self.T)
        lowest = truncation.worst(cuts.all, setup.options.z.size)
        warnings = (
            truncation.warnings_of(setup, lowest)
            | phonons.warnings_of(setup.model)
            | self._warnings_of_mesh(setup, run)
        )
        sizes = along.coupling_sizes(setup, each[0].changes, self.T)
        return Estimate(run, parts, lowest, sizes, warnings, [*each[0].changes])

    def __call__(self, model: Model, options: Options) -> Estimate:
        prepared = self.prepare(model, options)
        return self.finish(prepared, prepared.sweep())
