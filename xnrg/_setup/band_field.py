"""The field h of a `Zeeman` bath, as a source."""

from typing import NamedTuple

import numpy as np

from .._baths.ladders import ladder_of
from .._baths.zeeman import Shifted, Zeeman
from .chains import Chains

_STEP = 1e-6  # of a central difference, over D
_SMOOTH = 1e-3  # by which twice that step may change a slope, relative to its site's energy over D
_SPIN = {"up": 0.5, "down": -0.5, "": 0.5}  # a channel without spin has the band of spin up


class BandField(NamedTuple):
    """For each unit of h: how far each mode's band moves, and what that does to the chains."""

    shifts: np.ndarray
    hopping: np.ndarray
    onsite: np.ndarray


def band_field(chains: Chains, name: str) -> BandField | None:
    """For "h", or "h:f2" for one channel. The mesh follows the band's edges, as in the run."""
    head, _, label = name.partition(":")
    chosen = [m for m in chains.named(label) if isinstance(chains.modes[m][0].bath, Zeeman)]
    if head != "h" or not chosen:
        return None
    shifts, found = np.zeros(len(chains.modes)), []
    for step in (_STEP * chains.D, 2 * _STEP * chains.D):
        found.append(np.concatenate(chains.unchanged(), axis=1))
        for strand in [strand for strand in chains.strands if strand.modes[0] in chosen]:
            channel, spin = chains.modes[strand.modes[0]]
            assert isinstance(channel.bath, Zeeman)
            shifts[strand.modes[0]] = _SPIN[spin]
            above, below = (
                Shifted(channel.bath.bath, _SPIN[spin] * (channel.bath.h + x))
                for x in (step, -step)
            )
            sides = [
                (ladder_of(above, False, x), ladder_of(below, False, x)) for x in chains.meshes
            ]
            found[-1] += np.concatenate(
                chains.along(chains.slopes(strand, sides, 2 * step)), axis=1
            )
    scales = np.concatenate([chains.scale[:, 1:], chains.scale], axis=1)[..., None] / chains.D
    if (np.abs(found[0] - found[1]) > _SMOOTH * np.maximum(scales, np.abs(found[0]))).any():
        raise ValueError(
            f"wrt names {name}, but the band has a kink or a zero at the Fermi level, which this "
            "chain resolves: no derivative exists there"
        )
    return BandField(shifts, *np.split(found[0], [chains.N], axis=1))
