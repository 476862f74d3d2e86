"""The phase shifts of a Fermi liquid, from the levels of the last iterations.

At such a fixed point every level is a sum of one-particle energies. Those are the levels of the
bare chain with a potential on its first site, and that potential gives the phase shift.
"""

from typing import NamedTuple

import numpy as np

from .._baths.bands import Continuum, bath_of_spin
from .._convergence.causes import Errors
from .._errors import discretization, truncation
from .._models.model import channels_of
from .._models.sites import spins_of
from .._setup.setup import Setup
from .._types import Arrays

_ADDITIVE = 0.02  # of ω_N: how closely a level must be such a sum
_NO_LIQUID = (
    "the last levels are not those of a Fermi liquid, or too few of them are listed: lower T_min, "
    "or raise levels"
)
_UNLIKE = "it needs conserved charge and S_z, and equal leads with states at the Fermi level"


class PhaseShifts(NamedTuple):
    """`values` are [row, spin, eigenchannel], if there are any. `omitted` says why not, or NaN."""

    values: np.ndarray | None
    errors: dict[str, Errors]
    omitted: dict[str, str]


def _quasiparticles(states: np.ndarray) -> np.ndarray | None:
    """The rows of (energy, charge, 2 S_z) whose sums make up all `states`, if there are such."""
    states = states[states[:, 0] < np.nanmax(states[:, 0]) - _ADDITIVE]
    if not len(states):
        return None
    ground = states[states[:, 0] < _ADDITIVE / 100]
    states = states - ground[ground[:, 1].argmin()]
    single = (np.abs(states[:, 1]) == 1) & (np.abs(states[:, 2]) <= 1)
    sums, unseen, found = np.zeros((1, 3)), np.ones(1, bool), []
    for i in np.argsort(states[:, 0] + np.where(single, 0.0, 2 * _ADDITIVE), kind="stable"):
        apart = np.where(unseen, np.abs(sums - states[i]).sum(axis=1), np.inf)
        if apart.min() < _ADDITIVE:
            unseen[apart.argmin()] = False
        elif single[i]:
            found.append(states[i])
            low = sums[:, 0] + states[i, 0] < states[:, 0].max() + _ADDITIVE
            unseen = np.concatenate([unseen, np.arange(np.count_nonzero(low)) > 0])
            sums = np.concatenate([sums, sums[low] + states[i]])
        else:
            return None
    return np.reshape(found, (-1, 3))


def _of_mode(setup: Setup, mesh: int, N: int, mode: int, energies: np.ndarray) -> np.ndarray:
    """One for each channel, from the one-particle `energies` over ω_N with this mode's spin."""
    chains, count = setup.chains, len(channels_of(setup.model))
    (channel, spin), t = chains.modes[mode], chains.hopping[mesh, :N, mode]
    bare = np.diag(chains.onsite[mesh, : N + 1, mode]) + np.diag(t, 1) + np.diag(t, -1)
    energies, (levels, vectors) = energies * chains.scale[mesh, N], np.linalg.eigh(bare)
    # Each channel has one level between two of the bare chain.
    reach = energies / np.where(energies > 0, levels[levels > 0].min(), levels[levels < 0].max())
    if np.count_nonzero(reach < 1 + _ADDITIVE) < count:
        return np.full(count, np.nan)
    band, share = bath_of_spin(channel.bath, spin)
    assert isinstance(band, Continuum)
    with np.errstate(divide="ignore"):
        g = (1 / (energies[np.argsort(reach)[:count], None] - levels)) @ vectors[0] ** 2
    g, whole = g * chains.weights[channel, spin] ** 2 / share, band.green(0.0)
    return np.sort(np.arctan2(-whole.imag, whole.real - g))


def _at(setup: Setup, states: np.ndarray, mesh: int, N: int) -> np.ndarray:
    """[spin, eigenchannel], from the `states` of one row at this iteration."""
    spins = spins_of(setup.chains.modes[0][0])
    if N < 1 or (found := _quasiparticles(states)) is None:
        return np.full((len(spins), len(channels_of(setup.model))), np.nan)
    signed, sz = found[:, 0] * found[:, 1], found[:, 2] * found[:, 1]
    own = [signed[sz == {"up": 1, "down": -1, "": 0}[spin]] for spin in spins]
    return np.array([_of_mode(setup, mesh, N, mode, x) for mode, x in enumerate(own)])


def _has_phase_shifts(setup: Setup, arrays: Arrays) -> bool:
    chains, channels = setup.chains, channels_of(setup.model)
    bands = [bath_of_spin(f.bath, spin).bath for f, spin in chains.modes]
    metallic = all(isinstance(x, Continuum) and 0 < x.density(0.0) < np.inf for x in bands)
    if chains.blocks is not None or chains.cross.uniform or not (metallic and chains.present.all()):
        return False
    equal = len(channels) == 1 or [len(x) for x in chains.equal_channels()] == [len(channels)]
    charged = any(name.startswith("level_charge") for name in arrays)
    return equal and charged and ("level_sz" in arrays or not channels[0].spinful)


def phase_shifts(setup: Setup, arrays: Arrays, cuts: truncation.Cuts) -> PhaseShifts:
    """From the last chain with an even number of sites, which has no level of its own at zero."""
    if not _has_phase_shifts(setup, arrays):
        return PhaseShifts(None, {}, {"phase_shift": _UNLIKE})
    charge = sum(x for name, x in arrays.items() if name.startswith("level_charge"))
    sz = arrays.get("level_sz", 0 * arrays["levels"])
    states, N = np.stack([arrays["levels"], charge, 2 * sz], axis=-1), setup.chains.N
    last, before = (
        np.array(
            [
                _at(setup, x[max(n, 0)], row % setup.options.z.size, n)
                for row, x in enumerate(states)
            ]
        )
        for n in (N - 1 + N % 2, N - 3 + N % 2)
    )
    last[np.isnan(before)] = np.nan
    moved = np.abs(np.sin(last - before))  # a phase shift is known up to π
    slope = np.abs(np.sin(2 * last)) / 2 + np.abs(np.sin(last)) / 4  # in the logarithm of a scale
    mesh = discretization.scale_error(setup, averaged=False).reshape(-1, 1, 1)
    errors = {
        "truncation": truncation.relative_error(cuts.all[:, -1, None, None]) * slope,
        "discretization": mesh * slope + discretization.phase_spread(setup),
        "chain": moved,
    }
    omitted = {"phase_shift": _NO_LIQUID} if np.isnan(last).any() else {}
    omitted |= {"d_phase_shift": "difference it over a grid"} if setup.wrt else {}
    return PhaseShifts(last, {cause: {"phase_shift": x} for cause, x in errors.items()}, omitted)
