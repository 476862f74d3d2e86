"""`tunneling`: the dI/dV of a weakly coupled tip."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Unpack

import numpy as np
import xarray as xr

from .._declaration import checked, with_options
from .._models.algebra import Operator, parities_of, weighted
from .._models.model import Model, check_operator
from .._models.storage import operator_data
from .._observables.bins import Bins
from .._observables.broadening import Kernel
from .._observables.probes import Measurement
from .._options.entries import TunnelingOptions
from .._options.experiments import Tips, tips, voltages
from .._options.parsed import Options, parse
from .._quantities.readouts.tip import ThroughTip
from .._quantities.readouts.windows import Tip
from .._setup.builder import SetupBuilder
from .._setup.merging import with_merged_leads
from .._setup.selection import mode_operator, probe_of
from .._types import Numbers, Unchecked
from .answer import answer
from .over_poles import width_of, with_gap_bins
from .readout_run import Plan, ReadoutRun
from .starts import started
from .thermal import temperatures

_THERMAL_WIDTH = 0.5  # over T. The Fermi function is far wider, and does the smoothing there.
_DYNES = 0.01  # of the tip's gap


@dataclass
class TunnelingRun(ReadoutRun):
    """`listed` says whether the result has an axis of tips."""

    call, own_axes = "tunneling", ("bias", "tip")

    T: np.ndarray
    bias: np.ndarray
    tip: dict[str, Operator | str]
    listed: bool
    tip_gap: float
    tip_dynes: float | None
    modulation: float
    broadening: float | str | None
    broadening_order: int | None
    thermal_width: float | None

    def _operators(self, builder: SetupBuilder) -> list[Operator]:
        """With the factor that the discretization puts on a channel's first site."""
        found = []
        for label, tip in self.tip.items():
            own = mode_operator(builder, "tip", tip)
            check_operator(builder.model, f"the tip {label}", own, hermitian=False)
            if parities_of(own) != {1}:
                raise ValueError(
                    f"the tip {label} must take one electron out, as d.up does, but it is zero or "
                    "has a part that is even in fermions"
                )
            found.append(weighted(own, builder.chains.weights))
        return found

    def merged(self, builder: SetupBuilder) -> SetupBuilder:
        return with_merged_leads(builder, self._operators(builder))

    def derived(self) -> list[str]:
        names = "broadening", "broadening_order", "thermal_width", "tip_dynes"
        return [name for name in names if getattr(self, name) is None]

    def plan(self, builder: SetupBuilder, bins: list[Bins]) -> Plan:
        options, operators = builder.options, self._operators(builder)
        probes = [*operators, *builder.observed.values()]
        setup = with_merged_leads(builder, operators).finish(
            field=False, observe=False, probes=probes
        )
        measurement = Measurement(with_gap_bins(setup, bins), np.empty(0))
        measurement.adaptive = options.Lambda if options.adaptive else None
        for operator in operators:
            probe = measurement.add_probe(probe_of(setup, operator.dag))
            measurement.add_correlator("tip", probe, probe)
        order, thermal = self.broadening_order or 2, self.thermal_width or _THERMAL_WIDTH
        b = width_of(self.broadening, options, order)
        kernels = [Kernel(x, b, thermal, order) for x in bins]
        dynes, rows = self.tip_dynes or _DYNES * self.tip_gap, measurement.rows["tip"]
        shapes = [Tip(x.T, self.tip_gap, dynes, self.modulation) for x in bins]
        given = {k: x if isinstance(x, str) else operator_data(x) for k, x in self.tip.items()}
        return Plan(
            setup,
            measurement,
            kernels,
            [[ThroughTip(rows, *x, self.bias, setup)] for x in zip(shapes, kernels, strict=True)],
            record={
                "bias": self.bias.tolist(),
                "tip": given if self.listed else next(iter(given.values())),
                "tip_gap": self.tip_gap,
                "tip_dynes": dynes or None,
                "modulation": self.modulation,
                "broadening": "adaptive" if options.adaptive else b,
                "broadening_order": order,
                "thermal_width": thermal,
            },
            axes={"tip": [*self.tip], "bias": self.bias},
            chosen={} if self.listed else {"tip": 0},
        )


def parse_tunneling(
    model: Model, T: Numbers, given: Mapping[str, Unchecked]
) -> tuple[TunnelingRun, Options]:
    for name in {"bias", "tip"} - given.keys():
        raise TypeError(f"missing a required argument: {name!r}")
    own, options, tip = checked(TunnelingOptions, given), parse("tunneling", given), given["tip"]
    if own["tip_dynes"] and not own["tip_gap"]:
        raise ValueError("tip_dynes needs tip_gap")
    run = TunnelingRun(
        temperatures(T),
        voltages("bias", given["bias"]),
        tips("tip", tip),
        not isinstance(tip, str | Operator),
        *(own[name] for name in ("tip_gap", "tip_dynes", "modulation")),
        *(own[name] for name in ("broadening", "broadening_order", "thermal_width")),
    )
    return run, started(model, options, run.call, run.T, run.with_sources_merged)


@with_options(Lambda=None, z=None, keep=None, interleave=None)
def tunneling(
    model: Model, T: Numbers, *, bias: Numbers, tip: Tips, **options: Unpack[TunnelingOptions]
) -> xr.Dataset:
    """The dI/dV of a tip that is coupled so weakly that the sample stays in equilibrium.

    For a normal tip it is ∫ (-f')(ω - bias) A(ω) dω, where A is the spectral function of the
    operator that the tip tunnels into. Its unit leaves out the tip's amplitude and its density of
    states.

    Parameters
    ----------
    model
        The sample.
    T
        That of the sample and the tip: one, or up to 10,000 as an axis.
    bias
        Up to 10,000 voltages, times e. At a positive one, electrons enter the sample.
    tip
        The annihilator that the tip tunnels into, such as `0.1 * d.up + f.up`, or the name of a
        mode, such as "d:up". A list or a dict of them is an axis. `spin_tip` gives those of a spin.
    Lambda, z, keep, interleave, N, T_min
        As in `solve`. By default they suit the number of channels, and the chain reaches T.
    broadening_order, thermal_width
        As in `green`, but by default 2 and 0.5.

    Returns
    -------
    xarray.Dataset
        `dI_dV` over `bias`, and with `observe` also `expectation`. They come with `NAME_error`,
        and with `wrt` with `d_NAME`.

    Examples
    --------
    A level at resonance has the height 1/πΓ.

    >>> run = xnrg.tunneling(xnrg.anderson(0, 0, Gamma=0.1), 1e-3, bias=[0, 0.1], tip="d:up")
    >>> run.dI_dV.values.round(1)
    array([3.2, 1.7])
    """
    run, chosen = parse_tunneling(model, T, {"bias": bias, "tip": tip, **options})
    return answer(run, model, chosen, run.call, run.T, merged=run.with_sources_merged)
