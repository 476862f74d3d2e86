"""At which iteration each site of a chain is added: that of its own energy scale.

A Wilson chain falls off like ω_N, and site n comes at iteration n. But a band that is narrower
than another, or has a gap or far tails, leaves intervals of the mesh empty. Its sites then wait.
"""

import math

import numpy as np

from .chain import scale
from .ladder import Ladder


def lags(chain: Ladder, D: float, Lambda: float, z: float) -> np.ndarray:
    """How many iterations each site from 1 on waits: an even number, that never falls."""
    usual = (
        (1 - 1 / Lambda)
        / math.log(Lambda)
        * scale(D, Lambda, z, 1 + np.arange(len(chain.hoppings)))
    )
    with np.errstate(divide="ignore"):
        intervals = np.log(usual / chain.sizes) / math.log(Lambda)
    # No site may come later than any that follows it. Hoppings alternate, so the last two agree.
    intervals[-1:] = intervals[-2:].min(initial=np.inf)
    intervals = np.minimum.accumulate(intervals[::-1])[::-1]
    wanted = np.floor(np.where(np.isfinite(intervals), intervals, 0.0) + 0.3)
    if chain.origin is not None:
        # The first hoppings of any chain are small for its mesh. Only empty intervals count.
        narrower = math.ceil(math.log(D / chain.D) / math.log(Lambda) - 1e-9)
        wanted = np.minimum(wanted, chain.origin.missing // 2 + narrower)
    return 2 * np.maximum.accumulate(np.maximum(wanted, 0)).astype(int)


def fitted_lambda(chain: Ladder) -> float | None:
    """The Λ of a chain whose second half falls off like Λ^(-n/2)."""
    tail = chain.hoppings[len(chain.hoppings) // 2 :]
    if len(tail) < 4 or not tail.all():
        return None
    ratios = tail[:-2] / tail[2:]
    Lambda = float(f"{ratios[-1]:.3g}")
    regular = np.abs(np.log(ratios / Lambda)).max() < 0.2 * math.log(Lambda)
    return Lambda if regular else None
