"""The oscillation in ln T, of period ln Λ, that the discretization leaves in a result."""

import numpy as np

# On values half a period apart, this gives what oscillates at the centre, and next to nothing else.
FILTER = np.array([1, -4, 6, -4, 1]) / 16


# A ladder of temperatures in quarters of a period, on which the filter fits twice.
RUNGS = np.arange(-4, 6)
CENTRE = 4  # the index of the temperature itself


def wave(ladder: np.ndarray) -> np.ndarray:
    """The complex amplitude of the oscillation, from values on the `RUNGS` along the last axis."""
    return ladder[..., ::2] @ FILTER + 1j * (ladder[..., 1::2] @ FILTER)
