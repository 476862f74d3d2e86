"""What all calls that sum over poles share: the range of the bins, and what errors follow from."""

import math
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from .._errors import along, cooling, discretization, phonons, truncation
from .._models.algebra import words_of
from .._models.model import at_strongest_field, fock_of
from .._observables.bins import Bins
from .._observables.broadening import Kernel
from .._observables.gap_bins import GapBins
from .._observables.probes import Measurement
from .._options.parsed import Options
from .._quantities.spectral.base import Conditions
from .._setup.builder import SetupBuilder
from .._setup.changes import Changes
from .._setup.setup import Setup

# What the mesh leaves at one z, over exp(-π²/ln Λ): on the imaginary axis, and in the thermopower
# for each unit of the phase shift's spread.
_RIPPLE, _SIDEBAND = 20, 6
_FAR = 5.0  # times D


class EnergyRange(NamedTuple):
    extent: float  # of a spectrum, without the states that an infinite repulsion forbids
    top: float  # a bound on every pole
    far: float  # from where on poles lie far above the band, or infinity if none does


def _range_of(builder: SetupBuilder) -> EnergyRange:
    fock, chains = fock_of(builder.model), builder.chains
    terms, values = list(builder.terms.values()), builder.values[:, : len(builder.terms)]
    norms = np.array([abs(fock.matrix(term)).sum(axis=1).max() for term in terms])
    local = float((np.abs(values) @ norms).max())
    # Terms that are multiples of one operator count as one, so that they may cancel.
    sizes: dict[Hashable, np.ndarray] = {}
    infinite = np.isinf(builder.grid.given_values())
    for term, column, norm in zip(terms, np.where(infinite, 0.0, values).T, norms, strict=True):
        if norm:
            words = sorted((repr(word), x / norm) for word, x in words_of(term).items())
            sign = math.copysign(1, words[0][1].real or words[0][1].imag)
            key = tuple((word, np.round(sign * x, 12)) for word, x in words)
            sizes[key] = sizes.get(key, 0) + sign * norm * column
    merged = float(np.max(sum(np.abs(size) for size in sizes.values())))
    chain = np.abs(chains.hopping).sum(axis=(1, 2)) + np.abs(chains.onsite).sum(axis=(1, 2))
    top = 2 * (local + float(chain.max())) + 2 * float(chains.scale.max())
    far = _FAR * chains.D if infinite.any() or merged > _FAR * chains.D else math.inf
    return EnergyRange(2 * chains.D + merged, top, far)


def energy_range(builder: SetupBuilder) -> EnergyRange:
    """The runs of a search share their bins, whatever their z or their band's field."""
    options, chains, whole = builder.options, builder.chains, at_strongest_field(builder.model)
    extent, top, far = _range_of(
        builder if whole is builder.model else SetupBuilder(whole, options, tables=True)
    )
    if options.accuracy:
        bound = 8 * len(chains.modes) * chains.D * options.Lambda / (1 - options.Lambda**-0.5)
        top = max(top, bound + 4 * extent)
    for column, _ in chains.cross.uniform:  # each site has the gap again
        top += 2 * chains.N * float(np.abs(builder.values[:, column]).max())
    return EnergyRange(extent, top, far)


def default_mesh(T: float, extent: float, b: float) -> np.ndarray:
    """Forty points a decade, evenly spaced below T, and wide enough for the broadened tails."""
    step, low = math.log(10) / 40, min(T, extent / 100)
    count = math.ceil((math.asinh(max(extent, 2 * T) / low) + 2 * b) / step)
    return low * np.sinh(step * np.arange(-count, count + 1))


def default_broadening(Lambda: float, shifts: int, order: int = 1) -> float:
    """A kernel of higher order is there to be sharp, so it starts narrower."""
    factor = 0.8 if order == 1 else 0.6
    return float(np.clip(factor * math.log(Lambda) / math.sqrt(shifts), 0.05, 2))


def width_of(broadening: float | str | None, options: Options, order: int) -> float:
    """That of the usual poles, if the kernel is adaptive."""
    if isinstance(broadening, float):
        return broadening
    return default_broadening(options.Lambda, options.z.size, order)


def with_gap_bins(setup: Setup, bins: list[Bins]) -> list[Bins]:
    return [*bins, *(GapBins(x.T, x.top, x.far) for x in bins if setup.edges().any())]


def stacked(arrays: list[np.ndarray], over_T: bool) -> np.ndarray:
    """[point, jet, T, ...] from one array for each temperature."""
    return np.stack(arrays, axis=2) if over_T else arrays[0]


def with_derivatives(name: str, jets: np.ndarray) -> dict[str, np.ndarray]:
    derivatives = {f"d_{name}": np.moveaxis(jets[:, 1:], 1, -1)} if jets.shape[1] > 1 else {}
    return {name: jets[:, 0], **derivatives}


def conditions_at(
    t: int,
    setup: Setup,
    measurement: Measurement,
    changes: dict[str, Changes],
    kernel: Kernel,
    weights: np.ndarray,
    cuts: truncation.Cuts,
) -> Conditions:
    """At the temperature of index `t`."""
    options, T = setup.options, kernel.bins.T
    band = discretization.stands_for_a_band(setup)
    surviving = discretization.surviving(np.atleast_1d(options.z), options.Lambda) if band else 0.0
    short = band or not setup.chains.whole
    ratio = phonons.thermal_ratio(setup.model, np.array(T))
    period = math.log(options.Lambda)
    strength = math.exp(-(math.pi**2) / period)  # of an oscillation at one z
    return Conditions(
        T=T,
        Lambda=options.Lambda,
        kernel=kernel,
        truncation=setup.mean_over_z(truncation.error_of_scales(setup, cuts.all[:, t])),
        warmth=cooling.warmth(weights, measurement, kernel.bins),
        cooled=setup.mean_over_z(cuts.cooling(options.Lambda)[:, t]),
        scale=discretization.scale_error(setup, averaged=True)[:, 0],
        drift=discretization.level_drift(setup, averaged=True)[:, 0] / T,
        phonons=np.where(np.isfinite(ratio), phonons.missing_share(ratio), 0.0),
        ripple=surviving * _RIPPLE * strength,
        surviving=surviving,
        sideband=_SIDEBAND
        * (2 * math.pi / period) ** 2
        * strength
        * discretization.phase_spread(setup),
        shortness=float(setup.chains.scale[:, -1].mean() / T) if short else 0.0,
        along=along.directions(setup, changes, np.array([T]), averaged=True),
        detuning=discretization.detuning(setup, np.full((setup.grid.size, 1), T), True)[:, 0],
        steepness=discretization.steepness(setup, T),
        roughness=along.roughness(setup, changes, T),
    )
