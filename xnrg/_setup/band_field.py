"""The field h of a `Zeeman` bath, as a source."""

from typing import NamedTuple

import numpy as np

from .._baths.ladders import ladder_of
from .._baths.zeeman import Shifted, strongest
from .._models.fields import zeeman_of
from .chains import Chains

_STEP, _STEP_OF_CURVATURE = 1e-6, 1e-4  # of central differences, over D
_SMOOTH = 1e-3  # by which twice that step may change a slope, relative to its site's energy over D
_SPIN = {"up": 0.5, "down": -0.5, "": 0.5}  # a channel without spin has the band of spin up


class BandField(NamedTuple):
    """For each unit of h: how far each mode's band moves, and what that does to the chains."""

    shifts: np.ndarray
    hopping: np.ndarray
    onsite: np.ndarray


def _quotient(chains: Chains, modes: set[int], low: float, high: float) -> np.ndarray:
    """Of the hoppings, followed by the on-site energies, between two changes of h."""
    found = np.concatenate(chains.unchanged(), axis=1)
    for strand in [strand for strand in chains.strands if strand.modes[0] in modes]:
        channel, spin = chains.modes[strand.modes[0]]
        band, h = zeeman_of(channel).bath, strongest(zeeman_of(channel).h)
        above, below = (Shifted(band, _SPIN[spin] * (h + x)) for x in (high, low))
        sides = [(ladder_of(above, False, x), ladder_of(below, False, x)) for x in chains.meshes]
        found += np.concatenate(chains.along(chains.slopes(strand, sides, high - low)), axis=1)
    return found


def band_field(chains: Chains, name: str, modes: set[int]) -> BandField:
    """The mesh follows the band's edges, as in the run."""
    slope, wider = (_quotient(chains, modes, -x, x) for x in _STEP * chains.D * np.array([1, 2]))
    scales = np.concatenate([chains.scale[:, 1:], chains.scale], axis=1)[..., None] / chains.D
    if (np.abs(slope - wider) > _SMOOTH * np.maximum(scales, np.abs(slope))).any():
        raise ValueError(
            f"wrt names {name}, but the band has a kink or a zero at the Fermi level, which this "
            "chain resolves: no derivative exists there"
        )
    shifts = [_SPIN[spin] * (m in modes) for m, (_, spin) in enumerate(chains.modes)]
    return BandField(np.array(shifts), *np.split(slope, [chains.N], axis=1))


def field_curvature(chains: Chains, modes: set[int]) -> tuple[np.ndarray, np.ndarray]:
    """The second derivatives of the hoppings and of the on-site energies."""
    step = _STEP_OF_CURVATURE * chains.D
    found = (_quotient(chains, modes, 0, step) - _quotient(chains, modes, -step, 0)) / step
    return found[:, : chains.N], found[:, chains.N :]
