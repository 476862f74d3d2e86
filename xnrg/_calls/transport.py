"""`transport`: the linear conductance between any leads."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import combinations
from typing import Unpack

import numpy as np
import xarray as xr

from .._baths.bands import Continuum, bath_of_spin
from .._declaration import checked, with_options
from .._engine.site import count_of
from .._models.algebra import Operator
from .._models.model import Model
from .._models.sites import Orbital, Spin, annihilator_of, spins_of
from .._observables.bins import Bins
from .._observables.broadening import Kernel
from .._observables.probes import Measurement, Probe
from .._options.entries import TransportOptions
from .._options.parsed import Options, parse
from .._quantities.readouts.admittance import BetweenCharges, ThroughOneChannel
from .._quantities.readouts.kubo import Charges, Kubo
from .._quantities.readouts.readout import Readout
from .._quantities.readouts.transmission import PAIRS, MeirWingreen, Scatterer
from .._setup.builder import SetupBuilder
from .._setup.merging import with_merged_leads
from .._setup.selection import distinct_spins, probe_of, scatterer_of
from .._setup.setup import Setup
from .._setup.terminals import OneChannel, Terminals, counting_of, one_channel, terminals_of
from .._types import Numbers, Unchecked
from .answer import answer
from .over_poles import default_broadening
from .readout_run import Plan, ReadoutRun
from .starts import started
from .thermal import temperatures

# Over T ln Λ. A narrower kernel would resolve the chain's levels under the Fermi function, whose
# transitions leave a dip at Ω = 0 that no average over z fills.
_THERMAL_WIDTH = 3.0
_MOST_COHERENT = 3  # orbitals, beyond which the correlators of their pairs would take too long
_NO_HEAT = (
    "it needs leads in proportion, because a Wilson chain renders the charge of a lead but not the "
    "flow of its energy"
)


def _local_charges(model: Model, by_spin: bool) -> list[Operator]:
    """The quantities of the impurity that a current has to fill before it passes."""
    found = []
    for site in model.sites.values():
        if isinstance(site, Orbital):
            modes = [annihilator_of(site, spin) for spin in spins_of(site)]
            found += [d.dag * d for d in modes] if by_spin else [site.n]
        elif isinstance(site, Spin) and by_spin:
            found.append(site.Sz)
    return found


def _coherences(model: Model) -> list[Operator]:
    """Σ_σ a†_σ b_σ for each pair of a few orbitals."""
    orbitals = [site for site in model.sites.values() if isinstance(site, Orbital)]
    return [
        sum((annihilator_of(a, x).dag * annihilator_of(b, x) for x in spins_of(a)), Operator())
        for a, b in combinations(orbitals, 2)
        if a.spinful == b.spinful and len(orbitals) <= _MOST_COHERENT
    ]


@dataclass
class TransportRun(ReadoutRun):
    call, own_axes = "transport", (*PAIRS, "Omega")

    T: np.ndarray
    between: list[str] | None
    Omega: np.ndarray | None

    def merged(self, builder: SetupBuilder) -> SetupBuilder:
        channel = one_channel(builder, terminals_of(builder, self.between))
        return builder if channel is None else with_merged_leads(builder)

    def _by_t_matrix(
        self, builder: SetupBuilder, channel: OneChannel, kernels: list[Kernel]
    ) -> tuple[Setup, Measurement, list[list[Readout]]]:
        one = with_merged_leads(builder)
        setup = one.finish(field=False, observe=False, probes=[*builder.observed.values()])
        measurement, scatterers = Measurement([x.bins for x in kernels], np.empty(0)), []
        for f in [f for f in channel.leads if f in one.fock.sites]:
            for spin in (spins := distinct_spins(setup, f)):
                parts = [x.dag for x in scatterer_of(setup, f, spin, one.operators)]
                probe = measurement.add_probe(probe_of(setup, parts, odd=True))
                band = bath_of_spin(f.bath, spin).bath
                assert isinstance(band, Continuum)
                scatterers.append(Scatterer(probe, band, len(spins_of(f)) // len(spins)))
                measurement.add_correlator("t_matrix", probe, probe)
        Lambda, shares = setup.options.Lambda, channel.shares
        found: list[list[Readout]] = [
            [MeirWingreen(scatterers, shares, x.bins, Lambda)] for x in kernels
        ]
        if self.Omega is not None:
            orbitals = [x for x in setup.model.sites.values() if isinstance(x, Orbital)]
            probe = measurement.add_probe(probe_of(setup, sum((d.n for d in orbitals), Operator())))
            measurement.add_correlator("charge", probe, probe)
            for readouts, kernel in zip(found, kernels, strict=True):
                readouts.append(ThroughOneChannel(scatterers, probe, shares, kernel, self.Omega))
        return setup, measurement, found

    def _by_charges(
        self, builder: SetupBuilder, terminals: Terminals, kernels: list[Kernel]
    ) -> tuple[Setup, Measurement, list[list[Readout]]]:
        chains, (counted, spread) = (
            builder.chains,
            counting_of(builder, terminals, self.Omega is None),
        )
        chains.cross = chains.cross._replace(counted=counted)
        numbers = [count_of([chains.modes[m] for m in own]) for own in counted]
        observed = builder.observed.values()
        probes = [*numbers, *_local_charges(builder.model, True), *_coherences(builder.model)]
        setup = builder.finish(field=False, observe=False, probes=[*probes, *observed])
        measurement = Measurement([x.bins for x in kernels], np.empty(0))
        for k, number in enumerate(numbers):
            measurement.add_probe(Probe(setup.compiled.reduce(number), count=k))
        alike = any(generator.equates_spins for generator in setup.generators)
        for charge in _local_charges(setup.model, not alike or any(":" in x for x in terminals)):
            measurement.add_probe(probe_of(setup, charge))
        phases, coherences = [1 + 0j] * len(measurement.probes), _coherences(setup.model)
        for half in coherences:
            for sign, phase in ((1, 1), (-1, 1j)):
                measurement.add_probe(probe_of(setup, half + sign * half.dag))
                phases.append(phase)
        rows = np.arange(len(measurement.probes) ** 2).reshape(len(measurement.probes), -1)
        for a, b in np.ndindex(rows.shape):
            measurement.add_correlator("charge", a, b)
        charges = Charges(rows, spread, np.array(phases), 2 * len(coherences))
        found: list[list[Readout]] = [[Kubo(charges, kernel.bins)] for kernel in kernels]
        for readouts, kernel in zip(found, kernels, strict=True):
            if self.Omega is not None:
                readouts.append(BetweenCharges(charges, kernel, self.Omega))
        return setup, measurement, found

    def plan(self, builder: SetupBuilder, bins: list[Bins]) -> Plan:
        options, terminals = builder.options, terminals_of(builder, self.between)
        b = default_broadening(options.Lambda, options.z.size, 2)
        kernels = [Kernel(x, b, _THERMAL_WIDTH * math.log(options.Lambda), 2) for x in bins]
        if channel := one_channel(builder, terminals):
            setup, measurement, readouts = self._by_t_matrix(builder, channel, kernels)
        else:
            setup, measurement, readouts = self._by_charges(builder, terminals, kernels)
        Omega = None if self.Omega is None else self.Omega.tolist()
        return Plan(
            setup,
            measurement,
            kernels,
            readouts,
            record={"between": self.between, "Omega": Omega},
            axes={dim: [*terminals] for dim in PAIRS} | {"Omega": self.Omega},
            chosen={"source": 0, "drain": 1} if self.between else {},
            attrs={"formula": "Meir-Wingreen" if channel else "Kubo"},
            omitted={}
            if channel
            else dict.fromkeys(("thermopower", "thermal_conductance"), _NO_HEAT),
        )


def parse_transport(
    model: Model, T: Numbers, given: Mapping[str, Unchecked]
) -> tuple[TransportRun, Options]:
    own, options = checked(TransportOptions, given), parse("transport", given)
    run = TransportRun(temperatures(T), own["between"], own["Omega"])
    return run, started(model, options, run.call, run.T, run.with_sources_merged)


@with_options(Lambda=None, z=None, keep=None, interleave=None)
def transport(model: Model, T: Numbers, **options: Unpack[TransportOptions]) -> xr.Dataset:
    """The linear conductance from one lead into another, for any model and any bath.

    Leads that couple in proportion run as one channel, with the formula of Meir and Wingreen.
    Any others take Kubo's formula in the leads' charges. The attribute `formula` says which ran.

    Parameters
    ----------
    model
        With a `Channel` for each lead.
    T
        One temperature, or up to 10,000 as an axis.
    Lambda, z, keep, interleave, N, T_min
        As in `solve`. By default they suit the number of channels, and the chain reaches T.

    Returns
    -------
    xarray.Dataset
        `conductance` in units of 2e²/h: the current into the drain, over the voltage on the
        source. With `Omega` there is `ac_conductance`, and with `observe` there is `expectation`.
        Leads in proportion also have `thermopower` and `thermal_conductance`. All come with
        `NAME_error`, and with `wrt` with `d_NAME`.

    Examples
    --------
    A level at resonance passes 4 Γ_L Γ_R/(Γ_L + Γ_R)².

    >>> d, L, R = xnrg.Orbital("d"), xnrg.Channel("L"), xnrg.Channel("R")
    >>> model = xnrg.Model(VL=(0.2, xnrg.hopping(d, L)), VR=(0.1, xnrg.hopping(d, R)))
    >>> run = xnrg.transport(model, 1e-3, between=("L", "R"))
    >>> round(run.conductance.item(), 2), run.formula
    (0.64, 'Meir-Wingreen')
    """
    run, chosen = parse_transport(model, T, options)
    return answer(run, model, chosen, run.call, run.T, merged=run.with_sources_merged)
