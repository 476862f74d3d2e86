"""The thermal sums of `solve` and `thermal`: with the bare chain, and without wrong derivatives."""

from functools import partial

import numpy as np

from .._observables.ensemble import SUMS, spin_moments
from .._observables.free_chain import whole_chain
from .._quantities.quantity import quantities
from .._quantities.thermal.base import Thermodynamic
from .._setup.setup import Setup
from .._sweep.bare import bare_sums, changes_chain
from .._types import Arrays

_VECTOR = 0.7  # a rank is above 1 if the variance of S_z among its components is above 2/3

_COSTS_MORE = "pass all_derivatives=True, which takes more time, or use pullback"
_MANY = f"a gradient in so many names is found for the free energy alone: {_COSTS_MORE}"
_STORED = "the store has chunks of an earlier release, which lack it"
_OF_CHAIN = f"a name in wrt changes the bare chain too: {_COSTS_MORE}"
_NO_SZ = (
    "S_z is not conserved by the symmetry in use, so χ is a second derivative itself: pass "
    'method="finite_difference"'
)
_OF_RANK_TWO = 'a source makes the spin anisotropic, which SU(2) hides: pass method="forward_ad"'


def _anisotropic(setup: Setup) -> np.ndarray:
    """[wrt]: whether a source changes χ through a part that is no scalar, and so is not carried."""
    compiled, directions = setup.compiled, setup.differentiation.sources.directions
    if setup.options.method == "finite_difference":
        return np.zeros(len(setup.wrt), bool)
    first = np.zeros(1, int)
    parts = [compiled.local(directions[(a,)].pick(first, first)) for a in range(len(setup.wrt))]
    variances = [[spin_moments(compiled.symmetry, rank)[1] for rank, _ in own] for own in parts]
    return np.array([max(own, default=0.0) > _VECTOR for own in variances], bool)


def with_free_leads(setup: Setup, sums: Arrays, T: np.ndarray) -> Arrays:
    """The sums of the whole system and of its bare chains count the leads that were left out."""
    for chains in setup.free:
        spins = chains.field()[1][0, 0]
        each = zip(chains.hopping, chains.onsite, chains.present, strict=True)
        by_z = [whole_chain(*chain, spins, T) for chain in each]
        for name in SUMS:
            own = np.tile([x[name] for x in by_z], (setup.grid.size, 1))
            sums = sums | {key: sums[key] + own for key in sums.keys() & {name, f"bare_{name}"}}
    return sums


def completed(
    setup: Setup, measure: partial[Arrays], arrays: Arrays, backward: bool = False
) -> tuple[Arrays, dict[str, str]]:
    """The sums, and for each quantity whose derivative is missing or NaN, the reason."""
    sums = arrays | bare_sums(setup, measure, setup.options.all_derivatives)
    if not setup.wrt:
        return sums, {}
    reasons = {
        name: _MANY if backward else _STORED
        for name in SUMS
        if f"d_{name}" not in sums
        or (np.isnan(sums[f"d_{name}"][..., 0]) > np.isnan(sums[name])).any()
    }
    if setup.options.regularize is not None:  # it warns of its own NaN
        reasons = {name: why for name, why in reasons.items() if f"d_{name}" not in sums}
    if "chi" in reasons and setup.differentiation.uniform is not None:
        reasons["chi"] = _NO_SZ
    elif "chi" not in reasons and (hidden := _anisotropic(setup)).any():
        reasons["chi"] = _OF_RANK_TWO
        sums |= {
            k: np.where(hidden, np.nan, sums[k]) for k in sums.keys() & {"d_chi", "near_d_chi"}
        }
    if changes_chain(setup).any():
        for name in [x for x in SUMS[1:] if np.isnan(sums[f"d_bare_{x}"]).any()]:
            reasons[f"bare_{name}"] = _NO_SZ if setup.options.all_derivatives else _OF_CHAIN
    omitted = {
        f"d_{quantity.name}": reasons[need]
        for quantity in quantities(Thermodynamic)
        for need in reversed(quantity.needs)
        if need in reasons
    }
    return sums, omitted
