"""A fixed point in numbers and in words, from one point of `solve`."""

import math

import numpy as np
import xarray as xr

SIDES = ["below", "critical", "above"]
_CLOSE = 0.03  # of an entropy, or of a level over ω_N
_MOST_STATES = 16


def thermodynamics_at(flow: xr.Dataset, N: int) -> np.ndarray:
    """The entropy and Tχ, each with its error, from the iterations up to N.

    Even and odd iterations lie on either side of the true value.
    """
    own = flow.isel(N=np.arange(flow.sizes["N"])[N] - np.arange(3))
    found = []
    for name, factor in (("entropy_imp", 1.0), ("chi_imp", own.temperature)):
        values, errors = ((own[x] * factor).values for x in (name, f"{name}_error"))
        found.append([values @ [0.25, 0.5, 0.25], errors.max() + abs(values[0] - values[2])])
    return np.array(found)


def described(flow: xr.Dataset, N: int, stable: bool = True) -> str:
    """By its entropy and moment, and if it is `stable` by the ground state at that iteration."""
    (entropy, _), (moment, _) = thermodynamics_at(flow, N)
    if not math.isfinite(entropy):
        return "failed"
    states = round(math.exp(min(entropy, 10)))
    spin = (states - 1) / 2
    if not 0 < states <= _MOST_STATES or abs(entropy - math.log(states)) > _CLOSE:
        kind = f"fractional entropy {entropy:.2f}"
    elif states == 1:
        kind = "no entropy"
    elif abs(moment / (spin * (spin + 1) / 3) - 1) < 3 * _CLOSE:
        kind = f"free spin {f'{states - 1}/2' if spin % 1 else f'{spin:g}'}"
    else:
        kind = f"entropy ln {states}"
    if not stable:
        return kind
    # Of an even and an odd chain, one may have a free level at zero.
    last = min(flow.isel(N=N), flow.isel(N=N - 1), key=lambda x: int((x.levels < _CLOSE).sum()))
    ground, numbers = last.levels.values < _CLOSE, []
    for name in [str(x) for x in last.data_vars if str(x).startswith("level_")]:
        if len(values := np.unique(last[name].values[ground])) == 1:
            numbers.append(f"{name.removeprefix('level_')} {values[0] + 0.0:g}")
    return f"{kind}; ground state with {', '.join(numbers)}" if numbers else kind
