"""What the stores of earlier releases need, in order to resume."""

from typing import Any

import numpy as np

from .._options.parsed import DEFAULTS

# The options that release 6435ff3 recorded.
_FIRST_OPTIONS = (
    "Lambda z discretization N T_min keep keep_energy cut_gap beta_bar symmetry interleave wrt "
    "order method shell_only step stencil regularize observe levels"
)


def is_recorded(name: str, value: Any) -> bool:
    """A later option is left out at its default, so that an old store still matches its call."""
    return name in _FIRST_OPTIONS.split() or not np.array_equal(value, DEFAULTS[name])
